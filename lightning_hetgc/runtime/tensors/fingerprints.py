"""A few numbers that stand for a gradient, so that two ranks' can be compared without sending either."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_hetgc.runtime.tensors.payloads import as_real

FLOOR = 1e-2  # of the whole gradient's norm. Below that, a parameter's may be nothing but rounding.


@torch.no_grad()
def of(gradients: Sequence[Tensor | None]) -> list[float]:
    """For each parameter, its gradient's norm and the part of that along the diagonal."""
    present = [as_real(each).float() for each in gradients if each is not None]
    pairs = [torch.stack([each.norm(), each.sum() / math.sqrt(max(1, each.numel()))]) for each in present]
    found = iter(torch.stack(pairs).tolist() if pairs else ())
    return [number for each in gradients for number in ((0.0, 0.0) if each is None else next(found))]


def first_difference(ours: Sequence[float], theirs: Sequence[float], tolerance: float) -> int | None:
    """The position of a parameter whose gradients differ. Those that overflow under a loss scaler cannot be told."""
    if not all(map(math.isfinite, [*ours, *theirs])):
        return None
    floor = FLOOR * math.hypot(*ours[::2])
    for position, (one, other) in enumerate(zip(ours, theirs, strict=True)):
        if abs(one - other) > tolerance * (ours[position - position % 2] + floor):
            return position // 2
    return None
