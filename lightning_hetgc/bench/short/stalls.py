"""Emulated workers whose speeds the strategy has to measure, while some of them stall."""

import functools
import math
import random
from collections.abc import Iterator

from lightning_hetgc.bench.harness.runs import FAST, LIMIT, Emulation, Run, Setback, measure
from lightning_hetgc.bench.harness.synthetic import Regression
from lightning_hetgc.bench.rebalance import RebuildWatcher
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.callbacks import Fault, FaultInjector
from lightning_hetgc.commands.clusters import CLUSTERS

HEALTHY, STALLED = "healthy", "one stalled"
MEASURED, TRUE = "measured speeds", "true speeds"
STEP, REBUILDS = "step time (ms)", "rebuilds after the first periods"

_CLUSTER_A = Emulation(CLUSTERS["A"], batch_size=24, healthy_limit=0.25)
_EQUAL = Emulation((1.0, 1.0, 1.0), batch_size=32, healthy_limit=0.1)
_SPELL, _SLOWED = 12, 0.5  # steps, and the share of its speed that a worker keeps in them
SETTLING = 42  # steps, in which the rebalancer looks four times


def measured_speeds(quick: bool) -> Iterator[Task]:
    settling = 2 if quick else SETTLING
    yield "Cluster-A", functools.partial(_cluster_a, settling, 1 if quick else 3)
    for scheme in ("heter_aware",) if quick else ("heter_aware", "incremental"):
        yield f"straggler {scheme}", functools.partial(_random_straggler, scheme, settling, 2 if quick else 160)
    yield "wandering", functools.partial(_wandering, settling, 2 if quick else 15 * _SPELL)


def _cluster_a(settling: int, rounds: int) -> Iterator[Point]:
    """Every worker takes a turn at stalling, rank 0 too."""
    stalls = [Setback((worker,), math.inf) for worker in range(8)] * rounds
    steps = {HEALTHY: [Setback()] * len(stalls), STALLED: stalls}
    model = functools.partial(Regression, 16, _CLUSTER_A.batch_size, 8)
    run = Run("incremental", 8, model, [*[Setback()] * settling, *steps[HEALTHY], *stalls], _CLUSTER_A, logs=False)
    seconds = iter(measure(run).seconds[settling - 1 :])
    for x, setbacks in steps.items():
        yield Point("measured", "", "incremental", x, [next(seconds) for _ in setbacks])
        yield Point("measured", "", LIMIT, x, [_CLUSTER_A.limit(setback) for setback in setbacks])


def _random_straggler(scheme: str, settling: int, steps: int) -> Iterator[Point]:
    """One is held up for five seconds or until the step is over, as in the `straggler` overlay."""
    dice = random.Random(0)
    setbacks = [Setback((dice.randrange(3),), 5.0) for _ in range(settling + steps)]
    model = functools.partial(Regression, 16, _EQUAL.batch_size, 3)
    for series, speeds in ((TRUE, _EQUAL.speeds), (MEASURED, None)):
        watcher = RebuildWatcher()
        run = Run(
            scheme,
            3,
            model,
            setbacks,
            _EQUAL,
            {"throughputs": speeds},
            callbacks=[watcher],
            logs=False,
            probe=watcher.so_far,
        )
        timings = measure(run)
        yield Point("straggler", STEP, series, scheme, [1000 * each for each in timings.seconds[settling - 1 :]])
        yield Point("straggler", REBUILDS, series, scheme, [sum(step > settling for step in timings.probed[-1])])


def _wandering(settling: int, steps: int) -> Iterator[Point]:
    """Each in turn is slow for less than the rebalancer's period. Only the fused rows of `hetgc_fast` follow that."""
    starts = range(0, settling + steps, _SPELL)
    spells = [Fault("slow", [n % 3], start=at, stop=at + _SPELL, factor=_SLOWED) for n, at in enumerate(starts)]
    model, calm = functools.partial(Regression, 16, _EQUAL.batch_size, 3), [Setback()] * (settling + steps)
    for x, speeds in (("given as equal", _EQUAL.speeds), ("measured", None)):
        injector = FaultInjector(_EQUAL.speeds, _EQUAL.seconds_per_sample, spells)
        run = Run(FAST, 3, model, calm, strategy={"throughputs": speeds}, callbacks=[injector], logs=False)
        yield Point("wandering", "", FAST, x, measure(run).seconds[settling - 1 :])
        yield Point("wandering", "", LIMIT, x, [_EQUAL.healthy_limit * 3 / (2 + _SLOWED)])
