"""The master's end of one link: a thread that sends, and the loop that receives."""

import dataclasses
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.changes import Changes
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Attached,
    Goodbye,
    Handle,
    Heartbeat,
    Order,
    Report,
    Stop,
    Submission,
    Waiting,
    Weights,
    Welcome,
)
from lightning_hetgc.runtime.tensors.payloads import Lease, Pool
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.pacing import Pacer, Turn
from lightning_hetgc.runtime.transport.shared_memory import OfferedMemory


@dataclass
class LinkResources:
    """What all links send from, and receive into.

    There is one copy of the weights, however far any worker lags. It is overwritten once its step has been retired,
    even under a transfer. That is safe because a row is ordered only after its weights, and only if its step has not
    been retired by then. A worker that reads it from shared memory checks the same for itself.
    """

    changes: Changes
    pool: Pool
    pacer: Pacer
    heartbeat_seconds: float
    welcome: Welcome | None = None
    weights: Tensor | None = None
    shared_weights: Handle | None = None  # if the weights are in shared memory
    largest_payload: int = 0
    retired: int = 0


@dataclass(frozen=True)
class Events:
    deliver: Callable[[Answer, Lease | None], None]
    weights_sent: Callable[[int, float], None]  # for the order of this number, in so many seconds
    lost: Callable[[str], None]


@dataclass(frozen=True)
class _WeightsFor:
    order: Order
    turn: Turn | None


