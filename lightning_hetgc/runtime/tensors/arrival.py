"""Loads a step's weights into the model as they arrive, while its forward pass is running.

A parameter that has not arrived has another class, whose `__torch_function__` waits for it. That is torch's way into
every operation from Python, whichever name the parameter is reached by. Compiled code passes it by, and finds NaN.

The weights come in the order of registration and not of use. One offset then says how far they have come, and every
rank has the same layout before its first call.
"""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors import bus
from lightning_hetgc.runtime.tensors.flat import FlatWeights
from lightning_hetgc.runtime.tensors.records import BYTES_PER_STEP, TensorRecord
from lightning_hetgc.runtime.tensors.weights import Tensors

# These say nothing of the values.
_DESCRIPTIONS = {
    *(getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim", "requires_grad", "is_cuda")),
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.is_floating_point),
}
_awaited: dict[int, tuple["Arrival", int]] = {}  # by the parameter's id, with its place in the flat weights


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

    def __init__(self, weights: FlatWeights, tensors: Tensors, wait: Callable[[int], float | None], turn: int) -> None:
        """`wait` returns up to which byte the `weights` have arrived, once that is a given one, or None if in vain."""
        self._weights, self._tensors, self._wait, self._turn = weights, tensors, wait, turn
        self._every, self._flags, self._buffers = weights.of(tensors), tensors.flags(), len(tensors.buffers)
        # An alias of a parameter, such as a view that the module keeps, would pass the class by.
        early = [i for i, each in enumerate(self._every) if i < self._buffers or not _can_be_awaited(each)]
        self._data, count = [each.data for each in self._every], max(early, default=-1) + 1
        self._loaded, self._records, self._lock = 0, list[TensorRecord](), threading.RLock()
        for data in self._data[count:]:
            data.fill_(math.nan)
        self._blanked, self.waited = bus.mark(weights.device), 0.0
        self.load(count)
        self.waited = 0.0  # seconds, once the model is ready to be called
        for place in range(self._loaded, len(self._every)):
            _awaited[id(self._every[place])] = self, place
            self._every[place].__class__ = _Awaited

    def load(self, count: int) -> None:
        """Wait for the first `count` tensors, and load all that are there by then.

        An accelerator takes one bucket more at most, and computes with that while the next one is uploaded.
        """
        with self._lock:
            if count <= self._loaded:
                return
            weights, started = self._weights, time.perf_counter()
            if (ready := self._wait(weights.offsets[count])) is None:
                self._release(self._every[self._buffers :])
                raise Outdated
            self.waited += time.perf_counter() - started
            if weights.device.type != "cpu":
                ready = min(ready, weights.offsets[count] + bus.BUCKET)
            new = slice(self._loaded, weights.count_within(ready))
            weights.load(self._data, new, self._blanked)
            self._release(parameters := self._every[max(new.start, self._buffers) : new.stop])
            budget = BYTES_PER_STEP * (weights.offsets[new.stop] - weights.offsets[new.start]) / max(1, weights.size)
            self._records.append(TensorRecord(budget, self._turn).take(parameters))
            self._loaded = new.stop

    def load_all(self) -> None:
        self.load(len(self._data))

    def finish(self) -> bool:
        """Load the rest. Return False if the step has changed a parameter, which is then as it was before."""
        self.load_all()
        tensors, parameters = self._tensors, slice(self._buffers, len(self._data))
        has_changed = any(record.has_changed() for record in self._records) or tensors.flags() != self._flags
        if not has_changed and not tensors.static.changed(tensors.parameters, in_call=True):
            return True
        for parameter, data in zip(self._every[parameters], self._data[parameters], strict=True):
            parameter.data = data
        tensors.set_flags(self._flags)
        tensors.static.restore(tensors.parameters)
        self._weights.load(self._data, parameters)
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
