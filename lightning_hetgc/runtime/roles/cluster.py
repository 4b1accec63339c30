"""Drives the coordinator: it passes it the events of all threads under one lock, and carries out its instructions.

To the master's main thread it is the workers as a whole, which take a task and give back the decoded step.
"""

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence

import torch

from hetgc_monitor.text import printable
from lightning_hetgc.runtime.protocol.changes import Changes
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Activity, Answer, Context, Order, Piece, Stop, Welcome
from lightning_hetgc.runtime.protocol.settings import Settings
from lightning_hetgc.runtime.roles.arrivals import await_ranks
from lightning_hetgc.runtime.roles.launch_info import LaunchInfo
from lightning_hetgc.runtime.roles.publishing import WeightPublisher
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.audit.audit import Audit
from lightning_hetgc.runtime.schedule.audit.comparison import Comparison
from lightning_hetgc.runtime.schedule.coordinator import Coordinator
from lightning_hetgc.runtime.schedule.instructions import CancelOrder, RetireStep, SendOrder
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.planning.balancer import Balancer
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.rescue import PROGRESS_SECONDS
from lightning_hetgc.runtime.schedule.roster import Roster
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.tensors.devices import model_name
from lightning_hetgc.runtime.tensors.pools import Lease, Pool
from lightning_hetgc.runtime.tensors.weights import Layout
from lightning_hetgc.runtime.transport.mailbox import Mailbox
from lightning_hetgc.runtime.transport.master_links import GRACE_SECONDS, MasterLinks
from lightning_hetgc.runtime.transport.resources import LinkResources

_POLL_SECONDS = 0.1
_RESCUE_POLL_SECONDS, _CONSULT_POLL_SECONDS = 0.005, 0.001
# Seconds for the threads that send the orders, before this one holds the core and the GIL. It waits for longer while
# orders are queued, but not for a slow link or a frozen worker.
_HEAD_START, _HEAD_START_PER_ORDER, _LONGEST_HEAD_START = 0.0002, 0.001, 0.01
_SLOW_LINK = 50e6  # bytes a second, to bound the wait for the final weights


