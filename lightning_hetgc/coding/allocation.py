"""Which worker holds which partitions.

The k partitions stand on a circle and each worker holds one arc of it. The arcs of an allocation cover the circle
exactly s+1 times; each time round is a lap.
"""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Arc:
    """``load`` consecutive partitions from ``start``, wrapping round after the last one."""

    start: int
    load: int

    def held(self, partitions: int) -> list[int]:
        return [(self.start + offset) % partitions for offset in range(self.load)]


Allocation = Mapping[int, Arc]
"""The arc of each worker. Workers that hold nothing are left out."""


def apportion(throughputs: Sequence[float], total: int, cap: int) -> tuple[int, ...]:
    """Whole loads that sum to ``total``, each at most ``cap``, with the smallest possible max(load / speed).

    Each unit goes to the worker that would finish it first, and on a tie to the faster, then the earlier worker.
    """
    if not 0 <= total <= cap * len(throughputs):
        raise ValueError(f"Cannot share {total} partitions among {len(throughputs)} workers with at most {cap} each.")
    loads = [0] * len(throughputs)
    queue = [(_finish_key(1, speed), -speed, worker) for worker, speed in enumerate(throughputs)]
    heapq.heapify(queue)
    for _ in range(total):
        _, tiebreak, worker = heapq.heappop(queue)
        loads[worker] += 1
        if loads[worker] < cap:
            heapq.heappush(queue, (_finish_key(loads[worker] + 1, throughputs[worker]), tiebreak, worker))
    return tuple(loads)


def _finish_key(load: int, speed: float) -> tuple[int, float]:
    """load / speed as (exponent, mantissa), which sorts like the quotient and cannot overflow."""
    speed_mantissa, speed_exponent = math.frexp(speed)
    mantissa, exponent = math.frexp(load / speed_mantissa)
    return exponent - speed_exponent, mantissa


def end_to_end(loads: Mapping[int, int], partitions: int) -> Allocation:
    """The paper's cyclic allocation: in the order of ``loads``, each arc starts where the one before it ended."""
    arcs = {}
    offset = 0
    for worker, load in loads.items():
        if load:
            arcs[worker] = Arc(offset % partitions, load)
            offset += load
    return arcs


def sliding_windows(workers: int, stragglers: int, partitions: int) -> Allocation:
    """Cut the circle into m even blocks, and give worker i the blocks i to i+s."""
    edges = [block * partitions // workers for block in range(workers + stragglers + 1)]
    loads = [edges[worker + stragglers + 1] - edges[worker] for worker in range(workers)]
    return {worker: Arc(edges[worker], load) for worker, load in enumerate(loads) if load}


def repeated_blocks(workers: int, stragglers: int, partitions: int) -> Allocation:
    """Cut the circle into m/(s+1) even blocks, and give each block to s+1 workers."""
    lap = apportion([1.0] * (workers // (stragglers + 1)), partitions, partitions)
    return end_to_end(dict(enumerate(lap * (stragglers + 1))), partitions)
