"""The master's end of one link: the loop that receives, beside the thread of an `OrderSender`."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.messages import (
    Activity,
    Answer,
    Attached,
    Goodbye,
    Heartbeat,
    Submission,
)
from lightning_hetgc.runtime.protocol.relaying import (
    Address,
    Filler,
    Notice,
)
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.transport import fillers
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.order_sender import Listener, OrderSender
from lightning_hetgc.runtime.transport.resources import LinkResources


class Peer:
    def __init__(self, rank: int, link: Link, shared: LinkResources, near: bool, process: str = "") -> None:
        self.rank, self.process = rank, process
        self.heard = time.monotonic()  # when its newest message came
        self.echoed = -math.inf  # and its newest Heartbeat
        self.activity: Activity | None = None  # that it has told of
        self.said_goodbye = False
        self.finished = threading.Event()
        self._link, self._shared = link, shared
        self.sender = OrderSender(link, shared, near)

    def close(self) -> None:
        self.sender.close()
        self._link.close()

    def serve(self, listener: Listener) -> None:
        """Carry messages both ways until the link closes."""
        sender = threading.Thread(
            target=self.sender.send_all, args=(listener,), name=f"hetgc-send-{self.rank}", daemon=True
        )
        sender.start()
        try:
            while self._receive_one(listener):
                pass
            self.said_goodbye = True
            listener.lost("it left")
        except LinkClosed as error:
            listener.lost(str(error))
        except Exception as error:
            listener.lost(f"malformed message: {error!r}")
        finally:
            self.close()
            sender.join()
            if self.sender.memory is not None and not self.said_goodbye:
                self.sender.memory.abandon()
            self.sender.memory = None
            self.finished.set()

    def _receive_one(self, listener: Listener) -> bool:
        message = self._link.receive()
        self.heard = time.monotonic()
        if isinstance(message, Attached) and self.sender.memory is not None:
            self.sender.memory.accept(message)
        elif isinstance(message, Filler):
            fillers.receive(self._link, message)
        elif isinstance(message, Notice | Address):
            listener.notify(message)
        elif isinstance(message, Submission) and not message.kept:
            self._receive_payload(message, listener.deliver)
        elif isinstance(message, Answer):
            listener.deliver(message, None)
        elif isinstance(message, Heartbeat):
            self.echoed, self.activity = self.heard, message.activity
        elif not isinstance(message, Goodbye):
            raise TypeError(f"a worker does not send a {type(message).__name__}")
        return not isinstance(message, Goodbye)

    def _receive_payload(self, message: Submission, deliver: Callable[[Answer, Lease | None], None]) -> None:
        if not 0 <= message.size <= self._shared.largest_payload:
            raise ValueError(f"a payload cannot have {message.size} bytes")
        if message.slot is None:
            lease = self._shared.pool.lease(message.size)
        elif self.sender.memory is None:
            raise ValueError("its payload is in shared memory that it was not offered")
        else:
            lease = self.sender.memory.slots.take_over(message.slot, message.size)
        try:
            if message.slot is None:
                self._link.receive_into(lease.flat)
                timing = replace(message.report.timing, sending=time.monotonic() - self.heard)
                message = replace(message, report=replace(message.report, timing=timing))
            deliver(message, lease)
        except Exception:
            lease.release()
            raise
