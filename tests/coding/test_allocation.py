from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from lightning_hetgc.coding.allocation import apportion


def makespan(loads, speeds):
    return max(load / Fraction(speed) for load, speed in zip(loads, speeds, strict=True))


@pytest.mark.parametrize("decades", [1, 300])
def test_no_other_whole_loads_finish_sooner(decades):
    rng = np.random.default_rng(decades)
    for _ in range(150):
        workers, cap = rng.integers(1, 5), rng.integers(1, 6)
        speeds = (10 ** rng.uniform(-decades, decades, workers)).tolist()
        total = rng.integers(0, workers * cap + 1)
        candidates = [loads for loads in product(range(cap + 1), repeat=workers) if sum(loads) == total]
        loads = apportion(speeds, total, cap)
        assert loads in candidates
        assert makespan(loads, speeds) == min(makespan(other, speeds) for other in candidates)


def test_fast_worker_stops_at_the_cap_and_slow_worker_gets_nothing():
    assert apportion([1000, 1, 1, 0.001], 12, 6) == (6, 3, 3, 0)


def test_speeds_at_the_ends_of_the_float_range_keep_their_ratios():
    assert apportion([5e-324, 1e-323, 1.7e308], 12, 6) == (2, 4, 6)


@pytest.mark.parametrize("total", [-1, 7])
def test_total_that_does_not_fit_is_refused(total):
    with pytest.raises(ValueError, match=f"{total} partitions"):
        apportion([1, 1], total, 3)
