"""A worker's copy of the weights. It pulls them from rank 0, unless the master has named another source."""

import functools
import math
import queue
import threading
from collections.abc import Callable

from torch import Tensor

from lightning_hetgc.runtime.protocol.relaying import Fetch, Holding, Notice, Pace, WeightsVersion
from lightning_hetgc.runtime.tensors.devices import host_buffer
from lightning_hetgc.runtime.transport.mailbox import Mailbox
from lightning_hetgc.runtime.transport.relay.jobs import Relay
from lightning_hetgc.runtime.transport.shared_memory import Sharable

# Nobody else waits for these chunks, so they are large. The master's timeout covers a link that is too slow.
_FROM_RANK_0 = Pace(1 << 22, 10.0)


class WorkerWeights:
    def __init__(self, relay: Relay, notify: Callable[[Notice], None], mailbox: Mailbox) -> None:
        """The `mailbox` is told how far the weights have come, and before they are overwritten."""
        self._relay, self._notify, self._mailbox = relay, notify, mailbox
        self._buffer: Sharable | None = None
        self._held = 0
        self._newest = WeightsVersion()  # that it has been asked for
        self._fetch: Fetch | None = None  # under way, for that version or an older one
        self._is_closed = False
        self._changed = threading.Condition()

    @property
    def flat(self) -> Tensor:
        assert self._buffer is not None, "the weights have been asked for"
        return self._buffer.flat

    @property
    def are_being_relayed(self) -> bool:
        """The master has them relayed when their transfer is long enough to be worth hiding."""
        return (fetch := self._fetch) is not None and fetch.pace is not _FROM_RANK_0

    def want(self, weights: WeightsVersion) -> None:
        """A pull from rank 0 that is under way ends first, since cancelling it would close its link."""
        with self._changed:
            if self.are_being_relayed and weights.version > self._newest.version:
                self._cancel()
            self._turn_to(weights)
            if self._fetch is None and self._held < self._newest.version:
                self._start(Fetch(self._newest, 0, _FROM_RANK_0))

    def relay(self, fetch: Fetch) -> None:
        with self._changed:
            if fetch.weights.version >= self._newest.version:  # or else newer weights have overtaken it
                self._turn_to(fetch.weights)
                self._start(fetch)

    def withdraw(self) -> None:
        with self._changed:
            if self.are_being_relayed:
                self._cancel()
                self._mailbox.give_up_weights()

    def await_whole(self, weights: WeightsVersion) -> bool:
        """False if the link to the master has closed first."""
        with self._changed:
            self.want(weights)
            self._changed.wait_for(lambda: self._fetch is None)
            return self._held >= weights.version

    def frozen(self, position: int, size: int) -> Tensor | None:
        """The bytes of a static parameter of rank 0's, or None if the link to the master has closed."""
        flat, ended = host_buffer(size), queue.SimpleQueue[bool]()
        with self._changed:
            if self._is_closed:
                return None
            self._relay.fetch_frozen(position, flat, _FROM_RANK_0, ended.put)
        return flat if ended.get() else None

    def disconnected(self, for_good: bool) -> None:
        with self._changed:
            self._is_closed = for_good
            self._relay.cancel("frozen")
            self._cancel()

    def _turn_to(self, weights: WeightsVersion) -> None:
        self._buffer = self._buffer or Sharable.create(weights.room)
        if weights.version > self._newest.version:
            self._newest = weights
            self._mailbox.expire_older(weights.version)
            self._mailbox.note_weights(0)

    def _start(self, fetch: Fetch) -> None:
        assert self._buffer is not None
        if not self._is_closed:
            self._fetch = fetch
            self._relay.fetch(fetch, self._held, self._buffer, functools.partial(self._arrived, fetch))

    def _cancel(self) -> None:
        self._fetch = None
        self._relay.cancel("weights")
        self._changed.notify_all()

    def _arrived(self, fetch: Fetch, ready: int) -> None:
        weights = fetch.weights
        if is_whole := ready >= weights.room:
            self._notify(Holding(weights.version))  # first, so that the master has heard of it before any answer
        with self._changed:
            if fetch is not self._fetch:
                return
            if weights.version == self._newest.version:
                self._mailbox.note_weights(math.inf if is_whole else ready)
            if is_whole:
                self._held, self._fetch = weights.version, None
                self.want(self._newest)
                self._changed.notify_all()
