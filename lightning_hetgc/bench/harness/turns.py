"""Times several jobs that live at once and run a few steps each in turn, so that a machine's drift falls on all."""

import itertools
import multiprocessing
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.synchronize import Barrier
from typing import Any

from lightning.pytorch import Callback
from typing_extensions import override

from lightning_hetgc.bench.harness.ranks import free_ports, run_ranks, take_place


@dataclass(frozen=True)
class Schedule:
    settling: int  # steps in the first turn, which is not timed
    turns: int
    timed: int  # steps in each later turn, after one that is not timed

    @property
    def steps(self) -> int:
        return self.settling + self.turns * (self.timed + 1)


QUICK = Schedule(settling=9, turns=1, timed=2)  # the strategy probes steps 0, 1, 2, 4 and 8


class Seat(Callback):
    """Holds a rank back while it is another job's turn. A loop without a Trainer calls the two hooks itself."""

    def __init__(self, schedule: Schedule, barrier: Barrier, position: int, jobs: int) -> None:
        self._schedule, self._barrier, self._position, self._jobs = schedule, barrier, position, jobs
        self._done, self._last_end = 0, 0.0
        self.seconds: list[float] = []

    @override
    def on_train_batch_start(self, *_: Any) -> None:
        if not self._done:
            self._sit_out(self._position + 1)  # the launch, and the jobs before this one

    @override
    def on_train_batch_end(self, *_: Any) -> None:
        schedule, now = self._schedule, time.perf_counter()
        self._done += 1
        past = self._done - schedule.settling
        if past > 0 and past % (schedule.timed + 1) != 1:
            self.seconds.append(now - self._last_end)
        self._last_end = now
        if past >= 0 and past % (schedule.timed + 1) == 0:
            self._sit_out(self._jobs - self._position if self._done == schedule.steps else self._jobs)

    def _sit_out(self, turns: int) -> None:
        for _ in range(turns):
            self._barrier.wait()


@dataclass(frozen=True)
class Entrant:
    ranks: int
    seated: int  # the first so many ranks run the loop, and the others follow them
    work: Callable[[int, Seat], object]


def take_turns(entrants: Sequence[Entrant], schedule: Schedule) -> list[list[list[float]]]:
    """The times of the timed steps, by entrant and then by seated rank."""
    barrier = multiprocessing.get_context("fork").Barrier(sum(entrant.seated for entrant in entrants))
    places = [(job, rank) for job, entrant in enumerate(entrants) for rank in range(entrant.ranks)]
    ports = free_ports(len(entrants))

    def work(process: int) -> list[float]:
        job, rank = places[process]
        take_place(rank, ports[job])
        seat = Seat(schedule, barrier, job, len(entrants))
        entrants[job].work(rank, seat)
        return seat.seconds

    seated = [process for process, (job, rank) in enumerate(places) if rank < entrants[job].seated]
    results = run_ranks(len(places), work, seated)
    return [[results[process] for process in job] for _, job in itertools.groupby(seated, lambda p: places[p][0])]
