"""The changes that partitions make to the model's buffers, which travel in the payload beside the gradients."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors.payloads import as_real
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors


class _Vector:
    """A copy of the buffers at `positions`, which have one type."""

    def __init__(self, layout: Layout, positions: list[int], device: torch.device) -> None:
        specs, self._positions = [layout.buffers[position] for position in positions], positions
        sizes = [math.prod(spec.shape) for spec in specs]
        flat = torch.empty(sum(sizes), dtype=getattr(torch, specs[0].dtype), device=device)
        self.values, self._flat = as_real(flat).view(-1), flat
        self._are_vectors = all(len(spec.shape) == 1 for spec in specs)
        self.each = {
            i: part.view(spec.shape) for i, part, spec in zip(positions, flat.split(sizes), specs, strict=True)
        }

    def read(self, tensors: Tensors) -> None:
        buffers = [tensors.buffers[i] for i in self._positions]
        if self._are_vectors:  # as those of norm layers are, for which this takes half the time
            torch.cat(buffers, out=self._flat)
        else:
            torch_private.copy_each(list(self.each.values()), buffers)

    def write(self, tensors: Tensors) -> None:
        torch_private.copy_each([tensors.buffers[i] for i in self._positions], list(self.each.values()))


class BufferChanges:
    """Starts each partition from the step's buffers and measures what the partition does to them."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        # Sorting by name of type gives every rank the same order.
        order = sorted(range(len(layout.buffers)), key=lambda position: layout.buffers[position].dtype)
        groups = [list(group) for _, group in itertools.groupby(order, lambda i: layout.buffers[i].dtype)]
        self._starts, self._ends = ([_Vector(layout, group, device) for group in groups] for _ in range(2))
        self._edges = [0, *itertools.accumulate(len(vector.values) for vector in self._starts)]

    @torch.no_grad()
    def begin_step(self, tensors: Tensors) -> None:
        for start in self._starts:
            start.read(tensors)

    @torch.no_grad()
    def note(self, tensors: Tensors) -> None:
        """Keep what a partition has left in them, for `changed` and `add_to`."""
        for end in self._ends:
            end.read(tensors)

    @torch.no_grad()
    def restore(self, tensors: Tensors) -> None:
        for start in self._starts:
            start.write(tensors)

    def add_to(self, target: Tensor, factor: float) -> None:
        for start, end, part in self._parts(target):
            exact = target.dtype if start.is_floating_point() else torch.int64
            change = end - start if start.dtype == exact else end.to(exact) - start.to(exact)
            if start.is_floating_point():
                change.masked_fill_(end == start, 0)  # a mask may hold infinities, whose difference is not zero
            part.add_(change, alpha=factor)

    def differ(self) -> bool:
        return not all(
            torch.equal(a.values.view(torch.uint8), b.values.view(torch.uint8))
            for a, b in zip(self._starts, self._ends, strict=True)
        )

    def changed(self, positions: Collection[int]) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Those of these buffers that differ from the step's, with their values then and now."""
        vectors = zip(self._starts, self._ends, strict=True)
        pairs = [(i, then, end.each[i]) for start, end in vectors for i, then in start.each.items() if i in positions]
        differ = torch.stack([(then != now).any() for _, then, now in pairs]).tolist() if pairs else []
        return ((i, as_real(then), as_real(now)) for i, then, now in itertools.compress(pairs, differ))

    @torch.no_grad()
    def apply(self, changes: Tensor, tensors: Tensors) -> None:
        """Move the buffers by the decoded mean of the partitions' changes."""
        for start, end, change in self._parts(changes):
            if start.is_floating_point():
                end.copy_(start + change)
            else:
                # Away from zero, so that a counter moves if any partition moved it. The slack absorbs rounding.
                whole = (change.abs() * (1 - 1e-5) - 1e-4).ceil() * change.sign()
                end.copy_(start.to(torch.int64) + whole.to(torch.int64))
        for vector in self._ends:
            vector.write(tensors)

    def _parts(self, flat: Tensor) -> Iterable[tuple[Tensor, Tensor, Tensor]]:
        vectors = zip(self._starts, self._ends, itertools.pairwise(self._edges), strict=True)
        return [(start.values, end.values, flat[first:last]) for start, end, (first, last) in vectors]
