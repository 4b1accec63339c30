"""Rehearses a slow or failing cluster on a healthy one."""

import math
import os
import random
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from lightning.pytorch import LightningModule, Trainer
from typing_extensions import override

from lightning_hetgc.coding.arguments import check_count, check_throughputs
from lightning_hetgc.runtime.adapter.packages import Callback
from lightning_hetgc.runtime.adapter.trainer import shares_evaluation, worker_ranks
from lightning_hetgc.runtime.processes import die_with_parent
from lightning_hetgc.runtime.protocol.messages import Order, Piece
from lightning_hetgc.runtime.roles.compute import WorkerCallback

_KINDS = ("delay", "slow", "freeze", "kill")
_SIGNALLING = ("freeze", "kill")
_FURTHEST_BACK = 1000  # steps that a lagging worker searches for a signal that it has missed


@dataclass
class Fault:
    """Something that happens to some workers at some steps. Steps are counted by ``trainer.global_step``.

    Args:
        kind: ``delay`` holds a worker back for ``seconds`` or until the step is over. ``slow`` multiplies its speed
            by ``factor``. ``freeze`` stops its process with SIGSTOP for ``seconds``, and ``kill`` sends it SIGKILL.
        ranks: The ranks that it may strike. None means all workers, but never rank 0 for a freeze or a kill.
        count: How many of those it strikes at a step, chosen at random. None means all that ``ranks`` names, or
            one if it names none.
        start: The first step.
        stop: The step before which it ends. None means never, except that a freeze or a kill happens once.
        every: Strike only at every so many steps from ``start``.
        probability: The chance that it strikes at such a step.
        seconds: The length of a delay or a freeze. None means without end.
        factor: The share of its speed that a slowed worker keeps.
    """

    kind: Literal["delay", "slow", "freeze", "kill"]
    ranks: list[int] | None = None
    count: int | None = None
    start: int = 0
    stop: int | None = None
    every: int = 1
    probability: float = 1.0
    seconds: float | None = None
    factor: float = 0.5

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise ValueError(f"kind={self.kind!r} is unknown. Choose one of: {', '.join(_KINDS)}.")
        if self.ranks is not None and not (isinstance(self.ranks, Sequence) and self.ranks):
            raise ValueError(f"ranks={self.ranks!r} is not valid. Pass a list of ranks, like [1], or None for any.")
        for rank in self.ranks or ():
            check_count("ranks", rank, 0)
        if self.ranks is not None and len(set(self.ranks)) < len(self.ranks):
            raise ValueError(f"ranks={self.ranks!r} is not valid. Name each rank once.")
        check_count("start", self.start, 0)
        check_count("every", self.every, 1)
        if self.count is not None:
            check_count("count", self.count, 1)
        if self.stop is not None:
            check_count("stop", self.stop, self.start + 1)
        if not 0 <= self.probability <= 1:
            raise ValueError(f"probability={self.probability!r} is not valid. Pass a number from 0 to 1.")
        if self.seconds is not None and not self.seconds >= 0:
            raise ValueError(f"seconds={self.seconds!r} is not valid. Pass at least 0, or None for no end.")
        if not 0 < self.factor < math.inf:
            raise ValueError(f"factor={self.factor!r} is not valid. Pass a positive number.")

    def _is_due(self, step: int) -> bool:
        once = self.kind in _SIGNALLING and self.every == 1 and self.probability == 1
        stop = self.stop if self.stop is not None else self.start + 1 if once else math.inf
        return self.start <= step < stop and (step - self.start) % self.every == 0


