"""Cuts a global batch into partitions."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from lightning_hetgc.runtime.protocol.messages import Piece

# One loader's share of a global batch: the indices, in the runs that its batch sampler wants kept apart.
Runs = list[list[object]]

_MOST_PER_WORKER = 4
# One worker has nothing to balance. Two can split six partitions 2:1, and lose more to smaller ones than they gain.
_MOST_FOR_FEW = {1: 1, 2: 3}
_SMALLEST_DEFAULT = 8  # BatchNorm's statistics get noisy on fewer samples


@dataclass(frozen=True)
class GlobalBatch:
    batch_idx: int
    pieces: dict[int, Piece]  # by partition; a short batch leaves some partitions out

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces.values())


def default_partitions(workers: int, batch_size: int) -> int:
    """Up to four partitions for each worker, while each keeps eight samples."""
    most = _MOST_FOR_FEW.get(workers, _MOST_PER_WORKER)
    return workers * max(1, min(most, batch_size // _SMALLEST_DEFAULT))


def cut(epoch: int, batch_idx: int, loaders: Sequence[Runs | None], partitions: int, full_size: int) -> GlobalBatch:
    """Cut each loader's indices into the same number of consecutive parts. `full_size` is a full global batch's."""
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
    parts = [None if runs is None else _split(runs, count, keep_runs) for runs in loaders]
    leading = next(part for part in parts if part is not None)
    pieces = {}
    for position, indices in enumerate(leading):
        partition = position * partitions // count
        shares = tuple(None if part is None else part[position] for part in parts)
        if indices:
            pieces[partition] = Piece(epoch, batch_idx, partition, len(indices), len(indices) / sizes[0], shares)
    return GlobalBatch(batch_idx, pieces)


def _split(runs: Runs, count: int, keep_runs: bool) -> list[list[object]]:
    if not keep_runs or count < len(runs):
        return _evenly([index for run in runs for index in run], count)
    # A batch sampler may group samples that collate together, so no partition spans two of its batches.
    shares = [1] * len(runs)
    for _ in range(count - len(runs)):
        shares[max(range(len(runs)), key=lambda i: len(runs[i]) / (shares[i] + 1))] += 1
    return [part for run, share in zip(runs, shares, strict=True) for part in _evenly(run, share)]


def _evenly(indices: list[object], count: int) -> list[list[object]]:
    size, longer = divmod(len(indices), count)
    edges = [position * size + min(position, longer) for position in range(count + 1)]
    return [indices[start:end] for start, end in itertools.pairwise(edges)]
