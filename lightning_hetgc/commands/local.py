"""What the commands and the benchmarks share: a Trainer on local processes."""

import contextlib
import logging
import multiprocessing
import os
import pickle
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import Strategy
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from typing_extensions import override

from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.processes import die_with_parent
from lightning_hetgc.strategy import HetGCStrategy

T = TypeVar("T")

_root: str | None = None

NAMES = ("hetgc", "hetgc_fast")


def local_strategy(scheme: str, **options: Any) -> HetGCStrategy:
    return HetGCStrategy(
        scheme,
        start_method="fork" if "fork" in multiprocessing.get_all_start_methods() else "spawn",
        # The run is local even inside a cluster's job, whose variables Lightning would otherwise follow.
        cluster_environment=LightningEnvironment(),
        **options,
    )


def named_strategy(name: str) -> HetGCStrategy:
    """The strategy that one of `NAMES` stands for."""
    return local_strategy("heter_aware") if name == NAMES[0] else local_strategy("incremental", fuse=True)


def in_child(function: Callable[..., T], *arguments: object) -> T:
    """Call it in a process of its own. On a host with an accelerator, one that has trained cannot fork workers."""
    if "fork" not in multiprocessing.get_all_start_methods():
        return function(*arguments)
    ours, theirs = multiprocessing.Pipe(duplex=False)

    def work(parent: int) -> None:
        die_with_parent(parent)
        torch.set_num_threads(1)  # the parent's OpenMP pool does not survive the fork
        answer: tuple[bool, object]
        try:
            answer = True, function(*arguments)
        except BaseException as error:
            answer = False, error
        theirs.send_bytes(pickle.dumps(answer))

    process = multiprocessing.get_context("fork").Process(target=work, args=(os.getpid(),))
    process.start()
    theirs.close()
    try:
        returned, value = pickle.loads(ours.recv_bytes())
    except EOFError:
        raise RuntimeError("The process that was training has died.") from None
    finally:
        ours.close()
        process.kill()
        process.join()
    if not returned:
        raise value
    result: T = value
    return result


def local_trainer(workers: int, strategy: Strategy, recorder: Logger | None = None, **options: Any) -> Trainer:
    return Trainer(
        devices=workers,
        strategy=strategy,
        logger=recorder or False,
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        **{"accelerator": "cpu", "limit_val_batches": 0, "default_root_dir": _root, **options},
    )


@contextlib.contextmanager
def logs_thrown_away() -> Iterator[None]:
    """Have the local Trainers keep their runs' records in a temporary folder."""
    temporary = tempfile.TemporaryDirectory(prefix="hetgc-", ignore_cleanup_errors=True)
    with temporary as folder, replaced(sys.modules[__name__], _root=folder):
        yield


class PacedDDP(Callback):
    """Gives DDP's ranks the emulated speeds that FaultInjector gives ours. Each takes its `seconds` for a batch."""

    def __init__(self, seconds: Sequence[float]) -> None:
        self._seconds, self._started = seconds, 0.0
        self.busy: list[float] = []

    @override
    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._started = time.perf_counter()

    @override
    def on_before_backward(self, trainer: Trainer, *_: Any) -> None:
        time.sleep(max(0.0, self._seconds[trainer.global_rank] - (time.perf_counter() - self._started)))
        self.busy.append(time.perf_counter() - self._started)


class Recorder(Logger):
    """Keeps the logged values in memory."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, list[float]] = {}

    @property
    @override
    def name(self) -> str:
        return "memory"

    @property
    @override
    def version(self) -> int:
        return 0

    @override
    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        for name, value in metrics.items():
            self.values.setdefault(name, []).append(value)

    @override
    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        pass


@contextlib.contextmanager
def quiet(level: int = logging.INFO) -> Iterator[None]:
    """Hide Lightning's tips and deprecation notices, and what is logged at `level` or below."""
    before = logging.root.manager.disable
    logging.disable(level)
    try:
        with warnings.catch_warnings():
            for category in (PossibleUserWarning, DeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)
            yield
    finally:
        logging.disable(before)
