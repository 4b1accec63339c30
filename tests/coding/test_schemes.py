from itertools import combinations, product

import numpy as np
import pytest

from lightning_hetgc.coding import SCHEMES, build_code, lower_bound
from lightning_hetgc.coding.schemes import SPEED_AWARE, build_for_survivors

BASELINES = ["naive", "cyclic", "fractional"]


def usable_stragglers(scheme, workers):
    if scheme == "naive":
        return [0]
    return [count for count in range(workers) if scheme != "fractional" or workers % (count + 1) == 0]


def assert_tolerates_its_stragglers(code):
    workers = len(code.loads)
    for count in range(code.stragglers + 1):
        for missing in combinations(range(workers), count):
            weights = code.decode(set(range(workers)) - set(missing))
            assert not weights[list(missing)].any()
            assert np.abs(weights @ code.matrix - 1).max() < 1e-9


@pytest.mark.parametrize("auxiliary", ["chebyshev", "random"])
def test_example_1_of_the_paper(auxiliary):
    code = build_code("heter_aware", [1, 2, 3, 4, 4], 1, 7, auxiliary=auxiliary)
    support = ["".join(".*"[bool(value)] for value in row) for row in code.matrix]
    assert support == ["*......", ".**....", "...***.", "***...*", "...****"]
    assert_tolerates_its_stragglers(code)


@pytest.mark.parametrize("auxiliary", ["chebyshev", "random"])
@pytest.mark.parametrize("scheme", [scheme for scheme in SCHEMES if scheme != "incremental"])
def test_every_pattern_of_up_to_s_stragglers_decodes(scheme, auxiliary):
    rng = np.random.default_rng(0)
    for workers in range(1, 8):
        for stragglers, seed in product(usable_stragglers(scheme, workers), range(2)):
            partitions = rng.integers(1 if scheme in SPEED_AWARE else workers, 4 * workers + 1)
            speeds = rng.lognormal(0, 0.7, workers)
            code = build_code(scheme, speeds, stragglers, partitions, auxiliary=auxiliary, seed=seed)
            assert code.matrix.shape == (workers, partitions)
            assert sum(code.loads) == (stragglers + 1) * partitions
            assert_tolerates_its_stragglers(code)


def test_heter_aware_meets_the_lower_bound_where_the_shares_are_whole():
    rng = np.random.default_rng(0)
    for _ in range(100):
        workers, partitions = rng.integers(2, 12), rng.integers(1, 30)
        stragglers = rng.integers(workers - 1)
        copies = rng.permutation(workers * partitions)[: (stragglers + 1) * partitions]
        shares = np.bincount(copies % workers)
        shares = shares[shares > 0]
        speeds = shares * rng.uniform(0.1, 10)
        code = build_code("heter_aware", speeds, stragglers, partitions)
        bound = (stragglers + 1) * partitions / speeds.sum()
        assert code.loads == tuple(shares)
        assert code.worst_case_time(speeds) == pytest.approx(bound)
        assert lower_bound(speeds, stragglers, partitions) == pytest.approx(bound)


@pytest.mark.parametrize("scheme", ["group", "heter_aware"])
def test_rows_follow_the_callers_order_even_for_extreme_speeds(scheme):
    code = build_code(scheme, [1e-300, 1e300, 1e-200, 2e-200], 1, 6)
    assert code.loads == (0, 6, 2, 4)
    assert_tolerates_its_stragglers(code)


@pytest.mark.parametrize("scheme", BASELINES)
def test_baselines_ignore_speeds_and_share_any_sufficient_k_evenly(scheme):
    for workers in (1, 4, 6):
        for stragglers, partitions in product(usable_stragglers(scheme, workers), range(1, 14)):
            if (stragglers + 1) * partitions < workers:
                with pytest.raises(ValueError, match="idle"):
                    build_code(scheme, [1] * workers, stragglers, partitions)
                continue
            code = build_code(scheme, range(1, workers + 1), stragglers, partitions)
            assert min(code.loads) >= max(1, max(code.loads) - 1)
            assert np.array_equal(code.matrix, build_code(scheme, [1] * workers, stragglers, partitions).matrix)
            assert code.decode(range(stragglers, workers)) is not None


def test_cyclic_gives_each_worker_the_next_s_plus_one_partitions():
    code = build_code("cyclic", [1] * 6, 2, 6)
    assert (code.matrix != 0).tolist() == [np.roll([1, 1, 1, 0, 0, 0], shift).tolist() for shift in range(6)]


def test_fractional_repeats_plain_sums_and_needs_one_copy_of_each():
    code = build_code("fractional", [1] * 6, 2, 4)
    assert code.matrix.tolist() == [[1, 1, 0, 0], [0, 0, 1, 1]] * 3
    assert code.groups == ((0, 1), (2, 3), (4, 5))
    assert code.decode([0, 5]).tolist() == [1, 0, 0, 0, 0, 1]


@pytest.mark.parametrize("scheme", [scheme for scheme in SCHEMES if scheme != "incremental"])
def test_without_stragglers_the_workers_are_one_group(scheme):
    code = build_code(scheme, [1, 1, 1], 0, 3, auxiliary="random")
    assert code.matrix.tolist() == np.eye(3).tolist()
    assert code.groups == ((0, 1, 2),)


def test_random_matrix_depends_on_its_seed_alone():
    first, again, other = (build_code("cyclic", [1] * 3, 1, 3, auxiliary="random", seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.matrix, again.matrix)
    assert not np.array_equal(first.matrix, other.matrix)


@pytest.mark.parametrize("scheme", [scheme for scheme in SCHEMES if scheme != "incremental"])
def test_survivors_always_get_a_code_with_as_much_tolerance_as_they_allow(scheme):
    for workers, stragglers, partitions in product(range(1, 6), (0, 1, 3), (1, 7)):
        code = build_for_survivors(scheme, range(1, workers + 1), stragglers, partitions)
        assert code.matrix.shape == (workers, partitions)
        assert code.stragglers == (0 if scheme == "naive" else min(stragglers, workers - 1))
        assert_tolerates_its_stragglers(code)


@pytest.mark.parametrize("scheme", ["group", "heter_aware"])
def test_a_thousand_workers_decode(scheme):
    rng = np.random.default_rng(0)
    code = build_code(scheme, rng.uniform(1, 8, 1000), 3, 2000)
    np.testing.assert_allclose(code.decode(rng.permutation(1000)[3:]) @ code.matrix, 1, rtol=1e-10)


def test_the_incremental_schemes_first_rows_cover_each_partition_once_in_proportion_to_speed():
    code = build_code("incremental", [1, 2, 3], 2, 12)
    assert code.loads == (2, 4, 6)
    assert (code.matrix.sum(axis=0) == 1).all()
    assert code.decode([0, 1, 2]).tolist() == [1, 1, 1]
    assert code.decode([1, 2]) is None
