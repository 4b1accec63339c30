from itertools import combinations

import numpy as np
import pytest

from lightning_hetgc.coding import Code, build_code
from lightning_hetgc.coding.allocation import Arc, apportion, end_to_end
from lightning_hetgc.coding.constructions import coding_matrix
from lightning_hetgc.coding.groups import find_groups
from lightning_hetgc.commands.clusters import CLUSTERS


def is_group(workers, arcs, partitions):
    return sorted(held for worker in workers for held in arcs[worker].held(partitions)) == list(range(partitions))


@pytest.mark.parametrize("auxiliary", ["chebyshev", "random"])
def test_example_2_of_the_paper(auxiliary):
    arcs = dict(enumerate([Arc(0, 2), Arc(2, 1), Arc(3, 1), Arc(0, 3), Arc(3, 3), Arc(2, 3), Arc(1, 3)]))
    assert arcs == end_to_end(dict(enumerate([2, 1, 1, 3, 3, 3, 3])), 4)
    groups = find_groups(arcs, 4)
    assert groups == ((1, 4), (2, 3))

    code = Code(coding_matrix(arcs, groups, 7, 4, auxiliary), 3, groups)
    assert code.matrix[1:5].tolist() == [[0, 0, 1, 0], [0, 0, 0, 1], [1, 1, 1, 0], [1, 1, 0, 1]]
    assert (code.matrix[[0, 5, 6]] != 0).tolist() == [[1, 1, 0, 0], [1, 0, 1, 1], [0, 1, 1, 1]]
    for workers in [*combinations(range(7), 4), *combinations([0, 5, 6], 2)]:
        np.testing.assert_allclose(code.decode(workers) @ code.matrix, 1, rtol=1e-10)


def test_groups_are_disjoint_leave_no_other_group_and_keep_the_tolerance():
    rng = np.random.default_rng(0)
    for _ in range(80):
        workers, partitions = int(rng.integers(2, 8)), int(rng.integers(1, 9))
        stragglers = int(rng.integers(workers))
        loads = apportion(rng.uniform(1, 4, workers), (stragglers + 1) * partitions, partitions)
        arcs = end_to_end(dict(enumerate(loads)), partitions)
        groups = find_groups(arcs, partitions)

        grouped = [worker for group in groups for worker in group]
        assert len(grouped) == len(set(grouped))
        assert all(is_group(group, arcs, partitions) for group in groups)
        rest = set(arcs) - set(grouped)
        assert not any(is_group(some, arcs, partitions) for size in range(8) for some in combinations(rest, size))
        code = Code(coding_matrix(arcs, groups, workers, partitions), stragglers, groups)
        assert all(code.decode(some) is not None for some in combinations(range(workers), workers - stragglers))


def test_exponentially_many_groups_are_never_listed():
    arcs = end_to_end(dict.fromkeys(range(400), 1), 100)
    assert len(find_groups(arcs, 100)) == 4


@pytest.mark.parametrize("stragglers", [1, 2, 3])
@pytest.mark.parametrize("cluster", CLUSTERS)
def test_papers_clusters_split_wholly_into_groups_that_decode_alone(cluster, stragglers):
    speeds = CLUSTERS[cluster]
    code = build_code("group", speeds, stragglers, 4 * len(speeds))
    assert len(code.groups) == stragglers + 1
    for group in code.groups:
        assert code.decode(group).tolist() == [worker in group for worker in range(len(speeds))]


def test_groups_survive_noisy_speed_estimates():
    rng = np.random.default_rng(0)
    for _ in range(50):
        assert len(build_code("group", CLUSTERS["A"] * rng.uniform(0.9, 1.1, 8), 1, 32).groups) == 2


def test_groups_never_cost_more_than_five_percent():
    rng = np.random.default_rng(1)
    for _ in range(150):
        speeds = rng.uniform(1, 10, rng.integers(1, 12))
        settings = speeds, rng.integers(len(speeds)), rng.integers(1, 60)
        grouped, plain = build_code("group", *settings), build_code("heter_aware", *settings)
        assert grouped.worst_case_time(speeds) <= (1.05 + 1e-12) * plain.worst_case_time(speeds)


def test_groups_are_given_up_where_they_would_be_slow():
    code = build_code("group", [1, 1, 1], 1, 12)
    assert (code.groups, code.loads) == ((), (8, 8, 8))


def test_some_workers_are_grouped_when_not_all_can_be():
    code = build_code("group", [2, 2, 2, 3], 2, 12)
    assert (code.groups, code.loads) == (((3,),), (8, 8, 8, 12))
