"""Decides which of the workers' partitions the master repeats, to check them against its own, true state."""

import math
from collections import Counter
from collections.abc import Container, Hashable, Iterable, Mapping

from lightning_hetgc.runtime import thinning

Losses = Mapping[int, Mapping[int, float | None]]  # by rank and partition


class Verifier:
    def __init__(self, ranks: Iterable[int]) -> None:
        self._due: set[int] = set()
        self._anyone_due = False
        self._changes: Counter[Hashable] = Counter()
        self._checked = {rank: 0 for rank in ranks if rank}  # the step in which each was last checked
        self._steps = self._next_routine = 0

    def add(self, rank: int) -> None:
        self._checked[rank] = 0

    def doubt(self, ranks: Iterable[int] | None = None) -> None:
        """Check each of these at its next submission, or else any one worker."""
        self._due.update(set(ranks or ()) - {0})
        self._anyone_due |= ranks is None

    def changed(self, things: Iterable[Hashable], everyone: bool) -> bool:
        """Return whether that calls for a check. If `everyone` had a hand in it, each worker has to be checked."""
        things = set(things)
        self._changes.update(things)
        if is_due := any(thinning.is_due(self._changes[thing]) for thing in things):
            self.doubt(self._checked if everyone else None)
        return is_due

    def begin_step(self) -> tuple[int, ...]:
        """Return the ranks that may be checked in it."""
        self._anyone_due |= self._steps >= self._next_routine and bool(self._checked)
        self._steps += 1
        return (0, *self._checked) if self._anyone_due and self._checked else tuple(sorted(self._due))

    def choose(self, losses: Losses, audited: Container[int]) -> dict[int, list[int]]:
        """For a step that has decoded: the partitions to check, each with the ranks that it stands for.

        A rank that was not `audited` in it can be checked by its loss only, and stays due.
        """
        wants_one = self._anyone_due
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
            if rank in audited:
                self._checked[rank], self._next_routine = self._steps, thinning.next_after(self._steps - 1)
                self._anyone_due = False
                self._due.discard(rank)
        return chosen
