"""Training loss against wall time, on the handwritten digits and an emulated cluster."""

import functools
import math
import time
from collections.abc import Iterator

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader
from typing_extensions import override

from lightning_hetgc.bench.emulated import SERIES
from lightning_hetgc.bench.harness import ssp
from lightning_hetgc.bench.harness.runs import DDP, LIMIT, Emulation, Run, Setback, measure
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.commands.clusters import CLUSTERS
from lightning_hetgc.commands.step_times import Setting, forecasts
from lightning_hetgc.workloads import DigitsDataModule

_LEARNING_RATE = 0.5  # plain SGD, since momentum would put stale gradients at a disadvantage
_BATCH_SIZE = 8
_STALENESS = (3, 10)


class _Digits(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 10))
        self.data = DigitsDataModule().train_set

    def loss_on(self, indices: Tensor) -> Tensor:
        return self.training_step([tensor[indices] for tensor in self.data.tensors])

    @override
    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(self.data, _BATCH_SIZE, shuffle=True, drop_last=True)

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=_LEARNING_RATE)


@torch.no_grad()
def _loss_now(model: LightningModule) -> tuple[float, float]:
    assert isinstance(model, _Digits)
    return time.perf_counter(), model.loss_on(torch.arange(len(model.data))).item()


def curves(quick: bool) -> Iterator[Task]:
    name, seconds = ("A", 2.0) if quick else ("C", 20.0)
    emulation = Emulation(CLUSTERS[name], _BATCH_SIZE, healthy_limit=0.1 if quick else 0.25)
    workers, panel = len(emulation.speeds), f"Cluster-{name}"
    rates = tuple(speed / emulation.seconds_per_sample for speed in emulation.speeds)
    predicted = {each.name: each.healthy for each in forecasts(Setting(rates, _BATCH_SIZE, 4 * workers, 1))}

    def exact(scheme: str) -> Iterator[Point]:
        steps = math.ceil(seconds / predicted[LIMIT if scheme == "incremental" else scheme])
        options = {"dedicated_master": True, "throughputs": emulation.speeds, "partitions": 4 * workers}
        timings = measure(Run(scheme, workers, _Digits, [Setback()] * (steps + 1), emulation, options, probe=_loss_now))
        # The launch is not counted, so the first step is taken to be as long as the second.
        start = timings.probed[0][0] - timings.seconds[0]
        yield from (Point("learning", panel, scheme, round(end - start, 3), [loss]) for end, loss in timings.probed)
        if scheme == "incremental":
            for step, (_, loss) in enumerate(timings.probed, 1):
                yield Point("learning", panel, LIMIT, round(step * emulation.healthy_limit, 3), [loss])

    def stale(staleness: int) -> Iterator[Point]:
        samples = len(DigitsDataModule().train_set)
        curve = ssp.train(_Digits, _Digits.loss_on, samples, emulation, _LEARNING_RATE, staleness, seconds)  # type: ignore[arg-type]
        return (Point("learning", panel, f"ssp, staleness {staleness}", round(t, 3), [loss]) for t, loss in curve)

    yield from ((scheme, functools.partial(exact, scheme)) for scheme in ((DDP, "incremental") if quick else SERIES))
    yield from ((f"ssp {each}", functools.partial(stale, each)) for each in _STALENESS[: 1 if quick else None])
