"""One attempt at a step: the rows that were ordered, those that have come back, and whether they decode."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from lightning_hetgc.coding.decoding import decode_rows
from lightning_hetgc.runtime.protocol.messages import Order, Outcome, Piece, Report, Submission
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, calls
from lightning_hetgc.runtime.schedule.planning.plans import Plan
from lightning_hetgc.runtime.schedule.routing.transfers import Terms
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.pools import Lease, Pool


@dataclass(frozen=True)
class Decoded:
    """The step's payload is the weighted sum of `terms`, which the main thread adds up outside the lock."""

    terms: list[tuple[float, Lease]]
    calls: dict[int, list[Piece]]  # this and the next two are by the first partition of each call
    losses: dict[int, float | None]
    outcomes: dict[int, Outcome]
    reports: dict[int, list[Report]]  # by rank: those of the rows that went into it

    def release(self) -> None:
        for _, lease in self.terms:
            lease.release()

    def add_up(self, payload: PayloadLayout, pool: Pool) -> Lease:
        """Release the terms, and return their sum on the device of `pool`."""
        terms = ((weight, pool.fetch(lease)) for weight, lease in sorted(self.terms, key=lambda x: not x[1].is_own))
        weight, total = next(terms)
        payload.scale(total, weight)
        for weight, lease in terms:
            payload.add(total, lease, weight)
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
    arrived: float | None = None  # when that came
    given_up: bool = False  # its worker failed on it, dropped it, or has lost its link
    rescued: bool = False
    covered: bool = False  # by its submission, or by those of all its parts
    parts: list["Row"] = field(default_factory=list)
    cancelled: bool = False
    partitions: list[int] = field(init=False)
    calls: dict[int, list[Piece]] = field(init=False)  # by the first partition of each

    def __post_init__(self) -> None:
        self.partitions = [piece.partition for piece in self.order.pieces]
        self.calls = {call[0].partition: call for call in calls(self.order.pieces, self.order.largest_call)}

    def calls_in(self, report: Report) -> dict[int, list[Piece]]:
        if not 0 < report.largest_call < self.order.largest_call:
            return self.calls
        return {call[0].partition: call for call in calls(self.order.pieces, report.largest_call)}

    @property
    def in_hand(self) -> int:
        """How many partitions its present call has."""
        return len(self.calls.get(self.partitions[self.done]) or [None])

    @property
    def outstanding(self) -> bool:
        return self.submission is None and not self.given_up

    @property
    def needed(self) -> bool:
        return not self.covered and (self.parent is None or self.parent.needed)

    def can_be_covered(self, live: Collection[int]) -> bool:
        if self.covered or (self.outstanding and self.rank in live):
            return True
        return bool(self.parts) and all(part.can_be_covered(live) for part in self.parts)


@dataclass(frozen=True, eq=False)
class _Sum:
    """A payload, and the disjoint rows that it is the sum of."""

    rows: list[Row]
    lease: Lease | None  # None while the worker of its only row keeps it
    part_of: Row | None = None  # a late row, until all its parts have come

    def release(self) -> None:
        if self.lease is not None:
            self.lease.release()


