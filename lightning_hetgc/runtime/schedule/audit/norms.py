"""Finds the calls of a round whose gradients are not finite, or far larger than the other ranks' lead one to expect.

A model that has learnt most samples gets outliers from the few others. Once several have been confirmed, norms up to
the least of those pass, as long as the call's loss has risen too.
"""

import bisect
import heapq
import math
import statistics
from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from lightning_hetgc.runtime import thinning

OUTLYING = 4.0  # times the expected norm
_ROUTINE = 4  # outliers within the longest gap between two checks, from which on they are the data's habit


class CallNorm(NamedTuple):
    rank: int
    partition: int
    size: int
    loss: float
    norm: float  # without the loss scale

    @property
    def level(self) -> float:
        """Noise falls with the square root of the size and the signal does not fall, so this goes halfway."""
        return float(self.norm * self.size**0.25)


class Outlier(NamedTuple):
    call: CallNorm
    excess: float  # times the expected norm


class _Usual(NamedTuple):
    level: float
    loss: float


class Norms:
    def __init__(self) -> None:
        self._last: dict[Hashable, Sequence[CallNorm]] = {}
        self._confirmed: deque[tuple[int, float]] = deque(maxlen=thinning.LONGEST_GAP)  # in which round, and how large
        self._rounds = 0

    def outliers(self, kind: Hashable, calls: Sequence[CallNorm]) -> list[Outlier]:
        """The largest first. A rank that is alone is judged by the last round of this `kind`."""
        found = [Outlier(call, math.inf) for call in calls if not math.isfinite(call.norm)]
        finite = [call for call in calls if math.isfinite(call.norm)] if found else calls
        by_rank = defaultdict(list)
        for call in finite:
            by_rank[call.rank].append(call)
        earlier = self._last.get(kind, ()) if len(by_rank) == 1 else ()
        levels = [call.level for call in (*finite, *earlier)]
        if not levels or max(levels) <= OUTLYING * min(levels) or (len(by_rank) == 1 and not earlier):
            return found
        usual = {rank: _usual(own) for rank, own in by_rank.items()}
        ranked, habit = sorted([*usual.values(), *([_usual(earlier)] if earlier else [])]), self._habit()
        for rank, own in by_rank.items():
            middle = (len(ranked) - 2) // 2  # the lower median of the others
            expected = ranked[middle + (bisect.bisect_left(ranked, usual[rank]) <= middle)]
            for call in own:
                excess = _ratio(call.level, expected.level)
                # A model that has learnt most samples gets nearly all of its loss and its gradient from the few others.
                is_hard = excess <= habit and excess <= OUTLYING * _ratio(call.loss, expected.loss)
                if excess > OUTLYING and not is_hard:
                    found.append(Outlier(call, excess))
        return sorted(found, key=lambda each: -each.excess)

    def confirm(self, outlier: Outlier) -> None:
        """Another rank has got the same from its samples."""
        if math.isfinite(outlier.call.norm):
            self._confirmed.append((self._rounds, outlier.excess))

    def accept(self, kind: Hashable, calls: Sequence[CallNorm]) -> None:
        self._rounds += 1
        self._last[kind] = [call for call in calls if math.isfinite(call.norm)] or self._last.get(kind, ())

    def _habit(self) -> float:
        """How far the data itself has often gone beyond the expected norm."""
        while self._confirmed and self._confirmed[0][0] < self._rounds - thinning.LONGEST_GAP:
            self._confirmed.popleft()
        largest = heapq.nlargest(_ROUTINE, (excess for _, excess in self._confirmed))
        return largest[-1] if len(largest) == _ROUTINE else 0.0


def _usual(calls: Sequence[CallNorm]) -> _Usual:
    return _Usual(statistics.median(call.level for call in calls), statistics.median(call.loss for call in calls))


def _ratio(value: float, usual: float) -> float:
    return value / usual if usual > 0 else math.inf if usual == 0 and value > 0 else 0.0
