"""Three ranks on one device, under both names, beside that device alone and DDP on Gloo."""

from dataclasses import replace

import numpy as np
import pytest

from lightning_hetgc import Fault
from lightning_hetgc.commands.local import NAMES
from tests import fresh
from tests.gpu import runs
from tests.gpu.places import DDP, GPU, ONE_DEVICE
from tests.gpu.runs import Case

CASES = {
    "float32": (Case(runs.Wide), 1e-5),
    "bf16": (Case(precision="bf16-true"), 3e-2),
    "bf16-mixed": (Case(precision="bf16-mixed"), 2e-2),
    "16-mixed": (Case(precision="16-mixed"), 5e-3),
    "mixed dtypes": (Case(runs.MixedDtypes), 1e-5),
    "frozen weights": (Case(runs.Frozen), 1e-5),
    "fused optimizer": (Case(runs.Fused), 1e-5),
    "compiled": (Case(runs.Compiled), 1e-5),
}


def check(place, case, oracles, tolerance=1e-5):
    """Return what the strategy has said under each name."""
    expected, lines = [fresh.run(runs.fit, place, *each) for each in oracles], []
    for name in NAMES:
        weights, moved, said = fresh.run(runs.fit, place, name, case)
        assert moved > 10 * tolerance
        for theirs, *_ in expected:
            np.testing.assert_allclose(weights, theirs, rtol=0, atol=tolerance, err_msg=name)
        lines.append(said)
    return lines


@pytest.mark.parametrize("case", CASES)
def test_both_names_give_the_model_of_one_device_and_of_ddp(place, case):
    case, tolerance = CASES[case]
    check(place, case, [(ONE_DEVICE, case), (DDP, case)], tolerance)


def test_dropout_does_not_depend_on_who_computes(place):
    case = Case(runs.Dropping, strategy={"partitions": "whole", "logical_workers": 3})
    late = replace(case, faults=[Fault("delay", [1], start=1, stop=4)])
    check(place, late, [("hetgc", replace(case, ranks=1))])


def test_the_probe_cuts_a_step_with_dropout_and_keeps_a_contrastive_one_whole(place):
    assert "in 6 partitions" in fresh.run(runs.fit, place, "hetgc_fast", Case(runs.Dropping))[2]
    case = Case(runs.Contrastive)
    assert all("in 3 partitions" in said for said in check(place, case, [(DDP, case)]))


def test_a_killed_worker_changes_nothing(place):
    case = Case(faults=[Fault("kill", [2], start=2)], epochs=4, strategy={"scheme": "naive"})
    assert all("lost rank 2" in said for said in check(place, case, [(ONE_DEVICE, case)]))
    coded = replace(case, strategy={})
    check(place, coded, [(ONE_DEVICE, coded)])


@pytest.mark.parametrize("name", NAMES)
def test_a_broken_device_costs_only_its_worker(place, name):
    weights, _, said = fresh.run(
        runs.fit, place, name, Case(runs.Breaking, epochs=6, strategy={"stragglers": 0} if name == "hetgc" else {})
    )
    assert "lost rank 1" in said
    np.testing.assert_allclose(weights, fresh.run(runs.fit, place, ONE_DEVICE, Case(epochs=6))[0], rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_a_resumed_run_ends_like_an_unbroken_one(place, name):
    fresh.run(runs.fit, place, name, Case(runs.Fused, epochs=1))
    weights, *_ = fresh.run(runs.fit, place, name, Case(runs.Fused, resumes=True))
    np.testing.assert_allclose(weights, fresh.run(runs.fit, place, ONE_DEVICE, Case(runs.Fused))[0], rtol=0, atol=1e-5)


@pytest.mark.parametrize("place", [pytest.param(GPU, marks=pytest.mark.gpu)], indirect=True)
def test_a_notebook_can_test_after_a_fit_and_is_told_why_it_cannot_fit_again(place):
    fresh.run(runs.as_in_a_notebook, place)
