"""Stands between a replay and the model once the replay has passed a backward pass that it did not really make."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_hetgc.runtime.tensors.weights import Tensors

_DESCRIPTIONS = frozenset(
    {
        *("requires_grad", "requires_grad_", "shape", "size", "dim", "ndim", "numel", "dtype", "device", "layout"),
        *("is_leaf", "is_cuda", "is_cpu", "is_sparse", "is_floating_point", "is_complex", "__len__", "__hash__"),
    }
)


class WithoutGradients(TorchFunctionMode):
    """Gradients read as NaN, so that whatever depends on them shows. `on_use` is called before weights are used."""

    def __init__(self, tensors: Tensors, on_use: Callable[[], None]) -> None:
        super().__init__()
        self.is_on = self.has_given_nan = False
        self.has_read_other_gradients = False  # an input's or an activation's, which is noted even while it is off
        self._weights, self._on_use = {*map(id, tensors.parameters), *map(id, tensors.buffers)}, on_use
        self._gradients: dict[int, Tensor | None] = {}
        self._expected: set[int] = set()

    def expect(self, parameters: list[Tensor]) -> None:
        """These have gradients on the master."""
        self._expected.update(map(id, parameters))
        self._gradients.clear()

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        subject = getattr(func.__self__, "__name__", "") if name in ("__get__", "__set__") else name  # type: ignore[attr-defined]
        if subject == "grad" and name == "__get__" and id(args[0]) not in self._weights:
            self.has_read_other_gradients = True
        if not self.is_on:
            return func(*args, **kwargs)
        if subject == "grad" and args and id(args[0]) in self._weights:
            return self._gradient(args[0]) if name == "__get__" else self._gradients.__setitem__(id(args[0]), args[1])
        if subject not in _DESCRIPTIONS:
            given = (each if isinstance(each, list | tuple) else [each] for each in (*args, *kwargs.values()))
            if any(not self._weights.isdisjoint(map(id, each)) for each in given):
                self._on_use()
        return func(*args, **kwargs)

    def _gradient(self, parameter: Tensor) -> Tensor | None:
        if id(parameter) not in self._gradients and id(parameter) in self._expected:
            self.has_given_nan = True
            self._gradients[id(parameter)] = torch.full_like(parameter, math.nan)
        return self._gradients.get(id(parameter))
