"""Runs a `training_step` that optimizes manually from start to end on one rank, for a probe."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lightning_hetgc.runtime.adapter import manual
from lightning_hetgc.runtime.mirror.effects.capture import STEPPED, ReplayTrace
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.protocol.changes import Path
from lightning_hetgc.runtime.protocol.codec import Reading
from lightning_hetgc.runtime.roles.manual.losses import reading_of
from lightning_hetgc.runtime.roles.partition import gradients_set_aside, take_gradients
from lightning_hetgc.runtime.tensors import records
from lightning_hetgc.runtime.tensors.weights import Tensors
from lightning_hetgc.runtime.torch_private import RAW_GRADIENT

_STAND_IN = 1e-3  # small enough for a step that moves the weights by it


class Rehearsal:
    """No optimizer steps. Each pass leaves the same constant in `.grad` for any batch, as all ranks have one gradient.

    So if `.grad` differs between two batches when an optimizer is to step, the step has put its own samples' there.
    """

    has_loaded = False

    def __init__(self, tensors: Tensors) -> None:
        self._tensors, self.trace = tensors, ReplayTrace()
        self.loss: Reading | None = None  # of the last pass
        self.gradients: list[Tensor | None] | None = []  # of one pass after another
        self.marks: dict[Path, int] = {}

    def play(self, step: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        outputs = step()
        self.trace.finished = True
        return outputs

    def backward(self, loss: Tensor, compute: Callable[[Tensor], None]) -> None:
        with gradients_set_aside(self._tensors):
            compute(loss)
            gradients = take_gradients(self._tensors)
        self.loss, self.gradients = reading_of(loss), [*(self.gradients or ()), *gradients]
        for parameter in self._tensors.parameters:
            if parameter.requires_grad and RAW_GRADIENT.__get__(parameter) is None:
                RAW_GRADIENT.__set__(parameter, torch.full_like(parameter, _STAND_IN))

    def step(self, optimizer: int, closure: manual.Closure | None, take: object) -> Any:
        with torch.enable_grad():
            result = None if closure is None else closure()
        parameters = self._tensors.parameters
        held = [None if each is None else records.digest(each) for each in map(RAW_GRADIENT.__get__, parameters)]
        self.marks[STEPPED] = contents.digest([self.marks.get(STEPPED), held])
        return result
