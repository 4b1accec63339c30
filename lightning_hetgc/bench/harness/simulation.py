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
    Submission,
    TensorSpec,
)
from lightning_hetgc.runtime.protocol.partitions import cut, default_partitions
from lightning_hetgc.runtime.protocol.relaying import (
    Fetch,
    Gather,
    Holding,
    LinkProbe,
    Poll,
    RelayOrder,
    Timed,
    TransferProgress,
    WeightsVersion,
)
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.audit.audit import Audit
from lightning_hetgc.runtime.schedule.audit.comparison import Comparison
from lightning_hetgc.runtime.schedule.coordinator import Coordinator
from lightning_hetgc.runtime.schedule.instructions import Dismiss, RetireStep, SendOrder, SendRelayOrder
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.planning.balancer import Balancer
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.roster import Roster
from lightning_hetgc.runtime.schedule.routing.teams import BACKWARD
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
        self._events: list[tuple[float, int, events.Event]] = []
        self._serial, self._dice = itertools.count(), random.Random(0)
        self._free_at, self._ready_at = dict.fromkeys(self._speeds, 0.0), dict[int, float]()
        self._flows_from: dict[int, float] = {}  # when each rank's last backward pass begins
        self._stalled: Sequence[int] = ()
        self._pool, self._version = Pool(torch.device("cpu")), 0
        self._payload = PayloadLayout(Layout((TensorSpec("weight", (model // 4,), "float32"),), ()), ())
        partitions, samples = default_partitions(len(speeds), batch_size), batch_size * len(speeds)
        self._batch = cut(0, 0, [[list(range(samples))]], partitions, samples)
        balancer = Balancer(Planner(scheme, int(scheme != "naive"), partitions, self._speeds))
        audit = Audit(self._speeds, Comparison(1e-3))
        self.coordinator = Coordinator(Roster(self._speeds), balancer, audit, 3600.0, lambda: self._now)
        for rank in self._speeds:
            self._handle(events.Joined(rank, host=rank))
        self._run(Task(_CONTEXT), lambda: len(self.coordinator.live) == len(speeds))
        self._handle(events.LaunchEnded())
        self._run(None, lambda: not self.coordinator.is_measuring_links)

    def step(self, stalled: Sequence[int] = ()) -> Step:
        started, self._spent, self._messages, self._stalled = self._now, 0.0, 0, stalled
        self._run(Task(_CONTEXT, self._batch, (), self._payload), lambda: self.coordinator.decoded is not None)
        return Step(self._now - started, self._spent, self._messages)

    def _run(self, task: Task | None, done: Callable[[], bool]) -> None:
        if task is not None:
            self._version += 1
            self._handle(events.TaskBegun(task, WeightsVersion(self._version, ((0, self._model, self._version),))))
        # As often as the master's main thread looks.
        between_ticks = 0.005 if self.coordinator.balancer.rescues and task is not None else 0.05
        while not done():
            tick = self._now + between_ticks
            while self._events and self._events[0][0] <= tick:
                self._now, _, event = heapq.heappop(self._events)
                self._handle(event)
            if not done():
                self._now = tick
                self._handle(events.Tick())

    def _handle(self, event: events.Event) -> None:
        started = time.process_time()
        instructions = self.coordinator.handle(event)
        self._spent += time.process_time() - started
        if self.coordinator.error is not None:
            raise self.coordinator.error
        posted: list[tuple[int, Order | RelayOrder]] = []
        for each in instructions:
            if isinstance(each, Dismiss):
                raise RuntimeError(f"rank {each.rank} was dismissed: {each.stop.reason}")
            if isinstance(each, RetireStep):
                self._events.clear()
                self._free_at = dict.fromkeys(self._speeds, 0.0)
            else:
                self._messages += 1
                posted += [(each.rank, each.order)] if isinstance(each, SendOrder | SendRelayOrder) else []
        self._relay([(rank, each) for rank, each in posted if isinstance(each, Fetch)])
        for rank, message in posted:
            if isinstance(message, Order):
                self._compute(rank, message)
            elif isinstance(message, LinkProbe):
                seconds = _HOP + message.size / self._rate
                self._at(self._now + seconds, events.RelayNoticed(rank, Timed(message, seconds)))
            elif isinstance(message, Poll):
                left = max(0.0, self._ready_at.get(rank, 0.0) - self._now) * self._rate / 2
                flow = TransferProgress(message.key, max(0, self._model - math.ceil(left)))
                self._at(self._now + _HOP, events.RelayNoticed(rank, flow))
        self._relay([(rank, each) for rank, each in posted if isinstance(each, Gather)])

    def _relay(self, orders: list[tuple[int, Fetch | Gather]]) -> None:
        """A chunk takes its turn on each link, and the busiest link sets the pace. Parents come first in a Fetch."""
        fan = Counter(order.source for _, order in orders if isinstance(order, Fetch))
        fan.update({rank: len(order.sources) for rank, order in orders if isinstance(order, Gather)})
        widest, first = max(fan.values(), default=0), dict[int, float]()  # when each has its first chunk
        for rank, order in orders:
            sources = (order.source,) if isinstance(order, Fetch) else order.sources
            sharing = fan[order.source] if isinstance(order, Fetch) else fan[rank]
            chunk = min(order.pace.chunk, self._model)
            first[rank] = max((first.get(each, self._now) for each in sources), default=self._now)
            if isinstance(order, Gather) and order.is_early:
                first[rank] = max(first[rank], self._flows_from.get(rank, 0.0) if order.terms else 0.0)
            first[rank] += _HOP + sharing * chunk / self._rate
            whole = first[rank] + widest * (self._model - chunk) / self._rate
            if isinstance(order, Fetch) or not order.is_early:
                self._ready_at[rank] = whole
            if isinstance(order, Fetch):
                self._at(whole, events.RelayNoticed(rank, Holding(order.weights.version)))
            elif rank == 0:
                computed = max(self._free_at[rank] for rank, _ in orders[:-1]) if order.is_early else 0.0
                self._at(max(whole, computed), events.SumArrived(order.number, self._pool.lease(0)))

    def _compute(self, rank: int, order: Order) -> None:
        samples = sum(piece.size for piece in order.pieces)
        if samples and not order.keep:
            raise NotImplementedError("only the relay is simulated, and this cluster would use the star")
        seconds = samples / self._speeds[rank] * (1 + _JITTER * self._dice.uniform(-1, 1))
        call = seconds / max(1, len(order.pieces))
        supplied = self._ready_at.get(rank, 0.0) - (1 - BACKWARD) * call if samples else 0.0
        start = max(self._now + _HOP, self._free_at[rank], supplied)
        self._free_at[rank] = start + seconds
        self._flows_from[rank] = math.inf if rank in self._stalled else start + seconds - BACKWARD * call
        losses: dict[int, float | None] = {piece.partition: 1.0 for piece in order.pieces}
        report = Report(order.step, order.number, losses, samples, seconds)
        outcomes = dict.fromkeys(losses, Outcome((), b""))
        answer = Submission(report, order.coefficients, outcomes, self._payload.size, kept=True) if samples else report
        if rank not in self._stalled:
            for done in range(1, len(order.pieces)) if self.coordinator.balancer.rescues else ():
                when = start + seconds * done / len(order.pieces)
                self._at(when, events.Answered(rank, Progress(order.number, done)))
            self._at(start + seconds, events.Answered(rank, answer))

    def _at(self, when: float, event: events.Event) -> None:
        heapq.heappush(self._events, (when, next(self._serial), event))
