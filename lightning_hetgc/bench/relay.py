"""An 8 MB model between hosts on 200 Mbit/s links, where the transfers decide the step time, not the CPU."""

import dataclasses
import functools
import math
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from typing_extensions import override

from lightning_hetgc.bench.harness import namespaces
from lightning_hetgc.bench.harness.layered import Layered
from lightning_hetgc.bench.harness.ranks import own_rank
from lightning_hetgc.bench.harness.runs import DDP, FAST, Emulation, Run, Setback, Timings, measure
from lightning_hetgc.bench.harness.strikes import eventually
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.runtime.roles.master import Master, MasterCallback

GIGABITS, MODEL_BYTES = 0.2, 8_000_000
TRANSFER = MODEL_BYTES * 8 / (GIGABITS * 1e9)  # T
STEP, BEYOND = "step time (s)", "beyond compute (T)"
SENT, RECEIVED = "out of rank 0's host (models)", "into rank 0's host (models)"
STRIKES = ("frozen, weights", "frozen, sum", "killed, weights", "killed, sum")

_LAYERS = 16
_DDP_OPTIONS = {"bucket_cap_mb": 0.9 * MODEL_BYTES / _LAYERS / 2**20, "gradient_as_bucket_view": True}
_WARM_UP, _TIMED = 12, 8  # steps; by then the rebalancer has looked twice
_BETWEEN_STRIKES, _LATE = 3, 0.88  # steps, so that no struck one has checks, and a share of one
_CODED = "heter_aware"


@dataclass(frozen=True)
class Case:
    name: str
    emulation: Emulation
    schemes: tuple[str, ...] = (DDP, FAST)
    per_host: int = 1
    accumulate: int = 1
    stalled: tuple[int, ...] = ()
    frozen: int = 0  # layers
    slow_host: int | None = None  # with a tenth of the bandwidth
    is_whole: bool = False


def _even(hosts: int, seconds: float, batch_size: int = 32) -> Emulation:
    return Emulation((1.0,) * hosts, batch_size, seconds)


EIGHT = Case("8 even hosts", _even(8, 1.2), (DDP, FAST, _CODED))
TWO_OF_FOUR = Case("2 hosts of 4 ranks", Emulation((2.0, 1.0) * 4, 32, 1.2), per_host=4)
CASES = (
    EIGHT,
    Case("8 even hosts, short compute", _even(8, 0.45)),
    Case("8 hosts, speeds 2:1", TWO_OF_FOUR.emulation, EIGHT.schemes),
    Case("4 even hosts, 4 accumulated", _even(4, 0.4), accumulate=4),
    Case(
        "1 host, speeds 2:1, 6 whole accumulated",
        Emulation((2.0, 1.0) * 2, 32, 0.1),
        per_host=4,
        accumulate=6,
        is_whole=True,
    ),
    Case("16 even hosts", _even(16, 1.2)),
    Case("8 even hosts, one stalled", EIGHT.emulation, (_CODED,), stalled=(4,)),
    TWO_OF_FOUR,
    Case("4 hosts, one layer trained", _even(4, 0.5), frozen=_LAYERS - 1),
    # These two have the same global batch, and their workers the same speed.
    Case("7 even hosts", _even(7, 0.5, 64), (FAST,)),
    Case("the same and a slow link", _even(8, 0.5 * 7 / 8, 56), slow_host=4),
)


