"""Step times on the paper's clusters, whose speeds are emulated. As in the paper, the master does not compute."""

import functools
import itertools
import math
import random
from collections.abc import Iterator, Sequence
from typing import Any

from lightning_hetgc.bench.harness.ranks import RunFailed
from lightning_hetgc.bench.harness.runs import DDP, LIMIT, Emulation, Run, Setback, Timings, measure
from lightning_hetgc.bench.harness.synthetic import Regression
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.commands.clusters import CLUSTERS

SERIES = (DDP, "naive", "cyclic", "heter_aware", "group", "incremental")
WARM_UP = 2  # steps

# With 48 partitions every share on Cluster-A is whole, as the paper assumes.
CLUSTER_A = Emulation(CLUSTERS["A"], batch_size=24, healthy_limit=0.5)
# Nine ranks on two cores spend some tens of milliseconds a step on messages, which shorter steps bring out.
_BRISK_A = Emulation(CLUSTERS["A"], batch_size=24, healthy_limit=0.25)
A_PARTITIONS = 48
UNTUNED = "incremental, default partitions"
_LIMITS = {"B": 0.6, "C": 0.6, "D": 1.2}
_WAITING = (DDP, "naive")


def timed(scheme: str, emulation: Emulation, setbacks: Sequence[Setback], **strategy: Any) -> Timings:
    """The timings of the steps in `setbacks`, after some calm ones."""
    workers = len(emulation.speeds)
    options = {"dedicated_master": True, "throughputs": emulation.speeds, **strategy}
    model = functools.partial(Regression, 16, emulation.batch_size, workers)
    timings = measure(Run(scheme, workers, model, [*[Setback()] * WARM_UP, *setbacks], emulation, options))
    return Timings(timings.seconds[WARM_UP - 1 :], timings.usage[WARM_UP - 1 :], [])


def delays(quick: bool) -> Iterator[Task]:
    """Every worker takes a turn at straggling, so the medians do not depend on the luck of a draw."""
    for stragglers in (1, 2):
        order = random.Random(0).sample(range(8), 8)
        victims = [tuple(order[(step + 3 * j) % 8] for j in range(stragglers)) for step in range(2 if quick else 8)]
        lengths = (0.0, math.inf) if quick else (0.0, 0.75, 1.5, math.inf)
        sweep = {"stalled" if math.isinf(x) else x: [Setback(each, x) for each in victims] for x in lengths}
        # The fastest are killed. The survivors get a new allocation, so there it is not held fixed.
        killed = [Setback(tuple(range(7, 7 - stragglers, -1)), kills=True)] * (2 if quick else 4)
        yield f"s={stragglers} limit", functools.partial(_limits, stragglers, {**sweep, "killed": killed})
        for series in SERIES if quick else (*SERIES, UNTUNED):
            yield f"s={stragglers} {series}", functools.partial(_sweep, series, stragglers, sweep, killed)


def _limits(stragglers: int, sweep: dict[float | str, list[Setback]]) -> Iterator[Point]:
    for x, setbacks in sweep.items():
        yield Point("delay", f"s = {stragglers}", LIMIT, x, [CLUSTER_A.limit(setback) for setback in setbacks])
    if stragglers == 1:
        yield from (Point("usage", "", LIMIT, name, [1.0]) for x, name in _USAGE.items() if x in sweep)


_USAGE: dict[float | str, str] = {0.0: "A", 1.5: "A, one delayed"}


