"""Which partitions each rank holds in a step, how long that takes, and how the rows decode."""

import functools
import heapq
import itertools
from collections.abc import Mapping

from lightning_hetgc.coding import Code
from lightning_hetgc.coding.schemes import SPEED_AWARE, build_for_survivors
from lightning_hetgc.runtime.protocol.partitions import FIXED_SHARE, effort

Rows = dict[int, dict[int, float]]  # by rank: the coefficient of each partition that it holds

_CACHED_PATTERNS = 64
_WORTH_NEW_SIZES = 1.05


class CodedPlan:
    def __init__(self, ranks: tuple[int, ...], code: Code) -> None:
        self._ranks, self._code, self.partitions = ranks, code, code.matrix.shape[1]
        rows = ({int(j): float(row[j]) for j in row.nonzero()[0]} for row in code.matrix)
        self.rows: Rows = dict(zip(ranks, rows, strict=True))
        # The same ranks recur from step to step.
        self.weights = functools.lru_cache(_CACHED_PATTERNS)(
            functools.partial(_decode, code, {rank: position for position, rank in enumerate(ranks)})
        )

    def time(self, speeds: Mapping[int, float], fixed: float = FIXED_SHARE) -> float:
        """The worst case: a worker that needs longer uses up the tolerance that is meant for real stragglers."""
        return self._code.worst_case_time([speeds[rank] for rank in self._ranks])


class FusedPlan:
    """Each rank has so many adjacent partitions, of which up to `fusing` make one call. The rows are only added up."""

    def __init__(self, loads: dict[int, int], fusing: int) -> None:
        self._loads, self._fusing, self.partitions = loads, fusing, sum(loads.values())

    @functools.cached_property
    def rows(self) -> Rows:
        numbers = itertools.count()
        return {rank: dict.fromkeys(itertools.islice(numbers, load), 1.0) for rank, load in self._loads.items()}

    def weights(self, ranks: tuple[int, ...]) -> list[float] | None:
        return [1.0] * len(ranks) if sum(map(self._loads.__getitem__, ranks)) == self.partitions else None

    def cost(self, rank: int, fixed: float) -> float:
        """The cost of a rank's row, in partitions of a full call."""
        return _cost(self._loads[rank], self._fusing, fixed)

    def time(self, speeds: Mapping[int, float], fixed: float = FIXED_SHARE) -> float:
        return max(self.cost(rank, fixed) / speeds[rank] for rank, load in self._loads.items() if load)

    def shifted(self, speeds: Mapping[int, float], fixed: float) -> "FusedPlan":
        """The plan in which each rank of `speeds` keeps a partition at least. This one, if that gains little."""
        loads = _fused_loads(speeds, self.partitions, self._fusing, fixed, 1)
        return self.unless_slower_than(FusedPlan(dict.fromkeys(self._loads, 0) | loads, self._fusing), speeds, fixed)

    def unless_slower_than(self, other: "FusedPlan", speeds: Mapping[int, float], fixed: float) -> "FusedPlan":
        """A small gain is not worth calls of new sizes, for which `torch.compile` and cuDNN start again."""
        return other if other.time(speeds, fixed) * _WORTH_NEW_SIZES < self.time(speeds, fixed) else self


Plan = CodedPlan | FusedPlan


def build(
    scheme: str, speeds: Mapping[int, float], stragglers: int, partitions: int, fusing: int, fixed: float
) -> Plan:
    if fusing and scheme in SPEED_AWARE:
        best = FusedPlan(_fused_loads(speeds, partitions, fusing, fixed, 0), fusing)
        if partitions % fusing:
            return best
        counts = _fused_loads(speeds, partitions // fusing, 1, fixed, 0)
        in_full_calls = FusedPlan({rank: fusing * count for rank, count in counts.items()}, fusing)
        return in_full_calls.unless_slower_than(best, speeds, fixed)
    plan = CodedPlan(tuple(speeds), build_for_survivors(scheme, speeds.values(), stragglers, partitions))
    return FusedPlan({rank: len(row) for rank, row in plan.rows.items()}, fusing) if fusing else plan


def _decode(code: Code, positions: Mapping[int, int], ranks: tuple[int, ...]) -> list[float] | None:
    """The weights of these ranks' rows, if they suffice."""
    workers = [positions[rank] for rank in ranks]
    return None if (found := code.decode(workers)) is None else list(found[workers].tolist())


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
