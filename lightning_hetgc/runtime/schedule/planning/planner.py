"""Keeps the code that fits the planned speeds and the workers that are there."""

import functools
import heapq
import itertools
import math
import statistics
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from lightning_hetgc.coding import Code
from lightning_hetgc.coding.schemes import SPEED_AWARE, build_for_survivors
from lightning_hetgc.runtime.protocol.partitions import FIXED_SHARE, effort
from lightning_hetgc.runtime.schedule.planning.speeds import Estimate

_SMALLEST_GAIN = 0.06
_FEWEST_POOLED, _POOLED_PERIODS = 3, 16
_CACHED_PLANS, _CACHED_PATTERNS = 16, 64
_ALWAYS_CODED = ("heter_aware", "cyclic")
_MOST_ACCURATE_STRAGGLERS = 4


@dataclass(frozen=True)
class Plan:
    ranks: tuple[int, ...]
    code: Code | None  # fused rows of `incremental` are only added up
    rows: dict[int, dict[int, float]]  # by rank: the coefficient of each partition that it holds
    fusing: int = 0  # so many partitions make one call

    @functools.cached_property
    def weights(self) -> Callable[[tuple[int, ...]], list[float] | None]:
        """Those that decode the rows of some ranks. The same ranks recur from step to step."""
        code, positions = self.code, {rank: position for position, rank in enumerate(self.ranks)}
        assert code is not None

        @functools.lru_cache(_CACHED_PATTERNS)
        def decode(ranks: tuple[int, ...]) -> list[float] | None:
            workers = [positions[rank] for rank in ranks]
            return None if (found := code.decode(workers)) is None else list(found[workers].tolist())

        return decode

    @classmethod
    def build(
        cls, scheme: str, speeds: Mapping[int, float], stragglers: int, partitions: int, fusing: int, fixed: float
    ) -> "Plan":
        if fusing and scheme in SPEED_AWARE:
            return cls._of_loads(_fused_loads(speeds, partitions, fusing, fixed, 0), fusing)
        code = build_for_survivors(scheme, speeds.values(), stragglers, partitions)
        rows = [{int(j): float(row[j]) for j in row.nonzero()[0]} for row in code.matrix]
        return cls(tuple(speeds), code, dict(zip(speeds, rows, strict=True)), fusing)

    @classmethod
    def _of_loads(cls, loads: Mapping[int, int], fusing: int) -> "Plan":
        partitions = itertools.count()
        rows = {rank: dict.fromkeys(itertools.islice(partitions, load), 1.0) for rank, load in loads.items()}
        return cls(tuple(loads), None, rows, fusing)

    def shifted(self, speeds: Mapping[int, float], fixed: float) -> "Plan":
        """The fused plan in which each rank of `speeds` keeps a partition at least. This one, if that is no faster."""
        loads = _fused_loads(speeds, sum(map(len, self.rows.values())), self.fusing, fixed, 1)
        other = self._of_loads(dict.fromkeys(self.ranks, 0) | loads, self.fusing)
        return other if other.time(speeds, fixed) < self.time(speeds, fixed) else self

    def cost(self, rank: int, fixed: float) -> float:
        """Of a fused row, in partitions of a full call."""
        return _cost(len(self.rows[rank]), self.fusing, fixed)

    def time(self, speeds: Mapping[int, float], fixed: float = FIXED_SHARE) -> float:
        """The worst case: a worker that needs longer uses up the tolerance that is meant for real stragglers."""
        if self.fusing or self.code is None:
            return max(self.cost(rank, fixed) / speeds[rank] for rank, row in self.rows.items() if row)
        return self.code.worst_case_time([speeds[rank] for rank in self.ranks])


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
        self.scheme, self.stragglers, self.partitions = scheme, stragglers, partitions
        self._fusing = max(1, partitions // (batches or len(speeds))) if fuse else 0
        self.speeds = dict(speeds)
        self._fixed = self._planned_fixed = FIXED_SHARE  # of a call's time: as last measured, and with those speeds
        self._plans: dict[tuple[object, ...], Plan] = {}
        self._periods: deque[tuple[dict[int, float], float]] = deque(maxlen=_POOLED_PERIODS)  # speeds, and their doubt

    @property
    def rescues(self) -> bool:
        """Whether the first rows have no copies, and a late one is ordered again within the step."""
        return self.scheme == "incremental"

    @property
    def fuses(self) -> bool:
        return bool(self._fusing)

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
        """For speeds that were measured along with the newest cost of a call."""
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
        self._periods.append((newest, doubt))
        if (gain := self._adopt_for(newest, ranks, _SMALLEST_GAIN + doubt)) is not None:
            self._periods = deque([(newest, doubt)], _POOLED_PERIODS)
        elif len(self._periods) >= _FEWEST_POOLED:
            pooled = {rank: statistics.geometric_mean(each[rank] for each, _ in self._periods) for rank in newest}
            doubt = math.hypot(*(each for _, each in self._periods)) / len(self._periods)
            gain = self._adopt_for(pooled, ranks, max(_SMALLEST_GAIN, doubt))
        return gain

    def _adopt_for(self, speeds: Mapping[int, float], ranks: Sequence[int], least: float) -> float | None:
        gain = self.time(self.plan(ranks), speeds) / self.time(self._build(speeds, ranks, self._fixed), speeds)
        if gain < 1 + least:
            return None
        self._planned_fixed = self._fixed
        self.adopt(speeds)
        return gain

    def _build(self, speeds: Mapping[int, float], ranks: Sequence[int], fixed: float) -> Plan:
        return Plan.build(
            self.scheme, {rank: speeds[rank] for rank in ranks}, self.stragglers, self.partitions, self._fusing, fixed
        )


def _cost(load: int, fusing: int, fixed: float) -> float:
    calls = -(-load // fusing)
    return calls and calls * effort(load / calls, fusing, fixed)


def _fused_loads(speeds: Mapping[int, float], partitions: int, fusing: int, fixed: float, least: int) -> dict[int, int]:
    """Each partition goes to whoever would finish it first, when a further call has its price."""
    loads = dict.fromkeys(speeds, least)
    queue = sorted((_cost(least + 1, fusing, fixed) / speed, rank) for rank, speed in speeds.items())
    for _ in range(partitions - least * len(speeds)):
        rank = queue[0][1]
        loads[rank] += 1
        heapq.heapreplace(queue, (_cost(loads[rank] + 1, fusing, fixed) / speeds[rank], rank))
    return loads
