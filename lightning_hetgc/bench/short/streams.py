"""A stream of tokens beside the same data as a map-style dataset: the time of a step, and the memory of a long run."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import psutil
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset
from typing_extensions import override

from lightning_hetgc.bench import real
from lightning_hetgc.bench.harness.runs import FAST, Run, Setback, measure
from lightning_hetgc.bench.harness.turns import QUICK, Schedule
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.bench.short import models

INDEXED, STREAMED = "map-style", "stream"
SCHEMES = ("heter_aware", FAST)
RANKS = ("rank 0", "rank 1")
SHORT, LONG = "a tenth", "the whole"

_STEPS, _LONG_TEXT = 3000, 1024  # a global batch then has 0.5 MB, and the whole run 1.5 GB


class _Indexed(Dataset[tuple[Tensor, ...]]):
    def __init__(self, data: Any) -> None:
        self._data = data

    def __len__(self) -> int:
        return 10**6

    @override
    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        sample: tuple[Tensor, ...] = self._data[index % len(self._data)]
        return sample


class _Streamed(IterableDataset[tuple[Tensor, ...]]):
    def __init__(self, data: Any) -> None:
        self._data = _Indexed(data)

    @override
    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        return map(self._data.__getitem__, itertools.count())


class _Task(real.Classification):
    def __init__(self, kind: str, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._kind = kind

    @override
    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader((_Streamed if self._kind == STREAMED else _Indexed)(self.data), self.batch_size)


def beside_indices(quick: bool) -> Iterator[Task]:
    tasks = {
        kind: functools.partial(_Task, kind, models.transformer, models.texts, models.BATCH_SIZE)
        for kind in (INDEXED, STREAMED)
    }
    schedule = QUICK if quick else Schedule(22, 25, 6)
    for scheme in SCHEMES:
        runs = {kind: (scheme, task) for kind, task in tasks.items()}
        yield scheme, functools.partial(real.in_turns, "streams", scheme, runs, schedule, batch_hooks=False)
    yield "memory", functools.partial(_memory, 20 if quick else _STEPS)


def _memory(steps: int) -> Iterator[Point]:
    """What each rank has for itself, so without the libraries' code and the shared memory, whose size is fixed."""
    pids = torch.zeros(2, dtype=torch.int64).share_memory_()

    def megabytes(_: object) -> list[float]:
        return [((memory := psutil.Process(pid).memory_info()).rss - memory.shared) / 1e6 for pid in pids.tolist()]

    def note(rank: int) -> None:
        pids[rank] = psutil.Process().pid

    network = functools.partial(nn.EmbeddingBag, 100, 10)
    task = functools.partial(_Task, STREAMED, network, lambda count: torch.randint(100, (count, _LONG_TEXT)), 32)
    run = Run(FAST, 2, task, [Setback()] * steps, prepare=note, probe=megabytes, logs=False, batch_hooks=False)
    probed = measure(run).probed
    for (x, end), (rank, name) in itertools.product(((SHORT, steps // 10), (LONG, steps)), enumerate(RANKS)):
        yield Point("stream memory", "", name, x, [max(each[rank] for each in probed[:end])])