class Cluster:
    def __init__(
        self,
        settings: Settings,
        launch: LaunchInfo,
        changes: Changes,
        device: torch.device,
        tolerance: float,
        needs_all: bool = True,
    ) -> None:
        """If it `needs_all`, a rank that does not come or does not fit at launch is an error."""
        self.lock = threading.Lock()  # for the coordinator, the balancer and the audit
        # For the master's own orders. An injected stall must end by itself, in case no other worker is left.
        self.mailbox = Mailbox(longest_pause=2 * settings.timeout)
        self.links = LinkResources(changes, Pool(device, on_host=True), min(settings.timeout / 4, 2.0), device)
        self.pool = self.links.pool if device.type == "cpu" else Pool(device)  # where payloads are added up
        ranks = settings.worker_ranks(launch.world_size)
        self.balancer = Balancer(Planner("naive", 0, len(ranks), dict.fromkeys(ranks, 1.0)))  # until `open`
        self.audit = Audit(ranks, Comparison(tolerance, model_name(device)), compares_copies=not settings.fuse)
        self.timeout, self._launch, self._needs_all = settings.timeout, launch, needs_all
        roster, self._hostname = Roster(ranks), printable(socket.gethostname(), 64)
        if 0 in ranks:
            roster.workers[0].hostname, roster.workers[0].hardware = self._hostname, model_name(device)
        self.coordinator = Coordinator(roster, self.balancer, self.audit, self.timeout, time.monotonic, needs_all)
        self.waited = 0.0  # seconds in all, in which the master had nothing to do
        self.waiting: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext  # around those
        self._opened = contextlib.ExitStack()
        self._network = None
        if launch.call is not None:
            with self.lock:  # its threads have events at once
                self._network = MasterLinks(
                    launch.call, launch.world_size, self.links, self.lock, self._apply, self.timeout
                )

    @property
    def has_workers(self) -> bool:
        """Whether there are other ranks than the master, or may come to be."""
        return self._network is not None

    def progress_seconds(self, planner: Planner) -> float:
        """How often a worker reports its progress. Without rescues that is only a sign of life."""
        return PROGRESS_SECONDS if planner.rescues else min(self.timeout / 100, GRACE_SECONDS / 4)

    def name_of(self, rank: int) -> str:
        return f"rank {rank} on {self.coordinator.workers[rank].hostname if rank else self._hostname}"

    def offer_device_slots(self) -> None:
        """Let the workers of this host leave their payloads on the master's GPU, as far as that has room."""
        if self._network is not None and self.links.device.type != "cpu":
            self._network.offer_device_slots()

    def ask_activity(self, rank: int) -> None:
        if self._network is not None:
            self._network.ask_activity(rank)

    def activity(self, rank: int) -> Activity | None:
        """What a worker has answered to that, if anything."""
        return None if self._network is None else self._network.activity(rank)

    def handle(self, event: events.Event) -> None:
        with self.lock:
            self._apply(event)

    @contextlib.contextmanager
    def after(self, *happened: events.Event) -> Iterator[Coordinator]:
        """The coordinator, locked, once it has handled these. Raise the error that has ended the run, if one has."""
        with self.lock:
            for event in happened:
                self._apply(event)
            if self.coordinator.error is not None:
                raise self.coordinator.error
            yield self.coordinator

    def answer(self, answer: Answer, lease: Lease | None) -> None:
        """Take the result of the master's own order."""
        self.handle(events.Answered(0, answer, lease))

    def open(self, welcome: Welcome, layout: Layout, planner: Planner, capacity: int = 0) -> WeightPublisher:
        """Make room for the weights and for `capacity` bytes of updates, and let the links welcome their workers."""
        weights = WeightPublisher(layout, capacity, self.links, self._network)
        self._opened.callback(weights.close)
        self.balancer.planner = planner
        if self._network is not None and planner.rescues:
            self._network.adding_in = self.pool
        self.links.welcome = welcome
        return weights

    def begin(self, task: Task) -> None:
        with self.lock:
            self._apply(events.TaskBegun(task, self.links.weights_version))
            is_queued = self._network is not None and self._network.is_sending
        if self._network is not None and is_queued:
            time.sleep(_HEAD_START)
            deadline = time.monotonic() + min(_HEAD_START_PER_ORDER * self._network.queued_orders, _LONGEST_HEAD_START)
            while self._network.queued_orders and time.monotonic() < deadline:
                time.sleep(_HEAD_START)

    def await_workers(self, task: Task, interrupt: Callable[[], None]) -> None:
        """Wait until every rank has joined and caught up, and then until their links are measured."""
        self.begin(task)
        if self._network is None:
            return
        await_ranks(self._launch, self._network, self.after, self._needs_all, interrupt)
        self.handle(events.LaunchEnded())
        while True:
            interrupt()
            with self.after(events.Tick()) as coordinator:
                if not coordinator.is_measuring_links:
                    return
            time.sleep(0.005)

    def collect(self, compute: Callable[[Order], None], interrupt: Callable[[], None]) -> Decoded:
        """Work on the master's own orders until the step that was begun decodes."""
        while isinstance(found := self._poll(0, interrupt) or self._wait(interrupt), Order):
            compute(found)
        # An order that is left has to be answered, as on any worker. It is stale, so that takes no time.
        while (order := self.mailbox.take(0)) is not None:
            compute(order)
        return found

    def _poll(self, seconds: float, interrupt: Callable[[], None]) -> Decoded | Order | None:
        with self.after(events.Tick()) as coordinator:
            if (decoded := coordinator.take_decoded()) is not None:
                return decoded
        interrupt()
        return self.mailbox.take(seconds)

    def _wait(self, interrupt: Callable[[], None]) -> Decoded | Order:
        started, seconds = time.perf_counter(), _RESCUE_POLL_SECONDS if self.balancer.rescues else _POLL_SECONDS
        with self.waiting():
            while (found := self._poll(seconds, interrupt)) is None:
                pass
        self.waited += time.perf_counter() - started
        return found

    def consult(
        self,
        context: Context,
        call: Sequence[Piece],
        ranks: Collection[int],
        seconds: float,
        interrupt: Callable[[], None],
    ) -> Fingerprint | None:
        """Between rounds: have these workers make a call, and return the first result that comes in time."""
        deadline = time.monotonic() + seconds
        self.begin(Task(context, check=tuple(call), checkers=ranks))
        try:
            while time.monotonic() < deadline:
                with self.after() as coordinator:
                    opinions, live = coordinator.opinions, coordinator.live
                    if any(opinions.values()) or all(rank in opinions or rank not in live for rank in ranks):
                        return next(filter(None, opinions.values()), None)
                interrupt()
                time.sleep(_CONSULT_POLL_SECONDS)
            return None
        finally:
            self.handle(events.TaskAbandoned())

    def abandon(self, drop: Callable[[Order], None]) -> None:
        """End the step that was begun, whether or not it has decoded."""
        self.handle(events.TaskAbandoned())
        while (order := self.mailbox.take(0)) is not None:
            drop(order)

    def close(self, stop: Stop) -> None:
        self._launch.stopping()
        with self._opened:
            if self._network is not None:
                self._stop_workers(self._network, stop)

    def _stop_workers(self, network: MasterLinks, stop: Stop) -> None:
        workers, now = self.coordinator.workers, time.monotonic()
        rates = (min(_SLOW_LINK, self.coordinator.link_rate(rank) / 2 or _SLOW_LINK) for rank in workers)
        transfer = 0.0 if stop.weights is None else sum(stop.weights.size / rate for rate in rates)
        # A worker's grace runs from its last sign of life, so one that has long been frozen gets almost none.
        deadlines = {
            rank: max(now + 0.2, (worker.waiting_since or now) + GRACE_SECONDS + transfer)
            for rank, worker in workers.items()
        }
        self._launch.confirmed, self._launch.unresponsive = network.close(stop, deadlines)

    def _apply(self, event: events.Event) -> None:
        """Handle an event and carry out what follows. The caller holds the lock."""
        for instruction in self.coordinator.handle(event):
            match instruction:
                case RetireStep(step):
                    self.links.retired = step
                    self.mailbox.expire()
                case SendOrder(0, order):
                    self.mailbox.put(order)
                case CancelOrder(0, number):
                    self.mailbox.cancel(number)
                case _ if self._network is not None:
                    self._network.carry_out(instruction)
