"""Tells batches apart that a loss may treat differently, such as one with ignored labels and one without."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

_DEEPEST, _WIDEST, _LARGEST_READ = 3, 16, 1 << 14


def traits(batch: Any, samples: int) -> list[bool]:
    """For each tensor: whether samples seem to have been dropped, and whether any of a small one's values is masked."""
    return [trait for each in _tensors(batch, _DEEPEST) for trait in (len(each) < samples, _has_gaps(each))]


def _has_gaps(values: Tensor) -> bool:
    if not values.is_cpu or not 0 < values.numel() <= _LARGEST_READ or values.is_complex():
        return False
    lowest = values.min().item()
    return (
        lowest != lowest if values.is_floating_point() else lowest <= (0 if values.dim() > 1 else -1) or lowest is False
    )


def _tensors(batch: Any, depth: int) -> Iterator[Tensor]:
    if type(batch) is Tensor:
        if batch.dim() and not (batch.is_sparse or batch.is_nested):
            yield batch
    elif depth and isinstance(batch, Mapping | list | tuple):
        for item in itertools.islice(batch.values() if isinstance(batch, Mapping) else batch, _WIDEST):
            yield from _tensors(item, depth - 1)