def _sweep(
    series: str, stragglers: int, sweep: dict[float | str, list[Setback]], killed: list[Setback]
) -> Iterator[Point]:
    panel = f"s = {stragglers}"
    scheme, partitions = ("incremental", None) if series == UNTUNED else (series, A_PARTITIONS)
    if scheme in _WAITING:
        sweep = {x: setbacks for x, setbacks in sweep.items() if x != "stalled"}
        yield Point("delay", panel, series, "stalled", [])
    options = {"stragglers": stragglers, "partitions": partitions}
    timings = timed(scheme, CLUSTER_A, list(itertools.chain(*sweep.values())), **options)
    for position, (x, setbacks) in enumerate(sweep.items()):
        steps = slice(position * len(setbacks), (position + 1) * len(setbacks))
        yield Point("delay", panel, series, x, timings.seconds[steps])
        if stragglers == 1 and x in _USAGE and series != UNTUNED:
            yield Point("usage", "", scheme, _USAGE[x], timings.usage[steps])
    try:
        after = timed(scheme, CLUSTER_A, [killed[0], *[Setback()] * (len(killed) - 1)], **options).seconds[1:]
    except RunFailed:
        if scheme != DDP:
            raise
        after = []
    yield Point("delay", panel, series, "killed", after)


def victims(quick: bool) -> Iterator[Task]:
    """The incremental scheme depends on who stalls and on how finely a batch is cut, so both are varied here."""
    cases = {"none": (), "2": (0,), "4": (2,), "8": (4,), "12": (7,), "2, 2": (0, 1), "8, 12": (6, 7)}
    setbacks = {name: [Setback(workers, math.inf)] * (1 if quick else 5) for name, workers in cases.items()}

    def one(partitions: int) -> Iterator[Point]:
        seconds = iter(
            timed("incremental", _BRISK_A, list(itertools.chain(*setbacks.values())), partitions=partitions).seconds
        )
        for name, steps in setbacks.items():
            yield Point("victims", "", f"{partitions} partitions", name, [next(seconds) for _ in steps])

    yield (
        "limit",
        lambda: (Point("victims", "", LIMIT, name, [_BRISK_A.limit(each[0])]) for name, each in setbacks.items()),
    )
    for partitions in (A_PARTITIONS,) if quick else (32, A_PARTITIONS, 96):
        yield f"{partitions} partitions", functools.partial(one, partitions)


def clusters(quick: bool) -> Iterator[Task]:
    for name in "B" if quick else "BCD":
        # Steps are long enough for two cores to do all ranks' real work inside the emulated time, on a busy host too.
        emulation = Emulation(CLUSTERS[name], batch_size=32, healthy_limit=0.15 if quick else _LIMITS[name])

        def bounds(name: str = name, emulation: Emulation = emulation) -> Iterator[Point]:
            yield Point("clusters", "", LIMIT, name, [emulation.healthy_limit])
            yield Point("clusters", "", "(s+1)k/Σc", name, [2 * emulation.healthy_limit])
            yield Point("usage", "", LIMIT, name, [1.0])

        def one(scheme: str, name: str = name, emulation: Emulation = emulation) -> Iterator[Point]:
            timings = timed(scheme, emulation, [Setback()] * (1 if quick else 4), partitions="fine")
            yield Point("clusters", "", scheme, name, timings.seconds)
            yield Point("usage", "", scheme, name, timings.usage)

        yield f"{name} limit", bounds
        yield from ((f"{name} {scheme}", functools.partial(one, scheme)) for scheme in SERIES)


def estimates(quick: bool) -> Iterator[Task]:
    """The allocation is built from speeds that are each wrong by up to `error`, and is never corrected."""

    def one(scheme: str, error: float) -> Iterator[Point]:
        samples = []
        # DDP takes no estimates.
        for trial in range(1 if quick or not error or scheme == DDP else 6):
            dice = random.Random(trial)
            believed = [speed * (1 + error * dice.uniform(-1, 1)) for speed in _BRISK_A.speeds]
            samples += timed(scheme, _BRISK_A, [Setback()] * 2, partitions=A_PARTITIONS, throughputs=believed).seconds
        yield Point("estimates", "", scheme, 100 * error, samples)

    for error in (0.3,) if quick else (0.0, 0.1, 0.2, 0.3):
        yield "limit", functools.partial(list, [Point("estimates", "", LIMIT, 100 * error, [_BRISK_A.healthy_limit])])
        for scheme in (DDP, "heter_aware", "group", "incremental"):
            yield f"±{error:.0%} {scheme}", functools.partial(one, scheme, error)
