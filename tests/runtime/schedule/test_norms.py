import math
import random

import pytest

from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.schedule.audit.norms import CallNorm, Norms


def calls(*norms, losses=None):
    return [CallNorm(rank, rank, 8, (losses or {}).get(rank, 1.0), norm) for rank, norm in enumerate(norms)]


def ranks(outliers):
    return [each.call.rank for each in outliers]


@pytest.mark.parametrize(
    ("norms", "expected"),
    [
        ((1, 3.9), []),
        ((1, 4.1), [1]),
        ((1, 1, math.nan, 5), [2, 3]),
        ((1, 50, 60), [2, 1]),
        ((0, 0, 0), []),
        ((0, 1e-9), [1]),
        ((1, 1, 1, 0.01), []),
        ((9,), []),
    ],
)
def test_a_call_is_judged_by_the_other_ranks(norms, expected):
    assert ranks(Norms().outliers(None, calls(*norms))) == expected


@pytest.mark.parametrize("seed", range(20))
def test_one_outlier_is_found_among_any_number_of_ranks_and_calls(seed):
    dice = random.Random(seed)
    count, victim = dice.randint(2, 40), dice.randrange(2)
    made = [CallNorm(rank, 0, 8, 1.0, dice.uniform(1, 2)) for rank in range(count) for _ in range(dice.randint(1, 9))]
    scaled = [call._replace(norm=call.norm * 8.1) if call.rank == victim else call for call in made]
    assert not Norms().outliers(None, made)
    assert {each.call for each in Norms().outliers(None, scaled)} == set(scaled) - set(made)


def test_a_rank_that_is_alone_is_judged_by_the_last_round_of_its_kind():
    (norms := Norms()).accept("first pass", calls(1))
    assert ranks(norms.outliers("first pass", calls(5))) == [0]
    assert not norms.outliers("second pass", calls(5))


def test_outliers_that_the_data_makes_often_pass_for_a_while_if_the_loss_explains_them():
    norms, hard = Norms(), calls(1, 1, 30, losses={2: 30.0})
    for _ in range(4):
        (outlier,) = norms.outliers(None, hard)
        norms.confirm(outlier)
        norms.accept(None, hard)
    assert not norms.outliers(None, hard)
    assert ranks(norms.outliers(None, calls(1, 1, 8))) == [2]
    assert ranks(norms.outliers(None, calls(1, 1, 31, losses={2: 31.0}))) == [2]
    for _ in range(thinning.LONGEST_GAP):
        norms.accept(None, hard)
    assert ranks(norms.outliers(None, hard)) == [2]
