"""Drawn scripts get DDP's result or one device's, or are refused.

`DIFFERENTIAL_SEEDS=start:stop` chooses other seeds, and `python -m tests.differential --seed N` shows one in full.
"""

import os
from dataclasses import replace

import pytest

from tests.differential import bookkeeping, training, world
from tests.differential.grammar import covering_seeds, draw
from tests.differential.verdict import differences, judge, references

_RANGE = os.environ.get("DIFFERENTIAL_SEEDS")
SEEDS = range(*map(int, _RANGE.split(":"))) if _RANGE else covering_seeds()
_GROUPS = [
    each for module in (training, bookkeeping, world) for each in vars(module).values() if isinstance(each, list)
]
IDIOMS = {idiom.name: idiom for group in (*_GROUPS, [training.PLAIN_LOSS, training.AUTOMATIC]) for idiom in group}


@pytest.mark.slow
@pytest.mark.timeout(600)  # each run has a limit of its own
@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_script_has_no_third_result(seed, record_property):
    verdict = judge(script := draw(seed))
    record_property("refusals", len(verdict.refusals))
    assert not verdict.third_results, "\n".join([str(script), *verdict.third_results])


@pytest.mark.parametrize(
    "names",
    [
        ("own sampler", "plain mean", "manual accumulation", "BatchNorm", "guarded gather", "reduced centre"),
        ("own sampler", "masked mean", "automatic optimization", "metric reset in the step", "log in backward"),
    ],
    ids=["a collective after a manual pass", "a log from a pass within the real call"],
)
def test_idioms_that_interact_have_no_third_result(names):
    verdict = judge(replace(draw(9046), idioms=tuple(map(IDIOMS.get, names))))
    assert (verdict.third_results, verdict.refusals) == ([], [])


def test_the_short_form_has_every_idiom():
    drawn = {each.name for seed in covering_seeds() for each in draw(seed).idioms}
    assert IDIOMS.keys() <= drawn


def test_the_references_see_the_same_global_batches_under_the_default_sampler():
    ddp, alone = references(script := replace(draw(0), idioms=(training.LOADERS[0], training.PLAIN_LOSS)))
    assert not differences(script, ddp[0], [alone], alone)


@pytest.mark.parametrize(
    ("ours", "is_third"),
    [
        ({"losses": [1.00001], "steps": [8]}, False),
        ({"losses": [5], "steps": [8]}, False),
        ({"losses": [2], "steps": [8]}, False),
        ({"losses": [1.001], "steps": [8]}, True),
        ({"losses": [float("nan")], "steps": [8]}, True),
        ({"losses": [1, 1], "steps": [8]}, True),
        ({"losses": [1], "steps": [9]}, True),
        ({"losses": [1]}, True),
        ({"losses": [1], "steps": [8], "stray.txt": [0]}, True),
    ],
)
def test_what_counts_as_a_third_result(ours, is_third):
    script = replace(draw(0), idioms=tuple(bookkeeping.LISTS))
    ddp = [{"losses": [1 + rank], "steps": [8 + rank]} for rank in range(3)]
    assert bool(differences(script, ours, ddp, {"losses": [5], "steps": [8]})) == is_third
