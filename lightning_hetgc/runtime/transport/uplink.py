"""A worker's end of its link. A thread keeps the link up and receives from it while the main thread computes."""

import functools
import os
import sys
import threading
from collections.abc import Callable

import torch

from lightning_hetgc.runtime.errors import NO_RESTART, LinkClosed, leave
from lightning_hetgc.runtime.protocol.changes import Changes
from lightning_hetgc.runtime.protocol.messages import (
    Activity,
    Attached,
    Cancel,
    DeviceSlot,
    Goodbye,
    Heartbeat,
    Offer,
    Order,
    Stop,
    Welcome,
)
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.protocol.relaying import Filler, LinkProbe
from lightning_hetgc.runtime.tensors.devices import model_name
from lightning_hetgc.runtime.tensors.pools import Lease, Pool
from lightning_hetgc.runtime.transport import admission, device_memory, fillers, shared_memory
from lightning_hetgc.runtime.transport.answer_sender import AnswerSender, Connection, Message
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.mailbox import Mailbox
from lightning_hetgc.runtime.transport.master_links import GRACE_SECONDS
from lightning_hetgc.runtime.transport.relay.buffers import BufferOrder, WorkerBuffers
from lightning_hetgc.runtime.transport.relay.jobs import Relay
from lightning_hetgc.runtime.transport.rendezvous import MasterGone, Rendezvous, TrainerCallStore
from lightning_hetgc.runtime.transport.slots import PayloadSlots

_SHORTEST_SILENCE = 10.0  # before the link is taken for cut; a busy master may miss a few heartbeats
_STUCK_SECONDS = 5.0  # for the main thread to notice that a run has failed
_LONGEST_PAUSE = 10.0  # between attempts to join


class Uplink:
    def __init__(
        self,
        call: TrainerCallStore,
        placement: Placement,
        device: torch.device,
        timeout: float,
        activity: Callable[[], Activity],
    ) -> None:
        """`activity` tells another thread what the main one is doing."""
        self._activity = activity
        self.mailbox = Mailbox()
        self.changes = Changes()
        self.welcome: Welcome | None = None
        self.shared_weights: shared_memory.SharedWeights | None = None
        self.stop: Stop | None = None
        self._address, self._secret, self._call_name = call.rendezvous.address, call.rendezvous.job_secret, call.name
        self._placement, self._device, self._timeout = placement, device, timeout
        self._connection: Connection | None = None
        self._hardware, self._reachable = model_name(device), device_memory.reachable(device)
        self._staging = Pool(device, on_host=True)
        self._done = threading.Event()
        say, own = functools.partial(self.send, payload=None), call.rendezvous.own_address
        relay = Relay(placement.rank, call.rendezvous.secret, lambda _: own, say, self._staging, self._relay_failed)
        self.relay_buffers = WorkerBuffers(relay, self._room, say, self.mailbox)
        self._receiver = threading.Thread(target=self._keep_up, name="hetgc-receive", daemon=True)
        self._sender = AnswerSender(self.relay_buffers.kept, self._sending_failed)
        self._receiver.start()

    def lend(self, size: int) -> Lease | None:
        """Shared memory to compute a payload in, if there is some that the device can use."""
        self._map_device_slots()
        return self._slot(size) if self._device.type == "cpu" else None

    def _map_device_slots(self) -> None:
        """In the main thread, since it waits for the device."""
        while (connection := self._connection) is not None and connection.slots is not None and connection.unmapped:
            offer = connection.unmapped.pop(0)
            if (room := device_memory.attach(offer.memory, self._device)) is not None:
                connection.slots.add(offer.slot, room)

    def _slot(self, size: int) -> Lease | None:
        slots = connection.slots if (connection := self._connection) is not None else None
        return None if slots is None else slots.lease(size)

    def _room(self, size: int) -> Lease:
        return self._slot(size) or self._staging.lease(size)

    def send(self, message: Message, payload: Lease | None) -> None:
        if (connection := self._connection) is not None:
            self._sender.send(connection, message, payload)
        elif payload is not None:
            payload.release()

    def close(self) -> None:
        """Confirm the Stop if one came, and end the threads."""
        if self.stop is not None:
            self.send(Goodbye(), None)
        self._sender.close()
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
                    self.relay_buffers.disconnected()
                    pause = 0.05 if self._connection is not None else min(2 * pause + 0.05, _LONGEST_PAUSE)
        except MasterGone as error:
            self._halt(Stop("failed", str(error)))
        except Exception as error:
            self._halt(Stop("restart", f"its link failed with {error!r}"))
        self._connection = None
        self.relay_buffers.close()
        stop = self.stop
        if stop is not None and not self._done.wait(self._timeout if stop.script_goes_on else _STUCK_SECONDS):
            # The main thread is stuck in the user's code, and nothing else would end this process.
            leave(self._placement.rank, stop.reason or "the run has finished")
            sys.stderr.flush()
            os._exit({"finished": 0, "restart": 1}.get(stop.verdict, NO_RESTART))

    def _join(self) -> Link | None:
        # A cut may be mended, and a worker that waits for that costs nothing.
        call = TrainerCallStore(
            Rendezvous.join(self._address, max(600.0, 10 * self._timeout), self._secret), self._call_name
        )
        if isinstance(opened := admission.open_link(call, self._placement, self._hardware, self._done.is_set), Stop):
            self._halt(opened)
            return None
        self._connection = Connection(opened)
        return opened

    def _receive_all(self, link: Link | None) -> None:
        silence = max(self._timeout, _SHORTEST_SILENCE)
        while link is not None:
            message = link.receive(silence)
            if isinstance(message, Welcome):
                self.welcome = message
            elif isinstance(message, Offer):
                self._attach(link, message)
            elif isinstance(message, DeviceSlot) and self._connection is not None:
                self._connection.unmapped.append(message)
            elif isinstance(message, BufferOrder):
                self.relay_buffers.obey(message)
            elif isinstance(message, Filler):
                fillers.receive(link, message, silence)
            elif isinstance(message, LinkProbe):
                self.send(message, None)
            elif isinstance(message, Heartbeat) and message.wants_echo:
                self.send(Heartbeat(activity=self._activity()), None)
            elif isinstance(message, Order):
                self.relay_buffers.begin(message.step)
                if message.changes:
                    self.mailbox.expire_before(message.step)  # no earlier order may be computed from this state
                self.changes.add(*message.changes)
                if message.weights is not None and message.has_work and self.shared_weights is None:
                    self.relay_buffers.weights.want(message.weights)
                self.mailbox.put(message)
            elif isinstance(message, Cancel):
                self.mailbox.cancel(message.number)
            elif isinstance(message, Stop):
                self.changes.add(*message.changes)
                self._halt(message)

    def _attach(self, link: Link, offer: Offer) -> None:
        weights, slots = shared_memory.attach(offer.weights), shared_memory.attach(offer.slots)
        if weights is not None and slots is not None:
            self.shared_weights = self.shared_weights or shared_memory.SharedWeights(weights)
            self._connection = Connection(link, PayloadSlots(slots, self._device))
            self.send(Attached(os.getpid(), self._reachable), None)

    def _relay_failed(self, error: Exception) -> None:
        self._halt(Stop("restart", f"it could not relay: {error!r}"))

    def _sending_failed(self, error: Exception) -> None:
        self._halt(Stop("restart", f"it could not send: {error!r}"))

    def _halt(self, stop: Stop) -> None:
        self.stop = stop
        self.mailbox.expire()
