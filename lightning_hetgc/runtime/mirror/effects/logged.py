"""Turns what the calls of a step have logged into one call of `self.log` for each value."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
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
    scope: str = "own"  # as in `LogCall`
    follows_read: bool = False  # of something that only the real call has, such as `.grad`

    @property
    def is_first_ranks(self) -> bool:
        """Whether the value that counts is rank 0's, as under DDP, and not a mean over the ranks."""
        is_own = self.scope == "first" or (self.scope == "own" and self.reduction != "mean")
        return is_own and not isinstance(self.value, str)


@dataclass
class LogRules:
    are_ranks: bool = True  # the calls are DDP's ranks, and not partitions that the user has chosen
    reduced: set[str] = field(default_factory=set)  # sums and extremes over chosen partitions that give one device's
    own: set[str] = field(default_factory=set)  # these depend on state that each rank has for itself under DDP
    by_samples: set[str] = field(default_factory=set)  # these are not means over what `loss_weight` counts
    followed_read: dict[str, bool] = field(default_factory=dict)  # when each name was first logged


def record(call: logs.LogCall, metrics: Metrics, follows_read: bool = False) -> Logged:
    value = metrics.name_of(call.value) if isinstance(call.value, Metric) else codec.Reading(call.value)
    if value is None:
        raise UnsupportedError(
            f"The metric logged as {call.name!r} is not a submodule of the LightningModule, so HetGCStrategy cannot"
            " merge it. Assign it to an attribute in `__init__`."
        )
    batch_size = None if call.batch_size is None else codec.Reading(call.batch_size)
    return Logged(call.hook, call.name, value, batch_size, call.reduction, call.options, call.scope, follows_read)


def combined(calls: Sequence[list[Logged]], shares: Sequence[Share], real: int | None, rules: LogRules) -> list[Logged]:
    groups: dict[tuple[str, str, int], dict[int, Logged]] = {}
    for position, logged in enumerate(calls):
        seen: Counter[tuple[str, str]] = Counter()
        for call in logged:
            seen[call.hook, call.name] += 1
            groups.setdefault((call.hook, call.name, seen[call.hook, call.name]), {})[position] = call
    found, own = [], real or 0  # a step that needs no real call has whole batches, or no value of rank 0's
    for group in groups.values():
        kept = group.keys() & {own} if _is_first_ranks(list(group.values()), rules) else group.keys()
        if made := [(group[position], shares[position]) for position in kept]:
            first = made[0][0]
            samples = sum(share.size if call.batch_size is None else float(call.batch_size) for call, share in made)
            if len(made) < len(shares) and kept == {own} and first.batch_size is None:
                samples = sum(share.size for share in shares)  # it stands for the step
            value = first.value if isinstance(first.value, str) else _reduce(made, first.name in rules.by_samples)
            found.append(dataclasses.replace(first, value=value, batch_size=samples))
    return found


def _is_first_ranks(group: list[Logged], rules: LogRules) -> bool:
    """A name keeps to its first answer where it can, or an epoch's value would mix rank 0's with means."""
    first = group[0]
    if isinstance(first.value, str) or first.name in rules.reduced:
        return False
    if first.is_first_ranks or first.name in rules.own:
        return True
    follows_read = all(call.follows_read for call in group)
    if rules.followed_read.setdefault(first.name, follows_read) and first.scope == "own" and rules.are_ranks:
        return True
    return follows_read and any(math.isnan(float(call.value)) for call in group)


def repeat(trainer: Trainer, metrics: Metrics, call: Logged) -> None:
    """Make the call on the master."""
    value = call.value if isinstance(call.value, str) else float(call.value)
    samples = None if call.batch_size is None else int(float(call.batch_size))
    given = metrics.named(value) if isinstance(value, str) else _as_tensor(trainer, value)
    logs.log(trainer, logs.LogCall(call.hook, call.name, given, samples, call.reduction, call.options))


def _as_tensor(trainer: Trainer, value: float) -> torch.Tensor:
    dtype = torch.float64 if trainer.precision == "64-true" else torch.float32
    return torch.full((), value, dtype=dtype, device=trainer.lightning_module.device)


def _reduce(made: list[tuple[Logged, Share]], by_samples: bool) -> float:
    reduction, numbers = made[0][0].reduction, [float(call.value) for call, _ in made]
    if reduction != "mean":
        return sum(numbers) if reduction == "sum" else max(numbers) if reduction == "max" else min(numbers)
    # The loss itself is weighed as the loss is, whatever `batch_size` it is logged with.
    is_loss = all(call.value == share.loss for call, share in made if share.weight)

    def weight(call: Logged, share: Share) -> float:
        if call.batch_size is not None and not is_loss:
            return float(call.batch_size)
        return share.size if by_samples and not is_loss else share.weight

    return float(mean(numbers, [weight(*each) for each in made]))
