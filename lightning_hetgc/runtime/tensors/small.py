"""Copies small tensors on the host as bytes. Most of a model's tensors are small, and torch takes twice as long."""

import itertools
import math
import operator

import torch
from torch import Tensor

from lightning_hetgc.runtime.memory import addresses, is_plain_memory, memory_of
from lightning_hetgc.runtime.protocol.messages import TensorSpec

_LARGEST = 1 << 14  # bytes; the copy holds the GIL, and has one thread
_WHOLE = itertools.repeat(slice(None))


def is_small(spec: TensorSpec) -> bool:
    dtype = getattr(torch, spec.dtype)
    return not dtype.is_complex and math.prod(spec.shape) * dtype.itemsize <= _LARGEST


def fill(targets: list[memoryview], sources: list[memoryview]) -> None:
    any(map(operator.setitem, targets, _WHOLE, sources))  # type: ignore[arg-type]


class SmallTensors:
    """Finds the memory of tensors that stand for these `specs`, and keeps it while they stay where they are."""

    def __init__(self, specs: list[TensorSpec]) -> None:
        self._forms = [(spec.shape, getattr(torch, spec.dtype)) for spec in specs]
        self._is_hopeless = not all(map(is_small, specs))
        self._known: list[Tensor] = []
        self._matrices: list[Tensor] = []  # they can be transposed where they are
        self._addresses: list[int] = []
        self._memory: list[memoryview] = []

    def memory(self, tensors: list[Tensor]) -> list[memoryview]:
        """Empty if torch has to copy them."""
        if not self._is_hopeless and not (self._memory and self._have_stayed(tensors)):
            is_alike = [(each.shape, each.dtype) for each in tensors] == self._forms
            self._is_hopeless, self._memory = not (is_alike and all(map(is_plain_memory, tensors))), []
            if not self._is_hopeless:
                self._known, self._addresses = tensors, addresses(tensors)
                self._matrices = [each for each in tensors if each.dim() > 1]
                # Each keeps its memory alive, so that no other tensor gets that address.
                self._memory = [memory_of(each.detach()) for each in tensors]
        return self._memory

    def _have_stayed(self, tensors: list[Tensor]) -> bool:
        return (
            all(map(operator.is_, tensors, self._known))
            and addresses(tensors) == self._addresses
            and all(map(Tensor.is_contiguous, self._matrices))
        )
