"""Cuts a global batch into partitions, and fuses partitions into calls of `training_step`."""

import bisect
import dataclasses
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from lightning_hetgc.runtime.protocol.messages import Parcel, Piece

T = TypeVar("T")

# One loader's share of a global batch: the indices, in the runs that its batch sampler wants kept apart.
Runs = list[list[object]]

_MOST_PER_WORKER = 4
# One worker has nothing to balance. Two can split six partitions 2:1, and lose more to smaller ones than they gain.
_MOST_FOR_FEW = {1: 1, 2: 3}
_SMALLEST_DEFAULT = 8  # BatchNorm's statistics get noisy on fewer samples
_MOST_FUSED, _SMALLEST_FUSED = 8, 4  # these are mostly run together, so they cost next to nothing
_SMALLEST_CALL = 0.25  # the share of a full call that BatchNorm keeps
FIXED_SHARE = 0.2  # of a full call's time does not depend on its samples: a first guess, for small models on a CPU

_size_of, _weight_of = operator.attrgetter("size"), operator.attrgetter("weight")


@dataclass(frozen=True)
class GlobalBatch:
    batch_idx: int
    pieces: dict[int, Piece]  # by partition; a short batch leaves some partitions out
    largest_call: int = 0  # in samples; with 0 nothing is fused
    strides: tuple[int, ...] = ()  # by loader: its samples were dealt in turn to so many ranks

    @property
    def size(self) -> int:
        return _size(self.pieces.values())

    @property
    def stride(self) -> int:
        """The stride of the loader that gives the pieces their sizes."""
        shares = next(iter(self.pieces.values())).indices
        return next((each for each, share in zip(self.strides, shares, strict=False) if share is not None), 1)

    def of_rank(self, rank: int) -> list[Piece]:
        return [piece for piece in self.pieces.values() if piece.rank == rank]

    @property
    def first(self) -> "GlobalBatch":
        """Rank 0's batch alone."""
        return GlobalBatch(self.batch_idx, {piece.partition: piece for piece in self.of_rank(0)})

    def without(self, call: Sequence[Piece]) -> "GlobalBatch":
        taken = {piece.partition for piece in call}
        return dataclasses.replace(self, pieces={j: piece for j, piece in self.pieces.items() if j not in taken})


def joined(batches: Sequence[GlobalBatch], partitions: int) -> GlobalBatch:
    """The batches of a series as one. Each has room for so many `partitions`, and they are numbered on."""
    pieces = {
        offset + j: dataclasses.replace(piece, partition=offset + j, offset=offset)
        for offset, batch in zip(itertools.count(0, partitions), batches)
        for j, piece in batch.pieces.items()
    }
    return dataclasses.replace(batches[0], pieces=pieces)


def in_drawn_order(count: int, stride: int) -> list[int]:
    """For `count` samples that stand rank after rank: the positions that put them back in the sampler's order."""
    dealt = [position for rank in range(stride) for position in range(rank, count, stride)]
    return sorted(range(count), key=dealt.__getitem__)


