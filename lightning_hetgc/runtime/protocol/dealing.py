"""Deals a global batch to the logical ranks as DDP would, and cuts each rank's batch into partitions."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from lightning_hetgc.runtime.protocol.messages import Piece
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, Runs, evenly, samples_in

# How a loader's samples go to the ranks: every n-th one, one stretch each, or in the batches that it has made itself.
Dealing = Literal["strided", "stretches", "batches"]
SMALLEST_NORMALISED = 32  # samples in a part that BatchNorm sees


@dataclass(frozen=True)
class Cut:
    """How global batches become partitions."""

    ranks: int
    partitions: int
    fuses: bool = False
    is_given: bool = False  # by the user. Partitions are then consecutive parts of the global batch.
    smallest: int = 2  # samples in a part of a rank's batch
    keeps_ranks_apart: bool = False  # no call has samples of two ranks
    weighs_ranks_alike: bool = False  # as DDP does, if a batch sampler or a stream has made batches of unequal sizes
    keeps_first_apart: bool = False  # no call has samples of rank 0 and of another
    has_collectives: bool = False  # each partition is a rank's whole batch, and a short batch is padded as DDP pads it

    @property
    def parts(self) -> int:
        """How many parts a full batch of one rank has."""
        return self.partitions // self.ranks


def deal(
    epoch: int, batch_idx: int, loaders: Sequence[Runs | None], ways: Sequence[Dealing], cut: Cut, batch_size: int
) -> GlobalBatch:
    """`loaders` has each train loader's indices, or None where one has run out."""
    present = [(runs, way) for runs, way in zip(loaders, ways, strict=True) if runs is not None]
    count = _rank_count(present, cut.ranks, 1 if cut.has_collectives else batch_size)
    by_loader = [None if runs is None else _by_rank(runs, way, count) for runs, way in zip(loaders, ways, strict=True)]
    leading = next(each for each in by_loader if each is not None)
    are_own, total, pieces = present[0][1] == "batches", sum(map(len, leading)), {}
    for rank, own in enumerate(leading):
        shares = [None if each is None else each[rank] for each in by_loader]
        parts = _part_count([len(share) for share in shares if share is not None], cut)
        weight = 1 / count if are_own and cut.weighs_ranks_alike else len(own) / total
        columns = [None if share is None else evenly(share, parts) for share in shares]
        for position, part in enumerate(evenly(own, parts)):
            partition = rank * cut.parts + position * cut.parts // parts
            indices = tuple(None if column is None else column[position] for column in columns)
            run = rank if are_own or cut.keeps_ranks_apart else int(cut.keeps_first_apart and rank > 0)
            share = weight * len(part) / len(own)
            pieces[partition] = Piece(epoch, batch_idx, partition, len(part), share, indices, run, rank)
    strides = tuple(count if way == "strided" else 1 for way in ways)
    return GlobalBatch(batch_idx, pieces, max(map(len, leading)) if cut.fuses else 0, strides)


def padded(runs: Runs, head: Sequence[object], ranks: int) -> Runs:
    """Pad as DistributedSampler does, with the `head` of the epoch's samples.

    `all_gather` needs batches of one size.
    """
    missing = -len(runs[0]) % ranks if len(runs) == 1 else 0
    return [[*runs[0], *itertools.islice(itertools.cycle(head), missing)]] if missing else runs


def side_by_side(epoch: int, batch_idx: int, parts: Sequence[Sequence[Runs | None]], cut: Cut) -> GlobalBatch:
    """A rank for each part, which is one batch from each loader. The first loader's gives its size."""
    shares = [tuple(None if runs is None else runs[0] for runs in part) for part in parts]
    sizes = [samples_in(next(share for share in part if share is not None)) for part in shares]
    pieces = {}
    for rank, (size, part) in enumerate(zip(sizes, shares, strict=True)):
        partition = rank * cut.partitions // len(parts)
        weight = 1 / len(parts) if cut.weighs_ranks_alike else size / sum(sizes)
        pieces[partition] = Piece(epoch, batch_idx, partition, size, weight, part, partition, rank)
    return GlobalBatch(batch_idx, pieces)


def _rank_count(loaders: Sequence[tuple[Runs, Dealing]], ranks: int, batch_size: int) -> int:
    """How many ranks get samples. Only a short batch leaves some without, where DDP would pad."""
    sizes = [sum(map(len, runs)) for runs, _ in loaders]
    own = {len(runs) for runs, way in loaders if way == "batches"}
    loose = {size for size, (_, way) in zip(sizes, loaders, strict=True) if way != "batches"}
    if len(own) == 1 and all(size % min(own) == 0 for size in loose):
        return min(own)
    if not own and len(loose) == 1:
        # BatchNorm refuses a single sample, which a rank would get here and, with DDP's padding, not there.
        size = sizes[0]
        return min(ranks, size) if size == ranks or batch_size == 1 else max(1, min(ranks, size // 2))
    return _largest_divisor(sizes, ranks)


def _by_rank(runs: Runs, way: Dealing, count: int) -> Runs:
    if way == "batches" and len(runs) == count:
        return runs
    indices = [index for run in runs for index in run]
    return [indices[rank::count] for rank in range(count)] if way == "strided" else evenly(indices, count)


def _part_count(sizes: list[int], cut: Cut) -> int:
    most = max(1, min(cut.parts, min(sizes) // cut.smallest))
    return most if len(set(sizes)) == 1 else _largest_divisor(sizes, most)


def _largest_divisor(sizes: list[int], most: int) -> int:
    """One weight must fit every loader's mean, so each part takes the same fraction of each loader's batch."""
    common = math.gcd(*sizes)
    return max(count for count in range(1, most + 1) if common % count == 0)
