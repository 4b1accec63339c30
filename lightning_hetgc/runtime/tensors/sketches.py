"""Reduces a gradient to the few numbers that go into a fingerprint."""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.protocol.codec import Reading
from lightning_hetgc.runtime.tensors.folds import folded
from lightning_hetgc.runtime.tensors.payloads import as_real

_SAMPLED = 4
_is_sparse = operator.attrgetter("is_sparse")


class Sketch:
    """Cheap enough for every call: the norm, and a few entries of one parameter's, which show the direction.

    On an accelerator its numbers are known once its `readings` have been fetched.
    """

    def __init__(self, gradients: Sequence[Tensor | None], turn: int) -> None:
        """`turn` chooses the parameter."""
        self.readings: list[Reading] = []
        self._numbers = [0.0]
        present = [folded(each) for each in gradients if each is not None]
        if not (size := sum(map(Tensor.numel, present))) or any(map(_is_sparse, present)):  # which is refused later
            return
        chosen = as_real(present[turn % len(present)].detach()).reshape(-1)
        norms, entries = torch_private.norm_each(present), chosen[:: max(1, -(-len(chosen) // _SAMPLED))]
        self._spread = math.sqrt(size / max(1, len(entries)))  # as if all entries were like these
        if chosen.is_cpu:
            self._numbers = [math.hypot(*norms.tolist()), *entries.tolist()]
        else:
            self.readings = [Reading(each) for each in (norms.norm(), *entries.float())]

    @property
    def numbers(self) -> list[float]:
        norm, *entries = [each.value for each in self.readings] or self._numbers
        return [norm, *(self._spread * each for each in entries)]


@torch.no_grad()
def of_each(gradients: Sequence[Tensor | None]) -> list[float]:
    """For each parameter, its gradient's norm and the part of that along the diagonal."""
    present = [as_real(folded(each)).float() for each in gradients if each is not None]
    if not present:
        return [0.0, 0.0] * len(gradients)
    numbers = torch.cat([torch_private.norm_each(present), torch.stack([*map(torch.sum, present)])]).tolist()
    roots = (math.sqrt(max(1, each.numel())) for each in present)
    found = zip(numbers, map(operator.truediv, numbers[len(present) :], roots), strict=False)
    return [number for each in gradients for number in ((0.0, 0.0) if each is None else next(found))]
