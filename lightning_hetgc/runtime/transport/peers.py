"""The master's end of one link: a thread that sends, and the loop that receives."""

import contextlib
import dataclasses
import operator
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.changes import Changes
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Attached,
    Cancel,
    Change,
    Goodbye,
    Handle,
    Heartbeat,
    Order,
    Parcel,
    Report,
    Stop,
    Submission,
    Welcome,
)
from lightning_hetgc.runtime.protocol.relaying import (
    Address,
    Fetch,
    Filler,
    Holding,
    Notice,
    Probe,
    RelayOrder,
    Withdraw,
)
from lightning_hetgc.runtime.tensors.editions import Edition
from lightning_hetgc.runtime.tensors.pools import Lease, Pool
from lightning_hetgc.runtime.transport import bulk
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.shared_memory import OfferedMemory

_MOST_POSTED = 1 << 16  # bytes
_data_of = operator.attrgetter("data")


@dataclass
class LinkResources:
    """What all links send from, and receive into.

    There is one copy of the weights, however far any worker lags. It is overwritten once its step has been retired,
    even under a transfer. That is safe because a row is ordered only after its weights, and only if its step has not
    been retired by then. A worker that reads it from shared memory checks the same for itself.
    """

    changes: Changes
    pool: Pool
    heartbeat_seconds: float
    device: torch.device
    welcome: Welcome | None = None
    weights: Tensor | None = None
    edition: Edition = field(default_factory=Edition)
    shared_weights: Handle | None = None  # if the weights are in shared memory
    largest_payload: int = 0
    retired: int = 0


@dataclass(frozen=True)
class Events:
    deliver: Callable[[Answer, Lease | None], None]
    notify: Callable[[Notice | Address], None]
    weights_sent: Callable[[int, float], None]  # for the order of this number, in so many seconds
    lost: Callable[[str], None]


@dataclass(frozen=True)
class _WeightsFor:
    order: Order


