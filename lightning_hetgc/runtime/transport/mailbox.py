"""Hands orders to the thread that computes them. The newest step wins."""

import math
import threading
from collections import deque
from collections.abc import Callable

from lightning_hetgc.runtime.protocol.messages import Order


class Mailbox:
    def __init__(self, longest_pause: float = math.inf) -> None:
        self._longest_pause = longest_pause
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._orders: deque[Order] = deque()
        self._step = -1
        self._newest = -1
        self._version = 0  # of the newest order's weights
        self._floor = 0  # orders with a lower number are stale
        self._cancelled: set[int] = set()
        self._woken = False
        self.weights_ready = math.inf  # the byte up to which those that were sent have arrived
        self._awaited = math.inf

    def put(self, order: Order) -> None:
        with self._lock:
            if order.step != self._step:
                self._orders.clear()
                self._step, self._floor = order.step, order.number
                self._cancelled = {number for number in self._cancelled if number >= order.number}
            self._orders.append(order)
            self._newest, self._version = order.number, 0 if order.weights is None else order.weights.version
            self._changed.notify_all()

    def take(self, timeout: float | None = None) -> Order | None:
        """The next order, stale or not, or None after `timeout` or a call to `expire`."""
        with self._lock:
            if not self._orders and timeout != 0:
                self._changed.wait_for(lambda: self._orders or self._woken, timeout)
            self._woken = False
            return self._orders.popleft() if self._orders else None

    def take_if(self, fits: Callable[[Order], bool]) -> Order | None:
        """Take the next order if it fits, and otherwise leave it. A call to `expire` wakes the next `take` too."""
        with self._lock:
            self._changed.wait_for(lambda: self._orders or self._woken)
            return self._orders.popleft() if self._orders and fits(self._orders[0]) else None

    def queued(self) -> list[Order]:
        with self._lock:
            return list(self._orders)

    def expire(self) -> None:
        """Make every order so far stale."""
        with self._lock:
            self._floor = self._newest + 1
            self._woken = True
            self._changed.notify_all()

    def expire_before(self, step: int) -> None:
        with self._lock:
            if step != self._step:
                self.expire()

    def expire_older(self, version: int) -> None:
        """Newer weights are about to overwrite those of the orders so far, unless these are the orders' own."""
        with self._lock:
            if self._version < version:
                self.expire()

    def note_weights(self, ready: float) -> None:
        with self._lock:
            self.weights_ready = ready
            if ready >= self._awaited:
                self._changed.notify_all()

    def give_up_weights(self) -> None:
        """No more of them will come for the orders so far."""
        with self._lock:
            if self.weights_ready < math.inf:
                self.expire()

    def await_weights(self, order: Order, end: float = math.inf) -> float | None:
        """Return up to which byte they have arrived, once that is `end` or more, or None if the order is stale."""
        with self._lock:
            self._awaited = end
            self._changed.wait_for(lambda: self.weights_ready >= end or self.is_stale(order))
            self._awaited = math.inf
            return None if self.is_stale(order) else self.weights_ready

    def cancel(self, number: int) -> None:
        """This may come before its order."""
        with self._lock:
            self._cancelled.add(number)
            self._changed.notify_all()

    def is_stale(self, order: Order) -> bool:
        """Whether its step is over, so that its weights may be gone."""
        return order.number < self._floor

    def is_wanted(self, order: Order) -> bool:
        return not self.is_stale(order) and order.number not in self._cancelled

    def pause(self, order: Order, seconds: float) -> None:
        """Wait for `seconds`, or until the order is not wanted."""
        seconds = min(seconds, self._longest_pause)
        with self._lock:
            self._changed.wait_for(lambda: not self.is_wanted(order), seconds if math.isfinite(seconds) else None)
