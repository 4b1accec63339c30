"""Draws a random series of faults, and inflicts it on the worker processes of a forked run, or on their links."""

import contextlib
import multiprocessing
import os
import queue
import random
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import psutil
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from typing_extensions import override

from lightning_hetgc.bench.harness.namespaces import Network
from lightning_hetgc.runtime.protocol.messages import Order
from lightning_hetgc.runtime.roles.compute import WorkerCallback
from lightning_hetgc.runtime.roles.master import Master, MasterCallback
from lightning_hetgc.runtime.schedule.roster import Worker
from lightning_hetgc.runtime.schedule.routing.router import Router

KINDS = ("kill", "freeze", "delay")
KINDS_BETWEEN_HOSTS = ("kill", "freeze", "cut")
TIMEOUT = 1.0  # the strategy's, which some freezes outlast

_PATIENCE = 60.0  # longer than a master keeps up a handshake with a dead worker
_SHARE_MID_STEP, _SHARE_OF_SEVERAL, _SHARE_OF_LONG_FREEZES = 0.7, 0.25, 0.3


@dataclass(frozen=True)
class Strike:
    step: int
    kind: str
    ranks: tuple[int, ...]
    seconds: float  # of a freeze, a cut or a delay
    moment: float  # of a signal: 0 is before the step, and 1 is when a step usually decodes


def draw_strikes(steps: range, faults: int, workers: int, seed: int, kinds: Sequence[str] = KINDS) -> list[Strike]:
    """Strikes with `faults` victims in all, in the order of their steps."""
    dice = random.Random(seed)
    strikes: list[Strike] = []
    while faults:
        kind = kinds[len(strikes) % len(kinds)]
        # Rank 1 is not killed if another can be, so that one worker lives long enough to show a leak.
        ranks = range(2 if kind == "kill" and workers > 2 else 1, workers)
        several = len(ranks) > 1 and dice.random() < _SHARE_OF_SEVERAL
        victims = dice.sample(ranks, min(faults, dice.randint(2, len(ranks)) if several else 1))
        long = kind in ("freeze", "cut") and dice.random() < _SHARE_OF_LONG_FREEZES
        seconds = TIMEOUT * (dice.uniform(1.5, 2.0) if long else dice.uniform(0.02, 0.3))
        moment = dice.random() if dice.random() < _SHARE_MID_STEP else 0.0
        strikes.append(Strike(dice.choice(steps), kind, tuple(victims), seconds, moment))
        faults -= len(victims)
    return sorted(strikes, key=lambda strike: strike.step)


