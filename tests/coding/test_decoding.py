from itertools import combinations

import numpy as np
import pytest

from lightning_hetgc.coding import build_code, decoding, tiling
from lightning_hetgc.coding.decoding import amplification, decode_rows


def spans_ones(rows):
    with_ones = np.vstack((rows, np.ones(rows.shape[1])))
    return len(rows) > 0 and np.linalg.matrix_rank(rows, tol=1e-9) == np.linalg.matrix_rank(with_ones, tol=1e-9)


def assert_decodes_exactly_when_possible_with_no_spare_row(rows):
    weights = decode_rows(rows)
    assert (weights is not None) == spans_ones(rows)
    if weights is not None:
        assert np.abs(weights @ rows - 1).max() < 1e-10
        used = rows[weights != 0]
        assert np.linalg.matrix_rank(used, tol=1e-9) == len(used)
        assert np.abs(weights[weights != 0]).min() > 1e-9


def test_arbitrary_rows_decode_exactly_when_they_span_all_ones():
    rng = np.random.default_rng(0)
    for _ in range(1000):
        pool = rng.choice([-1, 0, 0, 1, 1, 2], size=(rng.integers(1, 9), rng.integers(1, 7)))
        assert_decodes_exactly_when_possible_with_no_spare_row(rng.choice(pool, rng.integers(1, 12)))


@pytest.mark.parametrize("auxiliary", ["chebyshev", "random"])
@pytest.mark.parametrize("scheme", ["cyclic", "heter_aware", "group"])
def test_coded_rows_decode_at_the_earliest_arrival(scheme, auxiliary):
    rng = np.random.default_rng(0)
    for _ in range(25):
        workers = rng.integers(5, 20)
        code = build_code(scheme, rng.uniform(1, 4, workers), rng.integers(1, 5), 3 * workers, auxiliary=auxiliary)
        arrivals = rng.permutation(code.matrix)
        for count in range(workers + 1):
            assert_decodes_exactly_when_possible_with_no_spare_row(arrivals[:count])


def test_any_tiling_among_overlapping_rows_gets_weights_of_exactly_one():
    rng = np.random.default_rng(0)
    for _ in range(300):
        rows = rng.integers(2, size=(7, rng.integers(1, 7)))
        subsets = (list(some) for size in range(1, 8) for some in combinations(range(7), size))
        if any((rows[some].sum(axis=0) == 1).all() for some in subsets):
            mixed = np.vstack((rng.normal(size=rows.shape), rows))
            weights = decode_rows(mixed)
            assert set(weights) == {0, 1}
            assert (weights @ mixed == 1).all()


def test_tiling_prefers_long_rows_and_then_early_ones():
    assert decode_rows([[1, 0], [0, 0], [0, 1], [1, 1], [1, 1]]).tolist() == [0, 0, 0, 1, 0]


def test_overlapping_rows_without_a_tiling_are_solved():
    np.testing.assert_allclose(decode_rows([[1, 1, 0], [0, 1, 1], [1, 0, 1]]), 0.5)
    assert decode_rows([[1, 1, 0], [0, 1, 1]]) is None


def test_rows_still_decode_when_the_search_for_a_tiling_gives_up(monkeypatch):
    monkeypatch.setattr(tiling, "_MAX_STEPS", 1)
    np.testing.assert_allclose(decode_rows(np.eye(4)), 1)


def test_spare_rows_are_used_to_avoid_cancellation():
    rows = np.array([[1, 2], [1, 2.001], [2, 1]])
    assert amplification(decode_rows(rows[:2]), rows[:2]) > 1000
    assert amplification(decode_rows(rows), rows) == pytest.approx(1)


def test_scale_of_a_row_does_not_matter():
    np.testing.assert_allclose(decode_rows([[1e-200, 0], [0, 1e200]]), [1e200, 1e-200])


@pytest.mark.parametrize("miss", [1e-3, 1e-7, 1e-10])
def test_near_miss_is_refused(miss):
    assert decode_rows([[1, 1 + miss, 0], [0, 0, 1]]) is None


def test_weights_too_large_to_check_are_refused():
    assert decode_rows([[1, 2, 3], [1 + 1e-11, 2 + 1e-11, 3 + 1e-11]]) is None


@pytest.mark.parametrize("stragglers", [5, 10, 14])
def test_one_straggler_too_many_never_decodes_however_large_s_is(stragglers):
    # Under the random matrix and a prime number of workers, m−s rows are just enough.
    rng = np.random.default_rng(0)
    code = build_code("cyclic", [1] * 31, stragglers, 31, auxiliary="random")
    for _ in range(100):
        workers = rng.permutation(31)
        assert code.decode(workers[stragglers:]) is not None
        assert code.decode(workers[stragglers + 1 :]) is None


def test_quick_rejection_of_large_sets_changes_no_answer(monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(decoding, "_SCREEN_FROM", 1)
    for auxiliary in ("chebyshev", "random"):
        rows = build_code("heter_aware", rng.uniform(1, 4, 40), 4, 160, auxiliary=auxiliary).matrix
        for _ in range(50):
            assert_decodes_exactly_when_possible_with_no_spare_row(rng.permutation(rows)[rng.integers(9) :])


@pytest.mark.parametrize("rows", [[], np.zeros((0, 3)), np.zeros((2, 3)), [[1, 0, 1], [2, 0, 1]]])
def test_uncovered_partition_does_not_decode(rows):
    assert decode_rows(rows) is None


@pytest.mark.parametrize("rows", [[1, 1], [[]], [[1, np.nan]], [[np.inf, 1]]])
def test_malformed_rows_are_refused(rows):
    with pytest.raises(ValueError, match="rows"):
        decode_rows(rows)
