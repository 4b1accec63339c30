"""The sending half of the master's end of a link: orders, with the state that their worker lacks."""

import contextlib
import dataclasses
import operator
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Cancel,
    Change,
    DeviceSlot,
    Heartbeat,
    Order,
    Parcel,
    Stop,
)
from lightning_hetgc.runtime.protocol.relaying import (
    Address,
    LinkProbe,
    Notice,
    RelayOrder,
)
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.transport import fillers
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.resources import LinkResources
from lightning_hetgc.runtime.transport.slots import OfferedMemory

_MOST_POSTED = 1 << 16  # bytes

_Urgent = RelayOrder | Address | Cancel | Heartbeat | DeviceSlot

_data_of = operator.attrgetter("data")


@dataclass(frozen=True)
class Listener:
    """Whom to tell what happens on a link."""

    deliver: Callable[[Answer, Lease | None], None]
    notify: Callable[[Notice | Address], None]
    lost: Callable[[str], None]


class OrderSender:
    def __init__(self, link: Link, shared: LinkResources, near: bool) -> None:
        """A worker that is `near` seems to be on this host, and is offered shared memory."""
        self.memory: OfferedMemory | None = None
        self._link, self._shared, self._near = link, shared, near
        self._changed = threading.Condition()
        self._orders: deque[Order] = deque()
        self._urgent: deque[_Urgent] = deque()  # they overtake the orders
        self._stop: Stop | None = None
        self._closed = self._welcomed = self._is_sending = False
        self._has_stopped = False
        self._serial = 0  # of the newest change of state that the worker has

    def post(self, order: Order) -> None:
        with self._changed:
            if self._orders and self._orders[0].step != order.step:
                self._orders.clear()
            is_free = self._is_idle() and self._link.can_post()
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

    def tell(self, message: _Urgent) -> None:
        with self._changed:
            self._urgent.append(message)
            self._changed.notify()

    def offer_device_slot(self) -> None:
        if (memory := self.memory) is not None and (slot := memory.add_device_slot()) is not None:
            self.tell(slot)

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
                if isinstance(item, LinkProbe) and not item.upward:
                    listener.notify(fillers.send(self._link, item))
                elif isinstance(item, Order | Stop):
                    self._link.send(self._with_news(item, self._shared.changes.since(self._serial)))
                else:
                    self._link.send(item)
        except LinkClosed as error:
            listener.lost(str(error))
        except BaseException:
            self._link.close()
            raise

    def _next(self) -> Order | Stop | _Urgent | None:
        """What to send now. After a Stop, the worker may still need a link for the final weights."""
        with self._changed:
            self._is_sending = False
            has_more = self._changed.wait_for(self._has_more, self._shared.heartbeat_seconds)
            self._is_sending = True
            if not has_more:
                return Heartbeat()
            if self._closed:
                return None
            if self._stop is not None and not self._has_stopped:
                self._has_stopped = True
                self._orders.clear()
                return self._stop
            return (self._urgent or self._orders).popleft()

    def _has_more(self) -> bool:
        must_stop = self._stop is not None and not self._has_stopped
        return bool(self._orders) or bool(self._urgent) or must_stop or self._closed

    def _with_news(self, item: Order | Stop, changes: tuple[Change, ...]) -> Order | Stop:
        weights = self._shared.weights_version
        if changes:
            self._serial = changes[-1].serial
        if isinstance(item, Stop):
            return dataclasses.replace(item, changes=changes)
        # Checked last: the changes and weights of a later step are made only once this one is retired.
        if item.step <= self._shared.retired:
            # It is still sent, without its row, because the worker owes an answer to it.
            return dataclasses.replace(item, pieces=(), coefficients=(), check=(), changes=changes)
        return dataclasses.replace(item, changes=changes, weights=weights)

    @property
    def attached(self) -> bool:
        return (memory := self.memory) is not None and memory.accepted is not None

    def _offer_memory(self) -> None:
        if self._near:
            self.memory = OfferedMemory.create(
                self._shared.shared_weights, self._shared.largest_payload, self._shared.device
            )
            if self.memory is not None:
                self._link.send(self.memory.offer)


def _is_short(order: Order, changes: tuple[Change, ...]) -> bool:
    """Copying much state or many samples for each worker in turn would hold up the caller, and its lock."""
    shares = [share for piece in (*order.pieces, *order.check) for share in piece.indices if share]
    parcels = [item for share in shares for item in share if type(item) is Parcel]
    return sum(map(len, map(_data_of, (*parcels, *changes)))) <= _MOST_POSTED
