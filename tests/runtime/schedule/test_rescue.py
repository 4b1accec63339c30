"""The incremental scheme's decisions, against simulated workers on a simulated clock."""

import dataclasses
import itertools
import math
import random

import pytest

from lightning_hetgc.coding import build_code
from lightning_hetgc.coding.incremental import step_time
from lightning_hetgc.runtime.protocol.messages import Progress
from lightning_hetgc.runtime.protocol.relaying import Holding
from lightning_hetgc.runtime.schedule import events
from tests.runtime.schedule.test_coordinator import K, Rig

SPEEDS = (1, 2, 3, 6)  # partitions a second, so a healthy step takes one second
RANKS = (1, 2, 3, 4)


def warmed_up():
    rig = Rig("incremental", 0, RANKS, SPEEDS, timeout=1000)
    run_step(rig, lambda rank, done: 1)
    return rig


def run_step(rig, slowness, common=0):
    """`slowness(rank, partitions done)` stretches each partition. Return the step's time and its extra partitions."""
    if rig.decoded:
        for _, lease in rig.coordinator.decoded.terms:
            lease.release()
        rig.begin(common)
    step, start = rig.posted[-1][1].step, rig.now
    turn, done, total, due, begun = (dict.fromkeys(RANKS, 0) for _ in range(5))
    while not rig.decoded:
        assert rig.now - start < 20, "the step waits for the timeout"
        for rank in RANKS:
            orders = [order for to, order in rig.posted if to == rank and order.step == step and order.pieces]
            if turn[rank] == len(orders) or rig.decoded:
                continue
            order = orders[turn[rank]]
            if due[rank] and rig.now >= due[rank] - 1e-9:
                done[rank], total[rank], due[rank] = done[rank] + 1, total[rank] + 1, 0
                if done[rank] == len(order.pieces):
                    rig.submit(rank, order, seconds=rig.now - begun[rank])
                    turn[rank], done[rank] = turn[rank] + 1, 0
                    continue
                rig.handle(events.Answered(rank, Progress(order.number, done[rank])))
            if not due[rank]:
                begun[rank] = begun[rank] if done[rank] else rig.now
                partitions = 1 + len(order.check) * (done[rank] + 1 == len(order.pieces))
                due[rank] = rig.now + partitions * slowness(rank, total[rank]) / SPEEDS[rank - 1]
        if not rig.decoded:
            rig.now += 1 / 300
            rig.handle(events.Tick())
    return rig.now - start, sum(len(order.pieces) for _, order in rig.posted if order.step == step) - K


def test_ordinary_jitter_orders_nothing_twice():
    rig, dice = warmed_up(), random.Random(0)
    assert [run_step(rig, lambda *_: dice.uniform(0.8, 1.2))[1] for _ in range(30)] == [0] * 30


@pytest.mark.parametrize("stalled", [c for n in (1, 2, 3) for c in itertools.combinations(RANKS, n)])
def test_any_stragglers_are_covered_in_about_the_predicted_time(stalled):
    rig, loads = warmed_up(), build_code("incremental", SPEEDS, None, K).loads
    predicted = step_time(loads, SPEEDS, [rank - 1 for rank in stalled])
    for _ in range(3):  # stalls must not teach it to wait longer
        seconds, _ = run_step(rig, lambda rank, done: math.inf if rank in stalled else 1)
        assert seconds == pytest.approx(predicted, rel=0.15)
        assert rig.coordinator.late == list(stalled)


def test_a_slow_worker_is_given_the_time_for_a_common_call_but_not_for_a_stall():
    rig = warmed_up()
    assert run_step(rig, lambda *_: 1, common=1) == (pytest.approx(2, abs=0.02), 0)
    seconds, extra = run_step(rig, lambda rank, done: math.inf if rank == 1 else 1, common=1)
    assert (extra, seconds) == (1, pytest.approx(2 * 1.25 + 1 / 6, abs=0.05))


def test_a_helper_that_stalls_is_covered_in_turn():
    _, extra = run_step(warmed_up(), lambda rank, done: math.inf if rank == 3 or (rank, done) == (4, 6) else 1)
    assert extra > 3


def test_a_worker_that_is_nearly_done_is_waited_for():
    seconds, extra = run_step(warmed_up(), lambda rank, done: 2 if (rank, done) == (4, 5) else 1)
    assert (extra, seconds) == (0, pytest.approx(7 / 6, abs=0.02))


def test_a_straggler_that_returns_first_is_still_used():
    rig = warmed_up()
    _, extra = run_step(rig, lambda rank, done: 4 if (rank, done) == (4, 0) else 1)
    assert (extra, rig.coordinator.late) == (6, [])


