"""The incremental scheme's arithmetic: how to split a missing row, and how long a step with stragglers takes."""

import heapq
import math
from collections.abc import Collection, Mapping, Sequence

from lightning_hetgc.coding.timing import finish_times

# A worker is suspected of straggling once a partition takes this many times as long as planned.
SUSPICIOUS = 1.5
# A row's last partition may be redone sooner, since no forecast of further ones rests on it.
OVERDUE = 1.25


def spread(count: int, free_at: Mapping[int, float], seconds: Mapping[int, float]) -> tuple[dict[int, int], float]:
    """Deal `count` partitions to whoever would finish each first. Return the loads, and when the last is done."""
    heap = [(free_at[worker] + seconds[worker], worker) for worker in free_at]
    heapq.heapify(heap)
    loads: dict[int, int] = {}
    finish = -math.inf if heap or not count else math.inf
    for _ in range(count if heap else 0):
        finish, worker = heap[0]
        loads[worker] = loads.get(worker, 0) + 1
        heapq.heapreplace(heap, (finish + seconds[worker], worker))
    return loads, finish


def step_time(loads: Sequence[int], throughputs: Sequence[float], stragglers: Collection[int]) -> float:
    """When the others have covered for `stragglers`, who never answer. Each is noticed by its first partition."""
    times = finish_times(loads, throughputs)
    free_at = {worker: time for worker, time in enumerate(times) if worker not in stragglers}
    seconds = {worker: 1 / throughputs[worker] for worker in free_at}
    if not free_at:
        return math.inf
    for straggler in sorted(stragglers, key=lambda worker: -throughputs[worker]):
        noticed = (OVERDUE if loads[straggler] == 1 else SUSPICIOUS) / throughputs[straggler]
        starts = {worker: max(time, noticed) for worker, time in free_at.items()}
        for worker, load in spread(loads[straggler], starts, seconds)[0].items():
            free_at[worker] = starts[worker] + load * seconds[worker]
    return max(free_at.values())
