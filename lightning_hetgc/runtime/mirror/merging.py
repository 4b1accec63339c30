"""Joins values that the partitions of a step computed into the value of the whole batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


class _NotPerSampleError(Exception):
    pass


def concatenated(parts: Sequence[Any], sizes: Sequence[int]) -> Any | None:
    """Join structures whose leaves are either per sample or the same everywhere. None for any other."""
    try:
        return _join(parts, sizes, average=False)
    except _NotPerSampleError:
        return None


def merged(parts: Sequence[Any], sizes: Sequence[int]) -> Any:
    """As `concatenated`, with scalars averaged by partition size and anything else left as a list of the parts."""
    return _join(parts, sizes, average=True)


def _join(parts: Sequence[Any], sizes: Sequence[int], average: bool) -> Any:
    first = parts[0]
    if all(type(part) is type(first) for part in parts):
        if isinstance(first, dict):
            keys = dict.fromkeys(key for part in parts for key in part)
            holders = {key: [i for i, part in enumerate(parts) if key in part] for key in keys}
            return {
                key: _join([parts[i][key] for i in held], [sizes[i] for i in held], average)
                for key, held in holders.items()
            }
        if isinstance(first, Tensor | np.ndarray) and any(part.ndim for part in parts):
            if all(part.shape[1:] == first.shape[1:] and part.ndim for part in parts):
                return torch.cat(list(parts)) if isinstance(first, Tensor) else np.concatenate(parts)
        elif isinstance(first, list) and all(len(part) == size for part, size in zip(parts, sizes, strict=True)):
            return [item for part in parts for item in part]
        elif isinstance(first, list | tuple) and all(len(part) == len(first) for part in parts):
            return type(first)(_join(column, sizes, average) for column in zip(*parts, strict=True))
        elif isinstance(first, str | bool | None) and all(part == first for part in parts):
            return first
        elif average and isinstance(first, Tensor | int | float | np.number):
            if all(part == first for part in parts):
                return first
            return sum(part * (size / sum(sizes)) for part, size in zip(parts, sizes, strict=True))
    if average:
        return list(parts)
    raise _NotPerSampleError
