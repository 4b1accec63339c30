"""Joins values that the partitions of a step computed into the value of the whole batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


class _NotPerSampleError(Exception):
    pass


def concatenated(parts: Sequence[Any], sizes: Sequence[int]) -> Any | None:
    """Join structures whose leaves are either per sample or the same everywhere. None for any other."""
    try:
        return _join(parts, sizes, None)
    except _NotPerSampleError:
        return None


def merged(parts: Sequence[Any], sizes: Sequence[int], weights: Sequence[float]) -> Any:
    """As `concatenated`, with scalars averaged by `weights` and anything else left as a list of the parts."""
    return _join(parts, sizes, weights)


def mean(values: Sequence[Any], weights: Sequence[float]) -> Any:
    """A value of weight zero does not count, even if it is NaN, unless all weights are zero."""
    total = sum(weights)
    if not total:
        return sum(values) / len(values)
    return sum(value * (weight / total) for value, weight in zip(values, weights, strict=True) if weight)


def plain_outputs(value: Any) -> Any:
    """Extra outputs with their special kinds of dict and tuple made ordinary."""
    if isinstance(value, Mapping):
        return {key: plain_outputs(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(plain_outputs(item) for item in value)
    return value


def _join(parts: Sequence[Any], sizes: Sequence[int], weights: Sequence[float] | None) -> Any:
    first = parts[0]
    if all(type(part) is type(first) for part in parts):
        if isinstance(first, dict):
            keys = dict.fromkeys(key for part in parts for key in part)
            holders = {key: [i for i, part in enumerate(parts) if key in part] for key in keys}
            return {
                key: _join(
                    [parts[i][key] for i in held], [sizes[i] for i in held], weights and [weights[i] for i in held]
                )
                for key, held in holders.items()
            }
        if isinstance(first, Tensor | np.ndarray) and any(part.ndim for part in parts):
            if all(part.shape[1:] == first.shape[1:] and part.ndim for part in parts):
                return torch.cat(list(parts)) if isinstance(first, Tensor) else np.concatenate(parts)
        elif isinstance(first, list) and all(len(part) == size for part, size in zip(parts, sizes, strict=True)):
            return [item for part in parts for item in part]
        elif isinstance(first, list | tuple) and all(len(part) == len(first) for part in parts):
            return type(first)(_join(column, sizes, weights) for column in zip(*parts, strict=True))
        elif isinstance(first, str | bool | None) and all(part == first for part in parts):
            return first
        elif weights and isinstance(first, Tensor | int | float | np.number):
            if all(part == first for part in parts):
                return first
            return mean(parts, weights)
    if weights:
        return list(parts)
    raise _NotPerSampleError
