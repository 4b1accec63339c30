"""Deals the batches of an evaluation by speed, so that their results arrive in about the order that they are used in.

Rank 0 runs its own batches only when their turn comes, in Lightning's loop. It also runs whichever is late then.
"""

import bisect
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

from lightning_hetgc.runtime.protocol.messages import Evaluated, Piece
from lightning_hetgc.runtime.schedule.planning.speeds import SpeedEstimator

_REMEMBERED = 5
_LATE = 2.0  # times as long as usual
_SLACK, _FIRST_SLACK = 0.05, 2.0  # seconds; a worker's first batch also waits for its weights and its loaders

Key = tuple[int, int]  # the numbers of a loader and of its batch


@dataclass
class _Assignment:
    """What one worker has been dealt and has not answered."""

    orders: dict[int, Piece | None] = field(default_factory=dict)  # by number; None once it is cancelled
    since: float = 0.0  # when it began the first of them
    is_late: bool = False


class Dealer:
    def __init__(
        self,
        speeds: Mapping[int, float],
        depth: int,
        checked: set[tuple[int, int]],
        post: Callable[[int, Piece], int],
        cancel: Callable[[int, int], None],
    ) -> None:
        """A worker holds `depth` batches at most. `checked` has the ranks and loaders that have agreed with rank 0."""
        self.window = 2 * depth * len(speeds)  # batches to offer ahead, which bounds the results that wait
        self._speeds, self._depth, self._post, self._cancel = speeds, depth, post, cancel
        self._checked, self._checking = checked, dict[int, set[int]]()  # the latter by loader
        self._firsts: dict[int, Piece] = {}
        self._undealt: list[Piece] = []
        self._own: dict[Key, Piece] = {}
        self._own_since: float | None = None  # while it runs one
        # Rank 0 also passes the others' results through Lightning's loop: since when, and for how long since its own.
        self._passing_since: float | None = None
        self._passing = 0.0
        self._assignments: defaultdict[int, _Assignment] = defaultdict(_Assignment)
        self._holders: dict[Key, int] = {}
        self._results: dict[Key, tuple[int, Evaluated]] = {}
        self._rates = SpeedEstimator(horizon=_REMEMBERED)  # in batches a second

    def offer(self, piece: Piece) -> None:
        """A loader's first batch is rank 0's. Workers repeat it, to be checked against that."""
        if piece.batch_idx:
            bisect.insort(self._undealt, piece, key=_key)
        else:
            self._firsts[piece.partition] = piece

    def deal(self, able: Collection[int], now: float) -> None:
        for rank in [rank for rank in self._assignments if rank not in able]:
            self.lose(rank)
        seconds = self._usual_seconds() if self._undealt else {}
        workers = [rank for rank in able if rank and rank in seconds and not self._assignments[rank].is_late]
        free = {
            rank: _free_at(self._assignments[rank].since, len(self._assignments[rank].orders), seconds[rank], now)
            for rank in workers
        }
        free[0] = _free_at(self._own_since or now, len(self._own), seconds.get(0, 0.0), now)
        pace = sum(1 / seconds[rank] for rank in workers)
        # One that is far slower than the others gets a batch from beyond those that they have room for.
        reach = len(self._undealt) / (pace + 1 / seconds.get(0, math.inf)) if workers else 0.0
        idle, position = {rank for rank in workers if not self._assignments[rank].orders and seconds[rank] < reach}, 0
        while position < len(self._undealt) and workers:
            rank = min(workers, key=lambda rank: free[rank] + seconds[rank])
            # Rank 0 can begin once all earlier batches have come. The others must not run out of work meanwhile.
            left = min(len(self._undealt) - position, self.window / 2)
            horizon = max(free[rank] + seconds[rank], free[rank] + left / pace)
            if 0 in seconds and free[0] < free[rank] + seconds[rank] and free[0] + seconds[0] <= horizon:
                rank = 0
            if len(self._assignments[rank].orders if rank else self._own) >= self._depth:
                if not idle:
                    return
                position += 1
            elif rank:
                free[rank] += self._give(rank, self._undealt.pop(position), now) * seconds[rank]
                idle.discard(rank)
            else:
                piece = self._undealt.pop(position)
                self._own[_key(piece)] = piece
            free[rank] += seconds[rank]

    def own(self) -> set[Key]:
        return set(self._own)

    def take(self, piece: Piece, now: float) -> tuple[int, Evaluated] | Literal["own"] | None:
        """The result of the batch whose turn it is, with its rank. None if that is worth waiting for."""
        key, since, self._passing_since = _key(piece), self._passing_since, None
        self._passing += 0.0 if since is None else now - since
        if key in self._results:
            self._passing_since = now
            return self._results.pop(key)
        if (rank := self._holders.get(key)) is not None:
            assignment = self._assignments[rank]
            usual = self._usual_seconds()[rank] if self._rates.all_typical() else 0.0
            if now - assignment.since <= _LATE * usual + (_SLACK if self._rates.count(rank) else _FIRST_SLACK):
                return None
            assignment.is_late = True
            self._withdraw(rank)
        self._undealt = [each for each in self._undealt if _key(each) != key]
        self._own[key] = piece
        self._own_since = now
        return "own"

    def ran(self, piece: Piece, seconds: float) -> None:
        """Rank 0 has finished a batch."""
        self._own.pop(_key(piece), None)
        self._note(0, seconds + self._passing)
        self._passing, self._passing_since, self._own_since = 0.0, None, None
        if self._rates.count(0) == 1:  # what it has been dealt so far rests on a guess
            while self._own:
                self.offer(self._own.popitem()[1])

    def answered(self, rank: int, number: int, result: Evaluated | None, now: float) -> Piece | None:
        """Return the order's batch, unless it was cancelled. Without a `result` the worker has dropped it."""
        assignment = self._assignments[rank]
        if number not in assignment.orders:
            return None
        piece, assignment.since = assignment.orders.pop(number), now
        assignment.is_late &= bool(assignment.orders)
        if result is not None:
            self._note(rank, result.seconds)
        if piece is not None and piece.batch_idx:
            del self._holders[_key(piece)]
            if result is None:
                self._own[_key(piece)] = piece
            else:
                self._results[_key(piece)] = rank, result
        return piece

    def lose(self, rank: int) -> None:
        self._withdraw(rank)
        del self._assignments[rank]

    def close(self) -> None:
        for rank in self._assignments:
            self._withdraw(rank)

    def _give(self, rank: int, piece: Piece, now: float) -> int:
        """Return the number of checks that were ordered along with it."""
        assignment, loader = self._assignments[rank], piece.partition
        checking = self._checking.setdefault(loader, set())
        assignment.since = assignment.since if assignment.orders else now
        # One worker is checked in every evaluation, since hooks may have changed what is not mirrored.
        if is_due := rank not in checking and ((rank, loader) not in self._checked or not checking):
            checking.add(rank)
            assignment.orders[self._post(rank, self._firsts[loader])] = self._firsts[loader]
        assignment.orders[self._post(rank, piece)], self._holders[_key(piece)] = piece, rank
        return int(is_due)

    def _withdraw(self, rank: int) -> None:
        assignment = self._assignments[rank]
        for number, piece in assignment.orders.items():
            if piece is not None:
                assignment.orders[number] = None
                self._cancel(rank, number)
                if piece.batch_idx:
                    del self._holders[_key(piece)]
                    self.offer(piece)
                else:
                    self._checking[piece.partition].discard(rank)

    def _note(self, rank: int, seconds: float) -> None:
        self._rates.add_rate(rank, 1 / max(1e-6, seconds))

    def _usual_seconds(self) -> dict[int, float]:
        """How long each rank takes for a batch. Ranks that have yet to finish one are as their planned speeds say."""
        measured = {rank: 1 / rate for rank, rate in self._rates.all_typical().items()}
        work = [seconds * self._speeds.get(rank, 0.0) for rank, seconds in measured.items() if rank in self._speeds]
        scale = statistics.median(work or [statistics.fmean(self._speeds.values()) * measured.get(0, 1.0)])
        return {rank: measured.get(rank, scale / speed) for rank, speed in self._speeds.items()}


def _key(piece: Piece) -> Key:
    return piece.partition, piece.batch_idx


def _free_at(since: float, batches: int, seconds: float, now: float) -> float:
    return max(now, since + seconds) + (batches - 1) * seconds if batches else now
