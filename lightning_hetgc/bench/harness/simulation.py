"""Drives the master's real scheduler with simulated workers and links, on a simulated clock."""

import heapq
import itertools
import math
import random
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from lightning_hetgc.runtime.protocol.messages import (
    Context,
    Order,
    Outcome,
    Progress,
    Report,
    Stop,
    Submission,
    TensorSpec,
)
from lightning_hetgc.runtime.protocol.partitions import cut, default_partitions
from lightning_hetgc.runtime.protocol.relaying import Fetch, Flow, Gather, Holding, Instruction, Poll, Probe, Timed
from lightning_hetgc.runtime.schedule.coordinator import Coordinator
from lightning_hetgc.runtime.schedule.copies import CopyCheck
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.roster import Roster
from lightning_hetgc.runtime.tensors.editions import Edition
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.pools import Pool
from lightning_hetgc.runtime.tensors.weights import Layout

_CONTEXT = Context(0, 0, 0, 0, False, 1, 1.0, (), 0, (), {})
_HOP = 0.0005  # seconds
_JITTER = 0.02  # of a row's time


@dataclass(frozen=True)
class Step:
    seconds: float  # simulated
    scheduling: float  # real seconds of processor time in the scheduler
    messages: int  # that the master sends


class Simulation:
    """A dedicated master, and one worker on each host. Every link carries `rate` bytes a second."""

    def __init__(self, scheme: str, speeds: Sequence[float], batch_size: int, model: int, rate: float) -> None:
        self._speeds, self._model, self._rate = dict(enumerate(speeds, 1)), model, rate
        self._now, self._spent, self._messages = 0.0, 0.0, 0
        self._events: list[tuple[float, int, Callable[..., None], tuple[object, ...]]] = []
        self._serial, self._dice = itertools.count(), random.Random(0)
        self._posted: list[tuple[int, Order | Instruction]] = []
        self._free_at, self._ready_at = dict.fromkeys(self._speeds, 0.0), dict[int, float]()
        self._stalled: Sequence[int] = ()
        self._pool, self._version = Pool(torch.device("cpu")), 0
        self._payload = PayloadLayout(Layout((TensorSpec("weight", (model // 4,), "float32"),), ()), ())
        partitions, samples = default_partitions(len(speeds), batch_size), batch_size * len(speeds)
        self._batch = cut(0, 0, [[list(range(samples))]], partitions, samples)
        self.coordinator = Coordinator(Roster(self._speeds), CopyCheck(1e-3), self, 3600.0, lambda: self._now)
        self.coordinator.planner = Planner(scheme, int(scheme != "naive"), partitions, self._speeds)
        for rank in self._speeds:
            self.coordinator.joined(rank, rank)
        router, roster = self.coordinator.router, self.coordinator.roster
        self._run(Task(_CONTEXT), lambda: len(roster.live) == len(speeds))
        router.measures = True
        self._run(None, lambda: not router.is_measuring(set(roster.live)))

    def step(self, stalled: Sequence[int] = ()) -> Step:
        started, self._spent, self._messages, self._stalled = self._now, 0.0, 0, stalled
        self._run(Task(_CONTEXT, self._batch, (), self._payload), lambda: self.coordinator.decoded is not None)
        return Step(self._now - started, self._spent, self._messages)

    def post(self, rank: int, order: Order) -> None:
        self._posted.append((rank, order))

    def tell(self, rank: int, instruction: Instruction) -> None:
        self._posted.append((rank, instruction))

    def cancel(self, rank: int, number: int) -> None:
        self._messages += 1

    def retire(self, step: int) -> None:
        self._events.clear()
        self._free_at = dict.fromkeys(self._speeds, 0.0)

    def dismiss(self, rank: int, stop: Stop) -> None:
        raise RuntimeError(f"rank {rank} was dismissed: {stop.reason}")

    def _run(self, task: Task | None, done: Callable[[], bool]) -> None:
        if task is not None:
            self._version += 1
            self._call(self.coordinator.begin, task, Edition(self._version, ((0, self._model, self._version),)))
        # As often as the master's main thread looks.
        between_ticks = 0.005 if self.coordinator.rescues and task is not None else 0.05
        while not done():
            tick = self._now + between_ticks
            while self._events and self._events[0][0] <= tick:
                self._now, _, function, arguments = heapq.heappop(self._events)
                self._call(function, *arguments)
            if not done():
                self._now = tick
                self._call(self.coordinator.tick)

    def _call(self, function: Callable[..., None], *arguments: object) -> None:
        started = time.process_time()
        function(*arguments)
        self._spent += time.process_time() - started
        if self.coordinator.error is not None:
            raise self.coordinator.error
        posted, self._posted = self._posted, []
        self._messages += len(posted)
        self._relay([(rank, each) for rank, each in posted if isinstance(each, Fetch | Gather)])
        for rank, message in posted:
            if isinstance(message, Order):
                self._compute(rank, message)
            elif isinstance(message, Probe):
                seconds = _HOP + message.size / self._rate
                self._at(self._now + seconds, self.coordinator.notice, rank, Timed(message, seconds))
            elif isinstance(message, Poll):
                left = max(0.0, self._ready_at.get(rank, 0.0) - self._now) * self._rate / 2
                flow = Flow(message.key, max(0, self._model - math.ceil(left)))
                self._at(self._now + _HOP, self.coordinator.notice, rank, flow)

    def _relay(self, orders: list[tuple[int, Fetch | Gather]]) -> None:
        """A chunk takes its turn on each link, and the busiest link sets the pace. Parents come first in a Fetch."""
        fan = Counter(order.source for _, order in orders if isinstance(order, Fetch))
        fan.update({rank: len(order.sources) for rank, order in orders if isinstance(order, Gather)})
        first: dict[int, float] = {}  # when each has its first chunk
        for rank, order in orders:
            sources = (order.source,) if isinstance(order, Fetch) else order.sources
            sharing = fan[order.source] if isinstance(order, Fetch) else fan[rank]
            chunk = min(order.pace.chunk, self._model)
            first[rank] = max((first.get(each, self._now) for each in sources), default=self._now)
            first[rank] += _HOP + sharing * chunk / self._rate
            self._ready_at[rank] = first[rank] + max(fan.values()) * (self._model - chunk) / self._rate
            if isinstance(order, Fetch):
                self._at(self._ready_at[rank], self.coordinator.notice, rank, Holding(order.version))
            elif rank == 0:
                self._at(self._ready_at[0], self.coordinator.gathered, order.number, self._pool.lease(0))

    def _compute(self, rank: int, order: Order) -> None:
        samples = sum(piece.size for piece in order.pieces)
        if samples and not order.keep:
            raise NotImplementedError("only the relay is simulated, and this cluster would use the star")
        seconds = samples / self._speeds[rank] * (1 + _JITTER * self._dice.uniform(-1, 1))
        start = max(self._now + _HOP, self._free_at[rank], self._ready_at.get(rank, 0.0) if samples else 0.0)
        self._free_at[rank] = start + seconds
        losses: dict[int, float | None] = {piece.partition: 1.0 for piece in order.pieces}
        report = Report(order.step, order.number, losses, samples, seconds)
        outcomes = dict.fromkeys(losses, Outcome((), b""))
        answer = Submission(report, order.coefficients, outcomes, self._payload.size, kept=True) if samples else report
        if rank not in self._stalled:
            for done in range(1, len(order.pieces)) if self.coordinator.rescues else ():
                when = start + seconds * done / len(order.pieces)
                self._at(when, self.coordinator.receive, rank, Progress(order.number, done))
            self._at(start + seconds, self.coordinator.receive, rank, answer)

    def _at(self, when: float, function: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._events, (when, next(self._serial), function, arguments))
