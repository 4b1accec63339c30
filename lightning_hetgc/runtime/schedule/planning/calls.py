"""Learns which share of a full fused call's time is fixed. Without it, small calls would pass for another speed."""

import itertools
import math
import statistics
from collections import deque

from lightning_hetgc.runtime.protocol.messages import Report
from lightning_hetgc.runtime.protocol.partitions import FIXED_SHARE, effort

CROWDED = 0.25  # the share of its working time that a rank waits for a core
_UNLIKE_FILLS = 0.3
_FEWEST_PAIRS, _KEPT_PAIRS = 5, 32  # one stall spoils two pairs
_MOST_FIXED, _SMALLEST_CHANGE = 0.9, 0.04


class CallCost:
    """It compares two calls that one worker made in a row.

    Over a longer time, a worker that has slowed down and got smaller calls for it would look like a large fixed share.
    """

    def __init__(self) -> None:
        self.fixed = FIXED_SHARE
        self._last: dict[int, tuple[float, float]] = {}  # by rank: its newest call's fill and seconds
        self._shares: deque[float] = deque(maxlen=_KEPT_PAIRS)

    def observe(self, rank: int, report: Report) -> None:
        last = self._last.pop(rank, None)
        if not report.calls or report.queued_seconds > CROWDED * report.seconds:
            return
        self._last[rank] = report.calls[-1]
        for pair in itertools.pairwise(report.calls if last is None else (last, *report.calls)):
            if abs(pair[0][0] - pair[1][0]) >= _UNLIKE_FILLS:
                self._compare(*min(pair), *max(pair))

    def _compare(self, small: float, short: float, large: float, long: float) -> None:
        slope = (long - short) / (large - small)
        empty, full = short - slope * small, long + slope * (1 - large)
        self._shares.append(min(max(empty / full, 0.0), _MOST_FIXED) if slope > 0 else _MOST_FIXED)
        share = statistics.median(self._shares)
        error = 1.86 * statistics.median(abs(each - share) for each in self._shares) / math.sqrt(len(self._shares))
        if len(self._shares) >= _FEWEST_PAIRS and abs(share - self.fixed) > _SMALLEST_CHANGE + 2 * error:
            self.fixed = share

    def factor(self, fill: float) -> float:
        """The factor from the effort that a worker reports, which goes by the first guess, to the real one."""
        return effort(fill, 1, self.fixed) / effort(fill, 1) if fill != 1 else 1.0
