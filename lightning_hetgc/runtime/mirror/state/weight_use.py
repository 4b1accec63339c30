"""Tells whether some code computes anything from the model's weights."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_DESCRIPTIONS = (type(None), bool, int, str, torch.Size, torch.device, torch.dtype, torch.layout)


class WeightUse(TorchFunctionMode):
    def __init__(self, weights: Iterable[torch.Tensor]) -> None:
        super().__init__()
        self.seen = False
        self._weights = set(map(id, weights))

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self.seen and not isinstance(result, _DESCRIPTIONS):
            given = (each if isinstance(each, list | tuple) else [each] for each in (*args, *(kwargs or {}).values()))
            self.seen = any(not self._weights.isdisjoint(map(id, each)) for each in given)
        return result
