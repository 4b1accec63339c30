"""Predicted step times. A throughput is in partitions per unit of time, and results are in that unit."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence

from lightning_hetgc.coding.arguments import check_count, check_throughputs, resolve_stragglers


def lower_bound(throughputs: Iterable[float], stragglers: int | None, partitions: int) -> float:
    """(s+1)k/Σc: no code with one submission per worker has a shorter worst-case step."""
    speeds = check_throughputs(throughputs)
    copies = resolve_stragglers("heter_aware", stragglers, len(speeds)) + 1
    fastest = max(speeds)  # Factored out, so that the sum cannot overflow.
    return copies * check_count("partitions", partitions, 1) / math.fsum(speed / fastest for speed in speeds) / fastest


def finish_times(loads: Sequence[int], throughputs: Iterable[float]) -> list[float]:
    """When each worker has computed its load."""
    speeds = check_throughputs(throughputs)
    if len(speeds) != len(loads):
        raise ValueError(f"throughputs has {len(speeds)} speeds for {len(loads)} workers. Pass one speed per worker.")
    return [load / speed for load, speed in zip(loads, speeds, strict=True)]


def earliest_decode(arrivals: Mapping[int, float], decodes: Callable[[list[int]], bool]) -> float:
    """The first arrival time by which the workers that have arrived decode, or infinity."""

    def decodes_by(moment: float) -> bool:
        return decodes([worker for worker, arrival in arrivals.items() if arrival <= moment])

    moments = sorted(set(arrivals.values()))
    first = bisect_left(moments, True, key=decodes_by)
    return moments[first] if first < len(moments) else math.inf
