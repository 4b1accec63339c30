"""The changes that partitions make to the model's buffers, which travel in the payload beside the gradients."""

import itertools
from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors.payloads import as_real
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors


class BufferChanges:
    """Starts each partition from the step's buffers and measures what the partition does to them."""

    def __init__(self, layout: Layout, tensors: Tensors) -> None:
        self._names = [spec.name for spec in layout.buffers]
        # Buffers of one type are handled as one vector. Sorting by name of type gives every rank the same order.
        order = sorted(range(len(layout.buffers)), key=lambda position: layout.buffers[position].dtype)
        self._groups = [list(group) for _, group in itertools.groupby(order, lambda i: layout.buffers[i].dtype)]
        self._starts = [_join(tensors.buffers[i] for i in group) for group in self._groups]

    @torch.no_grad()
    def add_to(self, target: Tensor, tensors: Tensors, factor: float) -> None:
        for group, start, part in self._parts(target):
            now = _join(tensors.buffers[i] for i in group)
            exact = target.dtype if start.is_floating_point() else torch.int64
            # A mask may hold infinities, whose difference is not zero.
            part.add_(torch.where(now == start, 0, now.to(exact) - start.to(exact)), alpha=factor)

    def changed(self, tensors: Tensors) -> Iterable[tuple[str, Tensor, Tensor]]:
        """The name of each buffer that differs from the step's, with its value then and now."""
        for group, start in zip(self._groups, self._starts, strict=True):
            for i, before in zip(group, _like(start, [tensors.buffers[i] for i in group]), strict=True):
                if not torch.equal(before, now := as_real(tensors.buffers[i])):
                    yield self._names[i], before, now

    def restore(self, tensors: Tensors) -> None:
        for group, start in zip(self._groups, self._starts, strict=True):
            _scatter(start, [tensors.buffers[i] for i in group])

    @torch.no_grad()
    def apply(self, changes: Tensor, tensors: Tensors) -> None:
        """Move the buffers by the decoded mean of the partitions' changes."""
        for group, start, change in self._parts(changes):
            change = change.to(start.device)
            if start.is_floating_point():
                end = start + change
            else:
                # Away from zero, so that a counter moves if any partition moved it. The slack absorbs rounding.
                whole = (change.abs() * (1 - 1e-5) - 1e-4).ceil() * change.sign()
                end = start.to(torch.int64) + whole.to(torch.int64)
            _scatter(end.to(start.dtype), [tensors.buffers[i] for i in group])

    def _parts(self, flat: Tensor) -> Iterable[tuple[list[int], Tensor, Tensor]]:
        parts = flat.split([start.numel() for start in self._starts]) if self._starts else ()
        return zip(self._groups, self._starts, parts, strict=True)


def _join(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([as_real(tensor.detach()).reshape(-1) for tensor in tensors])


def _like(flat: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    shapes = [as_real(tensor).shape for tensor in tensors]
    return [part.view(shape) for part, shape in zip(flat.split([s.numel() for s in shapes]), shapes, strict=True)]


def _scatter(flat: Tensor, tensors: list[Tensor]) -> None:
    torch_private.copy_each([as_real(tensor.detach()) for tensor in tensors], _like(flat, tensors))
