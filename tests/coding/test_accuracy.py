import math
from itertools import combinations

import numpy as np
import pytest

from lightning_hetgc.coding import SCHEMES, build_code
from lightning_hetgc.coding.decoding import amplification
from lightning_hetgc.commands.clusters import CLUSTERS

SETTINGS = [
    (scheme, cluster, stragglers)
    for scheme in SCHEMES
    if scheme != "incremental"
    for cluster, speeds in CLUSTERS.items()
    for stragglers in ([0] if scheme == "naive" else range(4))
    if scheme != "fractional" or len(speeds) % (stragglers + 1) == 0
]


def decoding_errors(code, dtype, samples):
    """The relative error and the amplification for every pattern of s stragglers, or a sample if there are many."""
    rng = np.random.default_rng(0)
    workers, partitions = code.matrix.shape
    gradients = rng.standard_normal((partitions, 128)).astype(dtype)
    exact = gradients.sum(axis=0, dtype=np.float64)
    payloads = np.einsum("ij,jk->ik", code.matrix.astype(dtype), gradients)
    if math.comb(workers, code.stragglers) <= 560:
        patterns = combinations(range(workers), workers - code.stragglers)
    else:
        patterns = (rng.permutation(workers)[code.stragglers :] for _ in range(samples))
    for present in patterns:
        weights = code.decode(present)
        error = np.linalg.norm(weights.astype(dtype) @ payloads - exact) / np.linalg.norm(exact)
        yield error, amplification(weights, code.matrix)


def test_clusters_have_the_sizes_in_the_papers_table():
    assert {name: len(speeds) for name, speeds in CLUSTERS.items()} == {"A": 8, "B": 16, "C": 32, "D": 58}


@pytest.mark.parametrize(("scheme", "cluster", "stragglers"), SETTINGS)
def test_float32_payloads_decode_to_within_1e_5(scheme, cluster, stragglers):
    code = build_code(scheme, CLUSTERS[cluster], stragglers, 4 * len(CLUSTERS[cluster]))
    assert max(error for error, _ in decoding_errors(code, np.float32, 300)) <= 1e-5


@pytest.mark.parametrize("stragglers", [1, 2, 3])
@pytest.mark.parametrize("cluster", CLUSTERS)
def test_random_matrix_is_exact_in_float64_and_loses_only_its_amplification_in_float32(cluster, stragglers):
    code = build_code("heter_aware", CLUSTERS[cluster], stragglers, 4 * len(CLUSTERS[cluster]), auxiliary="random")
    assert max(error for error, _ in decoding_errors(code, np.float64, 100)) <= 1e-8
    for error, factor in decoding_errors(code, np.float32, 100):
        assert error <= 4 * np.finfo(np.float32).eps * factor


def test_accuracy_does_not_depend_on_the_number_of_workers():
    code = build_code("heter_aware", np.random.default_rng(0).uniform(1, 8, 200), 3, 800)
    assert max(error for error, _ in decoding_errors(code, np.float32, 10)) <= 1e-5