class FaultInjector(Callback, WorkerCallback):
    """Emulates unequal speeds, and delays, freezes and kills workers, the same way in every run with one seed.

    It acts only under ``HetGCStrategy``, and none of it changes the trained model.

    Args:
        speeds: One relative speed for each worker, emulated by sleeping after each partition.
        seconds_per_sample: What a sample takes at speed 1. With None the fastest worker runs unhindered and the
            others take a multiple of their real time.
        faults: What happens when.
        jitter: Each partition's emulated time varies at random by up to this fraction.
        seed: Decides the random victims, steps and jitter.
    """

    def __init__(
        self,
        speeds: Sequence[float] | None = None,
        seconds_per_sample: float | None = None,
        faults: Sequence[Fault] = (),
        jitter: float = 0.0,
        seed: int = 0,
    ) -> None:
        if seconds_per_sample is not None and not 0 < seconds_per_sample < math.inf:
            raise ValueError(f"seconds_per_sample={seconds_per_sample!r} is not valid. Pass a positive number or None.")
        if not 0 <= jitter < 1:
            raise ValueError(f"jitter={jitter!r} is not valid. Pass a fraction from 0 to below 1.")
        try:
            self._speeds = None if speeds is None else check_throughputs(speeds)
        except ValueError:
            raise ValueError(f"speeds={speeds!r} is not valid. Pass one positive speed for each worker.") from None
        self._seconds_per_sample, self._jitter, self._seed = seconds_per_sample, jitter, seed
        self._faults = [fault if isinstance(fault, Fault) else Fault(**fault) for fault in faults]
        self._ranks: list[int] = []
        self._checked_step: int | None = None  # up to which this process has looked for signals
        self._delayed_step = -1
        self._debt = 0.0  # by which the last sleep ran over

    @override
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._ranks = worker_ranks(trainer) if stage == "fit" or shares_evaluation(trainer) else []
        self._checked_step = None
        if not self._ranks:
            return
        if self._speeds is not None and len(self._speeds) != len(self._ranks):
            raise ValueError(
                f"FaultInjector has {len(self._speeds)} speeds, but there are {len(self._ranks)} workers. Give one"
                " speed for each worker."
            )
        for fault in self._faults:
            allowed = self._candidates(fault.kind)
            if strangers := [rank for rank in fault.ranks or () if rank not in allowed]:
                raise ValueError(f"A {fault.kind} cannot strike rank {strangers[0]}. Choose among ranks {allowed}.")
            if (count := fault.count or 1) > len(choice := fault.ranks or allowed):
                raise ValueError(
                    f"A {fault.kind} cannot strike {count} of the ranks {choice}. Lower `count`, or add ranks."
                )

    @override
    def _before_order(self, rank: int, order: Order, pause: Callable[[float], None]) -> None:
        step = order.context.global_step
        self._debt = 0.0
        if self._checked_step is None:
            # A restarted worker must not meet the kill that ended its predecessor.
            self._checked_step = step - order.context.launching
        elif not order.context.launching:
            missed, self._checked_step = range(max(self._checked_step + 1, step - _FURTHEST_BACK), step + 1), step
            for fault in (fault for past in missed for fault in self._striking(rank, past, _SIGNALLING)):
                _signal_self(fault)
        if order.pieces and order.step != self._delayed_step:
            self._delayed_step = order.step
            for fault in self._striking(rank, step, ("delay",)):
                pause(math.inf if fault.seconds is None else fault.seconds)

    @override
    def _after_partition(self, rank: int, order: Order, piece: Piece, seconds: float) -> None:
        step = order.context.global_step
        speed = self._speeds[self._ranks.index(rank)] if self._speeds and rank in self._ranks else 1.0
        speed *= math.prod(fault.factor for fault in self._striking(rank, step, ("slow",)))
        if self._seconds_per_sample is None:
            target = seconds * max(self._speeds or [1.0]) / speed
        else:
            target = piece.size * self._seconds_per_sample / speed
        if self._jitter:
            target *= 1 + self._jitter * self._dice("jitter", step, rank, piece.place).uniform(-1, 1)
        started, wanted = time.perf_counter(), target - seconds - self._debt
        if wanted > 0:
            time.sleep(wanted)
        self._debt = time.perf_counter() - started - wanted

    def _striking(self, rank: int, step: int, kinds: tuple[str, ...]) -> list[Fault]:
        return [
            fault
            for position, fault in enumerate(self._faults)
            if fault.kind in kinds and fault._is_due(step) and rank in self._victims(position, fault, step)
        ]

    def _victims(self, position: int, fault: Fault, step: int) -> list[int]:
        dice = self._dice(position, step)
        if dice.random() >= fault.probability:
            return []
        ranks = self._candidates(fault.kind) if fault.ranks is None else fault.ranks
        return dice.sample(ranks, fault.count or (1 if fault.ranks is None else len(ranks)))

    def _candidates(self, kind: str) -> list[int]:
        return [rank for rank in self._ranks if rank != 0 or kind not in _SIGNALLING]

    def _dice(self, *key: object) -> random.Random:
        return random.Random(repr((self._seed, *key)))


def _signal_self(fault: Fault) -> None:
    if fault.kind == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    elif fault.seconds is None or math.isinf(fault.seconds):
        os.kill(os.getpid(), signal.SIGSTOP)
    else:
        # A stopped process cannot wake itself. The helper sends both signals, so they cannot cross.
        script = f"kill -STOP {os.getpid()}; sleep {fault.seconds:f}; kill -CONT {os.getpid()}"
        subprocess.run(["sh", "-c", script], check=False, preexec_fn=die_with_parent)
