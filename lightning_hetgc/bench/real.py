"""Real compute with no sleeping: two ranks that have a core each, or of which one shares its core."""

import contextlib
import functools
import os
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, RandomSampler, TensorDataset
from typing_extensions import override

from lightning_hetgc.bench.harness.pinning import busy, pin_to, two_cores
from lightning_hetgc.bench.harness.runs import DDP, FAST, LIMIT, Run, Setback, train
from lightning_hetgc.bench.harness.turns import QUICK, Entrant, Schedule, Seat, take_turns
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.workloads import AlexNet

BATCH_SIZE = 192
EVEN, SHARED = "even", "one core shared"
FINE = f'{FAST}, partitions="fine"'
_APART = "incremental, over sockets"
# The speeds are measured, and the first allocation from them comes after five steps.
_SCHEDULE = Schedule(settling=7, turns=25, timed=2)


Inputs = Callable[[int], Tensor]  # so many random ones, since their values do not change the time


def images(count: int) -> Tensor:
    return torch.randn(count, 3, 32, 32)


class Classification(LightningModule):
    def __init__(self, network: Callable[[], nn.Module], inputs: Inputs, batch_size: int) -> None:
        super().__init__()
        self.network, self.batch_size = network(), batch_size
        self.data = TensorDataset(inputs(2 * batch_size), torch.randint(10, (2 * batch_size,)))

    @override
    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(self.data, self.batch_size, sampler=RandomSampler(self.data, True, 2000 * self.batch_size))

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.01, momentum=0.9)


def cores(quick: bool) -> Iterator[Task]:
    batch_size, schedule = (16, QUICK) if quick else (BATCH_SIZE, _SCHEDULE)
    task = functools.partial(Classification, AlexNet, images, batch_size)
    return comparisons("cores", "", task, ["incremental", *[_APART] * (not quick)], schedule)


def comparisons(
    figure: str, panel: str, make_task: Callable[[], Classification], series: Sequence[str], schedule: Schedule
) -> Iterator[Task]:
    """DDP, the `series` and the bare passes take turns."""
    available = two_cores()
    pin = functools.partial(pin_to, available)

    def apart(rank: int) -> None:
        pin(rank)
        os.environ["HETGC_SHARED_MEMORY"] = "0"

    def trained(name: str) -> Entrant:
        scheme, prepare = {_APART: "incremental", FINE: FAST}.get(name, name), apart if name == _APART else pin
        options = {"partitions": "fine"} if name == FINE else {}
        run = Run(scheme, 2, make_task, [Setback()] * schedule.steps, strategy=options, prepare=prepare, logs=False)
        return Entrant(2, 2 if scheme == DDP else 1, functools.partial(train, run))

    def bare(rank: int, seat: Seat) -> None:
        """Forward and backward passes on one rank's batch, with nothing else to do."""
        pin(rank)
        task = make_task()
        for _ in range(schedule.steps):
            seat.on_train_batch_start()
            task.zero_grad()
            task.training_step([tensor[: task.batch_size] for tensor in task.data.tensors]).backward()
            seat.on_train_batch_end()

    def compare(x: str) -> Iterator[Point]:
        names = [DDP, *series]
        with busy(available[1]) if x != EVEN else contextlib.nullcontext():
            *timings, passes = take_turns([*map(trained, names), Entrant(2, 2, bare)], schedule)
        yield from (Point(figure, panel, name, x, ranks[0]) for name, ranks in zip(names, timings, strict=True))
        yield Point(figure, panel, LIMIT, x, [statistics.harmonic_mean(step) for step in zip(*passes, strict=True)])

    yield from ((f"{panel} {x}".strip(), functools.partial(compare, x)) for x in (EVEN, SHARED))


def in_turns(
    figure: str,
    x: str,
    runs: Mapping[str, tuple[str, Callable[[], LightningModule]]],
    schedule: Schedule,
    steps_per_batch: int = 1,
    batch_hooks: bool = True,
) -> Iterator[Point]:
    """A series for each pair of a scheme and a task, on even ranks."""
    pin, steps = functools.partial(pin_to, two_cores()), [Setback()] * schedule.steps * steps_per_batch
    entrants = []
    for scheme, task in runs.values():
        options = {"find_unused_parameters": True} if scheme == DDP and steps_per_batch > 1 else {}
        run = Run(scheme, 2, task, steps, strategy=options, prepare=pin, logs=False, batch_hooks=batch_hooks)
        entrants.append(Entrant(2, 2 if scheme == DDP else 1, functools.partial(train, run)))
    for name, ranks in zip(runs, take_turns(entrants, schedule), strict=True):
        yield Point(figure, "", name, x, ranks[0])
