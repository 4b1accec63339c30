"""Frozen parameters that are *static*: in no flat buffer, hash or copy of a step. Any write to one still shows.

Each has an original that shares its memory, copy on write. Whatever writes to the parameter, through `.data` too,
moves it to new memory first. So its address tells that it is untouched, and otherwise the original has the old values.

A write through an array from earlier would pass that by. So a parameter that shares its memory with anything else has
a true copy, which is compared each time. So does one whose address a kernel asks for in a call.
"""

import contextlib
import itertools
import operator
import threading
from collections.abc import Collection, Iterable, Iterator, KeysView, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors import records

_place_of = operator.attrgetter("place")

Parameters = Sequence[Tensor] | Mapping[int, Tensor]  # by position


@dataclass
class _Original:
    data: Tensor  # the parameter's own, which an assignment to `.data` would replace
    values: Tensor
    place: object = None  # of the parameter, while it has the memory of `values`
    may_share: bool = True


class StaticParameters:
    """The frozen parameters of one rank's model that are static."""

    def __init__(self) -> None:
        self._originals: dict[int, _Original] = {}
        self.revision = 0  # grows when they become other ones
        self._thread = threading.current_thread()

    @property
    def positions(self) -> KeysView[int]:
        return self._originals.keys()

    def original(self, position: int) -> Tensor | None:
        """Any thread may ask."""
        found = self._originals.get(position)
        return None if found is None else found.values

    def add(self, position: int, parameter: Tensor) -> None:
        """Its present values become the original ones."""
        self.revision += 1
        with torch_private.plain_tensors():
            is_alone = not torch_private.has_aliases(parameter)
            self._originals[position] = _shared(parameter) if is_alone else _copied(parameter)

    def remove(self, position: int, parameter: Tensor | None) -> None:
        """A parameter that a write has moved goes back to its old memory, which a CUDA graph may read."""
        self.revision += 1
        original = self._originals.pop(position)
        values, place = original.values, original.place
        del original
        if parameter is None or place is None or _place(parameter) == place:
            return
        if _form(parameter) == _form(values) and not torch_private.has_aliases(parameter):
            parameter.data = values.copy_(parameter.data)

    def changed(self, parameters: Parameters, in_call: bool, ignored: Collection[int] = ()) -> list[int]:
        """Those that differ from their originals. `in_call` tells whether a call has run since the last look."""
        originals = self._originals
        # A model may have thousands, so this runs no Python code for each.
        places = _places(list(map(parameters.__getitem__, originals)))
        moved = itertools.compress(originals, map(operator.ne, places, map(_place_of, originals.values())))
        if not (touched := [position for position in moved if position not in ignored]):
            return []
        with torch_private.plain_tensors():
            differences = _differ((parameters[i].detach(), originals[i].values) for i in touched)
            for position in (i for i, differs in zip(touched, differences, strict=True) if not differs):
                self._excuse(position, parameters[position], in_call)
        return [position for position, differs in zip(touched, differences, strict=True) if differs]

    def restore(self, parameters: Parameters, in_call: bool = True) -> None:
        for position in self.changed(parameters, in_call) if self._originals else ():
            original = self._originals[position]
            parameters[position].data = original.data.copy_(original.values)

    @contextlib.contextmanager
    def unshared(self) -> Iterator[None]:
        """Around code that writes nothing and yet asks for addresses, as `torch.save` does. It then makes no copies."""
        is_ours = threading.current_thread() is self._thread
        shared = [x for x in self._originals.values() if is_ours and x.place is not None and x.place == _place(x.data)]
        for original in shared:
            original.values = original.data
        try:
            yield
        finally:
            for original in shared:
                again = _shared(original.data)
                original.values, original.place = again.values, again.place

    def close(self) -> None:
        originals, self._originals = [each.data for each in self._originals.values() if each.place is not None], {}
        for data in originals:
            data.data_ptr()  # which makes it an ordinary tensor again

    def _excuse(self, position: int, parameter: Tensor, in_call: bool) -> None:
        """It may have been touched, and has not changed."""
        original = self._originals[position]
        if original.place is not None:
            # A CUDA graph may have either address now, so a device keeps both.
            original.place, original.may_share = None, parameter.is_cpu and not in_call
        if original.may_share and not in_call:
            original.data = original.values  # so that it does not count as an alias
            if not torch_private.has_aliases(parameter):
                self._originals[position] = _shared(parameter)
                return
        original.data = parameter.data


def can_be_static(parameter: Tensor) -> bool:
    """A tensor that wraps others has no bytes to compare, and a complex one can be conjugated where it is."""
    return bool(parameter.numel()) and not parameter.is_complex() and not hasattr(parameter, "__tensor_flatten__")


def encoded(digests: Mapping[int, int]) -> bytes:
    """For `WeightsVersion.static`."""
    return np.array(sorted(digests.items()), "<u8").tobytes()


def decoded(data: bytes) -> dict[int, int]:
    return dict(np.frombuffer(data, "<u8").reshape(-1, 2).tolist())


@torch.inference_mode(False)
def _shared(parameter: Tensor) -> _Original:
    if (values := torch_private.shared_copy(parameter.data)) is None:
        return _Original(parameter.data, parameter.data.clone(), may_share=False)
    return _Original(parameter.data, values, _place(parameter))


@torch.inference_mode(False)
def _copied(parameter: Tensor) -> _Original:
    return _Original(parameter.data, parameter.data.clone())


def _place(tensor: Tensor) -> object:
    return next(_places([tensor]))


def _places(tensors: list[Tensor]) -> Iterator[object]:
    return zip(map(torch_private.address, tensors), map(Tensor.stride, tensors), strict=True)


def _form(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.dtype, tensor.device, tensor.stride()


def _differ(pairs: Iterable[tuple[Tensor, Tensor]]) -> list[bool]:
    """Bit for bit, so that NaN is no change. An accelerator is waited for once."""
    found: list[Tensor | bool] = []
    for now, then in pairs:
        if _form(now)[:3] != _form(then)[:3]:
            found.append(True)
        else:
            one, other = records.bits_of(now), records.bits_of(then)
            found.append(not torch.equal(one, other) if now.is_cpu else (one != other).any())
    pending = [each for each in found if isinstance(each, Tensor)]
    fetched = iter(torch.stack(pending).tolist() if pending else ())
    return [next(fetched) if isinstance(each, Tensor) else each for each in found]