class Peer:
    def __init__(self, rank: int, link: Link, shared: LinkResources, near: bool, process: str = "") -> None:
        """A worker that is `near` seems to be on this host, and is offered shared memory."""
        self.rank, self.process = rank, process
        self.heard = time.monotonic()  # when its newest message came
        self.said_goodbye = False
        self.finished = threading.Event()
        self._link, self._shared = link, shared
        self._changed = threading.Condition()
        self._orders: deque[Order] = deque()
        self._urgent: deque[RelayOrder | Address | Cancel | Heartbeat] = deque()  # they overtake the orders
        self._stop: Stop | None = None
        self._closed = False
        self._welcomed = self._is_sending = False
        self._near = near
        self._memory: OfferedMemory | None = None
        self._held = 0  # the version of the weights that the worker is known to have
        self._fetching: int | None = None  # the version that it is getting through the relay
        self._followed_epoch = -1  # of the newest order that left with its weights
        self._serial = 0  # of the newest change of state that the worker has

    def post(self, order: Order) -> None:
        with self._changed:
            if self._orders and self._orders[0].step != order.step:
                self._orders.clear()
            is_free = self._is_idle() and not self._needs_weights(order) and self._link.can_post()
            if is_free and _is_short(order, changes := self._shared.changes.since(self._serial)):
                # Waking the sender would cost more than the message, and this thread may then hold the GIL for long.
                with contextlib.suppress(LinkClosed):  # the receiving thread reports it
                    self._link.post(self._with_news(order, changes))
            else:
                self._orders.append(order)
                self._changed.notify()

    def _is_idle(self) -> bool:
        return self._welcomed and not self.is_sending and not self._has_more()

    @property
    def queued_orders(self) -> int:
        return len(self._orders)

    @property
    def is_sending(self) -> bool:
        return self._is_sending or bool(self._orders)

    def tell(self, message: RelayOrder | Address | Cancel | Heartbeat) -> None:
        with self._changed:
            if isinstance(message, Fetch | Withdraw):
                self._fetching = message.version if isinstance(message, Fetch) else None
            self._urgent.append(message)
            self._changed.notify()

    def stop(self, stop: Stop) -> None:
        with self._changed:
            self._stop = self._stop or stop
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._link.close()

    def serve(self, events: Events) -> None:
        """Carry messages both ways until the link closes."""
        sender = threading.Thread(target=self._send_all, args=(events,), name=f"hetgc-send-{self.rank}", daemon=True)
        sender.start()
        try:
            while self._receive_one(events):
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

    def _receive_one(self, events: Events) -> bool:
        message = self._link.receive()
        self.heard = time.monotonic()
        if isinstance(message, Attached) and self._memory is not None:
            self._memory.accept()
        elif isinstance(message, Filler):
            bulk.receive_filler(self._link, message)
        elif isinstance(message, Holding):
            self._now_holds(message.version, events)
        elif isinstance(message, Notice | Address):
            events.notify(message)
        elif isinstance(message, Submission) and not message.kept:
            self._receive_payload(message, events.deliver)
        elif isinstance(message, Answer):
            events.deliver(message, None)
        elif not isinstance(message, Goodbye | Heartbeat):
            raise TypeError(f"a worker does not send a {type(message).__name__}")
        return not isinstance(message, Goodbye)

    def _now_holds(self, version: int, events: Events) -> None:
        events.notify(Holding(version))  # first, so that the master has heard of it before any answer to the row
        with self._changed:
            self._held = max(self._held, version)
            self._changed.notify()

    def _receive_payload(self, message: Submission, deliver: Callable[[Answer, Lease | None], None]) -> None:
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

    def _send_all(self, events: Events) -> None:
        try:
            while (item := self._next()) is not None:
                if not self._welcomed and self._shared.welcome is not None:
                    self._welcomed = True
                    self._link.send(self._shared.welcome)
                    self._offer_memory()
                if isinstance(item, _WeightsFor):
                    self._send_weights_for(item.order, events)
                elif isinstance(item, Probe) and not item.upward:
                    events.notify(bulk.send_filler(self._link, item))
                elif not isinstance(item, Order | Stop):
                    self._link.send(item)
                else:
                    if isinstance(item, Stop) and item.with_weights:
                        self._send_weights()
                    self._link.send(self._with_news(item, self._shared.changes.since(self._serial)))
                    if isinstance(item, Stop):
                        return
        except LinkClosed as error:
            events.lost(str(error))
        except BaseException:
            self._link.close()
            raise

    def _next(self) -> Order | Stop | Heartbeat | RelayOrder | Address | Cancel | _WeightsFor | None:
        """What to send now: a message, the weights of a step, or nothing more."""
        with self._changed:
            self._is_sending = False
            has_more = self._changed.wait_for(self._has_more, self._shared.heartbeat_seconds)
            self._is_sending = True
            if not has_more:
                return Heartbeat()
            if self._closed:
                return None
            if self._stop is not None:
                return self._stop
            if self._urgent:
                return self._urgent.popleft()
            return _WeightsFor(self._orders[0]) if self._needs_weights(self._orders[0]) else self._orders.popleft()

    def _has_more(self) -> bool:
        relayed = self._fetching == self._shared.edition.version
        has_order = bool(self._orders) and not (relayed and self._needs_weights(self._orders[0]))
        return has_order or bool(self._urgent) or self._stop is not None or self._closed

    def _with_news(self, item: Order | Stop, changes: tuple[Change, ...]) -> Order | Stop:
        is_current = self._held == self._shared.edition.version
        if changes:
            self._serial = changes[-1].serial
        if isinstance(item, Stop):
            return dataclasses.replace(item, changes=changes)
        # Checked last: the changes and weights of a later step are made only once this one is retired.
        if item.step <= self._shared.retired:
            # It is still sent, without its row, because the worker owes an answer to it.
            return dataclasses.replace(item, pieces=(), coefficients=(), check=(), changes=changes)
        where: Any = "shared" if self.attached else "sent" if is_current else None
        if where is not None:
            self._followed_epoch = item.context.epoch
        return dataclasses.replace(item, changes=changes, weights=where)

    @property
    def attached(self) -> bool:
        return (memory := self._memory) is not None and memory.accepted

    def _needs_weights(self, order: Order) -> bool:
        welcome = self._shared.welcome
        for_hooks = welcome is not None and welcome.has_start_hooks and order.context.epoch > self._followed_epoch
        lacks = not self.attached and self._held != self._shared.edition.version
        return lacks and (order.has_work or for_hooks) and order.step > self._shared.retired

    def _send_weights_for(self, order: Order, events: Events) -> None:
        started = time.monotonic()
        self._now_holds(self._send_weights(), events)
        took = time.monotonic() - started
        if not order.pieces:
            return
        if order.step <= self._shared.retired:
            # Its link is slower than a step. The worker never sees the row, so we report for it that it was too slow.
            events.deliver(Report(order.step, order.number, {}, 0, 0.0, order.pieces[0].size, took), None)
        else:
            events.weights_sent(order.number, took)

    def _offer_memory(self) -> None:
        if self._near:
            self._memory = OfferedMemory.create(
                self._shared.shared_weights, self._shared.largest_payload, self._shared.device
            )
            if self._memory is not None:
                self._link.send(self._memory.offer)

    def _send_weights(self) -> int:
        weights, edition = self._shared.weights, self._shared.edition
        assert weights is not None
        bulk.send_weights(self._link, weights, edition, self._held)
        return edition.version


def _is_short(order: Order, changes: tuple[Change, ...]) -> bool:
    """Copying much state or many samples for each worker in turn would hold up the caller, and its lock."""
    shares = [share for piece in (*order.pieces, *order.check) for share in piece.indices if share]
    parcels = [item for share in shares for item in share if type(item) is Parcel]
    return sum(map(len, map(_data_of, (*parcels, *changes)))) <= _MOST_POSTED