def eventually(condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def status_of(process: psutil.Process) -> str:
    with contextlib.suppress(psutil.NoSuchProcess):
        if process.is_running() and (status := process.status()) != psutil.STATUS_ZOMBIE:
            return status
    return psutil.STATUS_DEAD


class Striker(Callback, MasterCallback, WorkerCallback):
    """Signals come from threads of the master, so they land wherever the victim happens to be.

    A step is held back until its strike's victims have recovered from their last signal, so that none is wasted.
    """

    def __init__(self, strikes: Sequence[Strike], workers: int, network: Network | None = None) -> None:
        self._network = network  # with one rank on each host
        self.workers: dict[int, Worker] = {}  # the master's view, by rank
        self._waiting = deque(strike for strike in strikes if strike.kind != "delay")
        self._delays = [[s for s in strikes if s.kind == "delay" and rank in s.ranks] for rank in range(workers)]
        # Each worker writes its own entry in these, which outlive its process.
        self._pids = multiprocessing.RawArray("q", workers)
        self._delays_served = multiprocessing.RawArray("q", workers)
        self._threads: dict[int, threading.Thread] = {}  # by rank: the last to strike it
        # Threads add to it during calls of `training_step`, whose changes to a list the strategy would undo.
        self._seen = queue.Queue[list[str]]()
        self._over = threading.Event()
        self._step_began: float | None = None
        self._step_seconds = 0.0
        self._router: Router | None = None
        # Plain numbers, since a change within a container would keep an accumulation from being one task.
        self._steps = self._relayed = self._in_series = self._sums = 0

    def tally(self) -> Counter[str]:
        """How many faults of each kind were seen to strike, and under what circumstances."""
        seen = Counter(label for labels in list(self._seen.queue) for label in labels)
        steps = Counter(steps=self._steps, relayed=self._relayed, series=self._in_series)
        return seen + steps + Counter(delay=sum(self._delays_served))

    def delays_are_served(self) -> bool:
        return list(self._delays_served) == [len(delays) for delays in self._delays]

    def process(self, rank: int) -> psutil.Process:
        return psutil.Process(self._pids[rank])

    def await_recovery(self, ranks: Sequence[int]) -> None:
        for rank in ranks:
            if rank in self._threads:
                self._threads.pop(rank).join()
        if not eventually(lambda: all(map(self._is_back, ranks))):
            absent = {rank: self.workers[rank].why_lost for rank in ranks if not self._is_back(rank)}
            raise TimeoutError(f"These ranks were not back {_PATIENCE:g} s after their last fault: {absent}")

    def close(self) -> None:
        self._over.set()
        for thread in self._threads.values():
            thread.join()

    @override
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._pids[trainer.global_rank] = os.getpid()

    @override
    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        while self._waiting and self._waiting[0].step <= trainer.global_step:
            strike = self._waiting.popleft()
            self.await_recovery(strike.ranks)
            sent = threading.Event()
            thread = threading.Thread(target=self._strike, args=(strike, sent), name="hetgc-striker", daemon=True)
            self._threads.update(dict.fromkeys(strike.ranks, thread))
            thread.start()
            if not strike.moment:
                sent.wait(_PATIENCE)

    @override
    def _before_step(self, master: Master) -> None:
        if master.is_within_series:
            self._in_series += 1
            return
        self._router = master.cluster.coordinator.router
        self.workers, self._step_began = master.cluster.coordinator.roster.workers, time.perf_counter()

    @override
    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        if self._step_began is not None and self._router is not None:
            self._steps, self._relayed = self._steps + 1, self._relayed + (self._router.transfers.sums > self._sums)
            self._sums = self._router.transfers.sums
            # A step that waited out a freeze says nothing about the next one.
            seconds = time.perf_counter() - self._step_began
            self._step_began, self._step_seconds = None, min(seconds, 1.5 * self._step_seconds or seconds)

    @override
    def _before_order(self, rank: int, order: Order, pause: Callable[[float], None]) -> None:
        for delay in self._delays[rank][self._delays_served[rank] :]:
            if delay.step <= order.context.global_step:
                self._delays_served[rank] += 1
                time.sleep(delay.seconds)

    def _is_back(self, rank: int) -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            return status_of(self.process(rank)) != psutil.STATUS_DEAD and self.workers[rank].connected
        return False

    def _strike(self, strike: Strike, sent: threading.Event) -> None:
        victims = [self.process(rank) for rank in strike.ranks]
        time.sleep(strike.moment * self._step_seconds)
        mid_step = self._step_began is not None
        relaying = self._router is not None and bool(self._router.transfers.active)
        self._apply(strike, victims, begins=True)
        sent.set()
        expected = {"kill": psutil.STATUS_DEAD, "freeze": psutil.STATUS_STOPPED}.get(strike.kind)
        if expected is None or eventually(lambda: all(status_of(victim) == expected for victim in victims)):
            circumstances = ["mid-step"] * mid_step + ["relaying"] * relaying + ["together"] * (len(victims) > 1)
            self._seen.put([strike.kind, *circumstances] * len(victims))
        if strike.kind != "kill":
            self._over.wait(strike.seconds)
            self._seen.put(["timed out" for rank in strike.ranks if self.workers[rank].status == "silent"])
            self._apply(strike, victims, begins=False)

    def _apply(self, strike: Strike, victims: Sequence[psutil.Process], begins: bool) -> None:
        for rank, victim in zip(strike.ranks, victims, strict=True):
            if strike.kind == "cut":
                assert self._network is not None
                self._network.plug(rank, not begins)
            elif begins:
                (victim.kill if strike.kind == "kill" else victim.suspend)()
            else:
                with contextlib.suppress(psutil.NoSuchProcess):
                    victim.resume()
