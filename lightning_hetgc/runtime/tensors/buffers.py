"""The changes that partitions make to the model's buffers, which travel in the payload beside the gradients."""

import itertools
import math
import operator
from collections.abc import Collection, Iterable, Iterator

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.protocol.messages import TensorSpec
from lightning_hetgc.runtime.tensors.devices import addresses, memory_of
from lightning_hetgc.runtime.tensors.payloads import as_real
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors

_WHOLE = itertools.repeat(slice(None))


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
        self._may_be_bytes = device.type == "cpu" and _is_vector(specs[0])
        self._addresses: list[int] = []
        self._known: list[Tensor] = []
        self._aliases: list[Tensor] = []
        self._memory: list[memoryview] = []

    def pairs(self) -> Iterable[tuple[int, Tensor, Tensor]]:
        return zip(self._positions, self.start.each, self.end.each, strict=True)

    def read(self, tensors: Tensors, copy: _Copy) -> None:
        buffers = list(map(tensors.buffers.__getitem__, self._positions))
        if memory := self._as_bytes(buffers):
            copy.memory[:] = b"".join(memory)
        else:
            with torch.no_grad():
                torch_private.copy_each(copy.each, buffers)

    def write(self, tensors: Tensors, copy: _Copy) -> None:
        buffers = list(map(tensors.buffers.__getitem__, self._positions))
        if memory := self._as_bytes(buffers):
            any(map(operator.setitem, memory, _WHOLE, copy.each_memory))  # type: ignore[arg-type]
        else:
            with torch.no_grad():
                torch_private.copy_each(buffers, copy.each)

    def _as_bytes(self, buffers: list[Tensor]) -> list[memoryview]:
        """Norm layers have many short vectors, which torch takes three times as long to copy."""
        is_same = self._memory and all(map(operator.is_, buffers, self._known))
        if self._may_be_bytes and not (is_same and addresses(buffers) == self._addresses):
            self._may_be_bytes, self._memory = all(map(_is_laid_out_like, buffers, self.start.each)), []
            if self._may_be_bytes:
                self._known, self._addresses = buffers, addresses(buffers)
                self._memory = list(map(memory_of, buffers))
                self._aliases = [each.detach() for each in buffers]  # so that no smaller tensor gets that memory
        return self._memory


def _is_vector(spec: TensorSpec) -> bool:
    return len(spec.shape) <= 1


def _is_laid_out_like(buffer: Tensor, like: Tensor) -> bool:
    if type(buffer) is not Tensor or not buffer.is_cpu or buffer.layout is not torch.strided:
        return False
    is_plain = buffer.is_contiguous() and not (buffer.is_conj() or buffer.is_neg())
    return is_plain and (buffer.shape, buffer.dtype) == (like.shape, like.dtype)


class BufferChanges:
    """Starts each partition from the step's buffers and measures what the partition does to them."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        kinds = [(spec.dtype, _is_vector(spec)) for spec in layout.buffers]
        order = sorted(range(len(kinds)), key=kinds.__getitem__)  # which is the same on every rank
        self._groups = [_Group(layout, list(each), device) for _, each in itertools.groupby(order, kinds.__getitem__)]
        self._sizes = [len(group.start.values) for group in self._groups]

    def begin_step(self, tensors: Tensors) -> None:
        for group in self._groups:
            group.read(tensors, group.start)

    def note(self, tensors: Tensors) -> None:
        """Keep what a partition has left in them, for `changed` and `add_to`."""
        for group in self._groups:
            group.read(tensors, group.end)

    def restore(self, tensors: Tensors) -> None:
        for group in self._groups:
            group.write(tensors, group.start)

    def add_to(self, target: Tensor, factor: float) -> None:
        for start, end, part in self._parts(target):
            exact = target.dtype if start.is_floating_point() else torch.int64
            change = end - start if start.dtype == exact else end.to(exact) - start.to(exact)
            if start.is_floating_point():
                change.masked_fill_(end == start, 0)  # a mask may hold infinities, whose difference is not zero
            part.add_(change, alpha=factor)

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

    def apply(self, changes: Tensor, tensors: Tensors) -> None:
        """Move the buffers by the decoded mean of the partitions' changes."""
        for start, end, change in self._parts(changes):
            if start.is_floating_point():
                end.copy_(start + change)
            else:
                # Away from zero, so that a counter moves if any partition moved it. The slack absorbs rounding.
                whole = (change.abs() * (1 - 1e-5) - 1e-4).ceil() * change.sign()
                end.copy_(start.to(torch.int64) + whole.to(torch.int64))
        for group in self._groups:
            group.write(tensors, group.end)

    def _parts(self, flat: Tensor) -> Iterable[tuple[Tensor, Tensor, Tensor]]:
        parts = zip(self._groups, flat.split_with_sizes(self._sizes) if self._groups else (), strict=True)
        return [(group.start.values, group.end.values, part) for group, part in parts]
