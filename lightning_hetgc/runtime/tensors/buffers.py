"""The changes that partitions make to the model's buffers, which travel in the payload beside the gradients."""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.protocol.messages import TensorSpec
from lightning_hetgc.runtime.tensors.payloads import as_real
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors


class _Copy:
    """Room for some buffers of one dtype. `flat` has all their values as real numbers."""

    def __init__(self, specs: list[TensorSpec], device: torch.device) -> None:
        sizes = [math.prod(spec.shape) for spec in specs]
        flat = torch.empty(sum(sizes), dtype=getattr(torch, specs[0].dtype), device=device)
        self.each = [part.view(spec.shape) for part, spec in zip(flat.split(sizes), specs, strict=True)]
        self.flat = as_real(flat).view(-1)


class _Group:
    """The buffers of one dtype, with a copy from the step's start and one from a call's end."""

    def __init__(self, specs: Sequence[TensorSpec], positions: list[int], device: torch.device) -> None:
        self._positions = positions
        self.start, self.end = (_Copy([specs[position] for position in positions], device) for _ in range(2))
        self._is_float = self.start.flat.is_floating_point()
        self._is_finite: bool | None = None

    def begin_step(self, tensors: Tensors) -> None:
        self.read(tensors, self.start)
        self._is_finite = None

    @torch.no_grad()
    def read(self, tensors: Tensors, copy: _Copy) -> None:
        torch_private.copy_each(copy.each, [tensors.buffers[position] for position in self._positions])

    @torch.no_grad()
    def write(self, tensors: Tensors, copy: _Copy) -> None:
        torch_private.copy_each([tensors.buffers[position] for position in self._positions], copy.each)

    def pairs(self) -> Iterable[tuple[int, Tensor, Tensor]]:
        return zip(self._positions, self.start.each, self.end.each, strict=True)

    def add_to(self, part: Tensor, factor: float) -> None:
        before, after, exact = self.start.flat, self.end.flat, part.dtype if self._is_float else torch.int64
        change = after - before if before.dtype is exact else after.to(exact) - before.to(exact)
        if self._is_finite is None:  # an accelerator is not waited for
            self._is_finite = not self._is_float or (before.is_cpu and math.isfinite(before.to(exact).sum()))
        if not self._is_finite:  # a mask may hold infinities, whose difference is not zero
            change = torch.where(after == before, 0, change)
        part.add_(change, alpha=factor)

    def move(self, change: Tensor) -> None:
        if self._is_float:
            torch.add(self.start.flat, change, out=self.end.flat)
        else:
            # Away from zero, so that a counter moves if any partition moved it. The slack absorbs rounding.
            size = change.abs()
            whole = (size * (1 - 1e-5) - 1e-4).ceil_().maximum(size.round()).copysign_(change).long()
            self.end.flat.copy_(whole.add_(self.start.flat.long()))


def _distance(then: Tensor, now: Tensor) -> Tensor:
    """Each element has a weight of its own, so that other changes of the same size give another number."""
    differs = (then != now) & ((then == then) | (now == now))
    sizes = (now.float() - then.float()).abs().nan_to_num(1.0, 1.0) + 1e-30
    return (sizes * differs * (2 + torch.arange(len(now), device=now.device).cos())).sum()


class BufferChanges:
    """Starts each partition from the step's buffers and measures what the partition does to them."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        specs, self._device = layout.buffers, device
        dtypes = sorted({spec.dtype for spec in specs})
        kinds = ([i for i, spec in enumerate(specs) if spec.dtype == dtype] for dtype in dtypes)
        self._groups = [_Group(specs, positions, device) for positions in kinds]
        self._sizes = [len(group.start.flat) for group in self._groups]
        lengths = {i: as_real(each).numel() for group in self._groups for i, each, _ in group.pairs()}
        edges = itertools.pairwise([0, *itertools.accumulate(lengths.values())])
        self.spans = dict(zip(lengths, itertools.starmap(slice, edges), strict=True))  # by position, within the changes

    def begin_step(self, tensors: Tensors) -> None:
        for group in self._groups:
            group.begin_step(tensors)

    def note(self, tensors: Tensors) -> None:
        """Keep what a partition has left in them, for `distance` and `add_to`."""
        for group in self._groups:
            group.read(tensors, group.end)

    def restore(self, tensors: Tensors) -> None:
        for group in self._groups:
            group.write(tensors, group.start)

    def add_to(self, changes: Tensor, factor: float) -> None:
        for group, part in self._parts(changes):
            group.add_to(part, factor)

    def noted_changes(self) -> Tensor:
        """The noted changes of all buffers, in one flat tensor on the host."""
        changes = torch.zeros(sum(self._sizes), device=self._device)
        self.add_to(changes, 1.0)
        return changes.cpu()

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
                group.write(tensors, group.end)
            elif chosen := [(tensors.buffers[i].detach(), now) for i, _, now in group.pairs() if i in positions]:
                torch_private.copy_each([buffer for buffer, _ in chosen], [now for _, now in chosen])

    def apply(self, changes: Tensor, tensors: Tensors) -> None:
        """Move the buffers by the decoded mean of the partitions' changes."""
        for group, change in self._parts(changes):
            group.move(change)
            group.write(tensors, group.end)

    def _parts(self, changes: Tensor) -> Iterable[tuple[_Group, Tensor]]:
        return zip(self._groups, changes.split(self._sizes), strict=True) if self._groups else ()
