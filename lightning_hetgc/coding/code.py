"""A built code: its matrix, its decoder and its predicted step times."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Self

import numpy as np

from lightning_hetgc.coding.arguments import check_workers
from lightning_hetgc.coding.decoding import Floats, decode_rows
from lightning_hetgc.coding.groups import Groups
from lightning_hetgc.coding.timing import earliest_decode, finish_times

_CACHED_PATTERNS = 1024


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
    _decode: Callable[[bytes], Floats | None] = field(init=False, repr=False)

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
        object.__setattr__(self, "_decode", lru_cache(_CACHED_PATTERNS)(partial(_decode_pattern, matrix)))

    def __reduce__(self) -> tuple[type[Self], tuple[Floats, int, Groups]]:
        return type(self), (self.matrix, self.stragglers, self.groups)

    def decode(self, workers: Iterable[int]) -> Floats | None:
        """Weights a of length m, zero outside ``workers``, with ``a @ matrix == 1``; ``None`` if there are none."""
        present = np.zeros(len(self.loads), dtype=bool)
        present[list(check_workers("workers", workers, len(self.loads)))] = True
        weights = self._decode(present.tobytes())
        return None if weights is None else weights.copy()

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


def _decode_pattern(matrix: Floats, pattern: bytes) -> Floats | None:
    present = np.frombuffer(pattern, dtype=bool)
    found = decode_rows(matrix[present])
    if found is None:
        return None
    weights = np.zeros(len(matrix))
    weights[present] = found
    return weights
