"""The master's record of a step's collectives. The results go out with the pieces, so any rank can replay a call."""

import dataclasses
from collections.abc import Sequence

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects.capture import Captured
from lightning_hetgc.runtime.mirror.isolation.scope import READS
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.messages import Context, Exchange
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.world.operations import Contribution, combine


class Exchanges:
    def __init__(self) -> None:
        self._results: list[list[bytes]] = []  # by collective and rank
        self._number = self._expected = 0

    def begin(self) -> None:
        """A real call begins. It is expected to have as many collectives as the last."""
        self._number, self._expected, self._results = self._number + 1, len(self._results), []

    @property
    def may_be_over(self) -> bool:
        return len(self._results) >= self._expected

    def of_rank(self, rank: int) -> tuple[bytes, ...]:
        return tuple(each[min(rank, len(each) - 1)] for each in self._results)

    def described(self, context: Context, batch: GlobalBatch, wants_gradients: bool) -> Context:
        return dataclasses.replace(context, exchange=Exchange(self._number, len(batch.pieces), wants_gradients))

    def given_to(self, batch: GlobalBatch) -> GlobalBatch:
        if not self._results:
            return batch
        pieces = {j: dataclasses.replace(piece, results=self.of_rank(piece.rank)) for j, piece in batch.pieces.items()}
        return dataclasses.replace(batch, pieces=pieces)

    def add(self, own: Contribution, others: Sequence[Captured]) -> tuple[bytes, ...]:
        """Combine the real call's contribution with the `others`, in the order of the ranks. Return its results."""
        contributions = [own]
        for rank, each in enumerate(others, 1):
            if (theirs := each.collective) is None:
                raise _unequal(f"Rank 0 calls {own.described()}, and rank {rank} does not")
            # They have read NaN for what only the real call has, and what DDP's ranks all have alike.
            lacked = not READS.isdisjoint(each.uses) or (each.trace is not None and each.trace.read_gradients)
            contributions.append(own if lacked and any(x.isnan().any() for x in theirs.tensors) else theirs)
        results = combine(contributions)
        encoded = {key: codec.encode(each) for key, each in {id(each): each for each in results}.items()}
        self._results.append([encoded[id(each)] for each in results])
        return self.of_rank(0)


def check_ended(others: Sequence[Captured]) -> None:
    """When the real call has."""
    for rank, each in enumerate(others, 1):
        if each.collective is not None:
            raise _unequal(f"Rank {rank} calls {each.collective.described()}, and rank 0 does not")


def _unequal(facts: str) -> UnsupportedError:
    return UnsupportedError(
        f"{facts}, in the same `training_step`. DDP would hang there. Make the same collectives on every rank, and"
        " return a loss on all of them or on none."
    )
