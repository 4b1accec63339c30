"""Decides which of the workers' partitions the master repeats, to check them against its own, true state."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping

_ROUTINE = 250  # partitions between two checks when nothing calls for one
_FIRST_CHANGES = 4  # of one thing. After those, a change is checked each time that their number has doubled.

Losses = Mapping[int, Mapping[int, float | None]]  # by rank and partition


class Verifier:
    def __init__(self, ranks: Iterable[int]) -> None:
        self._due: set[int] = set()
        self._anyone_due = False
        self._changes: Counter[Hashable] = Counter()
        self._checked = {rank: 0 for rank in ranks if rank}  # when each was last checked, in partitions of the run
        self._partitions = self._last = 0

    def add(self, rank: int) -> None:
        self._checked[rank] = 0

    def doubt(self, ranks: Iterable[int] | None = None) -> None:
        """Check each of these at its next submission, or else any one worker."""
        self._due.update(set(ranks or ()) - {0})
        self._anyone_due |= ranks is None

    def changed(self, things: Iterable[Hashable], everyone: bool) -> None:
        """If `everyone` had a hand in the change, one worker's result says nothing about another's."""
        for thing in set(things):
            self._changes[thing] += 1
            if self._changes[thing] <= _FIRST_CHANGES or self._changes[thing].bit_count() == 1:
                self.doubt(self._checked if everyone else None)

    def choose(self, losses: Losses, partitions: int) -> dict[int, list[int]]:
        """For a step that has decoded: the partitions to check, each with the ranks that it stands for."""
        self._partitions += partitions
        wants_one = self._anyone_due or self._partitions - self._last >= _ROUTINE
        if not wants_one and not self._due:
            return {}
        workers = sorted((rank for rank in losses if rank != 0), key=self._checked.__getitem__)
        due = [rank for rank in workers if rank in self._due]
        if not due and wants_one:
            due = workers[:1]
        chosen: dict[int, list[int]] = {}
        for rank in due:
            # One that is being repeated anyway, or that the master has computed in its own row, costs nothing.
            free = [j for j in losses[rank] if j in chosen or j in losses.get(0, ())]
            telling = [j for j in [*free, *losses[rank]] if math.isfinite(losses[rank][j] or math.nan)]
            chosen.setdefault([*telling, *free, *losses[rank]][0], []).append(rank)
            self._checked[rank] = self._last = self._partitions
            self._anyone_due = False
        self._due.difference_update(due)
        return chosen
