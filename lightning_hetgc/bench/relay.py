"""An 8 MB model between hosts on 200 Mbit/s links, where the route decides the step time and the CPU does not."""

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

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from typing_extensions import override

from lightning_hetgc.bench.harness import namespaces
from lightning_hetgc.bench.harness.runs import DDP, Emulation, Run, Setback, Timings, measure
from lightning_hetgc.bench.harness.strikes import eventually
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.runtime.roles.master import Master, MasterCallback

GIGABITS, MODEL_BYTES = 0.2, 8_000_000
TRANSFER = MODEL_BYTES * 8 / (GIGABITS * 1e9)  # T
STEP, BEYOND = "step time (s)", "beyond compute (T)"
SENT, RECEIVED = "out of rank 0's host (models)", "into rank 0's host (models)"
STRIKES = ("frozen, weights", "frozen, sum", "killed, weights", "killed, sum")

_LAYERS = 50
_WARM_UP, _TIMED = 12, 8  # steps; by then the rebalancer has looked twice
_BETWEEN_STRIKES = 4


@dataclass(frozen=True)
class Case:
    name: str
    emulation: Emulation
    schemes: tuple[str, ...]
    per_host: int = 1
    stalled: tuple[int, ...] = ()
    frozen: float = 0.0  # the share of the model
    slow_host: int | None = None  # with a tenth of the bandwidth


_UNEVEN = Emulation((3.0, 1.0) * 4, 32, 0.5)
EIGHT = Case("8 hosts, speeds 3:1", _UNEVEN, (DDP, "heter_aware", "incremental"))
SIXTEEN = Case("16 even hosts", Emulation((1.0,) * 16, 32, 0.5), EIGHT.schemes)
STALLED = Case("8 hosts, one stalled", _UNEVEN, ("heter_aware", "group"), stalled=(4,))
# With less work the second host would be left out, and nothing would cross.
TWO_OF_FOUR = Case("2 hosts of 4 ranks", Emulation(_UNEVEN.speeds, 32, 1.5), EIGHT.schemes, per_host=4)
FROZEN = Case("4 hosts, 98% frozen", Emulation((1.0,) * 4, 32, 0.5), EIGHT.schemes, frozen=0.98)
# These two have the same global batch, and their workers the same speed.
WITHOUT_SLOW = Case("7 even hosts", Emulation((1.0,) * 7, 64, 0.5), ("heter_aware", "incremental"))
WITH_SLOW = Case("the same and a slow link", Emulation((1.0,) * 8, 56, 0.5 * 7 / 8), EIGHT.schemes, slow_host=4)


class _Layers(LightningModule):
    """Has a gradient for each trainable tensor, and leaves the time of computing them to the emulation."""

    def __init__(self, batch_size: int, frozen: float) -> None:
        super().__init__()
        self.layers = nn.ParameterList(torch.randn(MODEL_BYTES // 4 // _LAYERS) for _ in range(_LAYERS))
        self.layers[: round(frozen * _LAYERS)].requires_grad_(False)
        self._batch_size = batch_size

    @override
    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(TensorDataset(torch.ones(100_000)), self._batch_size)

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        return torch.stack([layer.sum() for layer in self.layers]).mean() * batch[0].mean()

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=1e-3)


def routes(quick: bool) -> Iterator[Task]:
    namespaces.require()
    for case in (TWO_OF_FOUR,) if quick else (EIGHT, SIXTEEN, STALLED, TWO_OF_FOUR, FROZEN, WITHOUT_SLOW, WITH_SLOW):
        for scheme in case.schemes:
            yield f"{case.name} {scheme}", functools.partial(_route, case, scheme, quick)
    for scheme in () if quick else ("heter_aware", "incremental"):
        yield f"faults {scheme}", functools.partial(_repairs, scheme)


def _route(case: Case, scheme: str, quick: bool) -> Iterator[Point]:
    warm_up, timed = (2, 1) if quick else (2, 4) if scheme == DDP else (_WARM_UP, _TIMED)
    timings = _run(case, scheme, [Setback()] * warm_up + [Setback(case.stalled, math.inf)] * timed)
    seconds, speeds = timings.seconds[-timed:], case.emulation.speeds
    # The shortest that the scheme's work could take if it were shared out perfectly. DDP waits for the slowest.
    factor = {DDP: sum(speeds) / len(speeds) / min(speeds), "incremental": 1}.get(scheme, 2)
    yield Point("relay", STEP, scheme, case.name, seconds)
    beyond = [(each - factor * case.emulation.healthy_limit) / TRANSFER for each in seconds]
    yield Point("relay", BEYOND, scheme, case.name, beyond)
    for direction, panel in enumerate((SENT, RECEIVED)):
        moved = [(after[direction] - before[direction]) / MODEL_BYTES for before, after in pairwise(timings.probed)]
        yield Point("relay", panel, scheme, case.name, moved[-timed:])


def _repairs(scheme: str) -> Iterator[Point]:
    steps = range(_WARM_UP + _TIMED, _WARM_UP + _TIMED + _BETWEEN_STRIKES * len(STRIKES), _BETWEEN_STRIKES)
    striker = _RelayStriker(dict(zip(steps, STRIKES, strict=True)), len(EIGHT.emulation.speeds))
    seconds = _run(EIGHT, scheme, [Setback()] * (steps[-1] + 1), striker).seconds
    yield Point("repairs", "", scheme, "healthy", seconds[_WARM_UP - 1 : steps[0] - 1])
    for step, strike in zip(steps, STRIKES, strict=True):
        yield Point("repairs", "", scheme, strike, [seconds[step - 1]] if striker.struck[step] else [])


def _run(case: Case, scheme: str, setbacks: Sequence[Setback], *callbacks: Callback) -> Timings:
    ranks, model = len(case.emulation.speeds), functools.partial(_Layers, case.emulation.batch_size, case.frozen)
    with namespaces.network(ranks // case.per_host, GIGABITS) as network:
        if case.slow_host is not None:
            network.limit(case.slow_host, GIGABITS / 10)
        seat = functools.partial(network.seat, per_host=case.per_host)
        run = Run(scheme, ranks, model, setbacks, case.emulation, {}, seat, lambda _: namespaces.traffic())
        return measure(dataclasses.replace(run, hosts=True, per_host=case.per_host, callbacks=callbacks))


class _RelayStriker(Callback, MasterCallback):
    """Signals the rank in the middle of the chain when half of a transfer has passed. It thaws with the next step."""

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
            time.sleep(TRANSFER / 2)
            with master.cluster.lock:
                if (transfer := getattr(transfers, phase)) in transfers.active and master.steps == step:
                    pid = self._pids[list(transfer.parents)[len(transfer.parents) // 2]]
                    os.kill(pid, signal.SIGSTOP if kind == "frozen" else signal.SIGKILL)
                    self._frozen += [pid] * (kind == "frozen")
                    self.struck[step] = True
