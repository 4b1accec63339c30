"""Finds a step that couples its samples only for some batches, which a comparison on one batch would miss.

That is a sum over the batch which is clamped, compared or divided by, as in a mean over a mask that is mostly empty.
The operations on a batch are paired with those on a part of it, and their shapes show which ones reduce over samples.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from lightning_hetgc.runtime import torch_private

_REDUCTIONS = ("sum", "mean", "nansum", "count_nonzero", "dot")
_KINKS = ("clamp", "relu", "maximum", "minimum", "abs", "threshold", "hardtanh", "gt", "ge", "lt", "le")


@dataclass(frozen=True)
class _Operation:
    name: str
    inputs: list[int | None]  # the operations that made them
    input_sizes: list[int]
    size: int
    value: float | None  # if it is one number


class Trace(torch_private.TorchDispatchMode):
    """The trace of one forward pass."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.operations: list[_Operation] = []
        self.results: list[int] | None = None
        self._makers: Any = WeakIdKeyDictionary()

    def end(self, results: Iterable[object]) -> None:
        """These are the loss and the logged values."""
        self.results = [self._makers[each] for each in results if isinstance(each, Tensor) and each in self._makers]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if self.results is None and (outputs := _tensors(result)):
            inputs, first = _tensors(args), outputs[0]
            is_number = first.numel() == 1 and not first.is_complex() and not first.is_meta
            makers, sizes = [self._makers.get(each) for each in inputs], [each.numel() for each in inputs]
            name, value = func.overloadpacket.__name__.rstrip("_"), float(first.item()) if is_number else None
            self._makers.update(dict.fromkeys(outputs, len(self.operations)))
            self.operations.append(_Operation(name, makers, sizes, first.numel(), value))
        return result


def has_kink(whole: Trace, part: Trace, ratio: float) -> bool:
    """The whole has `ratio` times the part's samples. A step whose operations depend on that cannot be told."""
    if [each.name for each in whole.operations] != [each.name for each in part.operations]:
        return False
    reduced, kinked = set[int | None](), set[int | None]()
    for position, (ours, theirs) in enumerate(zip(whole.operations, part.operations, strict=True)):
        if ours.value and theirs.value and math.isclose(ours.value, ratio * theirs.value, rel_tol=1e-6):
            continue  # a count of samples, or of a fixed number of tokens in each
        is_reduction = ours.name in _REDUCTIONS or "loss" in ours.name or "entropy" in ours.name
        takes_reduced = not reduced.isdisjoint(ours.inputs)
        if takes_reduced or (is_reduction and ours.size == theirs.size and ours.input_sizes != theirs.input_sizes):
            reduced.add(position)
        is_kink = ours.name in _KINKS or ours.name.startswith("clamp_")
        divides = ours.name == "div" and not reduced.isdisjoint(ours.inputs[1:])
        if (takes_reduced and is_kink) or divides or not kinked.isdisjoint(ours.inputs):
            kinked.add(position)
    return not kinked.isdisjoint(whole.results or ())


def _tensors(values: Any) -> list[Tensor]:
    return [each for each in torch_private.tree_leaves(values) if isinstance(each, Tensor)]
