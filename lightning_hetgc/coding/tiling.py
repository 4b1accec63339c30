"""Picking 0/1 rows that hold every partition exactly once."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

# Exact cover is NP-hard, so the search is bounded. Arcs on a circle need at most (rows over partition 0) × rows steps.
_MAX_STEPS = 100_000


def find_tiling(held: NDArray[np.bool_]) -> list[int] | None:
    """Indices of rows of ``held`` that sum to all ones, trying long rows first. ``None`` if the search finds none."""
    if not held.any(axis=0).all():
        return None
    masks = [int.from_bytes(row.tobytes(), "little") for row in np.packbits(held, axis=1, bitorder="little")]
    by_first_partition: dict[int, list[int]] = defaultdict(list)
    for row in sorted(range(len(masks)), key=lambda row: (masks[row].bit_count(), row)):
        by_first_partition[masks[row] & -masks[row]].append(row)

    everything = (1 << held.shape[1]) - 1
    last_row: dict[int, int] = {}  # The row that completed each set of partitions reached so far.
    stack = [0]
    steps = 0
    while stack and steps < _MAX_STEPS and everything not in last_row:
        covered = stack.pop()
        first_missing = ~covered & (covered + 1)
        for row in by_first_partition[first_missing]:
            steps += 1
            if not masks[row] & covered and covered | masks[row] not in last_row:
                last_row[covered | masks[row]] = row
                stack.append(covered | masks[row])
    if everything not in last_row:
        return None

    tiling, covered = [], everything
    while covered:
        tiling.append(last_row[covered])
        covered ^= masks[tiling[-1]]
    return tiling
