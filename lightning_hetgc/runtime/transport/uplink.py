"""A worker's side of the network. Threads keep the link up and carry its traffic while the main thread computes."""

import dataclasses
import functools
import os
import queue
import socket
import sys
import threading
import uuid
from collections.abc import Callable
from typing import Any

import torch

from lightning_hetgc.runtime.errors import NO_RESTART, LinkClosed, leave
from lightning_hetgc.runtime.protocol.changes import Changes
from lightning_hetgc.runtime.protocol.messages import (
    PROTOCOL,
    Answer,
    Attached,
    Cancel,
    Goodbye,
    Heartbeat,
    Offer,
    Order,
    Stop,
    Submission,
    Weights,
    Welcome,
)
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.protocol.relaying import Address, Filler, Notice, Probe
from lightning_hetgc.runtime.tensors.devices import model_name
from lightning_hetgc.runtime.tensors.pools import Lease, Pool
from lightning_hetgc.runtime.transport import bulk, door, shared_memory, sockets
from lightning_hetgc.runtime.transport.links import Link, device_for
from lightning_hetgc.runtime.transport.mailbox import Mailbox
from lightning_hetgc.runtime.transport.relay.depot import Depot, Request
from lightning_hetgc.runtime.transport.relay.jobs import Relay
from lightning_hetgc.runtime.transport.rendezvous import CallStore, MasterGone, Rendezvous
from lightning_hetgc.runtime.transport.star import GRACE_SECONDS

_SHORTEST_SILENCE = 10.0  # before the link is taken for cut; a busy master may miss a few heartbeats
_STUCK_SECONDS = 5.0  # for the main thread to notice that a run has failed
_LONGEST_PAUSE = 10.0  # between attempts to join

_INTERPRETER = uuid.uuid4().hex  # which forked processes share

_Message = Answer | Notice | Address | Attached | Goodbye | Heartbeat | Probe


def introduce(call: CallStore, placement: Placement, **more: Any) -> None:
    more |= {"hostname": socket.gethostname(), "process": f"{_INTERPRETER}/{os.getpid()}"}
    door.knock(call, door.Request(PROTOCOL, placement.rank, placement.world_size, placement.guest, **more))


def _is_near(rendezvous: Rendezvous) -> bool:
    own, masters = rendezvous.own_address, rendezvous.master_address
    return shared_memory.is_enabled() and (own == masters or sockets.is_loopback(masters))


@dataclasses.dataclass(frozen=True)
class _Connection:
    link: Link
    slots: shared_memory.PayloadSlots | None = None  # they are valid for this link only


@dataclasses.dataclass(frozen=True)
class _Outgoing:
    """A message goes over the connection that was open when it was queued, or not at all."""

    connection: _Connection
    message: _Message
    payload: Lease | None

    @property
    def is_brief(self) -> bool:
        """Whether no large buffer has to be copied or sent with it."""
        if isinstance(self.message, Submission) and self.payload is not None:
            return self.payload.pool is self.connection.slots and not self.message.kept
        return not isinstance(self.message, Probe)