def default_partitions(workers: int, batch_size: int, fuse: bool = False) -> int:
    """The fine cut: up to four partitions for each worker, of eight samples or more. If they fuse, eight of four."""
    if fuse and workers > 1:
        return workers * max(1, min(_MOST_FUSED, batch_size // _SMALLEST_FUSED))
    most = _MOST_FOR_FEW.get(workers, _MOST_PER_WORKER)
    return workers * max(1, min(most, batch_size // _SMALLEST_DEFAULT))


def calls(pieces: Iterable[Piece], largest: int) -> list[list[Piece]]:
    """As few calls of at most `largest` samples as adjacent pieces allow.

    They are filled one after another, so that a rank sees few sizes. The last is given a quarter at least.
    """
    if not largest:
        return [[piece] for piece in pieces]
    stretches: list[list[Piece]] = []
    for piece in pieces:
        last = stretches[-1][-1] if stretches else None
        if last is not None and (last.batch_idx, last.run, last.partition + 1) == (
            piece.batch_idx,
            piece.run,
            piece.partition,
        ):
            stretches[-1].append(piece)
        else:
            stretches.append([piece])
    return [call for stretch in stretches for call in _fewest(stretch, largest)]


def effort(samples: float, largest: float, fixed: float = FIXED_SHARE) -> float:
    """What a call costs, in samples of a full one. Without that, noise would be worth a second call to the planner."""
    return (1 - fixed) * samples + fixed * largest if largest else samples


def fused(call: Sequence[Piece]) -> Piece:
    """The first piece, with the size and the weight of all."""
    if len(call) == 1:
        return call[0]
    return dataclasses.replace(call[0], size=_size(call), weight=sum(map(_weight_of, call)))


def _fewest(stretch: list[Piece], largest: int) -> list[list[Piece]]:
    found, room = list[list[Piece]](), 0
    for piece in stretch:
        if piece.size > room:
            found.append([])
            room = largest
        found[-1].append(piece)
        room -= piece.size
    least = max(2, _SMALLEST_CALL * largest)
    while len(found) > 1 and _size(found[-1]) < least <= _size(found[-2][:-1]) and found[-2][-1].size <= room:
        room -= found[-2][-1].size
        found[-1].insert(0, found[-2].pop())
    return found


def _size(pieces: Iterable[Piece]) -> int:
    return sum(map(_size_of, pieces))


def cut(
    epoch: int,
    batch_idx: int,
    loaders: Sequence[Runs | None],
    partitions: int,
    full_size: int,
    fusing: int = 0,
    ranks: int = 1,
) -> GlobalBatch:
    """Cut each loader's indices into the number of consecutive parts that the user has asked for.

    `full_size` is a full global batch's, and `fusing` the number of workers if they fuse partitions. Only the first
    part counts as rank 0's, so that what a step does for that rank alone happens once.
    """
    sizes = [sum(map(len, runs)) for runs in loaders if runs is not None]
    if len(set(sizes)) > 1:
        # One weight must fit every loader's mean, so each partition takes the same fraction of each loader's batch.
        common = math.gcd(*sizes)
        count = max(n for n in range(1, partitions + 1) if common % n == 0)
    else:
        # A short batch is not cut into single samples, which BatchNorm refuses, unless full batches are too.
        smallest = 2 if full_size >= 2 * partitions else 1
        count = max(1, min(partitions, sizes[0] // smallest))
    keep_runs = len(loaders) == 1
    lengths = [len(run) for run in next(runs for runs in loaders if runs is not None)]
    largest = 0 if not fusing else max(lengths) if len(lengths) > 1 else -(-max(full_size, sizes[0]) // fusing)
    if fusing and keep_runs and len(lengths) == 1 and count % fusing == 0:
        # So that an even share of the partitions is one worker's `batch_size`, whatever that is divisible by.
        loaders = [evenly(runs[0], fusing) for runs in loaders if runs is not None]
    parts = [None if runs is None else _split(runs, count, keep_runs) for runs in loaders]
    leading = next(part for part in parts if part is not None)
    pieces: dict[int, Piece] = {}
    start, run_ends = 0, list(itertools.accumulate(lengths))
    for position, indices in enumerate(leading):
        partition, size = position * partitions // count, len(indices)
        shares = tuple(None if part is None else part[position] for part in parts)
        if indices:
            run = bisect.bisect_right(run_ends, start)
            rank = max(1, position * ranks // count) if pieces else 0
            pieces[partition] = Piece(epoch, batch_idx, partition, size, size / sizes[0], shares, run, rank)
        start += size
    return GlobalBatch(batch_idx, pieces, largest)


def samples_in(share: list[object]) -> int:
    return sum(item.size if isinstance(item, Parcel) else 1 for item in share)


def _split(runs: Runs, count: int, keep_runs: bool) -> list[list[object]]:
    if not keep_runs or count < len(runs):
        return evenly([index for run in runs for index in run], count)
    # A batch sampler may group samples that collate together, so no partition spans two of its batches.
    shares = [1] * len(runs)
    for _ in range(count - len(runs)):
        shares[max(range(len(runs)), key=lambda i: len(runs[i]) / (shares[i] + 1))] += 1
    return [part for run, share in zip(runs, shares, strict=True) for part in evenly(run, share)]


def evenly(indices: list[T], count: int) -> list[list[T]]:
    size, longer = divmod(len(indices), count)
    edges = [position * size + min(position, longer) for position in range(count + 1)]
    return [indices[start:end] for start, end in itertools.pairwise(edges)]
