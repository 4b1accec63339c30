"""One attempt at a step: the rows that were ordered, those that have come back, and whether they decode."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from lightning_hetgc.coding.decoding import decode_rows
from lightning_hetgc.runtime.protocol.messages import Order, Outcome, Report, Submission
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.schedule.planner import Plan
from lightning_hetgc.runtime.tensors.payloads import Lease, PayloadLayout


@dataclass(frozen=True)
class Decoded:
    """The step's payload is the weighted sum of `terms`, which the main thread adds up outside the lock."""

    terms: list[tuple[float, Lease]]
    losses: dict[int, float | None]
    outcomes: dict[int, Outcome]
    reports: dict[int, list[Report]]  # by rank: those of the rows that went into it

    def add_up(self, payload: PayloadLayout) -> Lease:
        """Release all terms but the first, and return that, which then holds the sum."""
        payload.combine([(weight, lease.flat) for weight, lease in self.terms])
        (_, total), *others = self.terms
        for _, lease in others:
            lease.release()
        return total


@dataclass(eq=False)
class Row:
    rank: int
    order: Order
    parent: "Row | None"  # the late row that this one is a part of
    started: float
    progressed: float
    done: int = 0
    transfers: float = 0.0  # seconds to allow for them, once its weights have crossed a socket
    submission: Submission | None = None
    given_up: bool = False  # its worker failed on it, dropped it, or has lost its link
    rescued: bool = False
    covered: bool = False  # by its submission, or by those of all its parts
    partitions: list[int] = field(init=False)

    def __post_init__(self) -> None:
        self.partitions = [piece.partition for piece in self.order.pieces]

    @property
    def outstanding(self) -> bool:
        return self.submission is None and not self.given_up

    @property
    def needed(self) -> bool:
        return not self.covered and (self.parent is None or self.parent.needed)


@dataclass(frozen=True, eq=False)
class _Sum:
    """A payload that the master holds, and the disjoint rows that it is the sum of."""

    rows: list[Row]
    lease: Lease
    part_of: Row | None = None  # a late row, until all its parts have come


