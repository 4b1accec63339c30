"""Turns the rows of a task into numbered orders, and collects all that is to be sent."""

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from lightning_hetgc.runtime.protocol.messages import Context, Order, Piece, Stop
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.protocol.relaying import RelayOrder
from lightning_hetgc.runtime.schedule.instructions import (
    CancelOrder,
    Dismiss,
    Instruction,
    RetireStep,
    SendOrder,
    SendRelayOrder,
)
from lightning_hetgc.runtime.schedule.roster import Roster
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout


@dataclass(frozen=True)
class Task:
    """A step to compute. Without a batch it only brings the workers up to date."""

    context: Context
    batch: GlobalBatch | None = None
    upcoming: Sequence[GlobalBatch] = ()
    payload: PayloadLayout | None = None
    check: tuple[Piece, ...] = ()  # a call that is only compared. Every rank with a row makes it, and so do these:
    checkers: Collection[int] = ()
    excluded: frozenset[int] = frozenset()  # ranks that do not have its state


class Outbox:
    """Collects the coordinator's instructions until they are taken."""

    def __init__(self, roster: Roster, clock: Callable[[], float]) -> None:
        self.step = 0  # counts attempts, so a step that is redone has a new number and its old orders are stale
        self.retired = 0  # this step and the earlier ones are over
        self._roster, self._clock = roster, clock
        self._instructions: list[Instruction] = []
        self._numbers = itertools.count(1)

    def take(self) -> list[Instruction]:
        instructions, self._instructions = self._instructions, []
        return instructions

    def next_step(self) -> int:
        self.step += 1
        return self.step

    def retire(self) -> None:
        self.retired = self.step
        self._instructions.append(RetireStep(self.step))

    def tell(self, rank: int, order: RelayOrder) -> None:
        self._instructions.append(SendRelayOrder(rank, order))

    def cancel(self, rank: int, number: int) -> None:
        self._instructions.append(CancelOrder(rank, number))

    def dismiss(self, rank: int, stop: Stop) -> None:
        self._instructions.append(Dismiss(rank, stop))

    def post_row(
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
            check=task.check if rank in task.checkers or (checks and held) else (),
        )
        return self._post(rank, order)

    def post_batch(self, rank: int, context: Context, piece: Piece) -> Order:
        """Post a batch of an evaluation."""
        return self._post(rank, Order(self.step, next(self._numbers), context, (piece,)))

    def _post(self, rank: int, order: Order) -> Order:
        self._roster.workers[rank].ordered(order.number, self._clock())
        self._instructions.append(SendOrder(rank, order))
        return order
