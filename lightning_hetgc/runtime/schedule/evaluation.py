"""The task of a shared evaluation: its batches are dealt, and a worker's results count once it has been checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Context, Evaluated, Piece
from lightning_hetgc.runtime.schedule.audit.evaluations import EvaluationChecks
from lightning_hetgc.runtime.schedule.dealer import Dealer, Key
from lightning_hetgc.runtime.schedule.orders import Outbox
from lightning_hetgc.runtime.schedule.roster import Roster


@dataclass(frozen=True)
class Turn:
    """What the master is to do with a batch: use a worker's `effects`, or else run it."""

    effects: bytes | None = None
    obstacle: str = ""  # what a worker has found in this batch that it cannot carry back
    doubt: str | None = None  # why no worker's results can be used


class EvaluationTask:
    def __init__(
        self,
        context: Context,
        speeds: Mapping[int, float],
        depth: int,
        roster: Roster,
        checks: EvaluationChecks,
        outbox: Outbox,
        clock: Callable[[], float],
    ) -> None:
        def post(rank: int, piece: Piece) -> int:
            return outbox.post_batch(rank, context, piece).number

        self._roster, self._checks, self._clock = roster, checks, clock
        self._dealer = Dealer(speeds, depth, checks.begin(), post, outbox.cancel)

    @property
    def window(self) -> int:
        """How many batches to offer ahead."""
        return self._dealer.window

    def own_batches(self) -> set[Key]:
        """The batches that have been dealt to the master."""
        return self._dealer.own()

    def offer(self, piece: Piece) -> None:
        self._dealer.offer(piece)

    def turn(self, piece: Piece) -> Turn | None:
        """None if a worker's result is worth waiting for."""
        self._dealer.deal(self._roster.live, now := self._clock())
        if (taken := self._dealer.take(piece, now)) is None:
            return None
        if not isinstance(taken, tuple):
            return Turn()
        rank, result = taken
        if (doubt := self._checks.judge(piece.partition)) is not None or result.obstacle:
            return Turn(obstacle=result.obstacle if doubt is None else "", doubt=doubt)
        return Turn(result.effects if self._checks.relies_on(rank, piece.partition) else None)

    def note_own(self, piece: Piece, seconds: float, fingerprint: Fingerprint | None) -> None:
        self._dealer.ran(piece, seconds)
        if fingerprint is not None:
            self._checks.expect(piece.partition, fingerprint)

    def answered(self, rank: int, number: int, result: Evaluated | None) -> None:
        """Without a `result` the worker has dropped the order."""
        piece = self._dealer.answered(rank, number, result, now := self._clock())
        if piece is not None and not piece.batch_idx and result is not None:
            self._checks.hear(rank, piece.partition, result)
        self._dealer.deal(self._roster.live, now)

    def lose(self, rank: int) -> None:
        self._dealer.lose(rank)

    def close(self) -> None:
        self._dealer.close()
