"""A built code: its matrix, its decoder and its predicted step times."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lightning_hetgc.coding.arguments import check_workers
from lightning_hetgc.coding.decoding import Floats, decode_rows
from lightning_hetgc.coding.groups import Groups
from lightning_hetgc.coding.timing import earliest_decode, finish_times

_CACHED_PATTERNS = 1024
_SPLIT_FROM = 64  # workers


@dataclass(frozen=True, eq=False)
class Code:
    """An immutable gradient code for m workers and k partitions. Get one from :func:`build_code`.

    Attributes:
        matrix: B, m × k, float64, read-only. Worker i submits the partitions' gradients weighted by row i.
        stragglers: How many workers may be missing, whichever they are. Each partition has one holder more.
        groups: Disjoint sets of workers whose plain sum is the whole gradient.
        loads: How many partitions each worker holds.
    """

    matrix: Floats = field(repr=False)
    stragglers: int
    groups: Groups = ()
    loads: tuple[int, ...] = field(init=False)

    def __post_init__(self) -> None:
        given = np.asarray(self.matrix, dtype=np.float64)
        # Backed by bytes, the array cannot be made writable again.
        matrix = np.frombuffer(given.tobytes()).reshape(given.shape)
        if matrix.ndim != 2 or (np.count_nonzero(matrix, axis=0) != self.stragglers + 1).any():
            raise ValueError(
                f"With stragglers={self.stragglers}, each partition needs exactly {self.stragglers + 1} nonzero "
                "coefficients. Use build_code to make a code."
            )
        object.__setattr__(self, "matrix", matrix)
        object.__setattr__(self, "loads", tuple(np.count_nonzero(matrix, axis=1).tolist()))

    def __reduce__(self) -> tuple[type[Self], tuple[Floats, int, Groups]]:
        return type(self), (self.matrix, self.stragglers, self.groups)

    def decode(self, workers: Iterable[int]) -> Floats | None:
        """Weights a of length m, zero outside ``workers``, with ``a @ matrix == 1``; ``None`` if there are none."""
        present = np.zeros(len(self.loads), dtype=bool)
        present[list(check_workers("workers", workers, len(self.loads)))] = True
        weights = np.zeros(len(self.loads))
        for members, decode in self._blocks:
            if (found := decode(present[members].tobytes())) is None:
                return None
            weights[members] = found
        return weights

    def step_time(self, throughputs: Iterable[float], stragglers: Iterable[int] = ()) -> float:
        """T(B, S): when the step decodes if the workers in ``stragglers`` never answer. Infinity if it never does."""
        missing = check_workers("stragglers", stragglers, len(self.loads))
        times = finish_times(self.loads, throughputs)
        arrivals = {worker: time for worker, time in enumerate(times) if worker not in missing}
        return earliest_decode(arrivals, lambda workers: self.decode(workers) is not None)

    def worst_case_time(self, throughputs: Iterable[float]) -> float:
        """T(B): the longest step over all patterns of up to ``self.stragglers`` stragglers."""
        # The last worker to finish is needed when the other s holders of one of its partitions straggle,
        # and by then every pattern decodes.
        return max(finish_times(self.loads, throughputs))

    @cached_property
    def _blocks(self) -> list[tuple[NDArray[np.intp], Callable[[bytes], Floats | None]]]:
        """Sets of workers that share no partition with the others, each with its decoder.

        Decoding takes the cube of the workers, and a large code falls into many blocks unless s is large too.
        """
        workers = len(self.loads)
        if workers < _SPLIT_FROM:
            return [(np.arange(workers), lru_cache(_CACHED_PATTERNS)(partial(_decode_pattern, self.matrix)))]
        holders, partitions = self.matrix.nonzero()
        size = sum(self.matrix.shape)  # a graph of the workers and then the partitions
        graph = sparse.csr_array((np.ones(len(holders)), (holders, workers + partitions)), shape=(size, size))
        _, labels = connected_components(graph, directed=False)
        blocks: list[tuple[NDArray[np.intp], Callable[[bytes], Floats | None]]] = []
        for label in np.unique(labels[workers:]):
            members = np.flatnonzero(labels[:workers] == label)
            block = self.matrix[np.ix_(members, labels[workers:] == label)]
            blocks.append((members, lru_cache(_CACHED_PATTERNS)(partial(_decode_pattern, block))))
        return blocks


def _decode_pattern(matrix: Floats, pattern: bytes) -> Floats | None:
    present = np.frombuffer(pattern, dtype=bool)
    found = decode_rows(matrix[present])
    if found is None:
        return None
    weights = np.zeros(len(matrix))
    weights[present] = found
    return weights
