import dataclasses
import random

import pytest

from lightning_hetgc.runtime.protocol.messages import Report
from lightning_hetgc.runtime.protocol.partitions import FIXED_SHARE, effort
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.planning.speeds import SpeedEstimator


def finished(speed):
    return Report(0, 0, {}, 8, 8 / speed)


def dropped(after_seconds):
    return Report(0, 0, {}, 0, 0.0, 8, after_seconds)


def meter_with(*speeds):
    """Rank 1 has warmed up, and then run at these speeds."""
    meter = SpeedEstimator()
    for speed in (0.01, *speeds):
        meter.add(1, finished(speed))
    return meter


def test_the_first_row_of_each_process_is_not_counted():
    meter = meter_with()
    assert meter.recent(1) is None
    meter.add(1, finished(100))
    meter.restarted(1)
    meter.add(1, finished(0.01))
    assert meter.recent(1) == pytest.approx(100)


def test_there_is_no_estimate_until_a_stall_could_be_outvoted():
    assert meter_with(100, 1).close_period() == {}
    assert meter_with(100, 1, 100).close_period()[1].speed == pytest.approx(100)


def test_an_estimate_forgets_earlier_periods():
    meter = meter_with(*[100] * 50)
    meter.close_period()
    for _ in range(3):
        meter.add(1, finished(25))
    assert meter.close_period()[1].speed == pytest.approx(25)


def test_a_period_with_one_stalled_row_borrows_from_the_last():
    meter = meter_with(100, 100, 100)
    meter.close_period()
    meter.add(1, finished(1))
    assert meter.close_period()[1].speed == pytest.approx(100)


def test_the_error_grows_with_noise_and_shrinks_with_evidence():
    steady, much, little = (meter_with(*s).close_period()[1].error for s in ([100] * 4, [90, 110] * 20, [90, 110] * 2))
    assert 0 == steady < much < little


def test_a_worker_that_never_finishes_a_partition_is_bounded_by_its_wait():
    meter = meter_with(100)
    for _ in range(4):
        meter.add(2, dropped(after_seconds=2.0))
    assert meter.close_period()[2].speed == pytest.approx(4)


@pytest.mark.parametrize("report", [dropped(after_seconds=1e-6), Report(0, 0, {}, 0, 0.0)])
def test_an_order_that_came_too_late_or_was_empty_says_nothing(report):
    meter = meter_with(100)
    for _ in range(5):
        meter.add(1, report)
        meter.add(2, report)
    assert (meter.recent(1), meter.recent(2)) == (pytest.approx(100), None)


@pytest.mark.parametrize("period", [3, 20])
def test_stalls_in_a_third_of_the_steps_do_not_move_the_estimate(period):
    meter, dice, estimates = meter_with(100, 100), random.Random(0), []
    for _ in range(600 // period):
        for _ in range(period):
            meter.add(1, dropped(after_seconds=dice.uniform(0.2, 2)) if dice.random() < 1 / 3 else finished(100))
        estimates.append(meter.close_period()[1].speed)
    assert estimates[30 // period :] == pytest.approx([100] * (len(estimates) - 30 // period))
    for _ in range(3):
        for _ in range(max(period, 5)):
            meter.add(1, finished(40))
        speed = meter.close_period()[1].speed
    assert speed == pytest.approx(40)


def test_a_stall_is_told_from_a_wait_for_a_core():
    meter = meter_with(100, 100, 100)
    for report in (finished(60), dropped(0.01), dataclasses.replace(dropped(1.0), queued_seconds=0.99)):
        meter.add(1, report)
    assert meter.stalls == 0
    meter.add(1, dropped(0.08))
    meter.add(1, finished(5))
    assert meter.stalls == 2


def call_of(samples, speed, fixed):
    """One fused call, of 24 samples at most."""
    seconds = (fixed * 24 + (1 - fixed) * samples) / speed
    return Report(0, 0, {}, effort(samples, 24), seconds, calls=((samples / 24, seconds),))


@pytest.mark.parametrize("fixed", [0, 0.2, 0.5, 0.8])
def test_calls_of_any_size_give_one_speed_whatever_share_of_their_time_is_fixed(fixed):
    meter = SpeedEstimator()
    for samples in (24, 24, 4, 24, 8, 20, 4):
        meter.add(1, call_of(samples, 100, fixed))
    assert meter.calls.fixed == pytest.approx(fixed)
    estimate = meter.close_period()[1]
    assert (estimate.speed, estimate.error) == pytest.approx((100, 0))


def test_workers_that_slow_down_and_then_get_smaller_calls_do_not_pass_for_a_fixed_cost():
    meter = SpeedEstimator()
    for rank in range(5):
        for samples, speed in [(24, 100)] * 5 + [(24, 30)] * 2 + [(8, 30)] * 5:
            meter.add(rank, call_of(samples, speed, 0.1))
    assert meter.calls.fixed == pytest.approx(0.1)


def test_one_stalled_call_does_not_change_the_fixed_share():
    meter = SpeedEstimator()
    for samples, speed in [(24, 100), (24, 100), (4, 10), (24, 100), (4, 100), (24, 100), (4, 100)]:
        meter.add(1, call_of(samples, speed, FIXED_SHARE))
        assert meter.calls.fixed == FIXED_SHARE


@pytest.mark.parametrize(("fixed", "loads"), [(0, [2, 2, 4, 4, 8, 8, 8, 12]), (0.8, [0, 0, 6, 6, 6, 6, 6, 18])])
def test_fused_shares_follow_the_measured_cost_of_a_call(fixed, loads):
    speeds, ranks, meter = [2, 2, 4, 4, 8, 8, 8, 12], range(8), SpeedEstimator()
    planner = Planner("incremental", 0, 48, dict.fromkeys(ranks, 1.0), fuse=True)
    for samples in (24, 24, 4, 24):
        for rank in ranks:
            meter.add(rank, call_of(samples, speeds[rank], fixed))
    planner.rebuild(meter.close_period(), ranks, meter.calls.fixed)
    best = max((-(-load // 6) * 6 * fixed + (1 - fixed) * load) / c for load, c in zip(loads, speeds, strict=True))
    assert planner.plan(ranks).time(dict(enumerate(speeds)), fixed) <= best * (1 + 1e-9)
