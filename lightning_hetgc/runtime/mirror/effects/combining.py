"""Combines what the calls of a step have captured, on the master. Each sample counts once, whoever computed it."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects import lists, logged
from lightning_hetgc.runtime.mirror.effects.capture import BUFFERS, LOGS, SETTINGS, Captured, Effects
from lightning_hetgc.runtime.mirror.effects.merging import Joining, NotJoinableError
from lightning_hetgc.runtime.mirror.effects.shares import KEY, Shares
from lightning_hetgc.runtime.mirror.isolation import optimizers
from lightning_hetgc.runtime.mirror.isolation.scope import READS
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute, dotted


@dataclass
class Rules:
    """What probes have shown about the step's lists, logs and buffers."""

    joined: dict[Path, bool] = field(default_factory=dict)  # lists, and whether the step adds items for samples
    of_samples: set[Path] = field(default_factory=set)  # those of them that have so got more than a mean over the ranks
    logs: logged.LogRules = field(default_factory=logged.LogRules)
    averages_buffers: bool = False  # all of them move by the calls' mean, as norm statistics do
    by_samples: set[str] = field(default_factory=set)  # outputs that are not means over what `loss_weight` counts

    def combines(self, key: Path) -> bool:
        """Whether the value under this mark is made from all calls', so that it may differ between them."""
        if key == BUFFERS:
            return self.averages_buffers
        return key in self.joined or (key[0] == LOGS and key[1] in self.logs.reduced)


@dataclass(frozen=True)
class Calls:
    """The calls of a step, in the order of their samples."""

    captured: Sequence[Captured]
    shares: Shares
    real: int | None = None  # the position of the call whose changes stand
    stride: int = 1

    @property
    def joining(self) -> Joining:
        return Joining(
            [each.size for each in self.shares.each], [each.weight for each in self.shares.each], self.stride
        )

    def items(self, path: Path, extends: bool) -> list[Any]:
        return lists.joined([each.appended.get(path, []) for each in self.captured], extends, self.joining)

    def outputs(self, by_samples: Collection[str] = ()) -> dict[str, Any]:
        joining, parts = self.joining, [each.outputs for each in self.captured]
        outputs = dict(joining.merged(parts))
        if by_samples:
            chosen = [{key: value for key, value in part.items() if key in by_samples} for part in parts]
            outputs |= replace(joining, weights=joining.sizes).merged(chosen)
        if KEY in outputs and self.shares.given:
            outputs[KEY] = sum(each.outputs.get(KEY, 0) for each in self.captured)
        return outputs

    def outputs_of(self, chosen: Sequence[bool], by_samples: Collection[str]) -> dict[str, Any]:
        """The combined outputs of the calls on one rank's batch."""
        captured = list(itertools.compress(self.captured, chosen))
        shares = list(itertools.compress(self.shares.each, chosen))
        if len(captured) == 1:
            return dict(captured[0].outputs)
        return Calls(captured, replace(self.shares, each=shares)).outputs(by_samples)

    def logs(self, rules: logged.LogRules) -> list[logged.Logged]:
        return logged.combined([each.logs for each in self.captured], self.shares.each, self.real, rules)


def differing(calls: Sequence[Captured]) -> list[Path]:
    """The marks that are not the same for all of these calls."""
    keys = dict.fromkeys(key for each in calls for key in each.marks)
    return [key for key in keys if not all(_are_alike(calls[0].marks.get(key), x.marks.get(key)) for x in calls[1:])]


def check_settings(calls: Sequence[Captured]) -> None:
    """Under DDP, ranks whose optimizers get different settings drift apart, so there is no result to give."""
    knowing = [each for each in calls if READS.isdisjoint(each.uses) and "rank" not in each.uses]
    for key in differing(knowing):
        if key[0] == SETTINGS and all(key in each.marks for each in knowing):
            if key[-1] == "param_groups":
                raise UnsupportedError(f"`training_step` changes `{dotted(key[1:])}` in place. {optimizers.WAY_OUT}")
            raise UnsupportedError(
                f"`training_step` sets `{dotted(key[1:])}` to a value that differs between the ranks' batches, as a"
                f" scheduler does that is given the batch's loss. {optimizers.WAY_OUT}"
            )


def apply(trainer: Trainer, effects: Effects, calls: Calls, rules: Rules, merged: set[str]) -> dict[str, Any]:
    """After the real call's changes, which has already `merged` some metrics. Return the extra outputs."""
    if all(each.is_empty for each in calls.captured):
        return {}
    if any(each.metrics or any(isinstance(call.value, str) for call in each.logs) for each in calls.captured):
        effects.begin_step()
    entries = [
        [entry for entry in each.metrics if position == calls.real or entry.name not in merged]
        for position, each in enumerate(calls.captured)
    ]
    effects.metrics.merge(entries, calls.joining)
    for call in calls.logs(rules.logs):
        logged.repeat(trainer, effects.metrics, call)
    trainer.should_stop |= any(each.should_stop for each in calls.captured)
    for path, extends in rules.joined.items() if calls.real is not None else ():
        if _join(effects, calls, path, extends):
            rules.of_samples.add(path)
    return calls.outputs(rules.by_samples)


def _join(effects: Effects, calls: Calls, path: Path, extends: bool) -> bool:
    """Return whether the list has got more values than the real call had put there."""
    assert calls.real is not None
    if not any(each.appended.get(path, []) != [] for each in calls.captured):
        return False
    try:
        items = calls.items(path, extends)
    except NotJoinableError:
        raise UnsupportedError(
            f"`{as_attribute(path)}` has so far got one item for each step, joined from all ranks' batches, and this"
            " step's items cannot be joined. Pass `partitions='whole'`, and it gets rank 0's items as under DDP."
        ) from None
    own = calls.captured[calls.real].appended.get(path) or []
    lists.replace_last(effects.graph.roots, path, len(own), items)
    return lists.values_in(items) > lists.values_in(own)


def _are_alike(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-6) or (math.isnan(first) and math.isnan(second))
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_are_alike, first, second))
    return bool(first == second)
