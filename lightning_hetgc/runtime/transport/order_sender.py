"""The sending half of the master's end of a link: orders, with the weights and the state that their worker lacks."""

import contextlib
import dataclasses
import operator
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Cancel,
    Change,
    Heartbeat,
    Order,
    Parcel,
    Report,
    Stop,
)
from lightning_hetgc.runtime.protocol.relaying import (
    Address,
    Fetch,
    Holding,
    LinkProbe,
    Notice,
    RelayOrder,
    Withdraw,
)
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.transport import bulk
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.resources import LinkResources
from lightning_hetgc.runtime.transport.shared_memory import OfferedMemory

_MOST_POSTED = 1 << 16  # bytes

_data_of = operator.attrgetter("data")


@dataclass(frozen=True)
class Listener:
    """Whom to tell what happens on a link."""

    deliver: Callable[[Answer, Lease | None], None]
    notify: Callable[[Notice | Address], None]
    weights_sent: Callable[[int, float], None]  # for the order of this number, in so many seconds
    lost: Callable[[str], None]


@dataclass(frozen=True)
class _WeightsFor:
    order: Order


class OrderSender:
    def __init__(self, link: Link, shared: LinkResources, near: bool) -> None:
        """A worker that is `near` seems to be on this host, and is offered shared memory."""
        self.memory: OfferedMemory | None = None
        self._link, self._shared, self._near = link, shared, near
        self._changed = threading.Condition()
        self._orders: deque[Order] = deque()
        self._urgent: deque[RelayOrder | Address | Cancel | Heartbeat] = deque()  # they overtake the orders
        self._stop: Stop | None = None
        self._closed = self._welcomed = self._is_sending = False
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
            if isinstance(message, Fetch) or message == Withdraw("weights"):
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

    def send_all(self, listener: Listener) -> None:
        try:
            while (item := self._next()) is not None:
                if not self._welcomed and self._shared.welcome is not None:
                    self._welcomed = True
                    self._link.send(self._shared.welcome)
                    self._offer_memory()
                if isinstance(item, _WeightsFor):
                    self._send_weights_for(item.order, listener)
                elif isinstance(item, LinkProbe) and not item.upward:
                    listener.notify(bulk.send_filler(self._link, item))
                elif not isinstance(item, Order | Stop):
                    self._link.send(item)
                else:
                    if isinstance(item, Stop) and item.with_weights:
                        self._send_weights()
                    self._link.send(self._with_news(item, self._shared.changes.since(self._serial)))
                    if isinstance(item, Stop):
                        return
        except LinkClosed as error:
            listener.lost(str(error))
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
        return bool(self._orders) or bool(self._urgent) or self._stop is not None or self._closed

    @property
    def _is_supplied(self) -> bool:
        """Whether the worker has the newest weights, or is getting them through the relay."""
        return self._shared.weights_version.version in (self._held, self._fetching)

    def _with_news(self, item: Order | Stop, changes: tuple[Change, ...]) -> Order | Stop:
        is_current = self._is_supplied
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
        return (memory := self.memory) is not None and memory.accepted

    def _needs_weights(self, order: Order) -> bool:
        welcome = self._shared.welcome
        for_hooks = welcome is not None and welcome.has_start_hooks and order.context.epoch > self._followed_epoch
        lacks = not self.attached and not self._is_supplied
        return lacks and (order.has_work or for_hooks) and order.step > self._shared.retired

    def _send_weights_for(self, order: Order, listener: Listener) -> None:
        started = time.monotonic()
        self.now_holds(self._send_weights(), listener)
        took = time.monotonic() - started
        if not order.pieces:
            return
        if order.step <= self._shared.retired:
            # Its link is slower than a step. The worker never sees the row, so we report for it that it was too slow.
            listener.deliver(Report(order.step, order.number, {}, 0, 0.0, order.pieces[0].size, took), None)
        else:
            listener.weights_sent(order.number, took)

    def _offer_memory(self) -> None:
        if self._near:
            self.memory = OfferedMemory.create(
                self._shared.shared_weights, self._shared.largest_payload, self._shared.device
            )
            if self.memory is not None:
                self._link.send(self.memory.offer)

    def _send_weights(self) -> int:
        weights_version = self._shared.weights_version
        bulk.send_weights(self._link, self._shared.weights, weights_version, self._held)
        return weights_version.version

    def now_holds(self, version: int, listener: Listener) -> None:
        listener.notify(Holding(version))  # first, so that the master has heard of it before any answer to the row
        with self._changed:
            self._held = max(self._held, version)


def _is_short(order: Order, changes: tuple[Change, ...]) -> bool:
    """Copying much state or many samples for each worker in turn would hold up the caller, and its lock."""
    shares = [share for piece in (*order.pieces, *order.check) for share in piece.indices if share]
    parcels = [item for share in shares for item in share if type(item) is Parcel]
    return sum(map(len, map(_data_of, (*parcels, *changes)))) <= _MOST_POSTED