class Round:
    def __init__(self, step: int, batch: GlobalBatch, plan: Plan | None, payload: PayloadLayout, folds: bool) -> None:
        """If it `folds`, rows are disjoint ones that may be rescued, and are added up as they arrive."""
        self.step, self.batch, self.plan = step, batch, plan
        self.partition_size = batch.size / len(batch.pieces)
        self.rows: dict[int, Row] = {}  # by order number
        self._payload, self._folds = payload, folds
        self._sums: list[_Sum] = []

    def add(self, rank: int, order: Order, now: float, parent: Row | None = None) -> None:
        if any(order.coefficients):
            self.rows[order.number] = Row(rank, order, parent, now, now)

    def progress(self, rank: int, number: int, done: int, now: float) -> None:
        if (row := self.rows.get(number)) is not None and row.rank == rank:
            row.done, row.progressed = min(done, len(row.partitions) - 1), now

    def problem_with(self, rank: int, submission: Submission) -> str | None:
        """Why a submission for this step must not reach the decoder, if it must not."""
        row = self.rows.get(submission.report.number)
        if row is None or row.rank != rank or row.submission is not None:
            return "it answers no open order"
        if submission.coefficients != row.order.coefficients:
            return "its row is not the one ordered"
        if not set(submission.outcomes) == set(submission.report.losses) == set(row.partitions):
            return "its partitions are not the ones ordered"
        if submission.size != self._payload.size:
            return f"its payload has {submission.size} bytes instead of {self._payload.size}"
        if not all(isinstance(outcome, Outcome) for outcome in submission.outcomes.values()):
            return "its outcomes are malformed"
        return None

    def accept(self, submission: Submission, lease: Lease, now: float) -> None:
        row = self.rows[submission.report.number]
        needed, row.submission = row.needed, submission
        for queued in self.rows.values():
            if queued.rank == row.rank and queued.outstanding:
                queued.started = queued.progressed = now
        if needed:
            self._cover(row, [_Sum([row], lease)], lease)
        else:
            lease.release()

    def give_up(self, rank: int, number: int | None = None) -> None:
        """Stop expecting one of a worker's rows, or all."""
        for key, row in self.rows.items():
            if row.rank == rank and number in (None, key):
                row.given_up = True

    def first_ranks(self) -> list[int]:
        """The ranks that were given a row of the plan, as opposed to a rescue."""
        return [row.rank for row in self.rows.values() if row.parent is None]

    def late_ranks(self) -> list[int]:
        return sorted(row.rank for row in self.rows.values() if row.parent is None and row.submission is None)

    def unrescued(self) -> list[Row]:
        """The missing rows that nobody else has been asked for."""
        return [row for row in self.rows.values() if row.needed and not row.rescued]

    def can_decode(self, live: Collection[int]) -> bool:
        """Whether the step will decode if the live workers finish."""
        hoped = [row for row in self.rows.values() if row.submission or (row.outstanding and row.rank in live)]
        return bool(hoped) and (len(hoped) == len(self.rows) or self._weights([[row] for row in hoped]) is not None)

    def decode(self) -> Decoded | None:
        # In the order of the ranks, so that the same rows always round the same way.
        self._sums.sort(key=lambda held: held.rows[0].rank)
        weights = self._weights([held.rows for held in self._sums])
        if weights is None:
            return None
        decoded, sums, self._sums = Decoded([], {}, {}, {}), self._sums, []
        for weight, held in zip(weights, sums, strict=True):
            if not weight:
                held.lease.release()
                continue
            decoded.terms.append((weight, held.lease))
            for rank, submission in ((row.rank, row.submission) for row in held.rows if row.submission):
                decoded.reports.setdefault(rank, []).append(submission.report)
                decoded.losses.update(submission.report.losses)
                decoded.outcomes.update(submission.outcomes)
        return decoded

    def release(self) -> None:
        while self._sums:
            self._sums.pop().lease.release()

    def _cover(self, row: Row, sums: list[_Sum], arrived: Lease) -> None:
        """Count `sums` for `row`. That leaves one sum for the step, and one for each row that is partly rescued."""
        row.covered, parent = True, row.parent
        for useless in [held for held in self._sums if held.part_of is not None and not held.part_of.needed]:
            self._sums.remove(useless)
            useless.lease.release()
        for each in sums:
            # A payload on a GPU is the master's own, and only the thread that brings one may touch that stream.
            self._keep(
                _Sum(each.rows, each.lease, parent), self._folds and (each.lease.flat.is_cpu or each.lease is arrived)
            )
        if parent is not None and all(part.covered for part in self.rows.values() if part.parent is parent):
            whole = [held for held in self._sums if held.part_of is parent]
            self._sums = [held for held in self._sums if held.part_of is not parent]
            self._cover(parent, whole, arrived)

    def _keep(self, new: _Sum, folding: bool) -> None:
        for held in self._sums if folding else ():
            if held.part_of is new.part_of and held.lease.flat.device == new.lease.flat.device:
                self._payload.combine([(1.0, held.lease.flat), (1.0, new.lease.flat)])
                held.rows.extend(new.rows)
                new.lease.release()
                return
        self._sums.append(new)

    def _weights(self, sums: list[list[Row]]) -> list[float] | None:
        pieces, plan = self.batch.pieces, self.plan
        if len({partition for rows in sums for row in rows for partition in row.partitions}) < len(pieces):
            return None
        if plan is not None and not self._folds and len(pieces) == plan.code.matrix.shape[1]:
            # The code's own rows, whose patterns recur from step to step and are cached.
            workers = [plan.ranks.index(row.rank) for (row,) in sums]
            cached = plan.code.decode(workers)
            return None if cached is None else cached[workers].tolist()
        matrix = np.zeros((len(sums), max(pieces) + 1))
        for line, rows in zip(matrix, sums, strict=True):
            for row in rows:
                line[row.partitions] = row.order.coefficients
        found = decode_rows(matrix[:, list(pieces)])
        return None if found is None else found.tolist()
