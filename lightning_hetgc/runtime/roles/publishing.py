"""Keeps the master's flat copy of the weights, from which all links send."""

from torch import Tensor

from lightning_hetgc.runtime.tensors import payloads
from lightning_hetgc.runtime.tensors.devices import host_buffer
from lightning_hetgc.runtime.tensors.versions import WeightsVersion, WeightsVersions
from lightning_hetgc.runtime.tensors.weights import FlatWeights, Layout, Tensors
from lightning_hetgc.runtime.transport.resources import LinkResources
from lightning_hetgc.runtime.transport.shared_memory import Segment, SharedWeights
from lightning_hetgc.runtime.transport.star import Star


class WeightPublisher:
    def __init__(self, layout: Layout, capacity: int, links: LinkResources, star: Star | None) -> None:
        """`capacity` bytes follow the weights, for updates within a step. A master without workers has no `star`."""
        self._links, self._star = links, star
        self._segment = None if star is None else Segment.create(SharedWeights.size_for(layout.size + capacity))
        self._shared = None if self._segment is None else SharedWeights(self._segment.memory, links.device, capacity)
        self.flat: Tensor = (
            host_buffer(layout.size, links.device, capacity) if self._shared is None else self._shared.flat
        )
        self._weights, self._versions_of_weights = (
            FlatWeights(layout, self.flat, links.device),
            WeightsVersions(self.flat, layout.offsets),
        )
        links.weights, links.largest_payload = self.flat, payloads.largest_size(layout)
        links.shared_weights = None if self._segment is None else self._segment.handle

    def publish(self, tensors: Tensors) -> None:
        """Make these the weights that go with the next orders. The step before must have ended."""
        if self._shared is not None:
            self._shared.invalidate(self._links.retired)
        self._weights.pack(tensors)
        if self._star is not None:
            self._offer(self._star, self._versions_of_weights.next(compare=not self._star.all_share_memory))

    def extend(self, end: int) -> None:
        """The flat weights, with the updates after them, reach to the byte `end` for the next orders."""
        if self._star is not None:
            self._offer(self._star, self._versions_of_weights.extended(end))

    def reload(self, tensors: Tensors) -> bool:
        """Give the master's own model the weights that were published. They are always still there."""
        self._weights.unpack(tensors)
        return True

    def close(self) -> None:
        if self._segment is not None:
            self._segment.close()

    def _offer(self, star: Star, weights_version: WeightsVersion) -> None:
        self._links.weights_version = weights_version
        star.offer(self.flat, weights_version.version)
