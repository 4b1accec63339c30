"""The sending half of a worker's end of its link: answers, with their payloads."""

import dataclasses
import queue
import threading
from collections.abc import Callable

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Attached,
    DeviceSlot,
    Goodbye,
    Heartbeat,
    Submission,
)
from lightning_hetgc.runtime.protocol.relaying import Address, LinkProbe, Notice
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.transport import fillers
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.relay.kept import KeptPayload
from lightning_hetgc.runtime.transport.slots import PayloadSlots

Message = Answer | Notice | Address | Attached | Goodbye | Heartbeat | LinkProbe


@dataclasses.dataclass(frozen=True)
class Connection:
    link: Link
    slots: PayloadSlots | None = None  # they are valid for this link only
    unmapped: list[DeviceSlot] = dataclasses.field(default_factory=list)  # further slots that have been offered


@dataclasses.dataclass(frozen=True)
class _Outgoing:
    """A message goes over the connection that was open when it was queued, or not at all."""

    connection: Connection
    message: Message
    payload: Lease | KeptPayload | None

    @property
    def is_brief(self) -> bool:
        """Whether no large buffer has to be copied or sent with it."""
        if self.payload is not None:
            return isinstance(self.payload, Lease) and self.payload.pool is self.connection.slots
        return not isinstance(self.message, LinkProbe)


class AnswerSender:
    def __init__(self, kept: Callable[[int, int], KeptPayload], on_error: Callable[[Exception], None]) -> None:
        """`kept` gives a payload's place in host memory, by the step and the number of its order."""
        self._kept, self._on_error = kept, on_error
        self._outgoing: queue.Queue[_Outgoing | None] = queue.Queue()
        self._turn, self._sending_payload = threading.Lock(), threading.Semaphore(1)
        self._thread = threading.Thread(target=self._send_all, name="hetgc-send", daemon=True)
        self._thread.start()

    def send(self, connection: Connection, message: Message, payload: Lease | None) -> None:
        outgoing: Lease | KeptPayload | None = payload
        if isinstance(message, Submission) and payload is not None and (message.kept or not payload.flat.is_cpu):
            kept = self._kept(message.report.step, message.report.number)
            kept.finish(payload, message.was_rewritten)  # here, where the stream that has made it is the current one
            outgoing = None if message.kept else kept
        if outgoing is not None:
            self._sending_payload.acquire()  # behind a slow link, payloads must not pile up
        item = _Outgoing(connection, message, outgoing)
        with self._turn:
            if item.is_brief and not self._outgoing.unfinished_tasks and connection.link.can_post():
                self._transmit(item, connection.link.post)  # which costs less than waking the thread
            else:
                self._outgoing.put(item)

    def close(self) -> None:
        """The thread ends once it has sent what is queued."""
        self._outgoing.put(None)

    def join(self, seconds: float) -> None:
        self._thread.join(seconds)

    def _send_all(self) -> None:
        while (item := self._outgoing.get()) is not None:
            self._transmit(item, item.connection.link.send)
            self._outgoing.task_done()

    def _transmit(self, item: _Outgoing, send: Callable[[object], None]) -> None:
        try:
            if isinstance(item.message, Submission) and item.payload is not None:
                self._submit(item.connection, item.message, item.payload, send)
            elif isinstance(item.message, LinkProbe):
                send(fillers.send(item.connection.link, item.message))
            else:
                send(item.message)
        except LinkClosed:
            pass  # the receiving thread joins again
        except Exception as error:
            self._on_error(error)
        finally:
            if item.payload is not None:
                self._sending_payload.release()

    def _submit(
        self,
        connection: Connection,
        submission: Submission,
        outgoing: Lease | KeptPayload,
        send: Callable[[object], None],
    ) -> None:
        if (payload := outgoing.take() if isinstance(outgoing, KeptPayload) else outgoing) is None:
            send(submission.report)  # its step is over
            return
        slots = connection.slots
        payload = self._staged(payload, slots)
        if slots is not None and payload.pool is slots:
            send(dataclasses.replace(submission, slot=slots.slot_of(payload.flat)))  # the master frees the slot
            return
        try:
            connection.link.send(submission, payload.flat)
        finally:
            payload.release()

    def _staged(self, payload: Lease, slots: PayloadSlots | None) -> Lease:
        """Move the payload into a slot, if it is in none and one is free."""
        if slots is None or payload.pool is slots or (staged := slots.lease(payload.flat.numel())) is None:
            return payload
        staged.flat.copy_(payload.flat)
        payload.release()
        return staged
