"""One attempt at a step: the rows that were ordered, those that have come back, and whether they decode."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from lightning_hetgc.coding.decoding import decode_rows
from lightning_hetgc.runtime.messages import Order, Outcome, Submission
from lightning_hetgc.runtime.partitions import GlobalBatch
from lightning_hetgc.runtime.payloads import Lease
from lightning_hetgc.runtime.planner import Plan


@dataclass(frozen=True)
class Decoded:
    """The step's payload is the weighted sum of `terms`. Whoever takes this releases their leases."""

    terms: list[tuple[float, Lease]]
    losses: dict[int, float | None]
    outcomes: dict[int, Outcome]


@dataclass
class Row:
    rank: int
    order: Order
    submission: Submission | None = None
    lease: Lease | None = None
    given_up: bool = False  # its worker failed on it, dropped it, or has lost its link

    @property
    def partitions(self) -> list[int]:
        return [piece.partition for piece in self.order.pieces]

    @property
    def outstanding(self) -> bool:
        return self.submission is None and not self.given_up


class Round:
    def __init__(self, step: int, batch: GlobalBatch, plan: Plan | None, payload_size: int) -> None:
        self.step, self.batch, self.plan = step, batch, plan
        self.rows: dict[int, Row] = {}  # by order number
        self._payload_size = payload_size

    def add(self, rank: int, order: Order) -> None:
        if any(order.coefficients):
            self.rows[order.number] = Row(rank, order)

    def problem_with(self, rank: int, submission: Submission) -> str | None:
        """Why a submission for this step must not reach the decoder, if it must not."""
        row = self.rows.get(submission.report.number)
        if row is None or row.rank != rank or row.submission is not None:
            return "it answers no open order"
        if submission.coefficients != row.order.coefficients:
            return "its row is not the one ordered"
        if not set(submission.outcomes) == set(submission.report.losses) == set(row.partitions):
            return "its partitions are not the ones ordered"
        if submission.size != self._payload_size:
            return f"its payload has {submission.size} bytes instead of {self._payload_size}"
        if not all(isinstance(outcome, Outcome) for outcome in submission.outcomes.values()):
            return "its outcomes are malformed"
        return None

    def accept(self, submission: Submission, lease: Lease) -> None:
        row = self.rows[submission.report.number]
        row.submission, row.lease = submission, lease

    def give_up(self, rank: int, number: int | None = None) -> None:
        """Stop expecting one of a worker's rows, or all."""
        for key, row in self.rows.items():
            if row.rank == rank and number in (None, key):
                row.given_up = True

    def can_decode(self, live: Collection[int]) -> bool:
        """Whether the step will decode if the live workers finish."""
        hoped = [row for row in self.rows.values() if row.submission or (row.outstanding and row.rank in live)]
        return bool(hoped) and (len(hoped) == len(self.rows) or self._weights(hoped) is not None)

    def decode(self) -> Decoded | None:
        received = [row for row in self.rows.values() if row.submission is not None]
        weights = self._weights(received)
        if weights is None:
            return None
        decoded = Decoded([], {}, {})
        for weight, row in sorted(zip(weights, received, strict=True), key=lambda term: term[1].rank):
            if weight:
                assert row.submission is not None
                assert row.lease is not None
                decoded.terms.append((weight, row.lease))
                row.lease = None
                decoded.losses.update(row.submission.report.losses)
                decoded.outcomes.update(row.submission.outcomes)
        return decoded

    def release(self) -> None:
        for row in self.rows.values():
            if row.lease is not None:
                row.lease.release()
                row.lease = None

    def _weights(self, rows: list[Row]) -> list[float] | None:
        if len({partition for row in rows for partition in row.partitions}) < len(self.batch.pieces):
            return None
        plan = self.plan
        if plan is not None and len(self.batch.pieces) == plan.code.matrix.shape[1]:
            # The code's own rows, whose patterns recur from step to step and are cached.
            workers = [plan.ranks.index(row.rank) for row in rows]
            cached = plan.code.decode(workers)
            return None if cached is None else cached[workers].tolist()
        found = decode_rows(self._matrix(rows))
        return None if found is None else found.tolist()

    def _matrix(self, rows: Iterable[Row]) -> np.ndarray:
        table = [dict(zip(row.partitions, row.order.coefficients, strict=True)) for row in rows]
        return np.array([[row.get(partition, 0.0) for partition in self.batch.pieces] for row in table])
