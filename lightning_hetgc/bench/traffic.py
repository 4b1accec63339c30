"""ResNet-34's weights and gradients over links of limited bandwidth."""

import dataclasses
import functools
from collections.abc import Iterator
from itertools import pairwise

from lightning.pytorch import LightningModule
from torch import nn

from lightning_hetgc.bench.harness import namespaces
from lightning_hetgc.bench.harness.census import megabytes
from lightning_hetgc.bench.harness.layered import Layered
from lightning_hetgc.bench.harness.ranks import own_rank
from lightning_hetgc.bench.harness.runs import DDP, LIMIT, Emulation, Run, Setback, measure
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.workloads import ResNet34

GIGABITS = 1.0
MEMORY = "rank 0's peak memory (MB)"
_BATCH_SIZE = 10


def _model(emulation: Emulation, quick: bool) -> Layered:
    tensors = (nn.Linear(1000, 1000) if quick else ResNet34()).parameters()
    return Layered(tensors, _BATCH_SIZE, emulation.seconds_per_sample / emulation.speeds[own_rank()])


def links(quick: bool) -> Iterator[Task]:
    namespaces.require()
    warm_up = 2 if quick else 4  # steps, in which the master learns how long the work takes

    def one(workers: int, scheme: str) -> Iterator[Point]:
        # Every other worker is four times as fast, so that there is something to gain: 2.5 times DDP's speed.
        emulation = Emulation((4.0, 1.0) * (workers // 2), _BATCH_SIZE, healthy_limit=0.2 if quick else 1.6)
        if scheme == LIMIT:
            yield Point("links", "step time (s)", LIMIT, str(workers), [emulation.healthy_limit])
            return
        at_start: list[float] = []
        with namespaces.network(workers, GIGABITS) as network:

            def prepare(rank: int) -> None:
                network.seat(rank)
                at_start.append(megabytes("VmRSS"))

            def probe(_: LightningModule) -> tuple[float, float]:
                return sum(namespaces.traffic()) / 1e6, megabytes("VmHWM") - at_start[0]

            options = {"throughputs": emulation.speeds, "partitions": 5 * workers // 2}
            model, steps = functools.partial(_model, emulation, quick), [Setback()] * (warm_up + (1 if quick else 5))
            run = Run(scheme, workers, model, steps, None, options, prepare, probe, hosts=True)
            timings = measure(dataclasses.replace(run, ddp={"gradient_as_bucket_view": True}))
        moved = [after[0] - before[0] for before, after in pairwise(timings.probed)]
        yield Point("links", "step time (s)", scheme, str(workers), timings.seconds[warm_up - 1 :])
        yield Point("links", "through rank 0 (MB a step)", scheme, str(workers), moved[warm_up - 1 :])
        yield Point("links", MEMORY, scheme, str(workers), [timings.probed[-1][1]])

    for workers in (2,) if quick else (2, 4, 8, 16):
        # Two cores cannot carry 16 hosts' traffic at this rate, so those only show the master's memory and traffic.
        for scheme in (LIMIT, DDP, "heter_aware", "incremental") if workers < 16 else ("incremental",):
            yield f"m={workers} {scheme}", functools.partial(one, workers, scheme)
