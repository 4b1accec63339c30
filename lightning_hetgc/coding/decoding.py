"""Recovering the sum over all partitions from any set of rows: weights a with a @ rows = 1."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from lightning_hetgc.coding.tiling import find_tiling

Floats = NDArray[np.float64]

# A residual passes only if float64 rounding explains it, which scales with the amplification. Large s makes the
# amplification huge, so there is also a ceiling, below what a float32 gradient can resolve.
_ROUNDING = 1e-12
_MAX_RESIDUAL = 1e-8
# Relative to the largest of its kind, a pivot or a weight below these is rounding noise.
_ZERO_PIVOT = 1e-12
_ZERO_WEIGHT = 1e-9
# From this many rows on, a sparse factorisation rejects a set far sooner than the dense one.
_SCREEN_FROM = 128


def decode_rows(rows: ArrayLike) -> Floats | None:
    """One weight per row such that the weighted rows sum to all ones, or ``None`` if there are no such weights.

    0/1 rows that tile the partitions get weights of exactly 1. Otherwise the weights keep the amplification low.
    Either way no row with a nonzero weight could be left out, and the other weights are exactly 0.

    Rows must keep their float64 coefficients: rounded to float32, coded rows no longer span the all-ones vector.
    """
    matrix = np.asarray(rows, dtype=np.float64)
    if matrix.shape[:1] == (0,):
        return None
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"rows has shape {matrix.shape}. Pass one row per submission and one column per partition.")
    if not matrix.any(axis=0).all():
        return None
    columns = _distinct_columns(matrix)
    if not np.isfinite(columns).all():
        raise ValueError("rows contains NaN or infinity. Pass finite coefficients.")

    weights = np.zeros(len(matrix))
    held = columns != 0
    used = held.any(axis=1)
    plain = np.flatnonzero(used & (columns == held).all(axis=1))
    if (tiling := find_tiling(held[plain])) is not None:
        weights[plain[tiling]] = 1.0
        return weights
    if (solution := _solve(columns[used])) is None:
        return None
    weights[used] = solution
    return weights


def amplification(weights: Floats, rows: Floats) -> float:
    """The factor by which decoding can magnify the payloads' rounding errors: 1 for a tiling, and never less."""
    return float((np.abs(weights) @ np.abs(rows)).max())


def _distinct_columns(matrix: Floats) -> Floats:
    """Drop each column that repeats the one before it. Arcs leave at most 2m+1 columns, however large k is."""
    changes = (matrix[:, 1:] != matrix[:, :-1]).any(axis=0)
    return matrix.compress(np.concatenate(([True], changes)), axis=1)


def _solve(rows: Floats) -> Floats | None:
    # A payload's rounding error grows with its row, so on scaled rows small weights mean little noise.
    scales: Floats = np.abs(rows).max(axis=1)
    rows = rows / scales[:, None]
    if len(rows) >= _SCREEN_FROM and _is_far_from_decoding(rows):
        return None
    weights, freedom = _least_squares(rows)
    if not _is_exact(weights, rows):
        return None

    trimmed = _use_up_freedom(weights, freedom)
    needed = np.abs(trimmed) > _ZERO_WEIGHT * np.abs(trimmed).max()
    if not needed.all():
        # Solving again on the needed rows alone makes up for the noise that was cut from the others.
        trimmed = np.zeros(len(rows))
        trimmed[needed] = _least_squares(rows[needed])[0]
    return (trimmed if _is_exact(trimmed, rows) else weights) / scales


def _is_exact(weights: Floats, rows: Floats) -> bool:
    residual = np.abs(weights @ rows - 1).max()
    return bool(residual <= min(_MAX_RESIDUAL, _ROUNDING * amplification(weights, rows)))


def _least_squares(rows: Floats) -> tuple[Floats, Floats]:
    """The shortest weights that come closest to all ones, and as rows a basis of the changes that make no odds."""
    ones = np.ones(rows.shape[1])
    projected, triangle, order = linalg.qr_multiply(rows.T, ones, mode="right", pivoting=True)
    pivots = np.abs(np.diagonal(triangle))
    rank = int(np.count_nonzero(pivots > _ZERO_PIVOT * pivots[0]))
    sides = np.column_stack((projected[:rank], triangle[:rank, rank:]))
    # Not solve_triangular: even on tiny inputs it wakes BLAS threads, which then spin on the workers' cores.
    solved = np.column_stack([linalg.blas.dtrsv(triangle[:rank, :rank], side) for side in sides.T])

    weights = np.zeros(len(rows))
    weights[order[:rank]] = solved[:, 0]
    freedom = np.zeros((len(rows) - rank, len(rows)))
    if len(freedom):
        freedom[:, order] = np.hstack((-solved[:, 1:].T, np.eye(len(freedom))))
        freedom = np.linalg.qr(freedom.T)[0].T
        weights -= (freedom @ weights) @ freedom
    return weights, freedom


def _use_up_freedom(weights: Floats, freedom: Floats) -> Floats:
    """Spend each free direction on cancelling a weight, without ever raising the sum of their magnitudes."""
    while len(freedom):
        direction = freedom[0]
        moving = np.flatnonzero(np.abs(direction) > _ZERO_WEIGHT * np.abs(direction).max())
        # Along a line, the sum of magnitudes is least at the weighted median of the points where a weight vanishes.
        moving = moving[np.argsort(weights[moving] / direction[moving])]
        slope = np.cumsum(np.abs(direction[moving]))
        cancelled = moving[np.searchsorted(slope, slope[-1] / 2)]
        weights = weights - direction * (weights[cancelled] / direction[cancelled])

        # The directions that remain must leave that weight at zero.
        pivot = np.abs(freedom[:, cancelled]).argmax()
        freedom = freedom - np.outer(freedom[:, cancelled] / freedom[pivot, cancelled], freedom[pivot])
        freedom = np.delete(freedom, pivot, axis=0)
    return weights


def _is_far_from_decoding(rows: Floats) -> bool:
    """Whether ridge regression misses all ones by more than any weights that :func:`_is_exact` accepts would.

    With exact weights a, the ridge residual is at most ridge × |a| / 2.
    """
    ridge = 1e-11
    count, width = rows.shape
    held = sparse.csc_array(rows)
    system = sparse.block_array(
        [[ridge * sparse.eye_array(width), held.T], [held, -ridge * sparse.eye_array(count)]], format="csc"
    )
    weights = splu(system).solve(np.concatenate((np.ones(width), np.zeros(count))))[width:]
    return bool(np.abs(weights @ rows - 1).max() > 1e-2)
