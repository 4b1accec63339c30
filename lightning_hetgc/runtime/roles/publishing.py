"""Keeps the master's flat copy of the weights, from which all links send."""

from torch import Tensor

from lightning_hetgc.runtime.tensors.devices import host_buffer
from lightning_hetgc.runtime.tensors.editions import Edition, Editions
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.weights import FlatWeights, Layout, Tensors
from lightning_hetgc.runtime.transport.resources import LinkResources
from lightning_hetgc.runtime.transport.shared_memory import Segment, SharedWeights
from lightning_hetgc.runtime.transport.star import Star


class WeightPublisher:
    def __init__(self, layout: Layout, room: int, links: LinkResources, star: Star | None) -> None:
        """`room` bytes follow the weights, for their updates within a step. A master without workers has no `star`."""
        self._links, self._star = links, star
        self._segment = None if star is None else Segment.create(SharedWeights.size_for(layout.size + room))
        self._shared = None if self._segment is None else SharedWeights(self._segment.memory, links.device, room)
        self.flat: Tensor = host_buffer(layout.size, links.device, room) if self._shared is None else self._shared.flat
        self._weights, self._editions = (
            FlatWeights(layout, self.flat, links.device),
            Editions(self.flat, layout.offsets),
        )
        links.weights, links.largest_payload = self.flat, PayloadLayout(layout, ()).size
        links.shared_weights = None if self._segment is None else self._segment.handle

    def publish(self, tensors: Tensors) -> None:
        """Make these the weights that go with the next orders. The step before must have ended."""
        if self._shared is not None:
            self._shared.invalidate(self._links.retired)
        self._weights.pack(tensors)
        if self._star is not None:
            self._offer(self._star, self._editions.next(compare=not self._star.all_share_memory))

    def extend(self, end: int) -> None:
        """The flat weights, with the updates after them, reach to the byte `end` for the next orders."""
        if self._star is not None:
            self._offer(self._star, self._editions.extended(end))

    def reload(self, tensors: Tensors) -> bool:
        """Give the master's own model the weights that were published. They are always still there."""
        self._weights.unpack(tensors)
        return True

    def close(self) -> None:
        if self._segment is not None:
            self._segment.close()

    def _offer(self, star: Star, edition: Edition) -> None:
        self._links.edition = edition
        star.offer(self.flat, edition.version)
