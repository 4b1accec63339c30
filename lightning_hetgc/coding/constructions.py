"""The coefficients of the coding matrix B, given an allocation (the paper's Algorithms 1 and 3)."""

from collections import defaultdict, deque

import numpy as np
from numpy.typing import NDArray

from lightning_hetgc.coding.allocation import Allocation
from lightning_hetgc.coding.groups import Groups

AUXILIARIES = ("chebyshev", "random")


def coding_matrix(
    arcs: Allocation, groups: Groups, workers: int, partitions: int, auxiliary: str = "chebyshev", seed: int = 0
) -> NDArray[np.float64]:
    """B for arcs that make s+1 laps: ones for the workers in the P groups, a code for s−P stragglers for the rest."""
    matrix = np.zeros((workers, partitions))
    for worker, arc in arcs.items():
        matrix[worker, arc.held(partitions)] = 1.0

    grouped = {worker for group in groups for worker in group}
    coded = {worker: arc for worker, arc in arcs.items() if worker not in grouped}
    if coded:
        members = np.array(list(coded))
        # holders[j] lists the positions in `coded` of the workers that hold partition j.
        holders = np.nonzero(matrix[members].T)[1].reshape(partitions, -1)
        distinct, kind = np.unique(holders, axis=0, return_inverse=True)
        if auxiliary == "random":
            weights = _random_weights(distinct, len(coded), seed)
        else:
            weights = _lagrange_weights(_colours(coded, partitions)[distinct])
        matrix[members[holders], np.arange(partitions)[:, None]] = weights[kind.ravel()]
    return matrix


def _random_weights(holders: NDArray[np.intp], workers: int, seed: int) -> NDArray[np.float64]:
    """Solve C B = 1 for each set of holders, with the paper's auxiliary matrix C drawn from U(0, 1)."""
    copies = holders.shape[1]
    auxiliary = np.random.default_rng(seed).random((copies, workers))
    return np.array([np.linalg.solve(auxiliary[:, columns], np.ones(copies)) for columns in holders])


def _lagrange_weights(colours: NDArray[np.intp]) -> NDArray[np.float64]:
    """For each set of s+1 colours, the weights that interpolate at a target x0 from those colours' nodes.

    Any polynomial p of degree s with p(x0) = 1 then decodes, with a_i = p(node of worker i), and its s roots can
    be put on the stragglers' nodes. The nodes depend on s alone, and so does the accuracy.
    """
    copies = colours.shape[1]
    points = np.cos((np.arange(2 * copies) + 0.5) * np.pi / (2 * copies))
    target, nodes = points[copies], np.delete(points, copies)

    gaps = nodes[:, None] - nodes
    np.fill_diagonal(gaps, target - nodes)
    factors = (target - nodes) / gaps
    # Summing logarithms, because the partial products overflow for large s although the weights do not.
    logs, signs = np.log(np.abs(factors)), np.sign(factors)
    blocks = (np.ix_(row, row) for row in colours)
    return np.array([signs[block].prod(axis=1) * np.exp(logs[block].sum(axis=1)) for block in blocks])


def _colours(arcs: Allocation, partitions: int) -> NDArray[np.intp]:
    """One of 2s+1 colours for each arc, such that arcs that share a partition differ.

    As many arcs start at each point as end there, so the arcs link up into closed chains. Along a chain, an arc
    within lap l has colour 2l, and one that straddles laps l and l+1 has colour 2l+1.
    """
    starting_at: dict[int, deque[int]] = defaultdict(deque)
    for worker, arc in arcs.items():
        starting_at[arc.start].append(worker)

    colours = {}
    travelled = 0
    for point in list(starting_at):
        while starting_at[point]:
            worker = starting_at[point].popleft()
            load = arcs[worker].load
            colours[worker] = travelled // partitions + (travelled + load - 1) // partitions
            travelled += load
            point = (point + load) % partitions
    return np.array([colours[worker] for worker in arcs])
