"""A few numbers that stand for a gradient, so that two ranks' can be compared without sending either."""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.protocol.codec import Reading
from lightning_hetgc.runtime.tensors.payloads import as_real

FLOOR = 1e-2  # of the whole gradient's norm. Below that, a parameter's may be nothing but rounding.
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
        present = [each for each in gradients if each is not None]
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


def are_alike(one: Sequence[float], other: Sequence[float], tolerance: float, usual_norm: float) -> bool:
    """Of two sketches. Rounding can switch a ReLU, which moves single entries a long way."""
    norm = max(one[0], other[0], FLOOR * usual_norm)
    if abs(one[0] - other[0]) > tolerance * norm or len(one) != len(other):
        return False
    return math.dist(one[1:], other[1:]) <= max(math.hypot(*one[1:]), math.hypot(*other[1:])) / 2 + tolerance * norm


@torch.no_grad()
def of(gradients: Sequence[Tensor | None]) -> list[float]:
    """For each parameter, its gradient's norm and the part of that along the diagonal."""
    present = [as_real(each).float() for each in gradients if each is not None]
    if not present:
        return [0.0, 0.0] * len(gradients)
    numbers = torch.cat([torch_private.norm_each(present), torch.stack([*map(torch.sum, present)])]).tolist()
    roots = (math.sqrt(max(1, each.numel())) for each in present)
    found = zip(numbers, map(operator.truediv, numbers[len(present) :], roots), strict=False)
    return [number for each in gradients for number in ((0.0, 0.0) if each is None else next(found))]


def first_difference(ours: Sequence[float], theirs: Sequence[float], tolerance: float) -> int | None:
    """The position of a parameter whose gradients differ. Those that are not finite cannot be told apart."""
    if not all(map(math.isfinite, [*ours, *theirs])):
        return None
    floor = FLOOR * math.hypot(*ours[::2])
    for position, (one, other) in enumerate(zip(ours, theirs, strict=True)):
        if abs(one - other) > tolerance * (ours[position - position % 2] + floor):
            return position // 2
    return None
