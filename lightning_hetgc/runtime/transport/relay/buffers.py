"""What a worker holds in host memory: its copy of the weights, and the payloads that it keeps for a sum."""

import functools
import math
import threading
from collections.abc import Callable

import torch

from lightning_hetgc.runtime.protocol.messages import Weights
from lightning_hetgc.runtime.protocol.relaying import Address, Fetch, Gather, Holding, Notice, Poll, Withdraw
from lightning_hetgc.runtime.tensors.pools import Pool
from lightning_hetgc.runtime.transport import bulk
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.mailbox import Mailbox
from lightning_hetgc.runtime.transport.relay.jobs import Relay
from lightning_hetgc.runtime.transport.relay.kept import KeptPayload
from lightning_hetgc.runtime.transport.shared_memory import Sharable

BufferOrder = Fetch | Gather | Withdraw | Poll | Address


class WorkerBuffers:
    """Only `kept` is called from other threads than the one that receives from the master."""

    def __init__(
        self, relay: Relay, device: torch.device, staging: Pool, notify: Callable[[Notice], None], mailbox: Mailbox
    ) -> None:
        """The `mailbox` is told how far the weights have come, and before they are overwritten."""
        self._weights: Sharable | None = None
        self._relay, self._device, self._staging, self._notify, self._mailbox = relay, device, staging, notify, mailbox
        self._version = 0  # of the weights that are there, or on their way
        self._step = 0
        self._kept: dict[int, KeptPayload] = {}  # by the order's number
        self._lock = threading.Lock()

    @property
    def weights(self) -> torch.Tensor | None:
        return None if self._weights is None else self._weights.flat

    def obey(self, request: BufferOrder) -> None:
        relay = self._relay
        if isinstance(request, Fetch):
            if request.version < self._version:
                return  # newer weights have overtaken it
            relay.fetch(request, self._room_for(request), functools.partial(self._arrived, request))
        elif isinstance(request, Gather):
            self.begin(request.step)  # an early one overtakes its order
            find = functools.partial(self.kept, request.step) if request.is_early else self._kept.__getitem__
            relay.gather(request, [(weight, find(number)) for number, weight in request.terms])
        elif isinstance(request, Poll):
            self._notify(relay.flow(request.key))
        elif isinstance(request, Address):
            relay.pairs.hear(request)
        else:
            relay.cancel(request.kind)
            if request.kind == "weights":
                self._mailbox.give_up_weights()

    def receive_weights(self, link: Link, message: Weights, patience: float) -> None:
        self._relay.cancel("weights")
        buffer = self._room_for(message)
        bulk.receive_weights(link, message, buffer.flat, patience)
        self._relay.streams.offer(("weights", message.version), buffer, buffer.flat.numel())
        self._mailbox.note_weights(math.inf)

    def kept(self, step: int, number: int) -> KeptPayload:
        """The payload of an order, whether or not any of it has been computed."""
        payload = KeptPayload(self._staging)
        with self._lock:
            if step >= self._step:
                return self._kept.setdefault(number, payload)
        payload.release()
        return payload

    def begin(self, step: int) -> None:
        """The sums of all earlier steps are over."""
        if step > self._step:
            self._relay.cancel("sum")
            with self._lock:
                self._step, kept, self._kept = step, self._kept, {}
            for payload in kept.values():
                payload.release()

    def disconnected(self) -> None:
        self._relay.cancel("weights", "sum")

    def close(self) -> None:
        self._relay.close()

    def _arrived(self, fetch: Fetch, ready: int) -> None:
        if is_whole := ready >= fetch.size + fetch.capacity:
            self._notify(Holding(fetch.version))  # first, so that the master has heard of it before any answer
        self._mailbox.note_weights(math.inf if is_whole else ready)

    def _room_for(self, weights: Fetch | Weights) -> Sharable:
        if weights.version != self._version:
            self._relay.cancel("weights")
            self._version = weights.version
            self._mailbox.expire()
            self._mailbox.note_weights(0)
        self._weights = self._weights or Sharable.create(weights.size, self._device, weights.capacity)
        return self._weights
