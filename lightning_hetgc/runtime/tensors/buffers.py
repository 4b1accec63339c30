"""The changes that partitions make to the model's buffers, which travel in the payload beside the gradients."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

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


class _Live(NamedTuple):
    """Some of the model's buffers, with their memory if they are copied as bytes."""

    buffers: list[Tensor]
    memory: list[memoryview]

    def read_into(self, copy: _Copy) -> None:
        if self.memory:
            copy.memory[:] = b"".join(self.memory)
        else:
            with torch.no_grad():
                torch_private.copy_each(copy.each, self.buffers)

    def fill_from(self, copy: _Copy) -> None:
        if self.memory:
            fill(self.memory, copy.each_memory)
        else:
            with torch.no_grad():
                torch_private.copy_each(self.buffers, copy.each)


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

    def find(self, tensors: Tensors) -> _Live:
        buffers = list(map(tensors.buffers.__getitem__, self._positions))
        return _Live(buffers, self._small.memory(buffers))

    def add_to(self, part: Any, factor: float) -> None:
        library, start, end = self.library, self._start, self._end
        exact = part.dtype if self._is_float else library.int64
        change = _as(end, exact) - _as(start, exact)
        if self._is_float:
            change = library.where(end == start, 0, change)  # a mask may hold infinities, whose difference is not zero
        part += _as(change, part.dtype) * factor

    def move(self, change: Any) -> None:
        library = self.library
        if self._is_float:
            self._end[:] = self._start + change
        else:
            # Away from zero, so that a counter moves if any partition moved it. The slack absorbs rounding.
            whole = library.ceil(abs(change) * (1 - 1e-5) - 1e-4) * library.sign(change)
            self._end[:] = _as(self._start, library.int64) + _as(whole, library.int64)


def _in(library: Any, values: Tensor) -> Any:
    return values.numpy() if library is np else values


def _as(values: Any, dtype: Any) -> Any:
    return values if values.dtype == dtype else values.to(dtype) if isinstance(values, Tensor) else values.astype(dtype)


def _mark_as_written(tensors: Tensors) -> None:
    """Code may cache something of a buffer by its version. Torch itself moves running statistics without one."""
    if tensors.unusual:
        torch.autograd.graph.increment_version([tensors.buffers[position] for position in tensors.unusual])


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
            group.find(tensors).read_into(group.start)

    def note(self, tensors: Tensors) -> None:
        """Keep what a partition has left in them, for `changed` and `add_to`."""
        for group in self._groups:
            group.find(tensors).read_into(group.end)

    def restore(self, tensors: Tensors, note: bool = False) -> None:
        """To `note` them on the way saves one visit to each."""
        found = [(group, group.find(tensors)) for group in self._groups]
        for group, live in found if note else ():  # all before any is written, since one may be a view of another
            live.read_into(group.end)
        for group, live in found:
            live.fill_from(group.start)
        _mark_as_written(tensors)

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
            group.find(tensors).fill_from(group.end)
        _mark_as_written(tensors)

    def _parts(self, changes: Tensor) -> list[tuple[_Group, Any]]:
        """They are nearly always those of the last call."""
        if changes is not self._last[0]:
            pairs = zip(self._groups, self._spans, strict=True)
            self._last = changes, [(group, _in(group.library, changes[span])) for group, span in pairs]
        return self._last[1]
