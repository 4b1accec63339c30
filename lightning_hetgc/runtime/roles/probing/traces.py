"""Records the operations of a forward pass, so that those on a batch can be paired with those on a part of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from lightning_hetgc.runtime import torch_private

_MEAN = 1  # torch's number for that reduction


@dataclass(frozen=True)
class ClassMean:
    """A `cross_entropy` or `nll_loss` that divides by its targets' weights."""

    has_weights: bool  # that differ between the classes
    ignore_index: int


@dataclass(frozen=True)
class Operation:
    name: str
    inputs: list[int | None]  # the operations that made them
    input_sizes: list[int]
    size: int
    value: float | None  # if it is one number
    numbers: list[float]  # its arguments that are plain ones
    is_integer: bool
    selects: bool  # its size depends on its inputs' values
    class_mean: ClassMean | None


class Trace(torch_private.TorchDispatchMode):
    """The trace of one forward pass."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.operations: list[Operation] = []
        self.results: list[int | None] | None = None
        self.read: set[int | None] = set()  # the operations whose values have gone to Python
        self._makers: Any = WeakIdKeyDictionary()

    def end(self, results: Iterable[object]) -> None:
        """These are the loss and the logged values."""
        self.results = [self._makers.get(each) if isinstance(each, Tensor) else None for each in results]

    def paired_with(self, part: "Trace") -> list[tuple[Operation, Operation]]:
        """Empty for a step whose operations depend on the number of samples."""
        is_alike = [each.name for each in self.operations] == [each.name for each in part.operations]
        return list(zip(self.operations, part.operations, strict=True)) if is_alike else []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if self.results is not None:
            return result
        name, inputs = func.overloadpacket.__name__.rstrip("_"), _tensors(args)
        makers = [self._makers.get(each) for each in inputs]
        if outputs := _tensors(result):
            first = outputs[0]
            is_number = first.numel() == 1 and not first.is_complex() and not first.is_meta
            is_by_position = name == "index" and all(each.dtype != torch.bool for each in inputs[1:])
            operation = Operation(
                name,
                makers,
                [each.numel() for each in inputs],
                first.numel(),
                float(first.item()) if is_number else None,
                [each for each in args if isinstance(each, int | float)],
                first.dtype in (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8),
                torch.Tag.dynamic_output_shape in func.tags and name != "one_hot" and not is_by_position,
                _class_mean(*args) if name in ("nll_loss_forward", "nll_loss2d_forward") else None,
            )
            self._makers.update(dict.fromkeys(outputs, len(self.operations)))
            self.operations.append(operation)
        elif name == "_local_scalar_dense":
            self.read.update(makers)
        return result


def _class_mean(_: Tensor, __: Tensor, weight: Tensor | None, reduction: int, ignore_index: int) -> ClassMean | None:
    has_weights = weight is not None and bool(weight.min() != weight.max())
    return ClassMean(has_weights, ignore_index) if reduction == _MEAN else None


def _tensors(values: Any) -> list[Tensor]:
    return [each for each in torch_private.tree_leaves(values) if isinstance(each, Tensor)]
