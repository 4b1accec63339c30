"""Validation on emulated speeds 4:4:2:2, shared by speed or split evenly by DDP."""

import functools
import os
import signal
import time
from collections.abc import Iterator

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, Strategy, StrategyRegistry
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy
from typing_extensions import override

from lightning_hetgc.bench.harness.ranks import run_ranks
from lightning_hetgc.bench.harness.runs import DDP, FAST, LIMIT
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.commands.local import local_trainer, quiet
from lightning_hetgc.strategy import HetGCStrategy

HEALTHY, KILLED = "healthy", "a slow worker killed halfway"
TIME, ERROR = "time (ms)", "distance from one device's metrics (millionths)"

_SPEEDS, _SECONDS_PER_SAMPLE = (4, 4, 2, 2), 0.005  # at speed 1
_BATCH_SIZE, _SAMPLES = 32, 2003  # which DDP has to pad
_EPOCHS, _STEPS = 6, 6  # the first two validations are not timed


class _Task(LightningModule):
    def __init__(self, process: int, kill: bool) -> None:
        """A step cannot ask for its `process`: it is told whose batch it has, and asking ends the sharing."""
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.accuracy = nn.Linear(8, 4), MulticlassAccuracy(4, average="micro")
        self.data = TensorDataset(torch.randn(_SAMPLES, 8), torch.randint(4, (_SAMPLES,)))
        self.marks: list[float] = []
        self._process, self._kill = process, kill

    def _logits(self, inputs: Tensor) -> Tensor:
        time.sleep(len(inputs) * _SECONDS_PER_SAMPLE / _SPEEDS[self._process])
        logits: Tensor = self.layer(inputs)
        return logits

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self._logits(batch[0]), batch[1])

    @override
    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        is_last = self.current_epoch + 1 == self.trainer.max_epochs
        if self._kill and is_last and self._process == 3 and batch_idx * _BATCH_SIZE > _SAMPLES / 2:
            os.kill(os.getpid(), signal.SIGKILL)
        logits = self._logits(batch[0])
        self.accuracy.update(logits, batch[1])
        self.log("loss", nn.functional.cross_entropy(logits, batch[1]), sync_dist=True)
        self.log("accuracy", self.accuracy)

    @override
    def on_validation_start(self) -> None:
        self.marks.append(time.perf_counter())

    @override
    def on_validation_end(self) -> None:
        self.marks.append(time.perf_counter())

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.1)


def shared(quick: bool) -> Iterator[Task]:
    yield (
        LIMIT,
        lambda: [Point("validation", TIME, LIMIT, HEALTHY, [1000 * _SAMPLES * _SECONDS_PER_SAMPLE / sum(_SPEEDS)])],
    )
    for series, x in ((DDP, HEALTHY), (FAST, HEALTHY), (FAST, KILLED)):
        yield f"{series}, {x}", functools.partial(_one, series, x, 1 if quick else _EPOCHS)


def _one(series: str, x: str, epochs: int) -> Iterator[Point]:
    def work(rank: int) -> tuple[list[float], float]:
        task, environment = _Task(rank, x == KILLED), LightningEnvironment()
        strategy: Strategy
        if series == DDP:
            strategy = DDPStrategy(cluster_environment=environment)
        else:
            strategy = HetGCStrategy(**StrategyRegistry[FAST]["init_params"], cluster_environment=environment)
        loader = DataLoader(task.data, _BATCH_SIZE)
        with quiet(level=100):
            limits = {"max_epochs": epochs, "limit_train_batches": _STEPS, "limit_val_batches": 1.0}
            trainer = local_trainer(4, strategy, None, num_sanity_val_steps=0, **limits)
            trainer.fit(task, loader, loader)
        seconds = [1000 * (end - start) for start, end in zip(task.marks[::2], task.marks[1::2], strict=True)]
        with torch.no_grad():
            logits, labels = task.layer(task.data.tensors[0]), task.data.tensors[1]
        truth = {
            "loss": nn.functional.cross_entropy(logits, labels),
            "accuracy": (logits.argmax(1) == labels).float().mean(),
        }
        return seconds, max(float((trainer.callback_metrics[name] - value).abs()) for name, value in truth.items())

    seconds, error = run_ranks(4, work)[0]
    yield Point("validation", TIME, series, x, seconds[-1:] if x == KILLED or epochs == 1 else seconds[2:])
    yield Point("validation", ERROR, series, x, [1e6 * error])
