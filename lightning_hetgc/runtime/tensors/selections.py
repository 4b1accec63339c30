"""Copies a model's tensors kind by kind. Small ones on the host go as bytes, for which torch takes twice as long."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.memory import addresses, is_plain_memory, memory_of
from lightning_hetgc.runtime.protocol.messages import TensorSpec

_LARGEST = 1 << 14  # bytes; the copy holds the GIL, and has one thread
_WHOLE = itertools.repeat(slice(None))

form_of = operator.attrgetter("shape", "dtype")


def forms_in(specs: Sequence[TensorSpec]) -> list[tuple[tuple[int, ...], torch.dtype]]:
    """What `form_of` gives for the tensors that they describe."""
    return [(spec.shape, getattr(torch, spec.dtype)) for spec in specs]


class Copy:
    """Contiguous tensors of our own, one for each of a selection's. If they adjoin, `flat` is all of them."""

    def __init__(self, each: list[Tensor], flat: Tensor | None = None) -> None:
        self.each = each
        self.whole = memory_of(flat) if flat is not None and flat.is_cpu else None

    @functools.cached_property
    def memory(self) -> list[memoryview]:
        return list(map(memory_of, self.each))


class Selection:
    """Those of a list of tensors that stand at `positions`. Their copies are on `device`."""

    def __init__(self, specs: Sequence[TensorSpec], positions: list[int], device: torch.device) -> None:
        self.specs, self.positions = [specs[position] for position in positions], positions
        self._forms = forms_in(self.specs)
        self._goes_as_bytes = device.type == "cpu" and all(map(_is_small, self.specs))
        self._among: list[Tensor] = []
        self._tensors: list[Tensor] = []
        self._matrices: list[Tensor] = []  # they can be transposed where they are
        self._addresses: list[int] = []
        self._memory: list[memoryview] = []

    def pick(self, tensors: list[Tensor]) -> list[Tensor]:
        return list(map(tensors.__getitem__, self.positions))

    def of(self, tensors: list[Tensor]) -> "Selection":
        """Find their memory, which holds until the user's code runs again."""
        if tensors is not self._among:
            self._among, self._tensors, self._memory = tensors, self.pick(tensors), []
        if self._goes_as_bytes and not (self._memory and self._have_stayed()):
            ours, self._memory = self._tensors, []
            is_alike = list(map(form_of, ours)) == self._forms
            self._goes_as_bytes = is_alike and all(map(is_plain_memory, ours))
            if self._goes_as_bytes:
                self._addresses, self._matrices = addresses(ours), [each for each in ours if each.dim() > 1]
                # Each keeps its memory alive, so that no other tensor gets that address.
                self._memory = [memory_of(each.detach()) for each in ours]
        return self

    def read_into(self, copy: Copy) -> None:
        if not self._memory:
            _copy(copy.each, self._tensors)
        elif copy.whole is None:
            _fill(copy.memory, self._memory)
        else:
            copy.whole[:] = b"".join(self._memory)

    def fill_from(self, copy: Copy) -> None:
        if self._memory:
            _fill(self._memory, copy.memory)
        else:
            _copy(self._tensors, copy.each)

    def _have_stayed(self) -> bool:
        return addresses(self._tensors) == self._addresses and all(map(Tensor.is_contiguous, self._matrices))


def by_kind(specs: Sequence[TensorSpec], device: torch.device) -> list[Selection]:
    """In an order that is the same on every rank. An accelerator batches only copies of one type."""
    kinds = [(spec.dtype, _is_small(spec)) for spec in specs]
    order = sorted(range(len(kinds)), key=kinds.__getitem__)
    return [Selection(specs, list(each), device) for _, each in itertools.groupby(order, kinds.__getitem__)]


def _is_small(spec: TensorSpec) -> bool:
    dtype = getattr(torch, spec.dtype)
    return not dtype.is_complex and math.prod(spec.shape) * dtype.itemsize <= _LARGEST


@torch.no_grad()
def _copy(targets: list[Tensor], sources: list[Tensor]) -> None:
    torch_private.copy_each(targets, sources)


def _fill(targets: list[memoryview], sources: list[memoryview]) -> None:
    any(map(operator.setitem, targets, _WHOLE, sources))  # type: ignore[arg-type]
