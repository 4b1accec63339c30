"""Decides when workers are checked, and remembers up to which step each is known to have been right."""

import math
import operator
from collections import Counter
from collections.abc import Container, Hashable, Iterable, Mapping
from typing import NamedTuple

from lightning_hetgc.runtime import thinning

Losses = Mapping[int, Mapping[int, float | None]]  # by rank and partition

PARTITIONS_BETWEEN_CHECKS = 250  # for each rank, on average
_MOST_MISSES = 2  # common partitions that a rank may call for and then be late with


class FitPoint(NamedTuple):
    """A point in this fit."""

    batches: int
    step: int | None  # the `global_step` of the last of them
    next_step: int = 0


_batches = operator.attrgetter("batches")


class Timetable:
    def __init__(self, ranks: Iterable[int]) -> None:
        self._due: set[int] = set()
        self._anyone_due = False
        self._changes: Counter[Hashable] = Counter()
        self._checked = {rank: 0 for rank in ranks if rank}  # the batch in which each was last verified
        self.now, self._next_routine = FitPoint(0, None), 0
        self._passed: set[int] = set()  # whose present processes have agreed with rank 0
        self._right: dict[int, FitPoint] = {}
        self._used: dict[int, int] = {}  # the batch in which a rank's results last went into the model
        self._common: dict[int, int] = {}  # and in which it last computed the common partition
        self._misses: Counter[int] = Counter()  # how many it has called for since
        self.before, self._using = self.now, set[int]()  # the batch before this one, and whose results this one has

    def add(self, rank: int) -> None:
        self._checked[rank] = 0

    def joined(self, rank: int, is_new: bool) -> None:
        self.doubt([rank])
        if is_new:
            self._passed.discard(rank)
            self._used.pop(rank, None)
            self._right[rank], self._common[rank] = self.now, self.now.batches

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

    def begin_step(self, step: int, is_its_only_batch: bool) -> None:
        self._anyone_due |= self.now.batches >= self._next_routine and bool(self._checked)
        self._used.update(dict.fromkeys(self._using, self.now.batches))
        self.before, self.now = self.now, FitPoint(self.now.batches + 1, step, step + is_its_only_batch)
        self._using = set()

    def plan_common(self, partitions: int, workers: int) -> bool:
        """Whether all ranks are to compute a common partition in this step, which has so many.

        A rank that keeps being late with it would have the others repeat it for ever, so rank 0 verifies that one.
        """
        gap = min(max(1, PARTITIONS_BETWEEN_CHECKS * workers // partitions), PARTITIONS_BETWEEN_CHECKS)
        used = [rank for rank, batch in self._used.items() if rank and batch == self.before.batches]
        overdue = {rank for rank in used if self.now.batches - self._common.get(rank, 0) >= gap}
        always_late = {rank for rank in overdue if self._misses[rank] >= _MOST_MISSES}
        self._misses.update(overdue)
        self.doubt(always_late)
        self.note_check(always_late)
        return overdue != always_late

    @property
    def audited(self) -> tuple[int, ...]:
        """The ranks that may be verified in this step."""
        return (0, *self._checked) if self._anyone_due and self._checked else tuple(sorted(self._due))

    def note_round(self, ranks: Iterable[int], confirmed: Mapping[int, int], batch: int) -> None:
        """The rows of `ranks` are about to be used. `confirmed` has the last batch in which a rank's copies agreed."""
        self._using.update(ranks)
        self._using.add(0)
        for rank, agreed in confirmed.items():
            if batch - agreed <= 1:
                self._right[rank] = self.now if agreed == batch else max(self.before, self._mark(rank), key=_batches)

    def note_check(self, ranks: Iterable[int]) -> None:
        for rank in ranks:
            self._common[rank], self._misses[rank] = self.now.batches, 0

    def passed(self, rank: int) -> None:
        """It has agreed with rank 0."""
        self._passed.add(rank)
        self._right[rank] = self._right[0] = self.now

    def has_passed(self, rank: int) -> bool:
        return rank in self._passed

    def right_until(self, ranks: Iterable[int], with_this_step: bool = False) -> FitPoint | None:
        """None if every applied result of these ranks has been followed by a check."""
        used = {**self._used, **dict.fromkeys(self._using if with_this_step else (), self.now.batches)}
        marks = [self._mark(rank) for rank in ranks if used.get(rank, 0) > self._mark(rank).batches]
        return min(marks, key=_batches, default=None)

    def choose(self, losses: Losses, audited: Container[int]) -> dict[int, list[int]]:
        """For a step that has decoded: the partitions to check, each with the ranks that it stands for.

        A rank that was not `audited` in it can be checked only roughly, and stays due.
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
                self._checked[rank], self._next_routine = self.now.batches, thinning.next_after(self.now.batches - 1)
                self._anyone_due = False
                self._due.discard(rank)
        return chosen

    def _mark(self, rank: int) -> FitPoint:
        return self._right.get(rank, FitPoint(0, None))