def test_a_closed_link_is_covered_within_the_step_even_before_any_speed_is_known():
    rig = Rig("incremental", 0, RANKS, SPEEDS, timeout=1000)
    rig.handle(events.Closed(4, "gone"))
    run_step(rig, lambda rank, done: math.inf if rank == 4 else 1)
    assert len({order.step for _, order in rig.posted if order.pieces}) == 1


def test_rows_are_added_up_as_they_come_so_that_rescues_take_no_more_memory():
    rig = warmed_up()
    run_step(rig, lambda rank, done: math.inf if rank in (2, 3) else 1)
    assert len(rig.coordinator.decoded.terms) + len(rig.pool._free) <= len(RANKS)


def test_a_single_partition_is_redone_before_its_worker_is_suspect():
    seconds, extra = run_step(warmed_up(), lambda rank, done: math.inf if rank == 1 else 1)
    assert (extra, seconds) == (1, pytest.approx(1.25 + 1 / 6, abs=0.05))


def test_a_worker_that_has_never_returned_a_row_is_not_asked_for_more():
    rig = Rig("incremental", 0, RANKS, SPEEDS, timeout=1000)
    rig.submit(3)
    rig.wait(2)
    assert set([rank for rank, order in rig.posted if order.pieces][len(RANKS) :]) == {3}


@pytest.mark.parametrize("seed", range(10))
def test_rescues_of_rescues_decode_exactly_and_every_payload_is_given_back(seed, monkeypatch):
    rig, dice, leased = warmed_up(), random.Random(seed), set()
    monkeypatch.setattr(rig.pool, "lease", lambda size, lease=rig.pool.lease: leased.add((x := lease(size)).flat) or x)
    for _ in range(10):
        run_step(rig, lambda rank, done: dice.choice((1, 1, 1, 2, 5)))  # it checks the sum
        ((_, total),) = rig.coordinator.decoded.terms
        free = [each.flat for each in rig.pool._free]
        assert sorted(map(id, [*free, total.flat])) == sorted(map(id, {*leased, *free}))
        assert set(rig.coordinator.decoded.losses) == set(range(K))


def test_a_worker_that_is_too_slow_for_a_share_still_covers_for_all_the_others():
    rig = Rig("incremental", 0, (1, 2), (1, 100), timeout=1000)
    rig.submit(2)
    assert rig.decoded
    rig.begin()
    rig.wait(100)
    rig.submit(1)
    assert rig.decoded


def test_a_worker_whose_weights_were_slow_is_given_as_long_for_its_payload():
    rig = warmed_up()
    rig.begin()
    first, posted = dict(rig.orders), len(rig.posted)
    rig.now += 3
    for rank in RANKS:
        rig.handle(events.RelayNoticed(rank, Holding(1)))
    rig.wait(1)
    for rank in (2, 3, 4):
        rig.submit(rank, first[rank])
    rig.wait(3)
    assert len(rig.posted) == posted
    rig.wait(5)
    assert len(rig.posted) > posted


def rescues_of(rig):
    return [(rank, order) for rank, order in rig.posted if order.step == rig.posted[-1][1].step][len(RANKS) :]


def test_a_rescue_is_cancelled_when_the_late_row_comes_after_all():
    rig = warmed_up()
    rig.begin()
    first = dict(rig.orders)
    rig.wait(1)
    for rank in (2, 3):
        rig.submit(rank, first[rank])
    rig.wait(3)
    late = {piece.partition for piece in first[4].pieces}
    needless = [order.number for _, order in rescues_of(rig) if order.pieces[0].partition in late]
    rig.submit(4, first[4])
    assert not rig.decoded
    assert sorted(rig.cancelled) == needless != []


@pytest.mark.parametrize(("queued", "rescued_at"), [(0.0, 1.25), (0.5, 3.0)])
def test_ranks_that_wait_for_a_core_help_only_with_a_row_that_is_hopelessly_late(queued, rescued_at):
    rig = Rig("incremental", 0, RANKS, SPEEDS, timeout=1000)
    for step in range(2):
        rig.now += 1
        for rank in RANKS[1:]:
            rig.handle(events.Answered(rank, Progress(rig.orders[rank].number, SPEEDS[rank - 1] - 1)))
        for rank in RANKS[step:]:
            rig.submit(rank, report=dataclasses.replace(rig.report(rig.orders[rank]), queued_seconds=queued))
        if not step:
            rig.begin()
    while not rescues_of(rig):
        rig.wait(0.1)
    assert rig.now - 1 == pytest.approx(rescued_at, abs=0.15)


def test_a_worker_that_is_always_slower_than_planned_is_not_rescued_in_vain():
    rig = Rig("incremental", 0, RANKS, SPEEDS, timeout=1000)
    extra = [run_step(rig, lambda rank, done: 1.35 if rank == 1 else 1)[1] for _ in range(8)]
    assert extra[3:] == [0] * 5
