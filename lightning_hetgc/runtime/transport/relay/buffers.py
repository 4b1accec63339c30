"""What a worker holds in host memory: its copy of the weights, and the payloads that it keeps for a sum."""

import functools
import threading
from collections.abc import Callable

from lightning_hetgc.runtime.protocol.relaying import Address, Fetch, Gather, Notice, Poll, Withdraw
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.transport.mailbox import Mailbox
from lightning_hetgc.runtime.transport.relay.jobs import Relay
from lightning_hetgc.runtime.transport.relay.kept import KeptPayload
from lightning_hetgc.runtime.transport.relay.weights import WorkerWeights

BufferOrder = Fetch | Gather | Withdraw | Poll | Address


class WorkerBuffers:
    """Only `kept` and the `weights` are used by other threads than the one that receives from the master."""

    def __init__(
        self, relay: Relay, room: Callable[[int], Lease], notify: Callable[[Notice], None], mailbox: Mailbox
    ) -> None:
        """`room` lends host memory for an accelerator's payload."""
        self._relay, self._room, self._notify = relay, room, notify
        self.weights = WorkerWeights(relay, notify, mailbox)
        self._step = 0
        self._kept: dict[int, KeptPayload] = {}  # by the order's number
        self._lock = threading.Lock()

    def obey(self, request: BufferOrder) -> None:
        relay = self._relay
        if isinstance(request, Fetch):
            self.weights.relay(request)
        elif isinstance(request, Gather):
            self.begin(request.step)  # an early one overtakes its order
            find = functools.partial(self.kept, request.step) if request.is_early else self._kept.__getitem__
            relay.gather(request, [(weight, find(number)) for number, weight in request.terms])
        elif isinstance(request, Poll):
            self._notify(relay.flow(request.key))
        elif isinstance(request, Address):
            relay.pairs.hear(request)
        elif request.kind == "weights":
            self.weights.withdraw()
        else:
            relay.cancel("sum")

    def kept(self, step: int, number: int) -> KeptPayload:
        """The payload of an order, whether or not any of it has been computed."""
        payload = KeptPayload(self._room)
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
        self.weights.disconnected(for_good=False)
        self._relay.cancel("sum")

    def close(self) -> None:
        self.weights.disconnected(for_good=True)
        self._relay.close()
