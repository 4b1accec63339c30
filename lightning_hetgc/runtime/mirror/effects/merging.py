"""Joins values that the calls of a step computed into the value of the whole batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lightning_hetgc.runtime.protocol.partitions import in_drawn_order
from lightning_hetgc.runtime.torch_private import tree_leaves

# Which scalars that differ are averaged: none, floating-point ones, or any. With "any" nothing is refused.
_Means = Literal["none", "floats", "any"]


class NotJoinableError(Exception):
    pass


@dataclass(frozen=True)
class Joining:
    sizes: Sequence[int]  # of the calls, in samples
    weights: Sequence[float] = ()  # of their means
    stride: int = 1  # the samples were dealt in turn to so many ranks

    def concatenated(self, parts: Sequence[Any]) -> Any | None:
        """Join structures whose leaves are either per sample or the same everywhere. None for any other."""
        try:
            return self._join(parts, "none")
        except NotJoinableError:
            return None

    def as_arguments(self, parts: Sequence[Any]) -> Any | None:
        """Join the arguments of calls to a metric.

        Those whose arguments are all floating-point scalars are averaged.
        """
        whole = self.concatenated(parts)
        if (
            whole is None
            and self.weights
            and all(_is_float(x) and not getattr(x, "ndim", 0) for x in tree_leaves(parts))
        ):
            return self.strictly(parts)
        return whole

    def strictly(self, parts: Sequence[Any]) -> Any:
        """Concatenate the parts, and average floating-point scalars. Anything else raises NotJoinableError."""
        return self._join(parts, "floats")

    def merged(self, parts: Sequence[Any]) -> Any:
        """Concatenate the parts, average all scalars, and leave anything else as a list of the parts."""
        return self._join(parts, "any")

    def chained(self, parts: Sequence[Any]) -> Any:
        """Tensors, arrays or lists, one after another. Their samples are put back in the sampler's order."""
        if isinstance(parts[0], list):
            whole: Any = [item for part in parts for item in part]
        else:
            whole = torch.cat(list(parts)) if isinstance(parts[0], Tensor) else np.concatenate(parts)
        samples = sum(self.sizes)
        each = len(whole) // max(1, samples)
        if self.stride == 1 or any(len(part) != each * size for part, size in zip(parts, self.sizes, strict=True)):
            return whole
        order = [sample * each + row for sample in in_drawn_order(samples, self.stride) for row in range(each)]
        return [whole[position] for position in order] if isinstance(whole, list) else whole[order]

    def among(self, positions: list[int]) -> "Joining":
        if len(positions) == len(self.sizes):
            return self
        return Joining([self.sizes[i] for i in positions], [self.weights[i] for i in positions] if self.weights else ())

    def _join(self, parts: Sequence[Any], means: _Means) -> Any:
        first = parts[0]
        if all(type(part) is type(first) for part in parts):
            if isinstance(first, dict):
                keys = dict.fromkeys(key for part in parts for key in part)
                holders = {key: [i for i, part in enumerate(parts) if key in part] for key in keys}
                return {
                    key: self.among(held)._join([parts[i][key] for i in held], means) for key, held in holders.items()
                }
            if isinstance(first, Tensor | np.ndarray) and any(part.ndim for part in parts):
                if all(part.shape[1:] == first.shape[1:] and part.ndim for part in parts):
                    return self.chained(parts)
            elif isinstance(first, list) and list(map(len, parts)) == list(self.sizes):
                return self.chained(parts)
            elif isinstance(first, list | tuple) and all(len(part) == len(first) for part in parts):
                return type(first)(self._join(column, means) for column in zip(*parts, strict=True))
            elif isinstance(first, str | bool | None) and all(part == first for part in parts):
                return first
            elif means != "none" and isinstance(first, Tensor | np.ndarray | int | float | np.number):
                if all(part == first for part in parts):
                    return first
                if means == "any" or _is_float(first):
                    return mean(parts, self.weights)
        if means == "any":
            return list(parts)
        raise NotJoinableError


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


def _is_float(value: Any) -> bool:
    return value.is_floating_point() if isinstance(value, Tensor) else np.asarray(value).dtype.kind == "f"
