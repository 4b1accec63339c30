"""The changes that partitions make to the model's buffers, which travel in the payload beside the gradients."""

import itertools
import math
import operator
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.memory import addresses, is_plain_memory, memory_of
from lightning_hetgc.runtime.protocol.messages import TensorSpec
from lightning_hetgc.runtime.tensors.payloads import as_real
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors

_WHOLE = itertools.repeat(slice(None))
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
    """The buffers at `positions`, which have one type, and two flat copies of them.

    Norm layers have many short vectors. On the host, torch takes three times as long as Python to copy those, and as
    NumPy to compute with them.
    """

    def __init__(self, layout: Layout, positions: list[int], device: torch.device) -> None:
        specs, self._positions = [layout.buffers[position] for position in positions], positions
        self.start, self.end = _Copy(specs, device), _Copy(specs, device)
        self._may_be_bytes = device.type == "cpu" and _is_vector(specs[0])
        self._is_float = self.start.values.is_floating_point()
        self.library: Any = np if self._may_be_bytes and self.start.values.dtype in _IN_NUMPY else torch
        self._start, self._end = (_in(self.library, each.values) for each in (self.start, self.end))
        self._addresses: list[int] = []
        self._known: list[Tensor] = []
        self._aliases: list[Tensor] = []
        self._memory: list[memoryview] = []

    def pairs(self) -> Iterable[tuple[int, Tensor, Tensor]]:
        return zip(self._positions, self.start.each, self.end.each, strict=True)

    def exchange(self, tensors: Tensors, into: _Copy | None, out_of: _Copy | None) -> None:
        """Read the buffers `into` one copy, and then fill them `out_of` another."""
        buffers = list(map(tensors.buffers.__getitem__, self._positions))
        if memory := self._as_bytes(buffers):
            if into is not None:
                into.memory[:] = b"".join(memory)
            if out_of is not None:
                any(map(operator.setitem, memory, _WHOLE, out_of.each_memory))  # type: ignore[arg-type]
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

    def _as_bytes(self, buffers: list[Tensor]) -> list[memoryview]:
        is_same = self._memory and all(map(operator.is_, buffers, self._known))
        if self._may_be_bytes and not (is_same and addresses(buffers) == self._addresses):
            self._may_be_bytes, self._memory = all(map(_is_laid_out_like, buffers, self.start.each)), []
            if self._may_be_bytes:
                self._known, self._addresses = buffers, addresses(buffers)
                self._memory = list(map(memory_of, buffers))
                self._aliases = [each.detach() for each in buffers]  # so that no smaller tensor gets that memory
        return self._memory


def _in(library: Any, values: Tensor) -> Any:
    return values.numpy() if library is np else values


def _is_vector(spec: TensorSpec) -> bool:
    return len(spec.shape) <= 1


def _is_laid_out_like(buffer: Tensor, like: Tensor) -> bool:
    return is_plain_memory(buffer) and (buffer.shape, buffer.dtype) == (like.shape, like.dtype)


class BufferChanges:
    """Starts each partition from the step's buffers and measures what the partition does to them."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        kinds = [(spec.dtype, _is_vector(spec)) for spec in layout.buffers]
        order = sorted(range(len(kinds)), key=kinds.__getitem__)  # which is the same on every rank
        self._groups = [_Group(layout, list(each), device) for _, each in itertools.groupby(order, kinds.__getitem__)]
        edges = [0, *itertools.accumulate(len(group.start.values) for group in self._groups)]
        self._spans = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._libraries = {group.library for group in self._groups}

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
        flat = {library: _in(library, changes) for library in self._libraries}
        return [(group, flat[group.library][span]) for group, span in zip(self._groups, self._spans, strict=True)]
