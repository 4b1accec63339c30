"""Finds what would make a series give another result than single batches, and decides when to try one again."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

from lightning.pytorch.utilities.rank_zero import rank_zero_warn
from torch import Tensor

from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.roles.partition import CallOptions
from lightning_hetgc.runtime.roles.probing.cutting import CallAnswer
from lightning_hetgc.runtime.roles.probing.probe import Probe
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.tensors.statistics import Statistics

_FORWARD = CallOptions(backward=lambda: False)


class Hindrances:
    def __init__(self, global_step: Callable[[], int]) -> None:
        self._global_step = global_step
        self._not_before: float = 0  # the `global_step` from which on series are tried again
        self._rest = 1  # optimizer steps without a series after one that was in vain. It grows with each.
        self._count = 0  # of the series that have moved running statistics
        self._forms: set[int | None] = set()  # of the calls that have been seen not to read those
        self._right_until = 0  # the `global_step` at which that was last seen

    @property
    def allow_series(self) -> bool:
        return self._global_step() >= self._not_before

    @property
    def may_pass(self) -> bool:
        """Whether series are postponed, and not given up."""
        return self._global_step() < self._not_before < math.inf

    def postpone(self, was_in_vain: bool) -> None:
        """The next accumulation goes batch by batch too, and shows whether the cause has passed."""
        self._not_before = max(self._not_before, self._global_step() + 1 + (self._rest if was_in_vain else 1))
        self._rest = thinning.next_after(self._rest) if was_in_vain else self._rest

    def review(self, answers: Sequence[CallAnswer], are_series: bool) -> None:
        """Calls must leave nothing for the next batch, read nothing of the last, and count as much as their samples."""
        if any("callback_metrics" in each.captured.reads for each in answers):
            self._not_before = math.inf  # since single batches would not show it
        elif any(x.loss is None or x.has_weight or x.captured.needs_real_call for x in answers):
            self.postpone(are_series)

    def check_statistics(
        self, make_probe: Callable[[], Probe], statistics: Statistics, moved: Tensor, decoded: Decoded, is_due: bool
    ) -> None:
        """Probe whether the step depends on running statistics that it has `moved`."""
        forms = {outcome.form: j for j, outcome in decoded.outcomes.items()}
        new = [j for form, j in forms.items() if form not in self._forms]
        self._count, step = self._count + 1, self._global_step()
        if not (new or is_due or thinning.is_due(self._count)):
            return
        probe, call = make_probe(), decoded.calls[max(new or forms.values())]

        @contextlib.contextmanager
        def spoilt() -> Iterator[None]:
            statistics.spoil(probe.model.tensors, moved, probe.runner.buffers)
            yield

        try:
            usual, other = probe.run(call, _FORWARD), probe.run(call, dataclasses.replace(_FORWARD, around=spoilt))
            reads = (usual.loss, usual.effects) != (other.loss, other.effects) and math.isfinite(usual.loss or 0)
        except Exception:
            reads = True
        if reads and not new and step > self._right_until + 1:
            rank_zero_warn(
                f"At step {step} a probe has found that `training_step` reads BatchNorm's running statistics, which lag"
                f" within an accumulation. The last step known to be right is {self._right_until}. From now on the"
                " batches are computed one by one."
            )
        self._not_before, self._right_until = math.inf if reads else self._not_before, step
        self._forms.update(forms)
