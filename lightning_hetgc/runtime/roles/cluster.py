"""The workers as the master's main thread sees them: give it a task, get the decoded step.

This is where the coordinator's decisions, the star's threads and the master's own share of the work meet.
"""

import socket
import threading
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import torch

from lightning_hetgc.runtime.errors import WorkerError, log, name_ranks
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.changes import Changes
from lightning_hetgc.runtime.protocol.messages import Answer, Change, Context, Order, Piece, Stop, Welcome
from lightning_hetgc.runtime.protocol.relaying import Instruction
from lightning_hetgc.runtime.protocol.settings import Settings
from lightning_hetgc.runtime.schedule.coordinator import Coordinator
from lightning_hetgc.runtime.schedule.copies import Copy, CopyCheck
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.rescue import PROGRESS_SECONDS
from lightning_hetgc.runtime.schedule.roster import Roster
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.tensors.devices import host_buffer, model_name
from lightning_hetgc.runtime.tensors.editions import Editions
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.pools import Lease, Pool
from lightning_hetgc.runtime.tensors.weights import FlatWeights, Layout, Tensors
from lightning_hetgc.runtime.transport.mailbox import Mailbox
from lightning_hetgc.runtime.transport.peers import LinkResources
from lightning_hetgc.runtime.transport.rendezvous import CallStore
from lightning_hetgc.runtime.transport.shared_memory import Segment, SharedWeights
from lightning_hetgc.runtime.transport.star import GRACE_SECONDS, Star

_POLL_SECONDS = 0.1
_RESCUE_POLL_SECONDS, _CONSULT_POLL_SECONDS = 0.005, 0.001
# Seconds for the threads that send the orders, before this one holds the core and the GIL. It waits for longer while
# orders are queued, but not for a slow link or a frozen worker.
_HEAD_START, _HEAD_START_PER_ORDER, _LONGEST_HEAD_START = 0.0002, 0.001, 0.01
_SLOW_LINK = 50e6  # bytes a second, to bound the wait for the final weights


@dataclass
class LaunchInfo:
    """What the launcher knows about the other ranks, and what it wants to know when the call ends."""

    call: CallStore | None = None
    world_size: int = 1
    patience: float = 0.0  # seconds for the next rank to show up
    workers_live_on: bool = False  # they run the rest of the script, so they need the final weights
    absent: set[int] = field(default_factory=set)  # lost in an earlier fit, and not waited for
    ended: Callable[[], dict[int, int]] = dict  # exit statuses of the ranks that will not be restarted
    lost: Callable[[], set[int]] = set  # the ranks that are known not to come to a collective of the script
    stopping: Callable[[], None] = lambda: None
    confirmed: set[int] = field(default_factory=set)  # the ranks that saw the end
    unresponsive: set[int] = field(default_factory=set)  # those that had a link, and did not
    changes: tuple[Change, ...] = ()  # that an evaluation has made to the module
    restored: bool = False  # it has loaded the weights of a checkpoint

    @property
    def secret(self) -> Secret:
        return Secret.random() if self.call is None else self.call.rendezvous.secret


