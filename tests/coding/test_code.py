import copy
import math
import pickle
from itertools import combinations

import numpy as np
import pytest

from lightning_hetgc.coding import SCHEMES, Code, build_code, lower_bound
from lightning_hetgc.coding import code as code_module

SPEEDS = [1, 2, 3, 4, 4]


@pytest.fixture
def code():
    return build_code("heter_aware", SPEEDS, 1, 7)


def replayed_step_time(code, speeds, missing):
    times = np.count_nonzero(code.matrix, axis=1) / speeds
    rows = []
    for worker in np.argsort(times):
        if worker not in missing:
            rows.append(code.matrix[worker])
            with_ones = [*rows, np.ones(len(rows[0]))]
            if np.linalg.matrix_rank(rows, tol=1e-9) == np.linalg.matrix_rank(with_ones, tol=1e-9):
                return times[worker]
    return math.inf


@pytest.mark.parametrize("scheme", [scheme for scheme in SCHEMES if scheme != "incremental"])
def test_step_times_match_a_replay_of_every_pattern(scheme):
    rng = np.random.default_rng(0)
    for stragglers in [0] if scheme == "naive" else [0, 1, 2, 1, 2]:
        code = build_code(scheme, rng.lognormal(0, 1, 6), stragglers, rng.integers(6, 20))
        speeds = rng.lognormal(0, 1, 6)
        patterns = [missing for count in range(stragglers + 2) for missing in combinations(range(6), count)]
        replayed = {missing: replayed_step_time(code, speeds, missing) for missing in patterns}
        assert {missing: code.step_time(speeds, missing) for missing in patterns} == replayed
        worst = max(time for missing, time in replayed.items() if len(missing) <= stragglers)
        assert code.worst_case_time(speeds) == worst
        assert worst >= lower_bound(speeds, stragglers, code.matrix.shape[1])


def test_step_never_ends_without_workers(code):
    assert code.step_time(SPEEDS, range(5)) == math.inf
    assert code.decode([]) is None


def test_lower_bound_survives_speeds_whose_sum_overflows():
    assert lower_bound([1e308] * 4, 1, 200) == pytest.approx(1e-306, abs=0, rel=1e-12)


def test_times_need_one_speed_per_worker(code):
    for predict in (code.step_time, code.worst_case_time):
        with pytest.raises(ValueError, match="2 speeds for 5 workers"):
            predict([1, 2])


def test_decode_takes_any_iterable_of_workers(code):
    expected = code.decode([0, 1, 2, 3])
    for workers in (range(4), {3, 2, 1, 0}, iter([3, 3, 0, 1, 2]), np.arange(4), dict.fromkeys(range(4))):
        assert np.array_equal(code.decode(workers), expected)


@pytest.mark.parametrize("workers", [[5], [-1], [1.0], [1, True], np.ones(5, dtype=bool), ["0"], "01", 3, None])
def test_bad_worker_indices_are_refused(code, workers):
    with pytest.raises(ValueError, match="workers"):
        code.decode(workers)
    with pytest.raises(ValueError, match="stragglers"):
        code.step_time(SPEEDS, workers)


def test_changing_a_result_does_not_change_the_next(code):
    code.decode(range(4))[:] = 0
    np.testing.assert_allclose(code.decode(range(4)) @ code.matrix, 1)


def test_recent_patterns_are_solved_once_and_old_ones_are_forgotten(monkeypatch):
    solved = []
    monkeypatch.setattr(code_module, "decode_rows", lambda rows: solved.append(len(rows)))
    monkeypatch.setattr(code_module, "_CACHED_PATTERNS", 2)
    code = build_code("heter_aware", SPEEDS, 1, 7)
    for count in (1, 2, 1, 3, 1, 2):
        code.decode(range(count))
    assert solved == [1, 2, 3, 2]


def test_code_and_its_copies_are_immutable(code):
    for twin in (code, copy.deepcopy(code), pickle.loads(pickle.dumps(code))):
        assert np.array_equal(twin.decode(range(4)), code.decode(range(4)))
        with pytest.raises(AttributeError):
            twin.stragglers = 2
        with pytest.raises(ValueError, match="read-only"):
            twin.matrix[0, 0] = 2
        with pytest.raises(ValueError, match="WRITEABLE"):
            twin.matrix.setflags(write=True)


def test_matrix_without_enough_copies_is_refused():
    with pytest.raises(ValueError, match="exactly 2 nonzero"):
        Code(np.eye(3), 1)