class Round:
    def __init__(self, step: int, batch: GlobalBatch, plan: Plan | None, payload: PayloadLayout, folds: bool) -> None:
        """If it `folds`, rows are disjoint ones that may be rescued, and are added up as they arrive."""
        self.step, self.batch, self.plan = step, batch, plan
        self.rows: dict[int, Row] = {}  # by order number
        self.payload, self._folds = payload, folds
        self._sums: list[_Sum] = []
        self._rescues: list[Row] = []
        self._by_rank: defaultdict[int, dict[int, Row]] = defaultdict(dict)
        self._counted: Counter[int] = Counter()  # by partition: the rows that hold it, in sums that are no part of one
        self._solution: list[tuple[float, _Sum]] = []
        self._guessed: dict[Row, float] = {}  # with their weights

    @property
    def partition_size(self) -> float:
        return self.batch.size / len(self.batch.pieces)

    def add(self, rank: int, order: Order, now: float, parent: Row | None = None) -> None:
        if any(order.coefficients):
            self._enter(Row(rank, order, parent, now, now))

    def weights_arrive(self, rank: int, when: float) -> None:
        """Start the clock of a worker's rows when the relay brings its weights, or is expected to."""
        for row in self._by_rank[rank].values():
            if row.outstanding and not row.done:
                row.started = row.progressed = when

    def allow_for_transfers(self, rank: int, now: float) -> None:
        """The worker has pulled its weights from rank 0, and its payload will take as long."""
        for row in self._by_rank[rank].values():
            row.transfers = 2 * (now - row.started)

    def weights_are_late(self, ranks: Iterable[int], now: float) -> None:
        """Stop the clock of the workers that wait for the weights, which is not their fault.

        The relay has a watch of its own.
        """
        for row in (row for rank in ranks for row in self._by_rank[rank].values()):
            row.started = row.progressed = max(row.started, now)

    def progress(self, rank: int, number: int, done: int, now: float) -> None:
        if (row := self.rows.get(number)) is not None and row.rank == rank:
            row.done, row.progressed = min(done, len(row.partitions) - 1), now

    def problem_with(self, rank: int, submission: Submission) -> str | None:
        """Why a submission for this step must not reach the decoder, if it must not."""
        row = self.rows.get(submission.report.number)
        if row is None or row.rank != rank or row.submission is not None:
            return "it answers no open order"
        if submission.coefficients != row.order.coefficients or submission.kept != row.order.keep:
            return "its row is not the one ordered"
        if not set(submission.outcomes) == set(submission.report.losses) == set(row.calls_in(submission.report)):
            return "its partitions are not the ones ordered"
        if submission.size != self.payload.size:
            return f"its payload has {submission.size} bytes instead of {self.payload.size}"
        if not all(isinstance(outcome, Outcome) for outcome in submission.outcomes.values()):
            return "its outcomes are malformed"
        return None

    def accept(self, submission: Submission, lease: Lease | None, now: float) -> None:
        row = self.rows[submission.report.number]
        needed, row.submission, row.arrived = row.needed, submission, now
        row.calls = row.calls_in(submission.report)
        for queued in self._by_rank[row.rank].values():
            if queued.outstanding:
                queued.started = queued.progressed = now
        if needed:
            self._cover(row, [_Sum([row], lease)])
        elif lease is not None:
            lease.release()

    def awaits(self, rank: int) -> bool:
        return any(row.outstanding for row in self._by_rank[rank].values())

    def give_up(self, rank: int, number: int | None = None) -> bool:
        """Stop expecting one of a worker's rows, or all. Return whether there was one."""
        rows = [row for key, row in self._by_rank[rank].items() if number in (None, key)]
        for row in rows:
            row.given_up = True
        return bool(rows)

    def forget(self, rank: int) -> bool:
        """The payloads that a worker keeps are out of reach, so their rows are missing again. Were there any?"""
        kept = [held for held in self._sums if held.lease is None and held.rows[0].rank == rank]
        for held in kept:
            self._sums.remove(held)
            (row,) = held.rows
            if held.part_of is None:
                self._counted -= Counter(row.partitions)
            # A new row, because the rescues of the old one may have been dropped as needless.
            self._enter(Row(rank, row.order, held.part_of, row.started, row.progressed, given_up=True))
        return bool(kept)

    def arrivals(self) -> dict[int, float | None]:
        """For the ranks that were given a row of the plan, as opposed to a rescue: when it came, if it has."""
        return {row.rank: row.arrived for row in self.rows.values() if row.parent is None}

    def unrescued(self) -> list[Row]:
        """The missing rows that nobody else has been asked for."""
        return [row for row in self.rows.values() if row.needed and not row.rescued]

    def needless_rescues(self) -> list[Row]:
        """The rescues that are still under way although their partitions have come. Each is returned once."""
        found = [row for row in self._rescues if row.outstanding and not row.needed and not row.cancelled]
        for row in found:
            row.cancelled = True
        return found

    def can_decode(self, live: Collection[int]) -> bool:
        """Whether the step will decode if the live workers finish."""
        if self._folds:
            return bool(self.rows) and all(row.can_be_covered(live) for row in self.rows.values() if not row.parent)
        hoped = [row for row in self.rows.values() if row.submission or (row.outstanding and row.rank in live)]
        return bool(hoped) and (len(hoped) == len(self.rows) or self._weights(hoped) is not None)

    def guess(self, late: Collection[int]) -> Terms:
        """Before any row has come: what `solve` will give if those of the ranks that were `late` last time do not."""
        rows = sorted(self.rows.values(), key=lambda row: row.rank)
        if not any(row.order.keep for row in rows):
            return {}
        for hoped in [rows] if self._folds else [[row for row in rows if row.rank not in late], rows]:
            if weights := [1.0] * len(rows) if self._folds else hoped and self._weights(hoped):
                self._guessed = {row: weight for row, weight in zip(hoped, weights, strict=True) if weight}
                return _terms(self._guessed.items())
        return {}

    def may_be_as_guessed(self) -> bool:
        """Whether a code's guessed rows may yet all come."""
        awaited = [row for row in self._guessed if row.submission is None]
        return not self._folds and bool(awaited) and not any(row.given_up for row in awaited)

    def is_as_guessed(self, terms: Terms) -> bool:
        """Whether a sum of these terms, which took the payloads as they grew, is right. Then `take` the rows."""
        rows = {held.rows[0]: held for held in self._sums}
        if self._folds:
            is_whole = self.solve() == terms
        elif is_whole := rows.keys() >= self._guessed.keys():
            self._solution = [(weight, rows[row]) for row, weight in self._guessed.items()]
        return is_whole and not any(row.submission and row.submission.was_rewritten for row in self._guessed)

    def solve(self) -> Terms | None:
        """If the rows decode: the kept payloads that are needed. Then `take` the rows."""
        if len(self._counted) < len(self.batch.pieces):
            return None
        # In the order of the ranks, so that the same rows always round the same way.
        sums = sorted(self._sums, key=lambda held: held.rows[0].rank)
        weights = [1.0] * len(sums) if self._folds else self._weights([held.rows[0] for held in sums])
        if weights is None:
            return None
        self._solution = [(weight, held) for weight, held in zip(weights, sums, strict=True) if weight]
        return _terms((held.rows[0], weight) for weight, held in self._solution if held.lease is None)

    def take(self, gathered: Lease | None) -> Decoded:
        """The last solution. `gathered` is the weighted sum of its kept payloads."""
        decoded = Decoded([] if gathered is None else [(1.0, gathered)], {}, {}, {}, {})
        used = {held for _, held in self._solution}
        self._sums = [held for held in self._sums if held not in used]
        for weight, held in self._solution:
            if held.lease is not None:
                decoded.terms.append((weight, held.lease))
            for row, submission in ((row, row.submission) for row in held.rows if row.submission):
                decoded.calls.update(row.calls)
                decoded.reports.setdefault(row.rank, []).append(submission.report)
                decoded.losses.update(submission.report.losses)
                decoded.outcomes.update(submission.outcomes)
        return decoded

    def release(self) -> None:
        while self._sums:
            self._sums.pop().release()

    def _enter(self, row: Row) -> None:
        self.rows[row.order.number] = self._by_rank[row.rank][row.order.number] = row
        if row.parent is not None:
            row.parent.parts.append(row)
            self._rescues.append(row)

    def _cover(self, row: Row, sums: list[_Sum]) -> None:
        """Count `sums` for `row`. That leaves the master one for the step, and one for each partly rescued row."""
        row.covered, parent = True, row.parent
        for useless in [held for held in self._sums if held.part_of and not held.part_of.needed] if row.parts else ():
            self._sums.remove(useless)
            useless.release()
        for each in sums:
            if parent is None:
                self._counted.update(partition for held in each.rows for partition in held.partitions)
            self._keep(_Sum(each.rows, each.lease, parent))
        if parent is not None and all(part.covered for part in parent.parts):
            whole = [held for held in self._sums if held.part_of is parent]
            self._sums = [held for held in self._sums if held.part_of is not parent]
            self._cover(parent, whole)

    def _keep(self, new: _Sum) -> None:
        if self._folds and new.lease is not None:
            for held in self._sums:
                if held.part_of is new.part_of and held.lease is not None:
                    # A sum in the master's own memory can become `.grad`, and frees a worker's slot.
                    total, term = (
                        (new.lease, held.lease) if new.lease.is_own > held.lease.is_own else (held.lease, new.lease)
                    )
                    self.payload.add(total, term)
                    self._sums[self._sums.index(held)] = _Sum(held.rows + new.rows, total, held.part_of)
                    term.release()
                    return
        self._sums.append(new)

    def _weights(self, rows: list[Row]) -> list[float] | None:
        pieces, plan = self.batch.pieces, self.plan
        if plan is not None and len(pieces) == plan.partitions:
            return plan.weights(tuple(row.rank for row in rows))
        matrix = np.zeros((len(rows), max(pieces) + 1))
        for line, row in zip(matrix, rows, strict=True):
            line[row.partitions] = row.order.coefficients
        found = decode_rows(matrix[:, list(pieces)])
        return None if found is None else found.tolist()


def _terms(weighted: Iterable[tuple[Row, float]]) -> Terms:
    kept = defaultdict(list)
    for row, weight in weighted:
        if row.order.keep:
            kept[row.rank].append((row.order.number, weight))
    return kept
