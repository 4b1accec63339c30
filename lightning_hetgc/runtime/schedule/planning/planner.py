"""Keeps the code that fits the planned speeds and the workers that are there."""

import statistics
from collections.abc import Callable, Mapping, Sequence

from lightning_hetgc.coding.schemes import SPEED_AWARE
from lightning_hetgc.runtime.protocol.partitions import FIXED_SHARE
from lightning_hetgc.runtime.schedule.planning import plans
from lightning_hetgc.runtime.schedule.planning.plans import Plan
from lightning_hetgc.runtime.schedule.planning.speeds import Estimate, PooledPeriods

_SMALLEST_GAIN = 0.06
_CACHED_PLANS = 16
_ALWAYS_CODED = ("heter_aware", "cyclic")
_MOST_ACCURATE_STRAGGLERS = 4


class Planner:
    def __init__(
        self,
        scheme: str,
        stragglers: int,
        partitions: int,
        speeds: Mapping[int, float],
        fuse: bool = False,
        batches: int = 0,
    ) -> None:
        """A global batch is so many of the loader's `batches`, or else one for each worker."""
        self.scheme, self.stragglers, self._batches = scheme, stragglers, batches or len(speeds)
        self.speeds = dict(speeds)
        self._fixed = self._planned_fixed = FIXED_SHARE  # of a call's time: as last measured, and with those speeds
        self._plans: dict[tuple[object, ...], Plan] = {}
        self._periods = PooledPeriods()
        self.recut(partitions, fuse)

    def recut(self, partitions: int, fuse: bool, depth: int = 1) -> None:
        """A task has `depth` global batches, each of so many `partitions`."""
        self.partitions, self.fuses, self.depth = depth * partitions, fuse, depth
        self._fusing = max(1, partitions // self._batches) if fuse else 0
        self._plans.clear()

    def gain_of(self, partitions: int, fuse: bool, speeds: Mapping[int, float]) -> float:
        """How many times as fast a step would be at these speeds, with another cut."""
        other = Planner(self.scheme, self.stragglers, partitions, speeds, fuse, self._batches)
        other.recut(partitions, fuse, self.depth)
        ours, theirs = (each._build(speeds, list(speeds), self._fixed) for each in (self, other))
        return ours.time(speeds, self._fixed) / self.partitions / (theirs.time(speeds, self._fixed) / other.partitions)

    @property
    def rescues(self) -> bool:
        """Whether the first rows have no copies, and a late one is ordered again within the step."""
        return self.scheme == "incremental"

    @property
    def loses_accuracy(self) -> bool:
        return self.scheme in _ALWAYS_CODED and self.stragglers > _MOST_ACCURATE_STRAGGLERS

    @property
    def copies(self) -> int:
        return 1 if self.rescues else self.stragglers + 1

    def plan(self, ranks: Sequence[int], bonuses: Mapping[int, float] | None = None) -> Plan:
        """A bonus multiplies a rank's speed."""
        bonuses = bonuses or {}
        key = (tuple(ranks), *bonuses.items())
        if key not in self._plans:
            if len(self._plans) >= _CACHED_PLANS:
                self._plans.clear()
            self._plans[key] = self._build(
                {r: self.speeds[r] * bonuses.get(r, 1.0) for r in ranks}, ranks, self._planned_fixed
            )
        return self._plans[key]

    def time(self, plan: Plan, speeds: Mapping[int, float]) -> float:
        """A plan's time at speeds that were measured along with the newest cost of a call."""
        return plan.time(speeds, self._fixed)

    def adopt(self, speeds: Mapping[int, float]) -> None:
        self.speeds = dict(speeds)
        self._plans.clear()

    def add(self, rank: int, recent: Callable[[int], float | None]) -> None:
        """Plan with one more worker, at its measured speed in relation to the others, or else at their median."""
        absolute, own = self.absolute(recent), recent(rank)
        usual = statistics.median(self.speeds.values())
        share = own / statistics.median(absolute.values()) if own and absolute else 1.0
        self.adopt({**self.speeds, rank: usual * share})
        self._periods.clear()

    def absolute(self, recent: Callable[[int], float | None]) -> dict[int, float] | None:
        """The planned speeds in samples a second, once any worker has been measured."""
        ratios = [measured / speed for rank, speed in self.speeds.items() if (measured := recent(rank))]
        scale = statistics.median(ratios or [0.0])
        return {rank: speed * scale for rank, speed in self.speeds.items()} if ratios else None

    def completed(self, estimates: Mapping[int, Estimate]) -> dict[int, float]:
        """The measured speeds, with each unmeasured worker as it was planned in relation to the others."""
        scale = statistics.median([e.speed / self.speeds[rank] for rank, e in estimates.items()] or [1.0])
        return {r: estimates[r].speed if r in estimates else speed * scale for r, speed in self.speeds.items()}

    def rebuild(
        self, estimates: Mapping[int, Estimate], ranks: Sequence[int], fixed: float = FIXED_SHARE
    ) -> float | None:
        """Adopt the measured speeds if steps would be clearly faster, and then return by what factor.

        A large change shows in one period. A smaller gain, which noise hides there, shows in the mean of several.
        """
        if self.scheme not in SPEED_AWARE or not estimates or not ranks:
            return None
        if fixed != self._fixed:  # the earlier speeds are in another unit
            self._fixed = fixed
            self._periods.clear()
        newest = self.completed(estimates)
        doubt = 2 * statistics.fmean(estimate.error for estimate in estimates.values())
        self._periods.add(newest, doubt)
        if (gain := self._adopt_for(newest, ranks, _SMALLEST_GAIN + doubt)) is not None:
            self._periods.clear()
            self._periods.add(newest, doubt)
        elif (pooled := self._periods.mean()) is not None:
            gain = self._adopt_for(pooled[0], ranks, max(_SMALLEST_GAIN, pooled[1]))
        return gain

    def _adopt_for(self, speeds: Mapping[int, float], ranks: Sequence[int], least: float) -> float | None:
        gain = self.time(self.plan(ranks), speeds) / self.time(self._build(speeds, ranks, self._fixed), speeds)
        if gain < 1 + least:
            return None
        self._planned_fixed = self._fixed
        self.adopt(speeds)
        return gain

    def _build(self, speeds: Mapping[int, float], ranks: Sequence[int], fixed: float) -> Plan:
        return plans.build(
            self.scheme, {rank: speeds[rank] for rank in ranks}, self.stragglers, self.partitions, self._fusing, fixed
        )
