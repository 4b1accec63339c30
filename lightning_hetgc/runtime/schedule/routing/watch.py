"""Watches one relayed transfer, and tells a rank that has stopped from a connection that has.

Everyone downstream of a fault sees its chunks stop, so it is enough to ask the far ends how they are doing. If they
lag, the master asks each rank. The one that does not answer is at fault, or else the connection whose source has chunks
that do not arrive.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from lightning_hetgc.runtime.protocol.relaying import StreamKey, TransferProgress

_BETWEEN_POLLS = 0.125  # seconds
_POLL_SECONDS_PER_RANK = 0.002  # so that polls take a bounded share of the master's time
_POLLS_OF_PATIENCE = 4
_HANDSHAKE_PATIENCE = 4  # times the usual
_STARVED_BELOW = 1 / 8  # of the rate that was measured
_SLOW_BELOW = 0.4


@dataclass(frozen=True)
class _Wait:
    """A rank has been waiting for its source since some time, when the two had got so far."""

    since: float
    flow: TransferProgress
    offered: int


@dataclass(frozen=True)
class Lag:
    source: int
    receiver: int
    starved: bool  # or else merely slow


class TransferWatch:
    def __init__(self, key: StreamKey, ranks: int, rate: float, shortest: float, now: float) -> None:
        """`rate` is in bytes a second, and the patience is never below `shortest`."""
        self._rate, self._begun = rate, now
        self._lagging: set[int] = set()
        self.key = key
        self._interval = max(_BETWEEN_POLLS, _POLL_SECONDS_PER_RANK * ranks, shortest / _POLLS_OF_PATIENCE)
        self.patience = _POLLS_OF_PATIENCE * self._interval
        self.longest_wait = 2 * _HANDSHAKE_PATIENCE * self.patience  # of a rank for a chunk, before it calls again
        self._next_polls = now + self._interval
        self._asked: dict[int, float] = {}  # by rank, until it answers
        self._flows: dict[int, tuple[float, TransferProgress]] = {}
        self._waits: dict[int, _Wait] = {}

    def restart(self, now: float) -> None:
        self._begun, self._next_polls = now, now + self._interval

    def is_due(self, now: float) -> bool:
        return now >= self._next_polls

    def poll(self, ranks: Collection[int], ends: Collection[int], now: float) -> tuple[list[int], list[int]]:
        """Of the `ranks` that the transfer still needs: those to ask now, and those that have been silent too long."""
        self._next_polls = now + self._interval
        if not any(rank in self._asked or rank in self._lagging for rank in ends):
            ranks = ends
        waited = {rank: now - self._asked[rank] if rank in self._asked else None for rank in ranks}
        new = [rank for rank, seconds in waited.items() if seconds is None]
        self._asked.update(dict.fromkeys(new, now))
        return new, [rank for rank, seconds in waited.items() if rank and (seconds or 0.0) >= self.patience]

    def hear(self, rank: int, flow: TransferProgress, now: float, rate: Callable[[int, int], float]) -> Lag | None:
        """`rate` gives the bytes a second to expect from a source to a receiver."""
        self._asked.pop(rank, None)
        then, before = self._flows.get(rank, (self._begun, TransferProgress(self.key, 0)))
        lags = flow.ready - before.ready < _SLOW_BELOW * self._rate * (now - then)
        (self._lagging.add if lags else self._lagging.discard)(rank)
        self._flows[rank] = now, flow
        source, wait = flow.waiting_for, self._waits.pop(rank, None)
        if source is None or source not in self._flows:
            return None
        heard, theirs = self._flows[source]
        # What the source had when the wait began must have arrived by now, however slow its own source is.
        same = wait is not None and wait.flow.waiting_for == source
        if wait is None or not same or (flow.linked and (not wait.flow.linked or flow.ready >= wait.offered)):
            self._waits[rank] = _Wait(now, flow, theirs.ready)
            return None
        seconds = now - wait.since
        if seconds < self.patience * (1 if flow.linked else _HANDSHAKE_PATIENCE) or now - heard > 2 * self._interval:
            self._waits[rank] = wait
            return None
        share = (flow.ready - wait.flow.ready) / seconds / rate(source, rank)
        return Lag(source, rank, share < _STARVED_BELOW) if share < _SLOW_BELOW else None
