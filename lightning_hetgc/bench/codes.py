"""How fast codes build and decode, and how much of a float32 gradient survives decoding."""

import math
import statistics
import timeit
from collections.abc import Callable, Iterable
from functools import partial
from itertools import combinations

import numpy as np

from lightning_hetgc.coding import Code, build_code
from lightning_hetgc.coding.decoding import decode_rows
from lightning_hetgc.commands.clusters import CLUSTERS

_PARTITIONS_PER_WORKER = 4
_GRADIENT_SIZE = 256
_RANDOM_PATTERNS = 500


def run() -> None:
    """Print the three tables of docs/schemes.md. It takes a minute or two."""
    _print_timings()
    _print_errors_by_cluster()
    _print_errors_by_stragglers()


def _print_timings() -> None:
    print("Median time in ms, with 3 stragglers")
    _print_row("scheme", "workers", "build", "decode")
    for speeds in (CLUSTERS["D"], tuple(np.random.default_rng(0).uniform(1, 8, 1000))):
        for scheme in ("heter_aware", "group"):
            build = partial(build_code, scheme, speeds, 3, _PARTITIONS_PER_WORKER * len(speeds))
            decode = partial(decode_rows, build().matrix[3:])
            _print_row(scheme, len(speeds), _milliseconds(build), _milliseconds(decode))


def _print_errors_by_cluster() -> None:
    print("\nWorst relative float32 error of heter_aware, over every pattern of 1, 2 or 3 stragglers")
    _print_row("cluster", "chebyshev", "random")
    for name, speeds in CLUSTERS.items():
        errors = []
        for auxiliary in ("chebyshev", "random"):
            build = partial(build_code, "heter_aware", speeds, auxiliary=auxiliary)
            codes = [build(count, _PARTITIONS_PER_WORKER * len(speeds)) for count in (1, 2, 3)]
            errors.append(max(_worst_error(code, combinations(range(len(speeds)), code.stragglers)) for code in codes))
        _print_row(name, *(f"{error:.1e}" for error in errors))


def _print_errors_by_stragglers() -> None:
    print("\nWorst relative float32 error on Cluster-D, over adjacent and random stragglers (inf: one did not decode)")
    schemes = ("cyclic", "heter_aware", "group")
    _print_row("stragglers", *schemes)
    speeds = CLUSTERS["D"]
    workers = np.arange(len(speeds))
    rng = np.random.default_rng(0)
    for count in (4, 6, 8, 12, 16):
        patterns = [np.roll(workers, -first)[:count] for first in workers]
        patterns += [rng.permutation(workers)[:count] for _ in range(_RANDOM_PATTERNS)]
        codes = [build_code(scheme, speeds, count, _PARTITIONS_PER_WORKER * len(speeds)) for scheme in schemes]
        _print_row(count, *(f"{_worst_error(code, patterns):.1e}" for code in codes))


def _worst_error(code: Code, patterns: Iterable[Iterable[int]]) -> float:
    """Encode and decode normal random gradients in float32, and compare with their float64 sum."""
    workers, partitions = code.matrix.shape
    gradients = np.random.default_rng(0).standard_normal((partitions, _GRADIENT_SIZE), dtype=np.float32)
    exact = gradients.sum(axis=0, dtype=np.float64)
    payloads = code.matrix.astype(np.float32) @ gradients
    worst = 0.0
    for missing in patterns:
        weights = code.decode(set(range(workers)).difference(missing))
        if weights is None:
            return math.inf
        worst = max(worst, float(np.linalg.norm(weights.astype(np.float32) @ payloads - exact)))
    return worst / float(np.linalg.norm(exact))


def _milliseconds(action: Callable[[], object]) -> str:
    return f"{1000 * statistics.median(timeit.repeat(action, number=1, repeat=7)):.1f}"


def _print_row(*cells: object) -> None:
    print("".join(f"{cell:>13}" for cell in cells), flush=True)
