"""The master's end of the relay: the source of the weights, and where the sum arrives."""

import functools
import queue
from collections.abc import Callable

from lightning_hetgc.runtime.protocol.relaying import Address, Gather, Poll, RelayOrder, TransferProgress
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.transport.relay.jobs import Relay


class RelayRoot:
    """It has a thread of its own, because its instructions are given under the lock that its answers need."""

    def __init__(
        self, relay: Relay, answer: Callable[[TransferProgress], None], gathered: Callable[[int, Lease], None]
    ) -> None:
        self.relay, self._answer, self._gathered = relay, answer, gathered
        self._inbox: queue.SimpleQueue[RelayOrder | Address | None] = queue.SimpleQueue()

    def tell(self, message: RelayOrder | Address | None) -> None:
        """None ends `serve`."""
        self._inbox.put(message)

    def serve(self) -> None:
        try:
            while (message := self._inbox.get()) is not None:
                if isinstance(message, Address):
                    self.relay.pairs.hear(message)
                elif isinstance(message, Poll):
                    self._answer(self.relay.flow(message.key))
                elif isinstance(message, Gather):
                    self.relay.gather(message, (), functools.partial(self._gathered, message.number))
                else:
                    self.relay.cancel("sum")
        except Exception as error:
            self.relay.failed(error)
        finally:
            self.relay.close()
