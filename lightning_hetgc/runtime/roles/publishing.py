"""Keeps the master's flat copy of the weights, from which all workers take them, and chooses the static ones."""

import contextlib
import threading
from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from lightning_hetgc.runtime import thinning, torch_private
from lightning_hetgc.runtime.protocol.relaying import WeightsVersion
from lightning_hetgc.runtime.tensors import bus, payloads, records, static
from lightning_hetgc.runtime.tensors.devices import host_buffer
from lightning_hetgc.runtime.tensors.flat import FlatWeights
from lightning_hetgc.runtime.tensors.versions import WeightsVersions
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors
from lightning_hetgc.runtime.transport.device_memory import DeviceSegment
from lightning_hetgc.runtime.transport.master_links import MasterLinks
from lightning_hetgc.runtime.transport.resources import LinkResources
from lightning_hetgc.runtime.transport.shared_memory import Segment, Sharable, SharedWeights

_MOST_REMOVALS = 2  # of a parameter, before it stays carried. Each has all weights arranged and sent anew.


class WeightPublisher:
    def __init__(self, layout: Layout, capacity: int, links: LinkResources, network: MasterLinks | None) -> None:
        """`capacity` bytes follow the weights, for updates within a step. A master without workers has no `network`."""
        self._layout, self._links, self._network, self._has_updates = layout, links, network, bool(capacity)
        room = max(1, sum(layout.sizes) + capacity)
        self._segment = None if network is None else Segment.create(SharedWeights.size_for(room))
        self._shared = None if self._segment is None else SharedWeights(self._segment.memory)
        self._memory = host_buffer(room, links.device, pinned=False) if self._shared is None else self._shared.flat
        self._flat: FlatWeights | None = None
        self._on_device: DeviceSegment | None = None
        self._digests: dict[int, int] = {}  # of the static parameters
        self._removals, self._count = Counter[int](), 0
        self._downloading: threading.Thread | None = None
        self._undo = contextlib.ExitStack()
        self._undo.enter_context(torch_private.around_saves(layout.static.unshared))
        links.largest_payload = payloads.largest_size(layout)
        links.shared_weights = None if self._segment is None else self._segment.handle
        if network is not None:
            network.streams.frozen = self._bytes_of

    @property
    def flat(self) -> FlatWeights:
        assert self._flat is not None, "the weights have been published"
        return self._flat

    def publish(self, tensors: Tensors, is_final: bool = False) -> None:
        """Make these the weights that go with the next orders. The step before must have ended."""
        self._await_download()
        if self._shared is not None:
            self._shared.invalidate(self._links.retired)
        self._count, revision = self._count + 1, tensors.static.revision
        self._remove_statics(tensors)
        if thinning.is_due(self._count) and not is_final:
            self._add_statics(tensors)
        if self._flat is None or revision != tensors.static.revision:
            self._arrange()
        download = self.flat.start_packing(tensors)
        # Hashing for the other hosts needs them whole, and so does a step that reads them here.
        is_near = self._network is not None and self._network.all_share_memory
        if download is not None and (not is_near or self.flat.size <= bus.BUCKET or self._has_updates or is_final):
            download.wait()
            download = None
        if self._network is not None:
            version = self._versions.next(compare=not is_near)
            if self._on_device is not None and not is_final:  # workers may take the final ones after we have left
                version = replace(version, on_device=self._on_device.handle)
            self._links.weights_version = version
            self._offer(version, version.room if download is None else 0)
            if download is not None:
                self._downloading = threading.Thread(target=self._follow, args=(download, version), name="hetgc-bus")
                self._downloading.start()

    def extend(self, end: int) -> None:
        """The flat weights, with the updates after them, reach to the byte `end` for the next orders."""
        if self._network is not None:
            self._links.weights_version = version = self._versions.extended(end)
            self._offer(version, version.room)

    def reload(self, tensors: Tensors) -> bool:
        """Give the master's own model the weights that were published. They are always still there."""
        self._await_download()
        self.flat.unpack(tensors)
        tensors.static.restore(tensors.parameters)
        return True

    def close(self) -> None:
        self._await_download()
        self._flat = self._on_device = None
        self._undo.close()
        self._layout.static.close()
        if self._segment is not None:
            self._segment.close()

    def _remove_statics(self, tensors: Tensors) -> None:
        statics, parameters = tensors.static, tensors.parameters
        thawed = [position for position in statics.positions if parameters[position].requires_grad]
        for position in {*thawed, *statics.changed(parameters, in_call=False)}:
            statics.remove(position, parameters[position])
            self._digests.pop(position, None)
            self._removals[position] += 1

    def _add_statics(self, tensors: Tensors) -> None:
        """A frozen parameter is static from the start, or once it is seen to stay as it was published."""
        statics, parameters = tensors.static, tensors.parameters
        published = {} if self._flat is None else dict(zip(self._flat.positions, self._flat.views, strict=True))
        for position in range(len(parameters)) if self._flat is None else self._flat.parameters:
            parameter = parameters[position]
            if (
                parameter.requires_grad
                or self._removals[position] >= _MOST_REMOVALS
                or not static.can_be_static(parameter)
            ):
                continue
            digest = records.digest(parameter) if published or self._network is not None else 0
            if not published or digest == records.digest(published[position]):
                statics.add(position, parameter)
                self._digests[position] = digest

    def _arrange(self) -> None:
        # First, since they may hold memory on an accelerator. The driver keeps it for a worker that still maps it.
        self._flat = self._on_device = None
        self._flat = FlatWeights(self._layout, self._memory, self._links.device, frozenset(self._digests), self._room)
        described, newest = static.encoded(self._digests), self._links.weights_version.version
        self._versions = WeightsVersions(self._memory, self._flat.offsets, described, newest)

    def _room(self, size: int) -> Tensor | None:
        """Updates within a step pass through the device's flat copy too, so workers cannot read it then."""
        if self._shared is not None and not self._has_updates:
            self._on_device = DeviceSegment.create(size, self._links.device)
        return None if self._on_device is None else self._on_device.flat

    def _offer(self, version: WeightsVersion, ready: int) -> None:
        assert self._network is not None
        if self._shared is not None:
            self._shared.ready = ready
        self._network.streams.offer(("weights", version.version), Sharable(self._memory), ready)

    def _follow(self, download: bus.Download, version: WeightsVersion) -> None:
        """Pass each bucket on as it comes from the device. If that breaks, the main thread will hear of it too."""
        with contextlib.suppress(RuntimeError):
            for end in range(bus.BUCKET, version.size + bus.BUCKET, bus.BUCKET):
                download.wait(end)
                self._offer(version, end if end < version.size else version.room)

    def _await_download(self) -> None:
        if self._downloading is not None:
            self._downloading.join()
            self._downloading = None

    def _bytes_of(self, position: int) -> Tensor:
        """For a link's thread. If the parameter has changed meanwhile, the worker finds that the digest is wrong."""
        if (original := self._layout.static.original(position)) is None:
            return host_buffer(self._layout.sizes[position])
        values = torch.empty(original.shape, dtype=original.dtype, device="cpu").copy_(original)
        return values.view(-1).view(torch.uint8)
