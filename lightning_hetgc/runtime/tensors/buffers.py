"""The changes that partitions make to the model's buffers, which travel in the payload beside the gradients."""

import math
from collections.abc import Collection, Iterable

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors.payloads import as_real
from lightning_hetgc.runtime.tensors.selections import Copy, Selection, by_kind
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors


class _Group:
    """The buffers of one kind, and two flat copies of them."""

    def __init__(self, selection: Selection, device: torch.device) -> None:
        self.selection = selection
        (self.start, self.before), (self.end, self.after) = _flat_copy(selection, device), _flat_copy(selection, device)
        self._is_float = self.before.is_floating_point()
        self._is_finite: bool | None = None

    def begin_step(self, tensors: Tensors) -> None:
        self.selection.of(tensors.buffers).read_into(self.start)
        self._is_finite = None

    def pairs(self) -> Iterable[tuple[int, Tensor, Tensor]]:
        return zip(self.selection.positions, self.start.each, self.end.each, strict=True)

    def add_to(self, part: Tensor, factor: float) -> None:
        before, after, exact = self.before, self.after, part.dtype if self._is_float else torch.int64
        change = after - before if before.dtype is exact else after.to(exact) - before.to(exact)
        if self._is_finite is None:  # an accelerator is not waited for
            self._is_finite = not self._is_float or (before.is_cpu and math.isfinite(before.to(exact).sum()))
        if not self._is_finite:  # a mask may hold infinities, whose difference is not zero
            change = torch.where(after == before, 0, change)
        part.add_(change, alpha=factor)

    def move(self, change: Tensor) -> None:
        if self._is_float:
            torch.add(self.before, change, out=self.after)
        else:
            # Away from zero, so that a counter moves if any partition moved it. The slack absorbs rounding.
            size = change.abs()
            whole = (size * (1 - 1e-5) - 1e-4).ceil_().maximum(size.round()).copysign_(change).long()
            self.after.copy_(whole.add_(self.before.long()))


def _flat_copy(selection: Selection, device: torch.device) -> tuple[Copy, Tensor]:
    """With all its values as real numbers."""
    specs, sizes = selection.specs, [math.prod(spec.shape) for spec in selection.specs]
    flat = torch.empty(sum(sizes), dtype=getattr(torch, specs[0].dtype), device=device)
    each = [part.view(spec.shape) for part, spec in zip(flat.split(sizes), specs, strict=True)]
    return Copy(each, flat), as_real(flat).view(-1)


def _distance(then: Tensor, now: Tensor) -> Tensor:
    """Each element has a weight of its own, so that other changes of the same size give another number."""
    differs = (then != now) & ((then == then) | (now == now))
    sizes = (now.float() - then.float()).abs().nan_to_num(1.0, 1.0) + 1e-30
    return (sizes * differs * (2 + torch.arange(len(now), device=now.device).cos())).sum()


def _mark_as_written(tensors: Tensors) -> None:
    """Code may cache something of a buffer by its version. Torch itself moves running statistics without one."""
    if tensors.unusual:
        torch.autograd.graph.increment_version([tensors.buffers[position] for position in tensors.unusual])


class BufferChanges:
    """Starts each partition from the step's buffers and measures what the partition does to them."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        self._groups = [_Group(selection, device) for selection in by_kind(layout.buffers, device)]
        self._sizes = [len(group.before) for group in self._groups]
        self._device = device
        self._changes: Tensor | None = None
        self._cut: list[tuple[_Group, Tensor]] = []

    def begin_step(self, tensors: Tensors) -> None:
        for group in self._groups:
            group.begin_step(tensors)

    def note(self, tensors: Tensors) -> None:
        """Keep what a partition has left in them, for `distance` and `add_to`."""
        for group in self._groups:
            group.selection.of(tensors.buffers).read_into(group.end)

    def restore(self, tensors: Tensors, note: bool = False) -> None:
        """To `note` them on the way saves one visit to each."""
        if note:  # all before any is written, since one may be a view of another
            self.note(tensors)
        for group in self._groups:
            (group.selection if note else group.selection.of(tensors.buffers)).fill_from(group.start)
        _mark_as_written(tensors)

    def add_to(self, changes: Tensor, factor: float) -> None:
        for group, part in self._parts(changes):
            group.add_to(part, factor)

    def noted_changes(self) -> Tensor:
        """Of all buffers, in one flat tensor on the host."""
        changes = torch.zeros(sum(self._sizes), device=self._device)
        self.add_to(changes, 1.0)
        return changes.cpu()

    def differ(self) -> bool:
        return not all(
            torch.equal(each.before.view(torch.uint8), each.after.view(torch.uint8)) for each in self._groups
        )

    def distance(self, positions: Collection[int]) -> Tensor:
        """A number that is zero only if these buffers were noted as the step began. It stays on their device."""
        pairs = [(a, b) for group in self._groups for i, a, b in group.pairs() if i in positions and a.numel()]
        if pairs and pairs[0][0].is_cpu:
            pairs = [(then, now) for then, now in pairs if not torch.equal(then, now)]
        total = [_distance(as_real(then).reshape(-1), as_real(now).reshape(-1)) for then, now in pairs]
        return torch.stack(total).sum() if total else torch.zeros((), device="cpu")

    def put_back(self, tensors: Tensors, positions: Collection[int] | None = None) -> None:
        """Give these buffers, or all, the values that were noted."""
        for group in self._groups:
            if positions is None:
                group.selection.of(tensors.buffers).fill_from(group.end)
            elif chosen := [(tensors.buffers[i].detach(), now) for i, _, now in group.pairs() if i in positions]:
                torch_private.copy_each([buffer for buffer, _ in chosen], [now for _, now in chosen])
        _mark_as_written(tensors)

    def apply(self, changes: Tensor, tensors: Tensors) -> None:
        """Move the buffers by the decoded mean of the partitions' changes."""
        for group, change in self._parts(changes):
            group.move(change)
            group.selection.of(tensors.buffers).fill_from(group.end)
        _mark_as_written(tensors)

    def _parts(self, changes: Tensor) -> list[tuple[_Group, Tensor]]:
        """Those of the last call are kept, since cutting takes as long as adding."""
        if self._groups and changes is not self._changes:
            self._changes, self._cut = changes, list(zip(self._groups, changes.split(self._sizes), strict=True))
        return self._cut
