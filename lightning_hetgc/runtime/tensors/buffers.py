"""The changes that partitions make to the model's buffers, which travel in the payload beside the gradients."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.memory import memory_of
from lightning_hetgc.runtime.protocol.messages import TensorSpec
from lightning_hetgc.runtime.tensors.payloads import as_real
from lightning_hetgc.runtime.tensors.small import SmallTensors, fill, is_small
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors

_IN_NUMPY = (torch.float32, torch.float64, torch.int64)


class _Copy:
    def __init__(self, specs: list[TensorSpec], device: torch.device) -> None:
        sizes = [math.prod(spec.shape) for spec in specs]
        flat = torch.empty(sum(sizes), dtype=getattr(torch, specs[0].dtype), device=device)
        self.values = as_real(flat).view(-1)
        self.each = [part.view(spec.shape) for part, spec in zip(flat.split(sizes), specs, strict=True)]
        if device.type == "cpu":
            self.memory, self.each_memory = memory_of(flat), list(map(memory_of, self.each))


class _Group:
    """The buffers at `positions`, which have one type, and two flat copies of them."""

    def __init__(self, layout: Layout, positions: list[int], device: torch.device) -> None:
        specs, self._positions = [layout.buffers[position] for position in positions], positions
        self.start, self.end = _Copy(specs, device), _Copy(specs, device)
        self._small = SmallTensors(specs)
        self._is_float = self.start.values.is_floating_point()
        # NumPy computes with few numbers in half of torch's time.
        in_numpy = device.type == "cpu" and is_small(specs[0]) and self.start.values.dtype in _IN_NUMPY
        self.library: Any = np if in_numpy else torch
        self._start, self._end = (_in(self.library, each.values) for each in (self.start, self.end))

    def pairs(self) -> Iterable[tuple[int, Tensor, Tensor]]:
        return zip(self._positions, self.start.each, self.end.each, strict=True)

    def exchange(self, tensors: Tensors, into: _Copy | None, out_of: _Copy | None) -> None:
        """Read the buffers `into` one copy, and then fill them `out_of` another."""
        buffers = list(map(tensors.buffers.__getitem__, self._positions))
        if memory := self._small.memory(buffers):
            if into is not None:
                into.memory[:] = b"".join(memory)
            if out_of is not None:
                fill(memory, out_of.each_memory)
            return
        with torch.no_grad():
            if into is not None:
                torch_private.copy_each(into.each, buffers)
            if out_of is not None:
                torch_private.copy_each(buffers, out_of.each)

    def add_to(self, part: Any, factor: float) -> None:
        library, start, end = self.library, self._start, self._end
        exact = part.dtype if self._is_float else library.int64
        change = library.asarray(end, dtype=exact) - library.asarray(start, dtype=exact)
        if self._is_float:
            change = library.where(end == start, 0, change)  # a mask may hold infinities, whose difference is not zero
        part += library.asarray(change, dtype=part.dtype) * factor

    def move(self, change: Any) -> None:
        library = self.library
        if self._is_float:
            self._end[:] = self._start + change
        else:
            # Away from zero, so that a counter moves if any partition moved it. The slack absorbs rounding.
            whole = library.ceil(abs(change) * (1 - 1e-5) - 1e-4) * library.sign(change)
            self._end[:] = sum(library.asarray(each, dtype=library.int64) for each in (self._start, whole))


def _in(library: Any, values: Tensor) -> Any:
    return values.numpy() if library is np else values


class BufferChanges:
    """Starts each partition from the step's buffers and measures what the partition does to them."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        kinds = [(spec.dtype, is_small(spec)) for spec in layout.buffers]
        order = sorted(range(len(kinds)), key=kinds.__getitem__)  # which is the same on every rank
        self._groups = [_Group(layout, list(each), device) for _, each in itertools.groupby(order, kinds.__getitem__)]
        edges = [0, *itertools.accumulate(len(group.start.values) for group in self._groups)]
        self._spans = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._last: tuple[Tensor | None, list[tuple[_Group, Any]]] = None, []

    def begin_step(self, tensors: Tensors) -> None:
        for group in self._groups:
            group.exchange(tensors, group.start, None)

    def note(self, tensors: Tensors) -> None:
        """Keep what a partition has left in them, for `changed` and `add_to`."""
        for group in self._groups:
            group.exchange(tensors, group.end, None)

    def restore(self, tensors: Tensors, note: bool = False) -> None:
        """To `note` them on the way saves one visit to each."""
        for group in self._groups:
            group.exchange(tensors, group.end if note else None, group.start)

    @np.errstate(all="ignore")
    def add_to(self, changes: Tensor, factor: float) -> None:
        for group, part in self._parts(changes):
            group.add_to(part, factor)

    def differ(self) -> bool:
        return not all(
            torch.equal(group.start.values.view(torch.uint8), group.end.values.view(torch.uint8))
            for group in self._groups
        )

    def changed(self, positions: Collection[int]) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Those of these buffers that differ from the step's, with their values then and now."""
        pairs = [pair for group in self._groups for pair in group.pairs() if pair[0] in positions]
        differ = torch.stack([(then != now).any() for _, then, now in pairs]).tolist() if pairs else []
        return ((i, as_real(then), as_real(now)) for i, then, now in itertools.compress(pairs, differ))

    @np.errstate(all="ignore")
    def apply(self, changes: Tensor, tensors: Tensors) -> None:
        """Move the buffers by the decoded mean of the partitions' changes."""
        for group, change in self._parts(changes):
            group.move(change)
            group.exchange(tensors, None, group.end)

    def _parts(self, changes: Tensor) -> list[tuple[_Group, Any]]:
        """They are nearly always those of the last call."""
        if changes is not self._last[0]:
            pairs = zip(self._groups, self._spans, strict=True)
            self._last = changes, [(group, _in(group.library, changes[span])) for group, span in pairs]
        return self._last[1]
