"""Finding groups: sets of workers that between them hold every partition exactly once (the paper's Algorithm 2)."""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from lightning_hetgc.coding.allocation import Allocation

Groups = tuple[tuple[int, ...], ...]


def find_groups(arcs: Allocation, partitions: int) -> Groups:
    """Groups that share no worker, such that the other workers contain no further group.

    There can be exponentially many groups, so finding and pruning are one step: cut the circle where most disjoint
    groups meet, take those, and repeat.
    """
    rest = dict(arcs)
    groups: list[tuple[int, ...]] = []
    while True:
        # Every group has one arc over partition 0, so it meets one of these cuts.
        cuts = {arc.start for arc in rest.values() if -arc.start % partitions < arc.load}
        found = max((_groups_at(cut, rest, partitions) for cut in sorted(cuts)), key=len, default=[])
        if not found:
            return tuple(sorted(groups))
        groups += found
        for group in found:
            for worker in group:
                del rest[worker]


def _groups_at(cut: int, arcs: Allocation, partitions: int) -> list[tuple[int, ...]]:
    """The largest set of disjoint groups that each have an arc starting at ``cut``.

    Opened at the cut, the circle is a line from 0 to k, an arc is an edge and a group is a path from end to end.
    Disjoint paths are a maximum flow.
    """
    workers_on: dict[tuple[int, int], list[int]] = defaultdict(list)
    for worker, arc in arcs.items():
        start = (arc.start - cut) % partitions
        if start + arc.load <= partitions:
            workers_on[start, start + arc.load].append(worker)
    tails, heads = np.array(list(workers_on), dtype=np.int32).T
    capacities = np.array([len(workers) for workers in workers_on.values()], dtype=np.int32)
    graph = csr_array((capacities, (tails, heads)), shape=(partitions + 1, partitions + 1))
    flow = maximum_flow(graph, 0, partitions).flow.tocoo()

    leaving: dict[int, list[int]] = defaultdict(list)
    for tail, head, amount in zip(flow.row.tolist(), flow.col.tolist(), flow.data.tolist(), strict=True):
        if amount > 0:
            leaving[tail] += workers_on[tail, head][: int(amount)]

    groups = []
    while leaving[0]:
        group, position = [], 0
        while position < partitions:
            group.append(leaving[position].pop(0))
            position += arcs[group[-1]].load
        groups.append(tuple(sorted(group)))
    return groups
