"""What a worker holds in host memory: its copy of the weights, and the payloads that it keeps for a sum."""

import functools
import threading
from collections.abc import Callable

import torch

from lightning_hetgc.runtime.protocol.messages import Weights
from lightning_hetgc.runtime.protocol.relaying import Address, Fetch, Gather, Holding, Notice, Poll, Withdraw
from lightning_hetgc.runtime.tensors.devices import host_buffer
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.transport import bulk
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.relay.jobs import Relay

BufferOrder = Fetch | Gather | Withdraw | Poll | Address


class WorkerBuffers:
    """Only `keep` is called from another thread than the one that receives from the master."""

    def __init__(
        self, relay: Relay, device: torch.device, notify: Callable[[Notice], None], expire: Callable[[], None]
    ) -> None:
        """`expire` is called before the weights are overwritten, so that whoever is copying them finds that out."""
        self.weights: torch.Tensor | None = None
        self._relay, self._device, self._notify, self._expire = relay, device, notify, expire
        self._version = 0  # of the weights that are there, or on their way
        self._step = 0
        self._kept: dict[int, Lease] = {}  # by the order's number
        self._lock = threading.Lock()

    def obey(self, request: BufferOrder) -> None:
        relay = self._relay
        if isinstance(request, Fetch):
            if request.version < self._version:
                return  # newer weights have overtaken it
            flat = self._room_for(request)
            relay.fetch(request, flat, functools.partial(self._notify, Holding(request.version)))
        elif isinstance(request, Gather):
            relay.gather(request, [(weight, self._kept[number].flat) for number, weight in request.terms])
        elif isinstance(request, Poll):
            self._notify(relay.flow(request.key))
        elif isinstance(request, Address):
            relay.pairs.hear(request)
        else:
            relay.cancel()

    def receive_weights(self, link: Link, message: Weights, patience: float) -> None:
        self._relay.cancel()
        flat = self._room_for(message)
        bulk.receive_weights(link, message, flat, patience)
        self._relay.streams.offer(("weights", message.version), flat, flat.numel())

    def keep(self, step: int, number: int, payload: Lease) -> None:
        with self._lock:
            if step >= self._step:
                self._kept[number] = payload
                return
        payload.release()

    def begin(self, step: int) -> None:
        """The sums of all earlier steps are over."""
        if step > self._step:
            self._relay.cancel("sum")
            with self._lock:
                self._step, kept, self._kept = step, self._kept, {}
            for payload in kept.values():
                payload.release()

    def disconnected(self) -> None:
        self._relay.cancel()

    def close(self) -> None:
        self._relay.close()

    def _room_for(self, weights: Fetch | Weights) -> torch.Tensor:
        if weights.version != self._version:
            self._version = weights.version
            self._expire()
        if self.weights is None:
            self.weights = host_buffer(weights.size, self._device, weights.capacity)
        return self.weights
