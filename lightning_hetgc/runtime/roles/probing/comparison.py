"""Compares all that a call on a batch gives with what the calls on its parts give together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_hetgc.runtime.mirror.effects import combining, logged
from lightning_hetgc.runtime.mirror.effects.capture import LOGS, Captured
from lightning_hetgc.runtime.mirror.effects.combining import Calls
from lightning_hetgc.runtime.mirror.effects.merging import NotJoinableError
from lightning_hetgc.runtime.mirror.effects.metrics import Metrics
from lightning_hetgc.runtime.protocol.changes import Path
from lightning_hetgc.runtime.schedule.audit.comparison import FLOOR
from lightning_hetgc.runtime.tensors.folds import folded

_GROSS = 1e-2  # a difference that no rounding explains, unless the tolerance is near it


@dataclass
class CutComparison:
    whole: Captured = field(default_factory=Captured)
    obstacle: str = ""  # to cutting
    has_failed: bool = False
    is_gross: bool = False  # the gradients are far apart
    is_void: bool = False  # there was no gradient to compare
    has_normalised: bool = False
    varies_extent: bool = False  # a part was padded otherwise than the whole
    are_averages: bool = False  # the buffers move by the mean of the parts' moves
    form: int | None = 0  # of the call on the whole
    differing: list[Path] = field(default_factory=list)  # marks
    joinable: dict[Path, bool] = field(default_factory=dict)  # as `Rules.joined`
    reducible: set[str] = field(default_factory=set)  # as `Rules.reduced`
    logs_by_samples: set[str] = field(default_factory=set)  # as `logged.LogRules.by_samples`
    outputs_by_samples: set[str] = field(default_factory=set)  # as `Rules.by_samples`


@torch.no_grad()
def gradient_gap(whole: Sequence[Tensor | None], parts: Sequence[tuple[float, Sequence[Tensor | None]]]) -> float:
    """The largest for any parameter, in relation to the parts' gradients. NaN if there are none."""
    if any(len(each) != len(whole) for _, each in parts):
        return math.inf
    rows = []
    for position, own in enumerate(whole):
        terms = [weight * _wide(folded(term)) for weight, each in parts if (term := each[position]) is not None]
        if terms or own is not None:
            gap = sum(terms) - (0 if own is None else _wide(folded(own)))
            rows.append(torch.stack([gap.norm(), sum(term.norm() for term in terms or [gap])]))  # type: ignore[union-attr, list-item]
    gaps, scales = zip(*torch.stack(rows).tolist(), strict=True) if rows else ((), ())
    if not all(map(math.isfinite, gaps)):
        return math.inf
    floor = FLOOR * math.hypot(*scales)
    return max(gap / (scale + floor) for gap, scale in zip(gaps, scales, strict=True)) if floor else math.nan


def compare(whole: Calls, parts: Calls, gap: float, metrics: Metrics, tolerance: float) -> CutComparison:
    (own,) = whole.captured
    found = CutComparison(own, is_void=math.isnan(gap), differing=combining.differing([own, *parts.captured]))
    found.is_gross = max(_GROSS, 10 * tolerance) < gap < math.inf
    for path in own.appended:
        for extends in (False, True):
            if path not in found.joinable and _joins(whole, parts, path, extends, tolerance):
                found.joinable[path] = extends
    firsts = {key[1] for key in own.marks if key[0] == LOGS}

    def unlike_logs() -> set[str]:
        rules = logged.LogRules(reduced=firsts, by_samples=found.logs_by_samples)
        return _unlike(_logs(whole, rules), _logs(parts, rules), tolerance)

    def unlike_outputs() -> set[str]:
        return _unlike(whole.outputs(), parts.outputs(found.outputs_by_samples), tolerance)

    if whole.shares.given:
        found.logs_by_samples, found.outputs_by_samples = unlike_logs(), unlike_outputs()
    unlike = unlike_logs()
    found.reducible = firsts - unlike
    unlike -= firsts | {call.name for call in own.logs if call.follows_read and call.scope == "own"}
    own_states, states = (
        metrics.totals_of([each.metrics for each in calls.captured], calls.joining) for calls in (whole, parts)
    )
    if gap > tolerance:
        found.obstacle = "its gradient on parts of a batch is not that on the whole"
    elif not is_close(whole.shares.loss, parts.shares.loss, tolerance):
        found.obstacle = "its loss on parts of a batch is not that on the whole"
    elif whole.shares.given and not is_close(whole.shares.total, parts.shares.total, tolerance):
        found.obstacle = "the `loss_weight` of a batch is not the sum of its parts'"
    elif unlike:
        found.obstacle = f"it logs {min(unlike)!r}, which needs a whole batch"
    elif not is_close(own_states, states, tolerance):
        found.obstacle = "what it puts into a metric needs a whole batch"
    elif unlike_outputs():
        found.obstacle = "the outputs that it returns need a whole batch"
    return found


def is_close(first: Any, second: Any, tolerance: float) -> bool:
    """Whether two plain values of any kind are close. NaN is close to NaN."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(is_close(first[key], second[key], tolerance) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(is_close, first, second, [tolerance] * len(first)))
    one, other = _numbers(first), _numbers(second)
    if one is None or other is None:
        return one is other and bool(np.array_equal(first, second))
    if one.shape != other.shape or not np.array_equal(np.isfinite(one), finite := np.isfinite(other)):
        return False
    scale = np.abs(one[finite]).max(initial=FLOOR)
    return bool(np.abs(one[finite] - other[finite]).max(initial=0.0) <= tolerance * scale)


def _unlike(ours: dict[str, Any], theirs: dict[str, Any], tolerance: float) -> set[str]:
    return {name for name in {*ours, *theirs} if not is_close(ours.get(name), theirs.get(name), tolerance)}


def _numbers(value: Any) -> Any:
    if isinstance(value, Tensor):
        return _wide(value.detach().cpu()).numpy()
    is_number = isinstance(value, int | float) or (
        isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"
    )
    return np.asarray(value) * 1.0 if is_number else None


def _wide(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def _joins(whole: Calls, parts: Calls, path: Path, extends: bool, tolerance: float) -> bool:
    try:
        return is_close(whole.items(path, extends), parts.items(path, extends), tolerance)
    except NotJoinableError:
        return False


def _logs(calls: Calls, rules: logged.LogRules) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for call in logged.combined([each.logs for each in calls.captured], calls.shares.each, None, rules):
        found.setdefault(call.name, []).append(call.value)
    return found