class Cluster:
    def __init__(
        self, settings: Settings, launch: LaunchInfo, changes: Changes, device: torch.device, tolerance: float
    ) -> None:
        self.lock = threading.Lock()
        # For the master's own orders. An injected stall must end by itself, in case no other worker is left.
        self.mailbox = Mailbox(longest_pause=2 * settings.timeout)
        self.shared = LinkResources(changes, Pool(device, on_host=True), min(settings.timeout / 4, 2.0), device)
        self.pool = self.shared.pool if device.type == "cpu" else Pool(device)  # where payloads are added up
        roster = Roster(settings.worker_ranks(launch.world_size))
        copies = CopyCheck(tolerance, model_name(device), compares=not settings.fuse)
        self.coordinator = Coordinator(roster, copies, self, settings.timeout, time.monotonic)
        self._launch, self._device, self._timeout = launch, device, settings.timeout
        self._weights: FlatWeights | None = None
        self._editions: Editions | None = None
        self._segment: Segment | None = None
        self._shared_weights: SharedWeights | None = None
        self._star = None
        if launch.call is not None:
            self._star = Star(launch.call, launch.world_size, self.shared, self.lock, self.coordinator)

    @property
    def has_workers(self) -> bool:
        """Whether there are other ranks than the master, or may come to be."""
        return self._star is not None

    def name_of(self, rank: int) -> str:
        return f"rank {rank} on {self.coordinator.roster.workers[rank].hostname if rank else socket.gethostname()}"

    def post(self, rank: int, order: Order) -> None:
        if rank == 0:
            self.mailbox.put(order)
        else:
            assert self._star is not None
            self._star.post(rank, order)

    def tell(self, rank: int, instruction: Instruction) -> None:
        assert self._star is not None
        self._star.tell(rank, instruction)

    def cancel(self, rank: int, number: int) -> None:
        if rank == 0:
            self.mailbox.cancel(number)
        elif self._star is not None:
            self._star.cancel(rank, number)

    def retire(self, step: int) -> None:
        self.shared.retired = step
        self.mailbox.expire()

    def dismiss(self, rank: int, stop: Stop) -> None:
        if self._star is not None:
            self._star.dismiss(rank, stop)

    def answer(self, answer: Answer, lease: Lease | None) -> None:
        """Take the result of the master's own order."""
        with self.lock:
            self.coordinator.receive(0, answer, lease)

    @property
    def progress_seconds(self) -> float:
        """How often a worker reports its progress. Without rescues that is only a sign of life."""
        return PROGRESS_SECONDS if self.coordinator.rescues else min(self._timeout / 100, GRACE_SECONDS / 4)

    def open(self, welcome: Welcome, layout: Layout) -> None:
        """Make room for the weights, and let the links welcome their workers."""
        shared, device, room = self.shared, self._device, welcome.room
        if (
            self._star is not None
            and (segment := Segment.create(SharedWeights.size_for(layout.size + room))) is not None
        ):
            self._segment, self._shared_weights = segment, SharedWeights(segment.memory, device, room)
            shared.weights, shared.shared_weights = self._shared_weights.flat, segment.handle
        else:
            shared.weights = host_buffer(layout.size, device, room)
        shared.largest_payload = PayloadLayout(layout, ()).size
        self._weights, self._editions = (
            FlatWeights(layout, shared.weights, device),
            Editions(shared.weights, layout.offsets),
        )
        if self._star is not None and self.coordinator.rescues:
            self._star.adding_in = self.pool
        shared.welcome = welcome

    def spread(self, tensors: Tensors) -> None:
        """Make these the weights that go with the next orders. The step before must have ended."""
        if self._shared_weights is not None:
            self._shared_weights.invalidate(self.shared.retired)
        if self._weights is not None:
            self._weights.pack(tensors)
            if self._star is not None and self._editions is not None:
                self.shared.edition = self._editions.next(compare=not self._star.all_share_memory)
                self._star.offer(self._weights.flat, self.shared.edition.version)

    def extend(self, end: int) -> None:
        """The flat weights, with the updates after them, reach to the byte `end` for the next orders."""
        if self._star is not None and self._editions is not None and self._weights is not None:
            self.shared.edition = self._editions.extended(end)
            self._star.offer(self._weights.flat, self.shared.edition.version)

    def reload(self, tensors: Tensors) -> bool:
        """Give the master's own model the weights that were spread."""
        assert self._weights is not None
        self._weights.unpack(tensors)
        return True

    def begin(self, task: Task) -> None:
        with self.lock:
            self.coordinator.begin(task, self.shared.edition)
            is_queued = self._star is not None and self._star.is_sending
        if self._star is not None and is_queued:
            time.sleep(_HEAD_START)
            deadline = time.monotonic() + min(_HEAD_START_PER_ORDER * self._star.queued_orders, _LONGEST_HEAD_START)
            while self._star.queued_orders and time.monotonic() < deadline:
                time.sleep(_HEAD_START)

    def await_workers(self, task: Task, interrupt: Callable[[], None]) -> None:
        """Wait until every rank has joined and caught up, and then until their links are measured."""
        self.begin(task)
        self._await_ranks(interrupt)
        router = self.coordinator.router
        router.measures = True
        while self._star is not None:
            interrupt()
            with self.lock:
                self.coordinator.tick()
                self.raise_error()
                if not router.is_measuring(self.coordinator.roster.live):
                    return
            time.sleep(0.005)

    def _await_ranks(self, interrupt: Callable[[], None]) -> None:
        """Wait for as long as they keep coming."""
        launch, workers = self._launch, self.coordinator.roster.workers
        seen, deadline = None, 0.0
        noticed: dict[int, float] = {}
        while self._star is not None:
            interrupt()
            # A rank may have said why it leaves, so its exit counts only once the requests from before it are read.
            ended = {
                rank: status
                for rank, status in launch.ended().items()
                if noticed.setdefault(rank, time.monotonic()) < self._star.heard_until
            }
            with self.lock:
                self.raise_error()
                awaited = (
                    rank for rank, w in workers.items() if w.status not in ("live", "turned away") and not w.on_trial
                )
                missing = [rank for rank in awaited if rank not in launch.absent]
                unseen = [rank for rank in missing if rank not in self._star.arrived and self.coordinator.needs_all]
            if dead := [rank for rank in unseen if rank in ended]:
                raise WorkerError(
                    f"{name_ranks(dead).capitalize()} exited with status {ended[dead[0]]} before joining. Its output"
                    " should say why."
                )
            if all(rank in ended for rank in missing):
                return
            if (missing, unseen) != seen:
                seen, deadline = (missing, unseen), time.monotonic() + launch.patience
            if time.monotonic() > deadline:
                if unseen:
                    raise WorkerError(
                        f"{name_ranks(unseen).capitalize()} did not show up within {launch.patience:.0f} s. Check that"
                        " every rank was started and reaches `fit` with the same MASTER_ADDR, MASTER_PORT and"
                        " secret (HETGC_SECRET, or else ~/.config/hetgc/secret), or raise `timeout`."
                    )
                log.warning("hetgc: starting without %s, which may join later", name_ranks(missing))
                return
            time.sleep(0.01)

    def collect(self, compute: Callable[[Order], None], interrupt: Callable[[], None]) -> Decoded:
        """Work on the master's own orders until the step that was begun decodes."""
        poll = _RESCUE_POLL_SECONDS if self.coordinator.rescues else _POLL_SECONDS
        while True:
            with self.lock:
                self.coordinator.tick()
                self.raise_error()
                decoded, self.coordinator.decoded = self.coordinator.decoded, None
            if decoded is not None:
                # An order that is left has to be answered, as on any worker. It is stale, so that takes no time.
                while (order := self.mailbox.take(0)) is not None:
                    compute(order)
                return decoded
            interrupt()
            if (order := self.mailbox.take(poll)) is not None:
                compute(order)

    def consult(
        self,
        context: Context,
        call: Sequence[Piece],
        ranks: Collection[int],
        seconds: float,
        interrupt: Callable[[], None],
    ) -> Copy | None:
        """Between rounds: have these workers make a call, and return the first result that comes in time."""
        coordinator, deadline = self.coordinator, time.monotonic() + seconds
        self.begin(Task(context, check=tuple(call), witnesses=ranks))
        try:
            while time.monotonic() < deadline:
                with self.lock:
                    self.raise_error()
                    opinions, live = coordinator.opinions, coordinator.roster.live
                    if any(opinions.values()) or all(rank in opinions or rank not in live for rank in ranks):
                        return next(filter(None, opinions.values()), None)
                interrupt()
                time.sleep(_CONSULT_POLL_SECONDS)
            return None
        finally:
            with self.lock:
                coordinator.abandon()

    def abandon(self, drop: Callable[[Order], None]) -> None:
        """End the step that was begun, whether or not it has decoded."""
        with self.lock:
            self.coordinator.abandon()
        while (order := self.mailbox.take(0)) is not None:
            drop(order)

    def close(self, stop: Stop) -> None:
        self._launch.stopping()
        if self._star is None:
            return
        workers, hosts, now = self.coordinator.roster.workers, self.coordinator.router.hosts.of, time.monotonic()
        rates = (
            min(_SLOW_LINK, hosts[rank].rate / 2 or _SLOW_LINK) if rank in hosts else _SLOW_LINK for rank in workers
        )
        transfer = sum(self.shared.edition.size / rate for rate in rates) if stop.with_weights else 0.0
        # A worker's grace runs from its last sign of life, so one that has long been frozen gets almost none.
        deadlines = {
            rank: max(now + 0.2, (worker.waiting_since or now) + GRACE_SECONDS + transfer)
            for rank, worker in workers.items()
        }
        self._launch.confirmed, self._launch.unresponsive = self._star.close(stop, deadlines)
        if self._segment is not None:
            self._segment.close()

    def raise_error(self) -> None:
        if self.coordinator.error is not None:
            raise self.coordinator.error
