"""Joins the partitions' calls of `self.log` into one call for the step."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
from torchmetrics import Metric

from lightning_hetgc.runtime.adapter import logs
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects.merging import mean
from lightning_hetgc.runtime.mirror.effects.metrics import Metrics
from lightning_hetgc.runtime.mirror.effects.shares import Share
from lightning_hetgc.runtime.protocol import codec


@codec.record
@dataclass(frozen=True)
class Logged:
    """One call to `self.log`. A metric is given by its name in the module."""

    hook: str
    name: str
    value: codec.Reading | float | str
    batch_size: codec.Reading | float | None
    reduction: str
    options: dict[str, Any]


def record(call: logs.LogCall, metrics: Metrics) -> Logged:
    value = metrics.name_of(call.value) if isinstance(call.value, Metric) else codec.Reading(call.value)
    if value is None:
        raise UnsupportedError(
            f"The metric logged as {call.name!r} is not a submodule of the LightningModule, so HetGCStrategy cannot"
            " merge it. Assign it to an attribute in `__init__`."
        )
    batch_size = None if call.batch_size is None else codec.Reading(call.batch_size)
    return Logged(call.hook, call.name, value, batch_size, call.reduction, call.options)


def log(trainer: Trainer, metrics: Metrics, partitions: Sequence[list[Logged]], shares: Sequence[Share]) -> None:
    calls: dict[tuple[str, str, int], list[tuple[Logged, Share]]] = {}
    for logged, share in zip(partitions, shares, strict=True):
        seen: Counter[tuple[str, str]] = Counter()
        for call in logged:
            seen[call.hook, call.name] += 1
            calls.setdefault((call.hook, call.name, seen[call.hook, call.name]), []).append((call, share))
    for made in calls.values():
        samples = sum(share.size if call.batch_size is None else int(float(call.batch_size)) for call, share in made)
        first = made[0][0]
        _log(trainer, metrics, first, first.value if isinstance(first.value, str) else _reduce(made), samples)


def repeat(trainer: Trainer, metrics: Metrics, call: Logged) -> None:
    """Make one call as it was made on a worker."""
    value = call.value if isinstance(call.value, str) else float(call.value)
    _log(trainer, metrics, call, value, None if call.batch_size is None else int(float(call.batch_size)))


def _log(trainer: Trainer, metrics: Metrics, call: Logged, value: float | str, samples: int | None) -> None:
    given = metrics.named(value) if isinstance(value, str) else _as_tensor(trainer, value)
    logs.log(trainer, logs.LogCall(call.hook, call.name, given, samples, call.reduction, call.options))


def _as_tensor(trainer: Trainer, value: float) -> torch.Tensor:
    dtype = torch.float64 if trainer.precision == "64-true" else torch.float32
    return torch.full((), value, dtype=dtype, device=trainer.lightning_module.device)


def _reduce(made: list[tuple[Logged, Share]]) -> float:
    reduction, numbers = made[0][0].reduction, [float(call.value) for call, _ in made]
    if reduction != "mean":
        return sum(numbers) if reduction == "sum" else max(numbers) if reduction == "max" else min(numbers)
    # The loss itself is weighed as the loss is, whatever `batch_size` it is logged with.
    is_loss = all(call.value == share.loss for call, share in made if share.weight)
    weights = [share.weight if is_loss or call.batch_size is None else float(call.batch_size) for call, share in made]
    return float(mean(numbers, weights))