class Peer:
    def __init__(self, rank: int, link: Link, shared: LinkResources, near: bool) -> None:
        """A worker that is `near` seems to be on this host, and is offered shared memory."""
        self.rank = rank
        self.said_goodbye = False
        self.finished = threading.Event()
        self._link, self._shared = link, shared
        self._changed = threading.Condition()
        self._orders: deque[Order] = deque()
        self._stop: Stop | None = None
        self._closed = False
        self._welcomed = False
        self._near = near
        self._memory: OfferedMemory | None = None
        self._weights_step: int | None = None  # of the newest weights that were sent
        self._followed_epoch = -1  # of the newest order that left with its weights
        self._turn: Turn | None = None  # for the weights of the first order that waits
        self._serial = 0  # of the newest change of state that the worker has

    def post(self, order: Order) -> None:
        with self._changed:
            # A link that lags gets no turn, since the others might wait for it in vain.
            if not self._orders and self._needs_weights(order):
                self._turn = self._shared.pacer.book(order.step)
            elif self._orders and self._orders[0].step != order.step:
                self._orders.clear()
                self._pass_turn()
            self._orders.append(order)
            self._changed.notify()

    def stop(self, stop: Stop) -> None:
        with self._changed:
            self._stop = self._stop or stop
            self._pass_turn()
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._pass_turn()
            self._changed.notify()
        self._link.close()

    def serve(self, events: Events) -> None:
        """Carry messages both ways until the link closes."""
        sender = threading.Thread(target=self._send_all, args=(events,), name=f"hetgc-send-{self.rank}", daemon=True)
        sender.start()
        try:
            while self._receive_one(events.deliver):
                pass
            self.said_goodbye = True
            events.lost("it left")
        except LinkClosed as error:
            events.lost(str(error))
        except Exception as error:
            events.lost(f"malformed message: {error!r}")
        finally:
            self.close()
            sender.join()
            self._memory = None
            self.finished.set()

    def _receive_one(self, deliver: Callable[[Answer, Lease | None], None]) -> bool:
        message = self._link.receive()
        if isinstance(message, Goodbye):
            return False
        if isinstance(message, Attached) and self._memory is not None:
            self._memory.accept()
            return True
        if not isinstance(message, Answer):
            raise TypeError(f"a worker does not send a {type(message).__name__}")
        if not isinstance(message, Submission):
            deliver(message, None)
            return True
        if not 0 <= message.size <= self._shared.largest_payload:
            raise ValueError(f"a payload cannot have {message.size} bytes")
        if message.slot is None:
            lease = self._shared.pool.lease(message.size)
        elif self._memory is None:
            raise ValueError("its payload is in shared memory that it was not offered")
        else:
            lease = self._memory.slots.take_over(message.slot, message.size)
        try:
            if message.slot is None:
                self._link.receive_into(lease.flat)
            deliver(message, lease)
        except Exception:
            lease.release()
            raise
        return True

    def _send_all(self, events: Events) -> None:
        try:
            while (item := self._next()) is not None:
                if not self._welcomed and self._shared.welcome is not None:
                    self._welcomed = True
                    self._link.send(self._shared.welcome)
                    self._offer_memory()
                if isinstance(item, _WeightsFor):
                    self._send_in_turn(item, events)
                elif isinstance(item, Heartbeat):
                    self._link.send(item)
                else:
                    if isinstance(item, Stop) and item.with_weights:
                        self._send_weights()
                    self._link.send(self._with_news(item))
                    if isinstance(item, Stop):
                        return
        except LinkClosed as error:
            events.lost(str(error))
        except BaseException:
            self._link.close()
            raise

    def _next(self) -> Order | Stop | Heartbeat | _WeightsFor | None:
        """What to send now: a message, the weights of a step, or nothing more."""
        with self._changed:
            self._changed.wait_for(lambda: self._orders or self._stop or self._closed, self._shared.heartbeat_seconds)
            if self._closed:
                return None
            if self._stop is not None:
                return self._stop
            if not self._orders:
                return Heartbeat()
            order = self._orders[0]
            if order.step > self._shared.retired and self._needs_weights(order):
                return _WeightsFor(order, self._turn)
            self._orders.popleft()
            self._pass_turn()
            return order

    def _with_news(self, item: Order | Stop) -> Order | Stop:
        changes = self._shared.changes.since(self._serial)
        if changes:
            self._serial = changes[-1].serial
        if isinstance(item, Stop):
            return dataclasses.replace(item, changes=changes)
        # Checked after the changes are taken: those of a later step are made only once this one is retired.
        if item.step <= self._shared.retired:
            # It is still sent, without its row, because the worker owes an answer to it.
            return dataclasses.replace(item, pieces=(), coefficients=(), changes=changes)
        where: Any = "shared" if self._attached else "sent" if item.step == self._weights_step else None
        if where is not None:
            self._followed_epoch = item.context.epoch
        return dataclasses.replace(item, changes=changes, weights=where)

    @property
    def _attached(self) -> bool:
        return (memory := self._memory) is not None and memory.accepted

    def _needs_weights(self, order: Order) -> bool:
        welcome = self._shared.welcome
        for_hooks = welcome is not None and welcome.has_start_hooks and order.context.epoch > self._followed_epoch
        return (bool(order.pieces) or for_hooks) and not self._attached and order.step != self._weights_step

    def _pass_turn(self) -> None:
        if self._turn is not None:
            self._turn.end()
            self._turn = None

    def _send_in_turn(self, weights: _WeightsFor, events: Events) -> None:
        """Return early, to be called again, if the turn is long in coming."""
        order, turn = weights.order, weights.turn
        if turn is not None and not turn.wait(0):
            self._link.send(Waiting())
            if not turn.wait(self._shared.heartbeat_seconds):
                return
        if turn is not self._turn or order.step <= self._shared.retired:
            return
        started = time.monotonic()
        self._send_weights()
        self._weights_step, took = order.step, time.monotonic() - started
        if turn is not None:
            turn.sent = started, started + took
        if not order.pieces:
            return
        if order.step <= self._shared.retired:
            # Its link is slower than a step. The worker never sees the row, so we report for it that it was too slow.
            events.deliver(Report(order.step, order.number, {}, 0, 0.0, order.pieces[0].size, took), None)
        else:
            events.weights_sent(order.number, took)

    def _offer_memory(self) -> None:
        if self._near:
            self._memory = OfferedMemory.create(self._shared.shared_weights, self._shared.largest_payload)
            if self._memory is not None:
                self._link.send(self._memory.offer)

    def _send_weights(self) -> None:
        weights = self._shared.weights
        assert weights is not None
        self._link.send(Weights(weights.numel()), weights)
