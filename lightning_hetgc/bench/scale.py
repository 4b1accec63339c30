"""What the master's scheduler costs, and what it achieves, on clusters far larger than one machine can run."""

import functools
import random
from collections.abc import Iterator

from lightning_hetgc.bench.harness.runs import LIMIT
from lightning_hetgc.bench.harness.simulation import Simulation
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.commands.local import quiet

_MODEL, _RATE = 102_000_000, 10e9 / 8  # ResNet-50 on 10 Gbit/s
_SLOWEST, _FASTEST, _BATCH_SIZE = 32.0, 96.0, 32  # samples a second, so that a step has half a second of work
_WARM_UP, _TIMED = 3, 5


def scheduler(quick: bool) -> Iterator[Task]:
    for workers in (64,) if quick else (64, 256, 1000):
        for scheme in ("heter_aware", "group", "incremental", LIMIT):
            yield f"m={workers} {scheme}", functools.partial(_one, scheme, workers)


def _one(scheme: str, workers: int) -> Iterator[Point]:
    dice = random.Random(0)
    speeds = [dice.uniform(_SLOWEST, _FASTEST) for _ in range(workers)]
    if scheme == LIMIT:
        yield Point("scale", "predicted step (ms)", LIMIT, f"{workers}", [_BATCH_SIZE * workers / sum(speeds)])
        return
    with quiet():
        simulation = Simulation(scheme, speeds, _BATCH_SIZE, _MODEL, _RATE)
        healthy = [simulation.step() for _ in range(_WARM_UP + _TIMED)][_WARM_UP:]
        stalled = [simulation.step([1 + turn * (workers // _TIMED)]) for turn in range(_TIMED)]
    for name, steps in ((f"{workers}", healthy), (f"{workers}, one stalled", stalled)):
        yield Point("scale", "predicted step (ms)", scheme, name, [step.seconds for step in steps])
        yield Point("scale", "scheduler's processor time (ms)", scheme, name, [step.scheduling for step in steps])
