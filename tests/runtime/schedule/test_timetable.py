"""When the ranks compute a common partition."""

import pytest

from lightning_hetgc.runtime.schedule.audit.timetable import PARTITIONS_BETWEEN_CHECKS, Timetable

RANKS, PARTITIONS, STEPS = (0, 1, 2), 30, 1000
GAP = PARTITIONS_BETWEEN_CHECKS * len(RANKS) // PARTITIONS


def run(late_with_common):
    """The steps that have a common partition, and those in which rank 2 is checked in either way."""
    timetable, common, checked = Timetable(RANKS), [], []
    for step in range(STEPS):
        timetable.begin_step(step, True)
        has_common = timetable.plan_common(PARTITIONS, len(RANKS))
        used = [rank for rank in RANKS if not (has_common and rank in late_with_common)]
        timetable.note_round(used, {}, step)
        verified = timetable.choose({rank: {rank: 1.0} for rank in used}, timetable.audited)
        if has_common:
            timetable.note_check(used)
            common.append(step)
        if 2 in used and (has_common or 2 in verified):
            checked.append(step)
    return common, checked


def test_ranks_that_are_on_time_have_one_in_each_gap():
    assert run(())[0] == list(range(GAP - 1, STEPS, GAP))


@pytest.mark.parametrize("late", [(2,), (1, 2)])
def test_a_rank_that_is_always_late_with_it_is_verified_and_costs_the_others_few_repeats(late):
    common, checked = run(late)
    assert len(common) <= 3 * STEPS // GAP
    assert max(later - earlier for earlier, later in zip([0, *checked], [*checked, STEPS], strict=True)) <= GAP + 4