class Uplink:
    def __init__(self, call: CallStore, placement: Placement, device: torch.device, timeout: float) -> None:
        self.mailbox = Mailbox()
        self.changes = Changes()
        self.welcome: Welcome | None = None
        self.shared_weights: shared_memory.SharedWeights | None = None
        self.stop: Stop | None = None
        self._address, self._secret, self._call_name = call.rendezvous.address, call.rendezvous.job_secret, call.name
        self._placement, self._device, self._timeout = placement, device, timeout
        self._connection: _Connection | None = None
        self._hardware = model_name(device)
        self._staging = Pool(device, on_host=True)
        self._outgoing: queue.Queue[_Outgoing | None] = queue.Queue()
        self._turn, self._sending_payload = threading.Lock(), threading.Semaphore(1)
        self._done = threading.Event()
        say, own = functools.partial(self.send, payload=None), call.rendezvous.own_address
        relay = Relay(placement.rank, call.rendezvous.secret, lambda _: own, say, self._staging, self._relay_failed)
        self.depot = Depot(relay, device, say, self.mailbox.expire)
        self._receiver = threading.Thread(target=self._keep_up, name="hetgc-receive", daemon=True)
        self._sender = threading.Thread(target=self._send_all, name="hetgc-send", daemon=True)
        self._receiver.start()
        self._sender.start()

    def lend(self, size: int) -> Lease | None:
        """Shared memory to compute a payload in, if there is some that the device can use."""
        slots = connection.slots if (connection := self._connection) is not None else None
        return slots.lease(size) if slots is not None and self._device.type == "cpu" else None

    def send(self, message: _Message, payload: Lease | None) -> None:
        if (connection := self._connection) is None:
            if payload is not None:
                payload.release()
            return
        if payload is not None:
            self._sending_payload.acquire()  # behind a slow link, payloads must not pile up
        item = _Outgoing(connection, message, payload)
        with self._turn:
            if item.is_brief and not self._outgoing.unfinished_tasks and connection.link.can_post():
                self._transmit(item, connection.link.post)  # which costs less than waking the sender
            else:
                self._outgoing.put(item)

    def close(self) -> None:
        """Confirm the Stop if one came, and end the threads."""
        if self.stop is not None:
            self.send(Goodbye(), None)
        self._outgoing.put(None)
        self._done.set()
        # The master hangs up once it has the goodbye. Hanging up first could lose it.
        self._receiver.join(GRACE_SECONDS if self.stop is not None else 0)
        if (connection := self._connection) is not None:
            connection.link.close()
        self._sender.join(_STUCK_SECONDS)
        self._receiver.join(_STUCK_SECONDS)

    def _keep_up(self) -> None:
        try:
            pause = 0.0
            while self.stop is None and not self._done.wait(pause):
                self._connection = None
                try:
                    self._receive_all(self._join())
                except (LinkClosed, RuntimeError):
                    self.mailbox.expire()
                    self.depot.disconnected()
                    pause = 0.05 if self._connection is not None else min(2 * pause + 0.05, _LONGEST_PAUSE)
        except MasterGone as error:
            self._halt(Stop("failed", str(error)))
        except Exception as error:
            self._halt(Stop("restart", f"its link failed with {error!r}"))
        self._connection = None
        self.depot.close()
        stop = self.stop
        if stop is not None and not self._done.wait(self._timeout if stop.script_goes_on else _STUCK_SECONDS):
            # The main thread is stuck in the user's code, and nothing else would end this process.
            leave(self._placement.rank, stop.reason or "the run has finished")
            sys.stderr.flush()
            os._exit({"finished": 0, "restart": 1}.get(stop.verdict, NO_RESTART))

    def _join(self) -> Link | None:
        # A cut may be mended, and a worker that waits for that costs nothing.
        call = CallStore(Rendezvous.join(self._address, max(600.0, 10 * self._timeout), self._secret), self._call_name)
        token = uuid.uuid4().hex
        try:
            device = device_for(call.rendezvous.own_address)
        except RuntimeError as error:
            introduce(call, self._placement, error=(reason := f"it cannot listen (check GLOO_SOCKET_IFNAME): {error}"))
            self._halt(Stop("failed", reason))
            return None
        near = _is_near(call.rendezvous)
        place = {"near": near, "host": self._placement.node_rank, "hardware": self._hardware}
        ends = {"address": call.rendezvous.master_address, "own_address": call.rendezvous.own_address}
        introduce(call, self._placement, token=token, **ends, **place)
        if not call.wait(f"answer/{token}", lambda: call.is_over() or self._done.is_set()):
            self._halt(Stop("finished"))
        elif (refusal := call.read(f"answer/{token}")) is not None:
            self._halt(Stop("failed", f"turned away: {refusal}"))
        else:
            link = Link(call.link_store(token), device, is_master=False, near=near)
            self._connection = _Connection(link)
            return link
        return None

    def _receive_all(self, link: Link | None) -> None:
        silence = max(self._timeout, _SHORTEST_SILENCE)
        while link is not None:
            message = link.receive(silence)
            if isinstance(message, Welcome):
                self.welcome = message
            elif isinstance(message, Offer):
                self._attach(link, message)
            elif isinstance(message, Weights):
                self.depot.receive_weights(link, message, silence)
            elif isinstance(message, Request):
                self.depot.obey(message)
            elif isinstance(message, Filler):
                bulk.receive_filler(link, message, silence)
            elif isinstance(message, Probe) or (isinstance(message, Heartbeat) and message.wants_echo):
                self.send(message, None)
            elif isinstance(message, Order):
                self.depot.begin(message.step)
                if message.changes:
                    self.mailbox.expire_before(message.step)  # no earlier order may be computed from this state
                self.changes.add(*message.changes)
                self.mailbox.put(message)
            elif isinstance(message, Cancel):
                self.mailbox.cancel(message.number)
            elif isinstance(message, Stop):
                self.changes.add(*message.changes)
                self._halt(message)

    def _attach(self, link: Link, offer: Offer) -> None:
        weights, slots = shared_memory.attach(offer.weights), shared_memory.attach(offer.slots)
        if weights is not None and slots is not None:
            room = 0 if self.welcome is None else self.welcome.room
            self.shared_weights = self.shared_weights or shared_memory.SharedWeights(weights, self._device, room)
            self._connection = _Connection(link, shared_memory.PayloadSlots(slots, self._device))
            self.send(Attached(), None)

    def _relay_failed(self, error: Exception) -> None:
        self._halt(Stop("restart", f"it could not relay: {error!r}"))

    def _halt(self, stop: Stop) -> None:
        self.stop = stop
        self.mailbox.expire()

    def _send_all(self) -> None:
        while (item := self._outgoing.get()) is not None:
            self._transmit(item, item.connection.link.send)
            self._outgoing.task_done()

    def _transmit(self, item: _Outgoing, send: Callable[[object], None]) -> None:
        try:
            if isinstance(item.message, Submission) and item.payload is not None:
                self._submit(item.connection, item.message, item.payload, send)
            elif isinstance(item.message, Probe):
                send(bulk.send_filler(item.connection.link, item.message))
            else:
                send(item.message)
        except LinkClosed:
            pass  # the receiving thread joins again
        except Exception as error:
            self._halt(Stop("restart", f"it could not send: {error!r}"))
        finally:
            if item.payload is not None:
                self._sending_payload.release()

    def _submit(
        self, connection: _Connection, submission: Submission, payload: Lease, send: Callable[[object], None]
    ) -> None:
        slots = connection.slots
        payload = self._staged(payload, slots)
        if submission.kept:
            self.depot.keep(submission.report.step, submission.report.number, payload)
            send(submission)
            return
        if slots is not None and payload.pool is slots:
            send(dataclasses.replace(submission, slot=slots.slot_of(payload.flat)))  # the master frees the slot
            return
        try:
            connection.link.send(submission, payload.flat)
        finally:
            payload.release()

    def _staged(self, payload: Lease, slots: shared_memory.PayloadSlots | None) -> Lease:
        """Move the payload into a free slot, or else into host memory, unless it is there."""
        if payload.pool is slots:
            return payload
        if slots is None or (staged := slots.lease(payload.flat.numel())) is None:
            return self._staging.fetch(payload)
        staged.flat.copy_(payload.flat)
        payload.release()
        return staged
