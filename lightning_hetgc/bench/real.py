"""Real compute with no sleeping: AlexNet on two ranks that have a core each, or of which one shares its core."""

import contextlib
import functools
import multiprocessing
import os
import statistics
from collections.abc import Callable, Iterator

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from typing_extensions import override

from lightning_hetgc.bench.harness.runs import DDP, LIMIT, Run, Setback, train
from lightning_hetgc.bench.harness.turns import Entrant, Schedule, Seat, take_turns
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.runtime.processes import become_child
from lightning_hetgc.workloads import AlexNet

BATCH_SIZE = 192
# The speeds are measured, and the first allocation from them comes after five steps.
_SCHEDULE = Schedule(settling=7, turns=25, timed=2)


class _Task(LightningModule):
    """The pixels are random, since they do not change the time."""

    def __init__(self, batch_size: int) -> None:
        super().__init__()
        self.network, self.batch_size = AlexNet(), batch_size
        self.data = TensorDataset(torch.randn(2 * batch_size, 3, 32, 32), torch.randint(10, (2 * batch_size,)))

    @override
    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(torch.utils.data.ConcatDataset([self.data] * 100), self.batch_size)

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.01, momentum=0.9)


def cores(quick: bool) -> Iterator[Task]:
    available = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    if len(available) < 2:
        raise ValueError("it needs two cores that processes can be pinned to")
    batch_size, schedule = (16, Schedule(1, 1, 2)) if quick else (BATCH_SIZE, _SCHEDULE)

    def pin(rank: int) -> None:
        os.sched_setaffinity(0, {available[rank]})

    def apart(rank: int) -> None:
        pin(rank)
        os.environ["HETGC_SHARED_MEMORY"] = "0"

    def trained(scheme: str, prepare: Callable[[int], None] = pin) -> Entrant:
        model, setbacks = functools.partial(_Task, batch_size), [Setback()] * schedule.steps
        run = Run(scheme, 2, model, setbacks, prepare=prepare)
        return Entrant(2, 2 if scheme == DDP else 1, functools.partial(train, run))

    def bare(rank: int, seat: Seat) -> None:
        """Forward and backward passes on one rank's batch, with nothing else to do."""
        pin(rank)
        task = _Task(batch_size)
        for _ in range(schedule.steps):
            seat.on_train_batch_start()
            task.zero_grad()
            task.training_step([tensor[:batch_size] for tensor in task.data.tensors]).backward()
            seat.on_train_batch_end()

    def compare(x: str) -> Iterator[Point]:
        entrants = {DDP: trained(DDP), "incremental": trained("incremental")}
        if not quick:
            entrants["incremental, over sockets"] = trained("incremental", prepare=apart)
        with _busy(available[1]) if x != "even" else contextlib.nullcontext():
            *timings, passes = take_turns([*entrants.values(), Entrant(2, 2, bare)], schedule)
        yield from (Point("cores", "", name, x, ranks[0]) for name, ranks in zip(entrants, timings, strict=True))
        yield Point("cores", "", LIMIT, x, [statistics.harmonic_mean(step) for step in zip(*passes, strict=True)])

    yield from ((x, functools.partial(compare, x)) for x in ("even", "one core shared"))


@contextlib.contextmanager
def _busy(core: int) -> Iterator[None]:
    def spin(parent: int) -> None:
        become_child(parent)
        os.sched_setaffinity(0, {core})
        while True:
            pass

    process = multiprocessing.get_context("fork").Process(target=spin, args=(os.getpid(),))
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()
