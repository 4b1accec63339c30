"""Turns the rows of a task into numbered orders, and posts them."""

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from lightning_hetgc.runtime.protocol.messages import Context, Order, Piece, Stop
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.protocol.relaying import Instruction
from lightning_hetgc.runtime.schedule.roster import Roster
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout


class Outbox(Protocol):
    def post(self, rank: int, order: Order) -> None: ...

    def tell(self, rank: int, instruction: Instruction) -> None: ...

    def cancel(self, rank: int, number: int) -> None: ...

    def retire(self, step: int) -> None:
        """Nobody need work on this step or an earlier one any more."""

    def dismiss(self, rank: int, stop: Stop) -> None: ...


@dataclass(frozen=True)
class Task:
    """A step to compute. Without a batch it only brings the workers up to date."""

    context: Context
    batch: GlobalBatch | None = None
    upcoming: Sequence[GlobalBatch] = ()
    payload: PayloadLayout | None = None
    check: tuple[Piece, ...] = ()  # a call that is only compared. Every rank with a row makes it, and so do these:
    witnesses: Collection[int] = ()


class Dispatcher:
    def __init__(self, roster: Roster, outbox: Outbox, clock: Callable[[], float]) -> None:
        self.step = 0  # counts attempts, so a step that is redone has a new number and its old orders are stale
        self._roster, self._outbox, self._clock = roster, outbox, clock
        self._numbers = itertools.count(1)

    def order(
        self, rank: int, task: Task, row: dict[int, float], usual: Iterable[int], keep: bool, checks: bool
    ) -> Order:
        """Post `row`. The worker prefetches its `usual` partitions of the next batches."""
        pieces = {} if task.batch is None else task.batch.pieces
        held = [j for j in row if j in pieces]
        order = Order(
            self.step,
            next(self._numbers),
            task.context,
            tuple(map(pieces.__getitem__, held)),
            tuple(map(row.__getitem__, held)),
            tuple([batch.pieces[j] for batch in task.upcoming for j in usual if j in batch.pieces]),
            keep=keep,
            largest_call=0 if task.batch is None else task.batch.largest_call,
            check=task.check if rank in task.witnesses or (checks and held) else (),
        )
        return self._post(rank, order)

    def batch(self, rank: int, context: Context, piece: Piece) -> Order:
        """Post a batch of an evaluation."""
        return self._post(rank, Order(self.step, next(self._numbers), context, (piece,)))

    def _post(self, rank: int, order: Order) -> Order:
        self._roster.workers[rank].ordered(order.number, self._clock())
        self._outbox.post(rank, order)
        return order
