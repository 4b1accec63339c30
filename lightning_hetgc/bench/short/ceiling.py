"""How much calls of at most `batch_size` can gain on a shared core, when nothing but the passes takes time."""

import functools
import multiprocessing
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection

from lightning_hetgc.bench import real
from lightning_hetgc.bench.harness.pinning import busy, pin_to, two_cores
from lightning_hetgc.bench.harness.runs import DDP, FAST, Run, Setback, train
from lightning_hetgc.bench.harness.turns import QUICK, Entrant, Schedule, Seat, take_turns
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.bench.short import models
from lightning_hetgc.runtime.protocol.messages import Report
from lightning_hetgc.runtime.protocol.partitions import calls, cut, default_partitions, fused
from lightning_hetgc.runtime.schedule.planning.calls import CallCost
from lightning_hetgc.runtime.schedule.planning.drift import Drift
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.planning.plans import FusedPlan

GIVEN, BARE = f"{FAST}, given 2:1", "bare loop"
_SPEEDS = (2.0, 1.0)
_SIZE = models.BATCH_SIZE

_task = functools.partial(real.Classification, models.transformer, models.texts, _SIZE)


def beside_a_bare_loop(quick: bool) -> Iterator[Task]:
    schedule = QUICK if quick else Schedule(22, 100, 6)
    return iter([(real.SHARED, functools.partial(_compare, two_cores(), schedule))])


def _compare(cores: list[int], schedule: Schedule) -> list[Point]:
    pin, steps = functools.partial(pin_to, cores), [Setback()] * schedule.steps

    def trained(scheme: str, **strategy: object) -> Entrant:
        run = Run(scheme, 2, _task, steps, strategy=strategy, prepare=pin, logs=False)
        return Entrant(2, 2 if scheme == DDP else 1, functools.partial(train, run))

    ends = multiprocessing.get_context("fork").Pipe()
    with ends[0], ends[1], busy(cores[1]):
        bare = Entrant(2, 1, functools.partial(_bare_loop, pin, ends, schedule.steps))
        entrants = {DDP: trained(DDP), FAST: trained(FAST), GIVEN: trained(FAST, throughputs=_SPEEDS), BARE: bare}
        timings = take_turns(list(entrants.values()), schedule)
    return [Point("ceiling", "", name, real.SHARED, ranks[0]) for name, ranks in zip(entrants, timings, strict=True)]


def _bare_loop(
    pin: Callable[[int], None], ends: tuple[Connection, Connection], steps: int, rank: int, seat: Seat
) -> None:
    """Our allocation and calls, a message each way and the optimizer. No Trainer, loading, weights or gradients."""
    pin(rank)
    task, pipe = _task(), ends[rank]

    def compute(sizes: list[int]) -> tuple[tuple[float, float], ...]:
        timed = []
        for size in sizes:
            started = time.perf_counter()
            task.zero_grad()
            task.training_step([tensor[:size] for tensor in task.data.tensors]).backward()
            timed.append((size / _SIZE, time.perf_counter() - started))
        return tuple(timed)

    while rank:
        compute(pipe.recv())
        pipe.send(time.perf_counter())
    partitions, cost, optimizer = default_partitions(2, _SIZE, fuse=True), CallCost(), task.configure_optimizers()
    steady, drift = Planner("incremental", 0, partitions, dict(enumerate(_SPEEDS)), fuse=True).plan([0, 1]), Drift(cost)
    assert isinstance(steady, FusedPlan)
    batches = [cut(0, step, [[list(range(2 * _SIZE))]], partitions, 2 * _SIZE, 2).pieces for step in range(steps)]
    for pieces in batches:
        seat.on_train_batch_start()
        started, plan = time.perf_counter(), drift.plan(steady)
        ours, theirs = (
            [fused(call).size for call in calls(map(pieces.__getitem__, plan.rows[r]), _SIZE)] for r in (0, 1)
        )
        pipe.send(theirs)
        cost.observe(0, Report(0, 0, {}, 0, 0.0, calls=compute(ours)))
        drift.observe(plan, {0: time.perf_counter() - started, 1: pipe.recv() - started})
        optimizer.step()
        seat.on_train_batch_end()
