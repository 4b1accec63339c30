"""Finds data that the script has split by rank. The master reads for all ranks, so it would train on one share only."""

import inspect
import linecache
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.adapter import user_hooks
from lightning_hetgc.runtime.data import seeding, world
from lightning_hetgc.runtime.data.loaders import TrainLoaders
from lightning_hetgc.runtime.errors import UnsupportedError

_RANK = re.compile(r"\b(\w*_rank|rank|\w*RANK|SLURM_PROCID|split_dataset_by_node)\b")
_HARMLESS = re.compile(r"rank\S* *(==|!=|>) *0|\b(print|log|logger|logging|import|def|class)\b")
_SPLITS = re.compile(r"split_dataset_by_node|shard|islice|::|%|world_size|WORLD_SIZE|num_replicas")
_DATA_HOOKS = ("setup", "train_dataloader")
_SHOWN = 3
_WHY = "Under HetGCStrategy rank 0 reads the data for all ranks, so the other ranks' shares would never be trained on."


@dataclass(frozen=True)
class _Line:
    file: str
    number: int
    text: str
    in_data_code: bool

    @property
    def suspicion(self) -> int:
        return 2 * self.in_data_code + bool(_SPLITS.search(self.text))


def advice(trainer: Trainer, loaders: TrainLoaders) -> str:
    """Names the lines that most likely split the data, if there are any."""
    lines = _lines(trainer, loaders)
    most = max((line.suspicion for line in lines), default=0)
    shown = [line for line in lines if line.suspicion == most or line.suspicion % 2][:_SHOWN]
    return "".join(["\nThe split to remove is most likely here:"] * bool(shown)) + "".join(
        f"\n  {line.file}:{line.number}: {line.text}" for line in shown
    )


def is_possible(trainer: Trainer, loaders: TrainLoaders) -> bool:
    """Reading a stream on the workers takes time, and may consume it. That is needless if nothing can know its rank."""
    if trainer.num_nodes > 1 or world.are_many() or _lines(trainer, loaders):
        return True
    files = (getattr(module, "__file__", None) for name, module in list(sys.modules.items()) if _is_the_users(name))
    return any(_RANK.search(line) for file in files if file for line in linecache.getlines(file))


def warn_unless_compared(trainer: Trainer, loaders: TrainLoaders, warn: Callable[[str], None]) -> None:
    if any(line.suspicion == 3 for line in _lines(trainer, loaders)):
        warn(
            f"The train stream seems to be split by rank, which a resumed run cannot check. {_WHY}"
            + advice(trainer, loaders)
        )


def compare(trainer: Trainer, loaders: TrainLoaders, seed: int, theirs: int, warn: Callable[[str], None]) -> None:
    """On a worker: refuse a stream that does not begin as the master's does, whose checksum is `theirs`."""

    def first_items() -> int | None:
        with seeding.seeded(seed, "sampler", 0, 0):
            drawn = next(loaders.draw(), None)
        for stream in loaders.streams:
            stream.close()
        return None if drawn is None else drawn.checksum

    try:
        if (ours := first_items()) == theirs:
            return
        is_repeatable = first_items() == ours
    except Exception:
        is_repeatable = False  # only the master needs to be able to read it
    suspicion = max((line.suspicion for line in _lines(trainer, loaders)), default=0)
    is_iterator = any(isinstance(stream.source, Iterator) for stream in loaders.streams)
    if is_repeatable or suspicion == 3 or (is_iterator and suspicion):
        raise UnsupportedError(
            f"The train stream begins with other samples on rank {trainer.global_rank} than on rank 0, so it seems"
            f" to be split by rank. {_WHY} Give every rank the whole stream, with the same seed."
            + advice(trainer, loaders)
        )
    if suspicion:
        warn(
            "The train stream is random, or only rank 0 can read it, so it cannot be checked for a split by rank."
            f" {_WHY}{advice(trainer, loaders)}"
        )


def undo_litdatas(loader: object, warn: Callable[[str], None]) -> bool:
    """litdata looks at the launcher's variables when a dataset is built. Return whether it had found other ranks."""
    dataset: Any = getattr(loader, "dataset", loader)
    found = any([undo_litdatas(each, warn) for each in getattr(dataset, "__dict__", {}).get("_datasets", ())])  # noqa: C419
    if getattr(environment := getattr(dataset, "distributed_env", None), "world_size", 1) == 1:
        return found
    vars(environment).update(world_size=1, global_rank=0, num_nodes=1)
    if dataset.drop_last:
        warn(
            "litdata turns `drop_last` on when a launcher has started several ranks, and then leaves out each epoch's"
            " last samples. HetGCStrategy has no need of that: pass `drop_last=False` to the StreamingDataset."
        )
    return True


def _is_the_users(module_name: str) -> bool:
    return not module_name.startswith("lightning_hetgc") and user_hooks.is_script_module(module_name)


def _lines(trainer: Trainer, loaders: TrainLoaders) -> list[_Line]:
    """Those that use the rank: in the code that makes the data, and in the script's files that have such code."""
    owners = [trainer.lightning_module, internals.datamodule(trainer)]
    code: list[Any] = [getattr(owner, name, None) for owner in owners for name in _DATA_HOOKS]
    for source in (each for loader in loaders.flat for each in (loader.loader, getattr(loader, "dataset", None))):
        code += [getattr(source, "gi_code", None), *filter(user_hooks.is_script_code, type(source).__mro__)]
    spans = [span for each in code if each is not None and user_hooks.is_users_code(each) and (span := _span(each))]
    modules = [
        "__main__",
        *(type(owner).__module__ for owner in owners),
        *(getattr(each, "__module__", "") for each in code),
    ]
    files = {getattr(sys.modules.get(name), "__file__", None) for name in modules if name and _is_the_users(name)}
    found = []
    for file in sorted({*filter(None, files), *(file for file, _ in spans)}):
        for number, text in enumerate(linecache.getlines(file), 1):
            in_data_code = any(file == name and number in span for name, span in spans)
            if (
                (in_data_code or file in files)
                and _RANK.search(used := text.partition("#")[0])
                and not _HARMLESS.search(used)
            ):
                found.append(_Line(file, number, text.strip(), in_data_code))
    return sorted(found, key=lambda line: -line.suspicion)


def _span(code: Any) -> tuple[str, range] | None:
    try:
        lines, first = inspect.getsourcelines(code)
        return inspect.getfile(inspect.unwrap(code)), range(first, first + len(lines))
    except (OSError, TypeError):
        return None
