"""Fused rows follow speeds that change from second to second. The coordinator is real and the clock simulated."""

import dataclasses
import itertools
import random
import statistics

import pytest

from lightning_hetgc.runtime.protocol.messages import Outcome, Report
from lightning_hetgc.runtime.protocol.partitions import FIXED_SHARE, calls, cut
from lightning_hetgc.runtime.protocol.replays import Replay
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.planning.drift import Drift
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from tests.runtime.schedule.test_coordinator import CONTEXT, PAYLOAD, K, Rig


def seconds_for(load, workers):
    """At speed 1. A partition is one sample."""
    largest = K // workers
    return -(-load // largest) * largest * FIXED_SHARE + (1 - FIXED_SHARE) * load


def best_time(speeds):
    splits = (x for x in itertools.product(range(K + 1), repeat=len(speeds)) if sum(x) == K)
    return min(max(seconds_for(n, len(speeds)) / c for n, c in zip(split, speeds, strict=True)) for split in splits)


class Fused(Rig):
    def __init__(self, planned, **task):
        self.task, self.ranks = None, range(1, len(planned) + 1)
        super().__init__("incremental", 0, self.ranks, planned, timeout=1e6)
        self.coordinator.balancer.planner = Planner(
            "incremental", 0, K, dict(zip(self.ranks, planned, strict=True)), True
        )
        self.coordinator.balancer.drift = Drift(self.coordinator.balancer.speeds.calls)
        self.task = dataclasses.replace(Task(CONTEXT, self.batch(K), (), PAYLOAD), **task)

    def batch(self, size):
        return cut(0, 0, [[list(range(size))]], K, K, len(self.ranks))

    def begin(self):
        if self.task is not None:
            self.handle(events.TaskBegun(self.task))

    def step(self, speeds, delays=None):
        """Return the loads and the step's time. Nobody is rescued, since there is no tick and no report of a speed."""
        self.orders.clear()
        self.begin()
        orders, start, delays = dict(self.orders), self.now, delays or [0] * len(speeds)
        loads = [len(orders[rank].pieces) if rank in orders else 0 for rank in self.ranks]
        rows = zip(self.ranks, loads, speeds, delays, strict=True)
        for seconds, rank in sorted((seconds_for(n, len(loads)) / c + wait, rank) for rank, n, c, wait in rows if n):
            self.now, order = start + seconds, orders[rank]
            firsts = [call[0].partition for call in calls(order.pieces, order.largest_call)]
            report = Report(order.step, order.number, dict.fromkeys(firsts, 1.0), 0, 0.0)
            self.submit(rank, order, report=report, outcomes=dict.fromkeys(firsts, Outcome((), b"")))
        assert len(self.task.batch.pieces) < K or self.decoded
        return loads, self.now - start


def alternating(steps, first=(3, 1), second=(1, 3)):
    return [first if step // 10 % 2 else second for step in range(steps)]


@pytest.mark.parametrize("states", [((3, 1), (1, 3)), ((2, 1), (1, 1)), ((1, 1, 3), (3, 1, 1))])
def test_a_change_that_lasts_ten_steps_is_met_with_the_best_plan_from_its_fifth(states):
    rig, speeds = Fused([1] * len(states[0])), alternating(100, *states)
    times = [rig.step(each)[1] for each in speeds]
    later = [step for step in range(40, 100) if step % 10 >= 4]
    assert [times[step] for step in later] == pytest.approx([best_time(speeds[step]) for step in later])


def test_cores_that_flip_at_random_are_used_better_than_by_the_best_fixed_plan():
    rig, dice, slow, speeds = Fused([2, 1]), random.Random(0), [1, 1], []
    for _ in range(600):
        slow = [2.6 - each if dice.random() < 0.05 else each for each in slow]
        speeds.append([base / each * dice.uniform(0.95, 1.05) for base, each in zip((2, 1), slow, strict=True)])
    fixed = (
        statistics.mean(max(seconds_for(n, 2) / a, seconds_for(K - n, 2) / b) for a, b in speeds) for n in range(K)
    )
    assert statistics.mean(rig.step(each)[1] for each in speeds) < 0.97 * min(fixed)


@pytest.mark.parametrize("speeds", [(1, 1), (2, 1), (1, 1, 1), (4, 2, 1, 1)])
@pytest.mark.parametrize(("noise", "delay"), [(0.1, 0), (0.3, 0), (0.02, 2), (0.02, 20)])
def test_noise_and_a_random_straggler_shift_nothing(speeds, noise, delay):
    rig, dice = Fused(speeds), random.Random(0)
    first, _ = rig.step([speeds[0] / 50, *speeds[1:]])  # one of them is slow to warm up
    for _ in range(300):
        victim = dice.randrange(len(speeds))
        delays = [delay * (worker == victim) for worker in range(len(speeds))]
        assert rig.step([each * dice.uniform(1 - noise, 1 + noise) for each in speeds], delays)[0] == first


def test_it_stops_when_stalls_take_the_place_of_changes():
    rig, dice = Fused([1, 1]), random.Random(0)
    assert {tuple(rig.step(each)[0]) for each in alternating(100)} >= {(10, 2), (2, 10)}
    loads = [rig.step((1, 1), dice.sample([0, 20], 2))[0] for _ in range(200)]
    assert loads[100:] == [[6, 6]] * 100


def test_a_busy_rank_keeps_a_partition_and_an_idle_one_gets_none():
    rig = Fused([1, 1, 0.01])
    loads = [rig.step(each)[0] for each in alternating(60, (100, 1, 100), (1, 100, 100))]
    assert (loads[49], loads[59]) == ([1, 11, 0], [11, 1, 0])


def test_a_lost_rank_is_left_out_at_once():
    rig = Fused([1, 1, 1])
    for each in alternating(60, (1, 1, 3), (3, 1, 1)):
        rig.step(each)
    rig.handle(events.Closed(3, "gone"))
    assert rig.step((1, 1, 1))[0] == [6, 6, 0]


def test_a_short_batch_is_not_taken_for_a_change_of_speed():
    rig = Fused([1, 1])
    loads, whole = [rig.step(each)[0] for each in alternating(60)], rig.task
    rig.task = dataclasses.replace(whole, batch=rig.batch(5))
    rig.step((1, 3))
    rig.task = whole
    assert rig.step((3, 1))[0] == loads[-1] == [10, 2]


@pytest.mark.parametrize(
    "task",
    [
        {"upcoming": [cut(0, 1, [[list(range(K))]], K, K, 2)]},
        {"context": dataclasses.replace(CONTEXT, is_last_batch=True)},
        {"context": dataclasses.replace(CONTEXT, replay=Replay(0, (), (), False))},
    ],
)
def test_prefetched_and_replayed_rows_stay_as_they_are(task):
    rig = Fused([1, 1], **task)
    assert [rig.step(each)[0] for each in alternating(60)] == [[6, 6]] * 60