def _model(case: Case) -> Layered:
    emulation, layers = case.emulation, torch.randn(_LAYERS, MODEL_BYTES // 4 // _LAYERS)
    seconds = emulation.seconds_per_sample / emulation.speeds[own_rank(case.per_host)]
    model = Layered([each.clone() for each in layers], emulation.batch_size, seconds, case.is_whole)
    model.layers[: case.frozen].requires_grad_(False)
    return model


def routes(quick: bool) -> Iterator[Task]:
    namespaces.require()
    for case in (TWO_OF_FOUR,) if quick else CASES:
        for scheme in case.schemes:
            yield f"{case.name} {scheme}", functools.partial(_route, case, scheme, quick)
    for scheme in () if quick else (_CODED, FAST):
        yield f"faults {scheme}", functools.partial(_repairs, scheme)


def _route(case: Case, scheme: str, quick: bool) -> Iterator[Point]:
    warm_up, timed = (2, 1) if quick else (2, 4) if scheme == DDP else (_WARM_UP, _TIMED)
    timings = _run(case, scheme, [Setback()] * warm_up + [Setback(case.stalled, math.inf)] * timed)
    seconds, speeds = timings.seconds[-timed:], case.emulation.speeds
    # The shortest that the scheme's work could take if it were shared out perfectly. DDP waits for the slowest.
    factor = {DDP: sum(speeds) / len(speeds) / min(speeds), FAST: 1}.get(scheme, 2) * case.accumulate
    yield Point("relay", STEP, scheme, case.name, seconds)
    beyond = [(each - factor * case.emulation.healthy_limit) / TRANSFER for each in seconds]
    yield Point("relay", BEYOND, scheme, case.name, beyond)
    for direction, panel in enumerate((SENT, RECEIVED)):
        moved = [(after[direction] - before[direction]) / MODEL_BYTES for before, after in pairwise(timings.probed)]
        yield Point("relay", panel, scheme, case.name, moved[-timed:])


def _repairs(scheme: str) -> Iterator[Point]:
    steps = range(_WARM_UP + _TIMED, _WARM_UP + _TIMED + _BETWEEN_STRIKES * len(STRIKES), _BETWEEN_STRIKES)
    striker = _RelayStriker(dict(zip(steps, STRIKES, strict=True)), len(EIGHT.emulation.speeds))
    seconds = _run(EIGHT, scheme, [Setback()] * (steps[-1] + 2), striker).seconds
    yield Point("repairs", "", scheme, "healthy", seconds[_WARM_UP - 1 : steps[0] - 1])
    for step, strike in zip(steps, STRIKES, strict=True):
        yield Point("repairs", "", scheme, strike, [seconds[step - 1]] if striker.struck[step] else [])


def _run(case: Case, scheme: str, setbacks: Sequence[Setback], *callbacks: Callback) -> Timings:
    ranks, model = len(case.emulation.speeds), functools.partial(_model, case)
    with namespaces.network(ranks // case.per_host, GIGABITS) as network:
        if case.slow_host is not None:
            network.limit(case.slow_host, GIGABITS / 10)
        seat = functools.partial(network.seat, per_host=case.per_host)
        run = Run(scheme, ranks, model, setbacks, None, {}, seat, lambda _: namespaces.traffic(), hosts=True)
        more: dict[str, Any] = {
            "per_host": case.per_host,
            "accumulate": case.accumulate,
            "ddp": _DDP_OPTIONS,
            "callbacks": callbacks,
        }
        return measure(dataclasses.replace(run, **more))


class _RelayStriker(Callback, MasterCallback):
    """Signals the rank in the middle of the chain in the middle of a transfer. It thaws with the next step."""

    def __init__(self, strikes: dict[int, str], ranks: int) -> None:
        self.struck = multiprocessing.RawArray("b", max(strikes) + 1)  # by step
        self._strikes, self._pids, self._frozen = strikes, multiprocessing.RawArray("q", ranks), list[int]()

    @override
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._pids[trainer.global_rank] = os.getpid()

    @override
    def _before_step(self, master: Master) -> None:
        while self._frozen:
            os.kill(self._frozen.pop(), signal.SIGCONT)
        if master.steps in self._strikes:
            threading.Thread(target=self._strike, args=(master, master.steps), daemon=True).start()

    def _strike(self, master: Master, step: int) -> None:
        kind, phase = self._strikes[step].split(", ")
        transfers = master.cluster.coordinator.router.transfers
        if eventually(lambda: getattr(transfers, phase) in transfers.active):
            # The sum is ordered with the rows, and flows during the last backward pass.
            time.sleep(TRANSFER / 2 if phase == "weights" else _LATE * master.cluster.coordinator.usual_seconds)
            with master.cluster.lock:
                if (transfer := getattr(transfers, phase)) in transfers.active and master.steps == step:
                    pid = self._pids[list(transfer.parents)[len(transfer.parents) // 2]]
                    os.kill(pid, signal.SIGSTOP if kind == "frozen" else signal.SIGKILL)
                    self._frozen += [pid] * (kind == "frozen")
                    self.struck[step] = True
