"""Estimates each worker's speed, in samples a second, from its reports.

A stall can only lower a rate, and may strike in any share of the steps. So a speed is what the best rates agree on.
The short horizon is a worker's last few rates. The long one is the mean of several periods, which shows small gains.
"""

import itertools
import math
import statistics
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass

from lightning_hetgc.runtime.protocol.messages import Report
from lightning_hetgc.runtime.schedule.planning.calls import CallCost

FEWEST_RATES = 3  # fewer might all be stalls
_MOST_NEEDED = 12
_CHANCE_OF_ERROR = 1e-3  # that all of an estimate's rates are stalls
_LUCKY = 1 / 8  # of the rates may be too high
_ALIKE = 1.3
_HELD_UP, _LONG_STALL = 2.0, 0.5  # times the usual, and seconds
_RECENT = 7
_NOISE_WINDOW = 32
_KEPT = 256
_FEWEST_POOLED, _POOLED_PERIODS = 3, 16


@dataclass(frozen=True)
class Estimate:
    speed: float
    error: float  # relative standard error


def _best(rates: Iterable[float]) -> list[float]:
    ranked = sorted(rates, reverse=True)
    reference = ranked[math.ceil(_LUCKY * len(ranked)) - 1]
    return [rate for rate in ranked if rate * _ALIKE >= reference]


class PooledPeriods:
    """The long horizon: the speeds of the last periods, each with its relative doubt."""

    def __init__(self) -> None:
        self._periods: deque[tuple[dict[int, float], float]] = deque(maxlen=_POOLED_PERIODS)

    def add(self, speeds: dict[int, float], doubt: float) -> None:
        self._periods.append((speeds, doubt))

    def clear(self) -> None:
        self._periods.clear()

    def mean(self) -> tuple[dict[int, float], float] | None:
        """The mean speeds and their doubt, once there are enough periods."""
        if len(self._periods) < _FEWEST_POOLED:
            return None
        speeds, doubts = zip(*self._periods, strict=True)
        means = {rank: statistics.geometric_mean(each[rank] for each in speeds) for rank in speeds[-1]}
        return means, math.hypot(*doubts) / len(doubts)


class SpeedEstimator:
    """Estimates speeds at one kind of work.

    The rescuer and the dealer have estimators of their own, since they time other work.
    """

    def __init__(self, calls: CallCost | None = None, horizon: int = _RECENT) -> None:
        """The short `horizon` is a number of rates."""
        self._horizon = horizon
        self.stalls = 0  # rows that were clearly held up, and not for want of a core
        self.calls = calls or CallCost()
        # As they were reported, each with its fill.
        self._rates: defaultdict[int, deque[tuple[float, float]]] = defaultdict(lambda: deque(maxlen=_KEPT))
        self._fresh: defaultdict[int, int] = defaultdict(int)
        self._warm: set[int] = set()

    def add(self, rank: int, report: Report) -> None:
        if rank in self._warm:
            self.calls.observe(rank, report)
            self.stalls += self._is_stall(rank, report)
        if report.samples and report.seconds > 0:
            rate = report.samples / report.seconds
        elif report.unfinished_samples and report.unfinished_seconds > 0:
            # It finished nothing, so this rate is only an upper bound. It counts if it is below our estimate.
            rate = report.unfinished_samples / report.unfinished_seconds
            if rate >= self._expected(rank):
                return
            rate = min(rate, self.recent(rank) or rate)
        else:
            return
        if rank not in self._warm:
            self._warm.add(rank)  # a process's first row pays for imports, allocations and cold caches
            return
        self.add_rate(rank, rate, report.fill)

    def add_rate(self, rank: int, rate: float, fill: float = 1.0) -> None:
        self._rates[rank].append((rate, fill))
        self._fresh[rank] += 1

    def restarted(self, rank: int) -> None:
        self._warm.discard(rank)

    def is_measured(self, rank: int) -> bool:
        return self.count(rank) >= FEWEST_RATES

    def recent(self, rank: int) -> float | None:
        """The short horizon."""
        rates = self._last(rank, self._horizon)
        return statistics.median(_best(rates)) if rates else None

    def all_recent(self) -> dict[int, float]:
        """The short horizon of each rank that has any rate."""
        return {rank: speed for rank in self._rates if (speed := self.recent(rank))}

    def all_typical(self) -> dict[int, float]:
        """The recent medians, stalls included. They suit work whose size differs from one piece to the next."""
        return {rank: statistics.median_high(self._last(rank, self._horizon)) for rank in self._rates}

    def count(self, rank: int) -> int:
        return len(self._rates.get(rank, ()))

    def close_period(self) -> dict[int, Estimate]:
        """Estimates from the rates since the last call, for the workers that have enough."""
        estimates = {}
        for rank in self._rates:
            rates = self._last(rank, max(self._needed(rank), self._fresh[rank]))
            if len(rates) >= FEWEST_RATES:
                rates = _best(rates)
                speed = statistics.median(rates)
                # For normal noise the median's standard error is 1.86 median absolute deviations over the root of n.
                spread = max(statistics.median(abs(rate - speed) for rate in rates) / speed, self._usual_spread(rank))
                estimates[rank] = Estimate(speed, 1.86 * spread / math.sqrt(len(rates)))
        self._fresh.clear()
        return estimates

    def _expected(self, rank: int) -> float:
        """Without an estimate of its own, the fastest worker's."""
        peers = [rank] if self.is_measured(rank) else list(self._rates)
        return max(filter(None, map(self.recent, peers)), default=0.0)

    def _is_stall(self, rank: int, report: Report) -> bool:
        seconds = report.seconds + report.unfinished_seconds - report.queued_seconds
        # A partition that is begun is finished, so a rank that finished none was held up before its first.
        least, factor = (_LONG_STALL, _HELD_UP) if report.samples else (0.0, 1 / _HELD_UP)
        if seconds <= least:
            return False
        # One that has finished nothing may never have, so it is compared with the others.
        speed = max(filter(None, map(self.recent, [rank] if report.samples else list(self._rates))), default=0.0)
        samples = report.samples * self.calls.factor(report.fill) + report.unfinished_samples
        return bool(speed) and seconds > least + factor * samples / speed

    def _needed(self, rank: int) -> int:
        """The more often a worker has dipped and recovered, the more rates it takes to believe that it is slower."""
        rates = self._last(rank, _KEPT // 2)
        later, earlier = itertools.accumulate(rates, max), reversed(list(itertools.accumulate(reversed(rates), max)))
        dips = sum(rate * _ALIKE < min(around) for rate, *around in zip(rates, later, earlier, strict=True))
        needed = math.log(_CHANCE_OF_ERROR) / math.log(dips / len(rates)) if dips else 0.0
        return max(FEWEST_RATES, min(_MOST_NEEDED, math.ceil(needed)))

    def _usual_spread(self, rank: int) -> float:
        """A few rates often agree by chance. Differences between neighbours show noise and ignore a change of speed."""
        rates = self._last(rank, _NOISE_WINDOW)
        jumps = [abs(math.log(a / b)) for a, b in itertools.pairwise(rates)]
        noise = [jump for jump in jumps if jump < math.log(_HELD_UP)]
        return statistics.median(noise) / math.sqrt(2) if noise and len(rates) >= _RECENT else 0.0

    def _last(self, rank: int, count: int) -> list[float]:
        newest = itertools.islice(reversed(self._rates.get(rank, ())), count)
        return [rate * self.calls.factor(fill) for rate, fill in newest]
