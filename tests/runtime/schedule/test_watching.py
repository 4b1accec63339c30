"""The ledger and the lines about health, on a simulated clock."""

import random

import msgspec
import pytest

from lightning_hetgc.runtime.protocol.messages import Activity, Report, Timing
from lightning_hetgc.runtime.schedule.roster import Worker
from lightning_hetgc.runtime.schedule.watching.health import Health
from lightning_hetgc.runtime.schedule.watching.ledger import Ledger, StepTime


class Cluster:
    def __init__(self, size=4, seed=0):
        self.now, self.random, self.steps, self.activity = 0.0, random.Random(seed), 0, None
        self.workers = {rank: Worker(rank, "live", hostname=f"host{rank}") for rank in range(size)}
        self.ledger = Ledger(lambda: self.now)
        self.health = Health(self.ledger, lambda: self.now)

    def run(self, steps, slowdown=lambda rank: 1.0, silent=(), queued=0.0):
        for _ in range(steps):
            self.ledger.begin(self.steps)
            for rank, worker in self.workers.items():
                worker.waiting_since = (worker.waiting_since or self.now) if rank in silent else None
            self.now, self.steps = self.now + 0.2, self.steps + 1
            for rank in self.workers.keys() - set(silent):
                seconds = 0.1 * slowdown(rank) * self.random.uniform(0.8, 1.3)
                report = Report(0, 0, {}, 8, seconds, queued_seconds=queued * (seconds - 0.1), timing=Timing(8, 0.01))
                self.ledger.note_row(rank, report, "row", link := report.timing.awaiting + report.timing.sending)
                self.health.note(rank, report, 1.0, link)
            self.ledger.end(StepTime(0.2, 0.0, 1, 32), 0.0, self.workers, False)
            self.health.look(self.workers, 0.2, lambda rank: 0.0, lambda rank: None, lambda rank: self.activity)

    @property
    def told(self):
        return [(each.kind, each.rank) for each in self.ledger.events]


@pytest.mark.parametrize("seed", range(5))
def test_noise_and_single_slow_rows_get_no_line(seed):
    cluster = Cluster(seed=seed)
    cluster.run(2000, lambda rank: 6 if cluster.steps % 17 == rank else 1)
    assert not cluster.told


def test_a_slowdown_gets_one_line_within_seconds_however_long_it_lasts():
    cluster = Cluster()
    cluster.run(20)
    cluster.run(15, lambda rank: 4 if rank == 2 else 1, queued=1.0)
    assert cluster.told == [("slow", 2)]
    assert "rank 2 on host2" in cluster.ledger.events[0].text
    assert "other processes take its core" in cluster.ledger.events[0].text
    cluster.run(500, lambda rank: 4 if rank == 2 else 1)
    cluster.run(20, lambda rank: 6 if cluster.steps % 5 == rank else 1)
    assert cluster.told == [("slow", 2), ("recovered", 2)]


@pytest.mark.parametrize("finished", [0, 1, 2])
@pytest.mark.parametrize(
    ("queued", "cause"),
    [(0.875, "other processes take its core"), (0.5, "its compute: 40 ms a sample, where it took 10 ms")],
    ids=["host", "compute"],
)
def test_the_cause_of_a_slowdown_is_the_same_if_rows_are_broken_off(finished, queued, cause):
    """A row has two calls, in which the rank waits for a core half of the time at first."""
    cluster = Cluster(3)
    for seconds, share, done in [(0.16, 0.5, max(1, finished))] * 12 + [(0.64, queued, finished)] * 12:
        calls, dropped = done * seconds, (done < 2) * seconds
        counts, timing = (8 * done, calls, 8 * (done < 2), dropped), Timing(8 * done)
        report = Report(0, 0, {}, *counts, queued_seconds=share * (calls + dropped), timing=timing)
        cluster.now += 1
        cluster.health.note(1, report, 1.0, 0.0)
        cluster.health.look(cluster.workers, 1.0, lambda rank: 0.0, lambda rank: None, lambda rank: None)
    assert cluster.told == [("slow", 1)]
    assert cause in cluster.ledger.events[0].text


def test_work_that_becomes_heavier_for_all_blames_nobody():
    cluster = Cluster()
    cluster.run(20)
    cluster.run(100, lambda rank: 4)
    assert not cluster.told


@pytest.mark.parametrize(("activity", "words"), [(None, "frozen"), (Activity("compute", "step (a.py:3)"), "a.py:3")])
def test_a_silence_gets_one_line_and_counts_its_steps(activity, words):
    cluster = Cluster()
    cluster.run(10)
    cluster.activity = activity
    cluster.run(25, silent=[3])
    assert cluster.ledger.is_silent(3)
    cluster.run(2)
    assert cluster.told == [("silent", 3), ("recovered", 3)]
    assert words in cluster.ledger.events[0].text
    assert cluster.ledger.totals().ranks[3].silent_steps == pytest.approx(25, abs=1)


@pytest.mark.parametrize("size", [3, 58])
def test_what_is_kept_does_not_grow_with_the_run(size):
    cluster, sizes = Cluster(size), []
    for steps in (120, 1080):
        for _ in range(steps):
            cluster.ledger.tell("rebuilt", None, "something has happened")
            cluster.run(1)
        sizes.append(len(msgspec.json.encode([cluster.ledger.steps, list(cluster.ledger.events)])))
    assert sizes[1] < 1.05 * sizes[0] < 400_000


def test_each_ranks_parts_add_up_to_the_step():
    cluster = Cluster()
    cluster.run(50, lambda rank: 0.5 + rank)
    totals = cluster.ledger.totals()
    assert [totals.split(rank, 50).total for rank in range(4)] == pytest.approx([0.2] * 4)
    assert totals.split(1, 50).load == pytest.approx(0.01)


@pytest.mark.parametrize("sizes", [(4, 32), (32, 4)])
def test_calls_of_another_size_are_no_slowdown_even_if_their_cost_is_misjudged(sizes):
    cluster = Cluster(2)
    for size in sizes:
        for _ in range(12):
            cluster.now += 1
            report = Report(0, 0, {}, size, 0.02 * size, calls=((size / 32, 0.02 * size),), timing=Timing(size))
            cluster.health.note(1, report, 2.5 if size == 4 else 1.0, 0.0)
            cluster.health.look(cluster.workers, 1.0, lambda rank: 0.0, lambda rank: None, lambda rank: None)
    assert not cluster.told


def test_nor_does_it_when_one_rank_reports_it_first():
    cluster = Cluster(3)
    cluster.run(20)
    cluster.run(7, lambda rank: 4, silent=[1, 2])
    cluster.run(100, lambda rank: 4)
    assert "slow" not in dict(cluster.told)


def test_heavier_batches_than_the_speeds_tell_of_are_noticed():
    cluster = Cluster()
    cluster.run(30, lambda rank: 3)
    assert cluster.ledger.heaviness(dict.fromkeys(range(4), 80.0)) == pytest.approx(3.15, rel=0.1)
