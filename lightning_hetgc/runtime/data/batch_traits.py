"""Tells batches apart that a loss may treat differently, such as one with ignored labels and one without."""

import itertools
from typing import Any

from torch import Tensor

from lightning_hetgc.runtime.adapter import walking

_MOST_TENSORS, _LARGEST_READ = 32, 1 << 14


def of(batch: Any, samples: int) -> list[bool]:
    """For each tensor: whether samples seem to have been dropped, and whether any of a small one's values is masked."""
    found = itertools.islice(walking.tensors_in(batch), _MOST_TENSORS)
    plain = (each for each in found if type(each) is Tensor and each.dim() and not (each.is_sparse or each.is_nested))
    return [trait for each in plain for trait in (len(each) < samples, _has_gaps(each))]


def _has_gaps(values: Tensor) -> bool:
    if not values.is_cpu or not 0 < values.numel() <= _LARGEST_READ or values.is_complex():
        return False
    lowest = values.min().item()
    return (
        lowest != lowest if values.is_floating_point() else lowest <= (0 if values.dim() > 1 else -1) or lowest is False
    )
