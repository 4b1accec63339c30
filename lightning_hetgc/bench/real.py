"""Real compute with no sleeping: AlexNet on two ranks that have a core each, or of which one shares its core."""

import contextlib
import functools
import multiprocessing
import os
import statistics
import time
from collections.abc import Iterator

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from typing_extensions import override

from lightning_hetgc.bench.ranks import run_ranks
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.bench.runs import DDP, LIMIT, Run, Setback, measure
from lightning_hetgc.runtime.processes import become_child
from lightning_hetgc.workloads import AlexNet

BATCH_SIZE = 192
_SETTLING_STEPS = 7  # the speeds are measured, and the first allocation from them comes after five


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
    batch_size, steps, turns = (16, 2, 1) if quick else (BATCH_SIZE, 5, 3)

    def pin(rank: int) -> None:
        os.sched_setaffinity(0, {available[rank]})

    def alone(rank: int) -> float:
        pin(rank)
        return _passes_a_second(batch_size, steps)

    def one(x: str, scheme: str, partitions: int | None) -> list[float]:
        with _busy(available[1]) if x != "even" else contextlib.nullcontext():
            if scheme == LIMIT:
                rates = run_ranks(2, alone, (0, 1))
                return [2 / sum(rates.values())]
            settling = 2 if scheme == DDP or quick or x == "even" else _SETTLING_STEPS
            model, setbacks = functools.partial(_Task, batch_size), [Setback()] * (settling + steps)
            run = Run(scheme, 2, model, setbacks, strategy={"partitions": partitions}, prepare=pin)
            return measure(run).seconds[-steps:]

    def compare(x: str) -> Iterator[Point]:
        entrants: dict[str, tuple[str, int | None]] = {name: (name, None) for name in (DDP, "incremental", LIMIT)}
        if not quick:
            entrants["incremental, 2 partitions"] = ("incremental", 2)
        samples: dict[str, list[float]] = {name: [] for name in entrants}
        for _ in range(turns):  # in turns, so that a drift of the machine falls on all alike
            for name, entrant in entrants.items():
                samples[name] += one(x, *entrant)
        return (Point("cores", "", name, x, seconds) for name, seconds in samples.items())

    yield from ((x, functools.partial(compare, x)) for x in ("even", "one core shared"))


def _passes_a_second(batch_size: int, steps: int) -> float:
    """Forward and backward passes on one rank's batch, with nothing else to do."""
    task, seconds = _Task(batch_size), []
    for _ in range(steps + 1):
        start = time.perf_counter()
        task.zero_grad()
        task.training_step([tensor[:batch_size] for tensor in task.data.tensors]).backward()
        seconds.append(time.perf_counter() - start)
    return 1 / statistics.median(seconds[1:])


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
