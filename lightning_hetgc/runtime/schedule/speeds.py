"""Estimates each worker's speed, in samples a second, from its reports."""

import itertools
import math
import statistics
from collections import defaultdict, deque
from dataclasses import dataclass

from lightning_hetgc.runtime.protocol.messages import Report

FEWEST_RATES = 3  # the median of fewer would follow a single stall
_RECENT = 7
_NOISE_WINDOW = 32
_KEPT = 256


@dataclass(frozen=True)
class Estimate:
    speed: float
    error: float  # relative standard error


class SpeedMeter:
    def __init__(self) -> None:
        self._rates: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_KEPT))
        self._fresh: defaultdict[int, int] = defaultdict(int)
        self._warm: set[int] = set()

    def add(self, rank: int, report: Report) -> None:
        if report.samples and report.seconds > 0:
            rate = report.samples / report.seconds
        elif report.unfinished_samples and report.unfinished_seconds > 0:
            # It finished nothing, so this rate is only an upper bound. It counts if it is below our estimate.
            rate = report.unfinished_samples / report.unfinished_seconds
            # Without an estimate of its own, the bound is compared with the fastest worker's.
            peers = [rank] if len(self._rates.get(rank, ())) >= FEWEST_RATES else list(self._rates)
            if rate >= max(filter(None, map(self.recent, peers)), default=0.0):
                return
            rate = min(rate, self.recent(rank) or rate)
        else:
            return
        if rank not in self._warm:
            self._warm.add(rank)  # a process's first row pays for imports, allocations and cold caches
            return
        self._rates[rank].append(rate)
        self._fresh[rank] += 1

    def restarted(self, rank: int) -> None:
        self._warm.discard(rank)

    def recent(self, rank: int) -> float | None:
        rates = self._last(rank, _RECENT)
        return statistics.median(rates) if rates else None

    def close_period(self) -> dict[int, Estimate]:
        """Estimates from the rates since the last call, for the workers that have enough."""
        estimates = {}
        for rank in self._rates:
            rates = self._last(rank, max(FEWEST_RATES, self._fresh[rank]))
            if len(rates) >= FEWEST_RATES:
                speed = statistics.median(rates)
                # For normal noise the median's standard error is 1.86 median absolute deviations over the root of n.
                spread = max(statistics.median(abs(rate - speed) for rate in rates) / speed, self._usual_spread(rank))
                estimates[rank] = Estimate(speed, 1.86 * spread / math.sqrt(len(rates)))
        self._fresh.clear()
        return estimates

    def _usual_spread(self, rank: int) -> float:
        """A few rates often agree by chance. Differences between neighbours show noise and ignore a change of speed."""
        rates = self._last(rank, _NOISE_WINDOW)
        if len(rates) < _RECENT:
            return 0.0
        return statistics.median(abs(math.log(a / b)) for a, b in itertools.pairwise(rates)) / math.sqrt(2)

    def _last(self, rank: int, count: int) -> list[float]:
        return list(itertools.islice(reversed(self._rates.get(rank, ())), count))
