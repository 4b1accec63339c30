"""Checks that the copies of a partition agree. Decoding subtracts them, so a difference would become silent noise."""

import math
from collections import OrderedDict
from dataclasses import dataclass, field

import torch

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.messages import Context, Report

_REMEMBERED_STEPS = 64
_FORGETTING = 0.99


def tolerance_for(precision: str, device: torch.device) -> float:
    """How far, relatively, rounding alone may part two machines' losses. Several times what it is likely to."""
    if "16" in precision or torch.get_float32_matmul_precision() == "medium":
        return 3e-2
    if "64" in precision:
        return 1e-5
    return 1e-3 if device.type == "cpu" else 5e-3  # GPUs may use TF32


@dataclass
class _Step:
    context: Context
    first: dict[int, tuple[int, float | None]] = field(default_factory=dict)  # by partition: rank and loss


class CopyCheck:
    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._steps: OrderedDict[int, _Step] = OrderedDict()
        # A loss near zero may be the difference of large terms, so it is judged against the recent ones.
        self._scale = 0.0

    def begin(self, step: int, context: Context) -> None:
        self._steps[step] = _Step(context)
        self._scale *= _FORGETTING
        if len(self._steps) > _REMEMBERED_STEPS:
            self._steps.popitem(last=False)

    def compare(self, rank: int, report: Report) -> UnsupportedError | None:
        """Late and unfinished rows count too: they are often the only second copy."""
        step = self._steps.get(report.step)
        for partition, loss in report.losses.items() if step else ():
            assert step is not None
            if loss is not None and math.isfinite(loss):
                self._scale = max(self._scale, abs(loss))
            other_rank, other = step.first.setdefault(partition, (rank, loss))
            if not self._agree(loss, other):
                return UnsupportedError(
                    f"The copies of partition {partition} disagree in epoch {step.context.epoch}, batch"
                    f" {step.context.batch_idx}: its loss is {other} on rank {other_rank} and {loss} on rank {rank}."
                    " Decoding needs every rank to get the same result from the same samples. Look for a private"
                    " random generator in the model or the dataset (use the global ones of torch, NumPy or `random`),"
                    " a counter or other state that `training_step` changes (use `self.global_step`), a loss that"
                    " depends on the rank or the time, or data that differs between the ranks."
                )
        return None

    def _agree(self, first: float | None, second: float | None) -> bool:
        if first is None or second is None:
            return first is second
        if not (math.isfinite(first) and math.isfinite(second)):
            return math.isfinite(first) == math.isfinite(second)
        return abs(first - second) <= self._tolerance * max(self._scale, abs(first), abs(second), 1e-3)
