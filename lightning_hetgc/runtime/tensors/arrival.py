"""Loads a step's weights into the model as they arrive, while its forward pass is running.

A parameter that has not arrived has another class, whose `__torch_function__` waits for it. That is torch's way into
every operation from Python, whichever name the parameter is reached by. Compiled code passes it by, and finds NaN.
"""

import bisect
import contextlib
import math
import os
import threading
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors.records import BYTES_PER_STEP, TensorRecord
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors

# These say nothing of the values.
_DESCRIPTIONS = {
    *(getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim", "requires_grad", "is_cuda")),
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.is_floating_point),
}
_awaited: dict[int, tuple["Arrival", int]] = {}  # by the parameter's id, with its position


class Outdated(BaseException):
    """The weights will not come any more. The user's `except Exception` lets it pass."""


class _Awaited(nn.Parameter):
    @classmethod
    def __torch_function__(cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _DESCRIPTIONS:
            with torch_private.plain_tensors():
                return func(*args, **(kwargs or {}))
        found = [each for each in torch_private.tree_leaves((args, kwargs)) if type(each) is cls]
        for each in found:
            arrival, position = _awaited.get(id(each), (None, 0))
            if arrival is not None:
                arrival.load(position + 1)
            _make_plain(each)  # a copy may have been given this class
        if not found:  # it is in a container that torch looks into and we do not
            _load_all()
        return func(*args, **(kwargs or {}))


class Arrival:
    """It ends with `finish`."""

    def __init__(
        self, layout: Layout, views: list[Tensor], tensors: Tensors, wait: Callable[[int], float | None], turn: int
    ) -> None:
        """`wait` returns up to which byte the `views` have arrived, once that is a given one, or None if in vain."""
        self._views, self._tensors, self._wait, self._turn = views, tensors, wait, turn
        self._layout, self._flags, count = layout, tensors.flags(), len(tensors.parameters)
        self._ends = layout.offsets[len(layout.buffers) + 1 :]
        # An alias of a parameter, such as a view that the module keeps, would pass the class by.
        early = [i for i, each in enumerate(tensors.parameters) if not _can_be_awaited(each)]
        self._data = [each.data for each in tensors.parameters]
        self._loaded, self._records, self._lock = 0, list[TensorRecord](), threading.RLock()
        self.waited = 0.0  # seconds, once the model is ready to be called
        self.load(max(early, default=-1) + 1)
        self.waited = 0.0
        _copy([each.data for each in tensors.buffers], views[count:])
        for position in range(self._loaded, count):
            self._data[position].fill_(math.nan)
            _awaited[id(tensors.parameters[position])] = self, position
            tensors.parameters[position].__class__ = _Awaited

    def load(self, count: int) -> None:
        """Wait for the first `count` parameters, and load all that are there by then."""
        with self._lock:
            if count and count <= self._loaded:
                return
            started = time.perf_counter()
            ready = self._wait(self._ends[count - 1] if count else self._layout.first_parameter)
            self.waited += time.perf_counter() - started
            if ready is None:
                self._release(self._tensors.parameters)
                raise Outdated
            new = slice(self._loaded, bisect.bisect_right(self._ends, ready))
            _copy(self._data[new], self._views[new])
            self._release(parameters := self._tensors.parameters[new])
            budget = BYTES_PER_STEP * sum(self._layout.sizes[new]) / max(1, self._layout.size)
            self._records.append(TensorRecord(budget, self._turn).take(parameters))
            self._loaded = new.stop

    def load_all(self) -> None:
        self.load(len(self._data))

    def finish(self) -> bool:
        """Load the rest. Return False if the step has changed a parameter, which is then as it was before."""
        self.load_all()
        if self._tensors.flags() == self._flags and not any(record.has_changed() for record in self._records):
            return True
        for parameter, data in zip(self._tensors.parameters, self._data, strict=True):
            parameter.data = data
        self._tensors.set_flags(self._flags)
        _copy(self._data, self._views[: len(self._data)])
        return False

    def _release(self, parameters: list[Tensor]) -> None:
        for parameter in parameters:
            if _awaited.pop(id(parameter), None) is not None:
                _make_plain(parameter)


def _load_all() -> None:
    for arrival in {arrival for arrival, _ in _awaited.values()}:
        arrival.load_all()


def _before_fork() -> None:
    """A loader's process may read the model, and would wait for ever."""
    with contextlib.suppress(Outdated):
        _load_all()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)


def _make_plain(parameter: Tensor) -> None:
    parameter.__class__ = nn.Parameter


def _can_be_awaited(parameter: Tensor) -> bool:
    is_plain = type(parameter) is nn.Parameter and (parameter.is_floating_point() or parameter.is_complex())
    return is_plain and not torch_private.has_aliases(parameter)


@torch.no_grad()
def _copy(targets: list[Tensor], sources: list[Tensor]) -> None:
    """One by one, so that each is complete whichever stream of an accelerator reads it next."""
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)
