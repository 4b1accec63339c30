"""`hetgc fit`, `validate`, `test` and `predict`: LightningCLI, with recipes by name and the data checked first."""

import contextlib
import os
import re
import sys
import traceback
from pathlib import Path
from typing import Any, cast

import lightning
import torch
from jsonargparse import ActionConfigFile, Namespace  # type: ignore[attr-defined]
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from typing_extensions import override

from lightning_hetgc.commands import configs
from lightning_hetgc.runtime.errors import NO_RESTART, InputError, message_of
from lightning_hetgc.runtime.launch import checkpoint_files
from lightning_hetgc.runtime.launch.results import is_the_masters
from lightning_hetgc.strategy import HetGCStrategy
from lightning_hetgc.workloads import DataError, ImageClassifier
from lightning_hetgc.workloads.images import ImageDataModule
from lightning_hetgc.workloads.predictions import write_predictions

COMMANDS = {
    "fit": "train from a recipe or your own config files",
    "validate": "score a checkpoint on the validation set",
    "test": "score a checkpoint on the test set",
    "predict": "classify the test set with a checkpoint",
}

_USAGE = "--config RECIPE_OR_FILE [--config OVERLAY ...] [--KEY VALUE ...] [--ckpt_path FILE] [--print_config]"
_CHECKPOINT_KEYWORDS = ("best", "last", "hpc", "registry")  # which the Trainer resolves


def run(words: list[str]) -> None:
    """Run the command line `words`, which starts with one of `COMMANDS`."""
    # `python -m` can import a config's classes from the working folder, so the script must too.
    if os.getcwd() not in sys.path and not sys.flags.safe_path:
        sys.path.append(os.getcwd())
    # The generated usage has fifty lines, and would come before every error.
    options = {name: {"usage": f"hetgc {name} {_USAGE}"} for name in COMMANDS}
    try:
        _CLI(args=None if words == sys.argv[1:] else words, parser_kwargs=options)
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning exits as after an error
            raise stop.__context__ from None
        raise
    except InputError as error:
        raise SystemExit(NO_RESTART if is_the_masters(error) else f"hetgc: error: {message_of(error)}") from None
    except (ValueError, RuntimeError, OSError, MisconfigurationException) as error:
        if is_the_masters(error) or not _is_refusal(error):
            raise
        raise SystemExit(f"hetgc: error: {error}") from None


def _is_refusal(error: Exception) -> bool:
    """Whether this package raised `error` on purpose. Its message is then complete, and a traceback would bury it."""
    origin = traceback.extract_tb(error.__traceback__)[-1]
    return Path(origin.filename).is_relative_to(Path(__file__).parents[1]) and (origin.line or "").startswith("raise ")


class _ConfigOrRecipe(ActionConfigFile):
    @override
    def __call__(self, parser: Any, cfg: Any, values: Any, option_string: str | None = None) -> None:
        try:
            config = configs.locate(values)
        except ValueError as error:
            parser.error(str(error))
        super().__call__(parser, cfg, config, option_string)  # type: ignore[no-untyped-call]


class _Parser(LightningArgumentParser):
    @override
    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        if not (file := Path(path)).is_file():
            return cast(Namespace, super().parse_path(path, *args, **kwargs))
        try:
            text = configs.read(file)
        except ValueError as error:
            self.error(f"Cannot use {file}: {error}")
        with contextlib.chdir(file.parent):  # the files that a config names are relative to it
            return cast(Namespace, self.parse_string(text, file.name, *args, **kwargs))


class _CLI(LightningCLI):
    @override
    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = _Parser(dump_header=[f"lightning.pytorch=={lightning.__version__}"], **kwargs)
        parser.add_argument(
            "-c",
            "--config",
            action=_ConfigOrRecipe,
            help=f"A YAML or JSON file, or one of: {', '.join(configs.recipes())}. Later ones override earlier ones.",
        )
        return parser

    def _parse_ckpt_path(self) -> None:
        """Lightning 2.6 reads the checkpoint here already, for its hyperparameters."""
        path = self.config[self.config.subcommand].get("ckpt_path") if self.config.get("subcommand") else None
        with checkpoint_files.naming_damage(path):
            super()._parse_ckpt_path()

    @override
    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            # A strategy's or callback's refusal arrives in a list of why the value is none of the other allowed types.
            if reasons := re.findall(r"^  - (?!Expected a |Not a valid subclass)(.+)", str(error), re.MULTILINE):
                raise ValueError("\n".join(reasons)) from error
            raise

    @override
    def after_instantiate_classes(self) -> None:
        """Find what is missing now, while there is one process to say so."""
        assert self.subcommand is not None
        self._check_checkpoint()
        data, model = self.datamodule, self.model
        if isinstance(data, ImageDataModule):
            data.prepare(self.subcommand, validates=self.trainer.limit_val_batches != 0)
            if isinstance(model, ImageClassifier) and len(data.classes) > model.num_classes:
                raise DataError(
                    f"{data.root} has {len(data.classes)} classes, but the model has {model.num_classes}. Set both"
                    f" model.num_classes and model.network.num_classes to {len(data.classes)}."
                )

    def _check_checkpoint(self) -> None:
        checkpoint = self.config[self.config.subcommand].get("ckpt_path")
        if checkpoint is None:
            if self.subcommand != "fit":
                rank_zero_warn(f"There is no --ckpt_path, so `hetgc {self.subcommand}` uses the initial weights.")
            return
        # Only rank 0 reads it: the file need not exist on another host, or still exist when a worker restarts.
        is_local = ":" not in str(checkpoint) and checkpoint not in _CHECKPOINT_KEYWORDS
        if is_local and self.trainer.is_global_zero and not os.path.exists(os.path.expanduser(checkpoint)):
            raise ValueError(f"There is no checkpoint {checkpoint}. Runs save theirs in lightning_logs/*/checkpoints/.")

    def predict(self, **kwargs: Any) -> None:
        """LightningCLI calls this in place of the Trainer's, whose result it would discard."""
        batches: Any = self.trainer.predict(**kwargs)
        # Under a strategy that shards the data, no rank has all of it.
        whole = self.trainer.world_size == 1 or isinstance(self.trainer.strategy, HetGCStrategy)
        if batches and whole and self.trainer.is_global_zero and isinstance(self.model, ImageClassifier):
            path = Path(self.trainer.log_dir or ".") / "predictions.csv"
            write_predictions(path, torch.cat(batches).tolist(), self.datamodule)
            rank_zero_info(f"The predictions are in {path}.")
