"""The model's buffers, and its parameters that are not static, as one flat buffer of bytes."""

import bisect
import copy
import functools
import itertools
from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor, nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors import bus, devices
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors


class FlatWeights:
    """Copies a model to and from `flat`, which is in host memory and crosses the links, or else is on rank 0's GPU.

    The buffers come first, since a call needs them before it begins and each parameter only when it gets there.
    """

    def __init__(
        self,
        layout: Layout,
        flat: Tensor,
        device: torch.device | None = None,
        static: Collection[int] = (),
        room: Callable[[int], Tensor | None] = lambda size: None,
    ) -> None:
        """`room` may give the accelerator's memory for its flat copy."""
        self.layout, self.flat, self.static = layout, flat, static
        self.device, count = device or torch.device("cpu"), len(layout.parameters)
        self.parameters = [position for position in range(count) if position not in static]
        self.positions = [*range(count, count + len(layout.buffers)), *self.parameters]  # in `Tensors.every`
        self.offsets = [0, *itertools.accumulate(layout.sizes[position] for position in self.positions)]
        self.first_parameter, self.size = self.offsets[len(layout.buffers)], self.offsets[-1]
        self.views = self._near = self._views_of(flat)
        self._staged: Tensor | None = None  # on an accelerator, so that many tensors cross to the host in one copy
        if self.device.type != "cpu" and flat.is_cpu:
            devices.pin(flat, device, self.size)
            given = room(self.size)
            self._staged = torch.zeros(self.size, dtype=torch.uint8, device=device) if given is None else given.zero_()
            self._near = self._views_of(self._staged)

    def twin(self, flat: Tensor) -> "FlatWeights":
        """The same arrangement in another pinned buffer, which takes no more memory on an accelerator."""
        twin = copy.copy(self)
        twin.flat, twin.views = flat, self._views_of(flat)
        return twin

    def of(self, tensors: Tensors) -> list[Tensor]:
        """The model's tensors that have a place here, in that order."""
        return list(map(tensors.every.__getitem__, self.positions))

    def count_within(self, end: float) -> int:
        """How many tensors lie wholly before that byte."""
        return bisect.bisect_right(self.offsets, end) - 1

    def pack(self, tensors: Tensors) -> None:
        if (download := self.start_packing(tensors)) is not None:
            download.wait()

    @torch.no_grad()
    def start_packing(self, tensors: Tensors) -> bus.Download | None:
        """The model may change once this returns. An accelerator's weights are then still on their way to `flat`."""
        torch_private.copy_each(self._near, self.of(tensors))
        if self._staged is None:
            return None
        download = bus.Download(self._staged, self.flat)
        for start in range(0, self.size, bus.BUCKET):
            download.start(start, min(start + bus.BUCKET, self.size))
        return download

    def unpack(self, tensors: Tensors) -> None:
        self.load(self.of(tensors), slice(0, len(self.positions)))

    @torch.no_grad()
    def load(self, targets: Sequence[Tensor], some: slice, after: bus.Mark = None) -> None:
        """Fill `some` of the `targets`, which are as `of` gives them. Past a mark, it waits for no later kernel."""

        def fill(non_blocking: bool) -> None:
            self._upload(self.offsets[some.start], self.offsets[some.stop], non_blocking)
            torch_private.copy_each(list(targets[some]), self._near[some])

        bus.wait(bus.aside(self.device, "up", after, fill))

    @torch.no_grad()
    def unpack_matching(self, module: nn.Module) -> None:
        """Fill what fits of a model that is not complete yet, because a start hook has still to add to it."""
        found = matching(self.layout, module)
        self._upload(0, self.size)
        for position, view in zip(self.positions, self._near, strict=True):
            if position in found:
                found[position].copy_(view)

    def _upload(self, start: int, end: int, non_blocking: bool = False) -> None:
        if self._staged is not None:
            self._staged[start:end].copy_(self.flat[start:end], non_blocking)

    def _views_of(self, flat: Tensor) -> list[Tensor]:
        return list(map(functools.partial(self.layout.view, flat), self.offsets, self.positions))


def matching(layout: Layout, module: nn.Module) -> dict[int, Tensor]:
    """By position, the tensors that have a name and a shape of the layout's."""
    named = dict(itertools.chain(module.named_parameters(), module.named_buffers()))
    found = ((i, spec, named.get(spec.name)) for i, spec in enumerate(layout.parameters + layout.buffers))
    return {i: x for i, spec, x in found if x is not None and not nn.parameter.is_lazy(x) and x.shape == spec.shape}
