"""The master's side of the network: one link to each worker, and the thread that admits workers."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable

from hetgc_monitor.text import printable
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.protocol.messages import Activity, Answer, Cancel, Heartbeat, Stop
from lightning_hetgc.runtime.protocol.relaying import Address, Notice, RelayOrder
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.instructions import CancelOrder, Dismiss, Instruction, SendOrder, SendRelayOrder
from lightning_hetgc.runtime.tensors.pools import Lease, Pool
from lightning_hetgc.runtime.transport import device_memory
from lightning_hetgc.runtime.transport.join_queue import NEEDS_ROUTE, JoinQueue, JoinRequest
from lightning_hetgc.runtime.transport.links import LONGEST_HANDSHAKE, Link, device_for
from lightning_hetgc.runtime.transport.order_sender import Listener
from lightning_hetgc.runtime.transport.peers import Peer
from lightning_hetgc.runtime.transport.relay.jobs import Relay
from lightning_hetgc.runtime.transport.relay.root import RelayRoot
from lightning_hetgc.runtime.transport.relay.streams import OfferedBuffers
from lightning_hetgc.runtime.transport.rendezvous import TrainerCallStore
from lightning_hetgc.runtime.transport.resources import LinkResources
from lightning_hetgc.runtime.transport.threads import join_all

GRACE_SECONDS = 2.0  # for a worker to confirm a Stop
_TICK_SECONDS, _CALM_TICK_SECONDS = 0.05, 0.25
_ECHO_SECONDS = 5.0  # that a rank has at least to show that it lives, when another process asks for its place
_BETWEEN_VISITS = 1.0  # seconds, to the join queue, while no rank is missing


class MasterLinks:
    """It calls `handle` with the coordinator's events while it holds `lock`, as the caller of `carry_out` does too."""

    def __init__(
        self,
        call: TrainerCallStore,
        world_size: int,
        shared: LinkResources,
        lock: threading.Lock,
        handle: Callable[[events.Event], None],
        timeout: float,
    ) -> None:
        self.arrived: set[int] = set()
        self.heard_until = time.monotonic()  # every request to join from before this time has been answered
        self.adding_in: Pool | None = None  # if the coordinator adds payloads up as they come
        self._uploading = threading.Lock()
        self._call, self._shared, self._lock = call, shared, lock
        self._handle, self._timeout = handle, timeout
        self._join_queue, self._expected = JoinQueue(call, world_size), set(range(1, world_size))
        self._peers: dict[int, Peer] = {}
        self._leaving: dict[Peer, float] = {}  # dismissed, with the time at which the link is closed regardless
        self._stopping: dict[int, Peer] = {}  # when the run has ended, while they take the final weights
        self._newest: dict[int, str] = {}  # by rank: the token of its latest request to join
        self._threads: list[threading.Thread] = []
        self._closing = threading.Event()
        self._addresses: dict[int, str] = {}  # by rank: ours, as it can reach it
        relay = Relay(0, call.rendezvous.secret, self._addresses.__getitem__, self._forward, shared.pool, self._fail)
        self._relay_root = RelayRoot(
            relay,
            lambda notice: self._report(events.RelayNoticed(0, notice)),
            lambda number, lease: self._report(events.SumArrived(number, lease)),
        )
        self._relay_thread = threading.Thread(target=self._relay_root.serve, name="hetgc-relay-root", daemon=True)
        self._relay_thread.start()
        self._ticker = threading.Thread(target=self._admit_and_tick, name="hetgc-ticker", daemon=True)
        self._ticker.start()

    @property
    def queued_orders(self) -> int:
        return sum(peer.sender.queued_orders for peer in list(self._peers.values()))

    @property
    def is_sending(self) -> bool:
        return any(peer.sender.is_sending for peer in self._peers.values())

    def carry_out(self, instruction: Instruction) -> None:
        match instruction:
            case SendOrder(rank, order) if rank in self._peers:
                self._peers[rank].sender.post(order)
            case SendRelayOrder(rank, relay_order):
                self._tell(rank, relay_order)
            case CancelOrder(rank, number) if rank in self._peers:
                self._peers[rank].sender.tell(Cancel(number))
            case Dismiss(rank, stop) if rank in self._peers:
                (peer := self._peers.pop(rank)).sender.stop(stop)
                self._leaving[peer] = time.monotonic() + GRACE_SECONDS

    @property
    def streams(self) -> OfferedBuffers:
        """Where workers pull the weights from."""
        return self._relay_root.relay.streams

    def ask_activity(self, rank: int) -> None:
        """The answer comes from a thread that runs whatever the worker's main thread is stuck in."""
        if (peer := self._peers.get(rank)) is not None:
            peer.activity = None
            peer.sender.tell(Heartbeat(wants_echo=True))

    def activity(self, rank: int) -> Activity | None:
        """None if it has not answered."""
        return None if (peer := self._peers.get(rank)) is None else peer.activity

    @property
    def all_share_memory(self) -> bool:
        peers = list(self._peers.values())
        return bool(peers) and all(peer.sender.attached for peer in peers)

    def offer_device_slots(self) -> None:
        for peer in list(self._peers.values()):
            peer.sender.offer_device_slot()

    def close(self, stop: Stop, deadlines: dict[int, float]) -> tuple[set[int], set[int]]:
        """Stop every worker, and wait for each until its deadline at most. Return who confirmed, and who did not."""
        self._closing.set()
        self._ticker.join()
        with self._lock:
            peers, self._stopping, self._peers = list(self._peers.values()), self._peers, {}
        try:
            for peer in peers:
                peer.sender.stop(stop)
            for peer in peers:
                peer.finished.wait(max(0.0, deadlines.get(peer.rank, 0.0) - time.monotonic()))
        finally:
            for peer in [*peers, *self._leaving]:
                peer.close()
            self._relay_root.tell(None)
            self._relay_thread.join()
        join_all(self._threads, GRACE_SECONDS, LONGEST_HANDSHAKE)
        device_memory.free_abandoned()
        self._leaving.clear()
        self._stopping.clear()
        confirmed = {peer.rank for peer in peers if peer.said_goodbye}
        return confirmed, {peer.rank for peer in peers} - confirmed

    def _admit_and_tick(self) -> None:
        try:
            while not self._closing.wait(_TICK_SECONDS if self._is_pressed() else _CALM_TICK_SECONDS):
                now = time.monotonic()
                if now - self.heard_until >= _BETWEEN_VISITS or self._misses_a_rank():
                    for request, refusal in self._join_queue.take_requests():
                        self._receive(request, refusal)
                    self.heard_until = now
                with self._lock:
                    self._handle(events.Tick())
                    overstayed = [peer for peer, until in self._leaving.items() if until < time.monotonic()]
                    for peer in overstayed:
                        del self._leaving[peer]
                for peer in overstayed:
                    peer.close()
                self._threads = [thread for thread in self._threads if thread.is_alive()]
        except Exception as error:
            # Without this thread no timeout would ever fire.
            self._fail(error)

    def _is_pressed(self) -> bool:
        """Otherwise only timeouts wait for a tick. Without a rank on another host there is no relay to watch."""
        return self.adding_in is not None or self._misses_a_rank() or not self.all_share_memory

    def _misses_a_rank(self) -> bool:
        return not self._peers.keys() >= self._expected

    def _receive(self, request: JoinRequest, refusal: str | None) -> None:
        self.arrived.add(request.rank)
        if refusal is not None:
            self._refuse(request, refusal)
        elif request.token:
            thread = threading.Thread(target=self._serve, args=(request,), name=f"hetgc-{request.rank}", daemon=True)
            thread.start()
            self._threads.append(thread)

    def _refuse(self, request: JoinRequest, refusal: str) -> None:
        self._join_queue.answer(request, refusal)
        with self._lock:
            if request.late_joiner or self._rival_of(request) is not None:
                log.warning(
                    "hetgc: rank %d on %s is turned away: %s", request.rank, printable(request.hostname, 64), refusal
                )
            else:
                self._handle(events.Refused(request.rank, refusal))

    def _rival_of(self, request: JoinRequest) -> Peer | None:
        """Another process that has this rank's place."""
        peer = self._peers.get(request.rank)
        return None if peer is None or peer.process == request.process else peer

    def _is_alive(self, peer: Peer) -> bool:
        """Only an echo shows it. A host without power closes no link, and a dead process's messages may come late."""
        asked = time.monotonic()
        peer.sender.tell(Heartbeat(wants_echo=True))
        while not peer.finished.wait(_TICK_SECONDS) and not self._closing.is_set():
            if peer.echoed > asked:
                return True
            if time.monotonic() > max(asked + _ECHO_SECONDS, peer.heard + self._timeout):
                break
        return False

    def _serve(self, request: JoinRequest) -> None:
        if (rival := self._rival_of(request)) is not None and self._is_alive(rival):
            self._refuse(
                request,
                f"the job at this address has a rank {request.rank} already, which is alive. A second job needs another"
                " MASTER_PORT. To add this host to the running one, set HETGC_JOIN=1.",
            )
            return
        try:
            peer = None if self._closing.is_set() else self._admit(request, rival)
            if peer is not None:
                deliver, notify = functools.partial(self._deliver, peer), functools.partial(self._notify, peer)
                peer.serve(Listener(deliver, notify, functools.partial(self._lost, peer)))
        finally:
            with contextlib.suppress(Exception):
                self._call.forget(f"answer/{request.token}")
                self._call.forget_link(request.token)

    def _admit(self, request: JoinRequest, silent: Peer | None) -> Peer | None:
        rank, token = request.rank, request.token
        self._newest[rank] = token
        try:
            self._join_queue.answer(request, None)
            address = self._join_queue.address_for(request)
            link = Link(self._call.link_store(token), device_for(address), is_master=True)
        except (OSError, RuntimeError) as error:
            self._join_queue.note_link(request, False)
            if self._newest[rank] == token and not self._closing.is_set():
                advice = "" if request.near else f" {NEEDS_ROUTE}"
                log.warning("hetgc: could not open a link to rank %d, which may try again (%s).%s", rank, error, advice)
            return None
        self._join_queue.note_link(request, True)
        with self._lock:
            if self._closing.is_set() or self._newest[rank] != token or self._rival_of(request) not in (None, silent):
                return None
            if (earlier := self._peers.get(rank)) is not None:
                self._leaving[earlier] = 0.0  # without a Stop, so that it asks again should it wake
            peer = self._peers[rank] = Peer(rank, link, self._shared, request.near, request.process)
            self._addresses[rank] = address
            host, hostname = None if request.near else request.host or None, printable(request.hostname, 64)
            self._handle(events.Joined(rank, host, request.hardware, request.process, hostname))
        return peer

    def _deliver(self, peer: Peer, answer: Answer, lease: Lease | None) -> None:
        if lease is None or self.adding_in is None:
            self._hand_over(peer, answer, lease)
            return
        # Outside the lock, and one at a time so that the device needs room for only one.
        with self._uploading, self.adding_in.in_turn():
            try:
                lease = self.adding_in.fetch(lease)
            except RuntimeError as error:
                self._fail(error)  # the master's own device
                lease.release()
            else:
                self._hand_over(peer, answer, lease)

    def _hand_over(self, peer: Peer, answer: Answer, lease: Lease | None) -> None:
        with self._lock:
            if self._peers.get(peer.rank) is peer:
                self._handle(events.Answered(peer.rank, answer, lease))
            elif lease is not None:
                lease.release()

    def _notify(self, peer: Peer, message: Notice | Address) -> None:
        with self._lock:
            if isinstance(message, Address):
                if (self._peers or self._stopping).get(peer.rank) is peer:
                    self._tell(message.receiver, dataclasses.replace(message, sender=peer.rank))
            elif self._peers.get(peer.rank) is peer:
                self._handle(events.RelayNoticed(peer.rank, message))

    def _tell(self, rank: int, message: RelayOrder | Address) -> None:
        if rank == 0:
            self._relay_root.tell(message)
        elif (peer := (self._peers or self._stopping).get(rank)) is not None:
            peer.sender.tell(message)

    def _forward(self, address: Address) -> None:
        with self._lock:
            self._tell(address.receiver, address)

    def _fail(self, error: Exception) -> None:
        self._report(events.Failed(error))

    def _report(self, event: events.Event) -> None:
        with self._lock:
            self._handle(event)

    def _lost(self, peer: Peer, reason: str) -> None:
        with self._lock:
            if self._peers.get(peer.rank) is peer:
                del self._peers[peer.rank]
                self._handle(events.Closed(peer.rank, reason))
