"""Follows speeds that change faster than the rebalancer looks, as those of shared cores do."""

import math
from collections.abc import Mapping

from lightning_hetgc.runtime.schedule.planning.calls import CallCost
from lightning_hetgc.runtime.schedule.planning.plans import FusedPlan

_IN_RECENT, _IN_USUAL = 0.7, 0.05  # the newest step's weight in the two means
_FADING = 1 - 1 / 64  # of the evidence, in each step
_CONVINCING = 2.0  # standard errors


class Drift:
    """Shifts fused rows by the speeds of the last few steps, while those foretell the next better than the usual ones.

    That takes changes which last. Noise and stalls say nothing about the next step, so they leave the plan as it is.
    """

    def __init__(self, calls: CallCost) -> None:
        self.is_followed = False
        self._calls = calls
        # By rank: logarithms of speeds, in relation to the others'.
        self._recent: dict[int, float] = {}
        self._usual: dict[int, float] = {}
        self._steps = 0  # with these ranks
        self._lead = self._variance = 0.0  # by how much the recent speeds' squared errors have been smaller

    def plan(self, steady: FusedPlan) -> FusedPlan:
        """Shift the rows among the ranks that have a share in `steady`. Idle ones are the rebalancer's to probe."""
        if not self.is_followed or self._recent.keys() != {rank for rank, row in steady.rows.items() if row}:
            return steady
        return steady.shifted({rank: math.exp(each) for rank, each in self._recent.items()}, self._calls.fixed)

    def observe(self, plan: FusedPlan, seconds: Mapping[int, float]) -> None:
        """`seconds` run from the step's start until each row came: it waits for messages and transfers too."""
        if not seconds or min(seconds.values()) <= 0:
            return
        speeds = {rank: math.log(plan.cost(rank, self._calls.fixed) / each) for rank, each in seconds.items()}
        common = sum(speeds.values()) / len(speeds)
        speeds = {rank: each - common for rank, each in speeds.items()}
        self._steps = self._steps + 1 if speeds.keys() == self._recent.keys() else 0
        if self._steps <= 1:  # the first step with a new rank pays for its imports and cold caches
            self._recent, self._usual, self.is_followed = speeds, speeds, False
            self._lead = self._variance = 0.0
            return
        lead = sum((x - self._usual[rank]) ** 2 - (x - self._recent[rank]) ** 2 for rank, x in speeds.items())
        self._lead, self._variance = _FADING * self._lead + lead, _FADING**2 * self._variance + lead**2
        self.is_followed = self._lead > (0 if self.is_followed else _CONVINCING * math.sqrt(self._variance))
        self._recent = _moved(self._recent, speeds, _IN_RECENT)
        self._usual = _moved(self._usual, speeds, max(_IN_USUAL, 1 / self._steps))


def _moved(means: Mapping[int, float], newest: Mapping[int, float], weight: float) -> dict[int, float]:
    return {rank: mean + weight * (newest[rank] - mean) for rank, mean in means.items()}
