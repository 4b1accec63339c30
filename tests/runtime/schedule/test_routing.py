"""The decisions about routes, with no processes and a clock that the test moves."""

import random
import sys

import pytest
import torch

from lightning_hetgc.bench.harness.simulation import Simulation
from lightning_hetgc.runtime.protocol.messages import Outcome, Submission
from lightning_hetgc.runtime.protocol.partitions import cut
from lightning_hetgc.runtime.protocol.relaying import (
    Fetch,
    Gather,
    Holding,
    LinkProbe,
    Poll,
    Timed,
    TransferProgress,
    WeightsVersion,
    Withdraw,
)
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.routing import router
from lightning_hetgc.runtime.schedule.routing.shapes import Network, Route, best_route, parents
from lightning_hetgc.runtime.schedule.routing.teams import Candidate, Team, Work, choose
from tests.runtime.schedule.test_coordinator import CONTEXT, PAYLOAD, K, Rig

MODEL, RATE, RANKS = 8_000_000, 25e6, (1, 2, 3, 4)


@pytest.mark.parametrize(
    ("size", "ranks", "hosts", "shape"),
    [
        (1e4, 7, 7, "star"),
        (1e7, 1, 1, "star"),
        (1e9, 1, 1, "chain"),
        (1e8, 4, 1, "chain"),
        (1e8, 15, 15, "chain"),
        (1e7, 999, 999, "tree"),
    ],
)
def test_the_route_suits_the_model_and_the_cluster(size, ranks, hosts, shape):
    assert best_route(size, Network(ranks, hosts, 1.25e9, 1.25e9, 1e-4)).shape == shape


def test_each_host_is_entered_once():
    hosts = [[1, 2], [3], [4, 5], [6]]
    assert parents(hosts, "chain") == {1: 0, 2: 1, 3: 2, 4: 3, 5: 4, 6: 5}
    assert parents(hosts, "tree") == {1: 0, 2: 1, 3: 2, 4: 2, 5: 4, 6: 3}


@pytest.mark.parametrize(("samples", "left_out"), [(1, {1, 2, 3}), (400, {2}), (40_000, set())])
def test_a_host_is_left_out_if_its_link_costs_more_than_its_work_saves(samples, left_out):
    hosts = [Candidate([1], RATE), Candidate([2], RATE / 10), Candidate([3], RATE)]
    team = choose(dict.fromkeys(range(4), 100.0), hosts, Work(samples, 1, MODEL, MODEL), 1, Team())
    assert team.left_out == left_out


def test_a_dedicated_master_keeps_enough_workers_for_a_straggler():
    hosts = [Candidate([rank], RATE / 10**rank) for rank in (1, 2, 3)]
    assert choose(dict.fromkeys((1, 2, 3), 100.0), hosts, Work(1, 2, MODEL, MODEL), 2, Team()).left_out == {3}


class Hosts(Rig):
    """Four hosts that answer probes and polls, unless they are frozen, and keep their payloads."""

    def __init__(self, scheme, rates=()):
        self.rates, self.told, self.frozen, self.flows = dict(rates), [], set(), {}
        self.version, self.kept, self._unread = 0, {}, 0
        super().__init__(scheme, int(scheme != "naive"), RANKS, timeout=1000)
        self.router = self.coordinator.router
        for rank in RANKS:
            self.router.joined(rank, rank)
        self.router.measures = True
        self.wait(2)
        self.begin()

    def tell(self, rank, instruction):
        self.told.append((rank, instruction))

    def begin(self):
        self.version += 1
        task = Task(CONTEXT, cut(0, 0, [[list(range(K))]], K, K), (), PAYLOAD)
        self.handle(events.TaskBegun(task, WeightsVersion(self.version, ((0, MODEL, self.version),))))

    def wait(self, seconds):
        for _ in range(round(seconds * 20)):
            self.now += 0.05
            self.handle(events.Tick())
            while self._unread < len(self.told):
                (rank, message), self._unread = self.told[self._unread], self._unread + 1
                if isinstance(message, LinkProbe):
                    seconds = 1e-4 + message.size / self.rates.get(rank, RATE)
                    self.handle(events.RelayNoticed(rank, Timed(message, seconds)))
                elif isinstance(message, Poll) and rank not in self.frozen:
                    self.handle(
                        events.RelayNoticed(rank, TransferProgress(message.key, *self.flows.get(rank, (MODEL,))))
                    )

    def sources(self):
        newest = {rank: each for rank, each in self.told if isinstance(each, Fetch) or each == Withdraw("weights")}
        return {rank: each.source for rank, each in newest.items() if isinstance(each, Fetch)}

    def keep(self, rank, order, **more):
        self.kept[order.number] = order
        outcomes = {piece.partition: Outcome((), b"") for piece in order.pieces}
        self.handle(events.RelayNoticed(rank, Holding(self.version)))
        self.handle(
            events.Answered(
                rank, Submission(self.report(order), order.coefficients, outcomes, 8 * K, kept=True, **more)
            )
        )

    def add_up(self):
        """Deliver the sum of the newest Gather."""
        number, lease = self.router.transfers.sums, self.pool.lease(8 * K)
        total = lease.flat.view(torch.float64).zero_()
        for gather in (each for _, each in self.told if isinstance(each, Gather) and each.number == number):
            for order, weight in ((self.kept[number], weight) for number, weight in gather.terms):
                values = torch.tensor(order.coefficients, dtype=torch.float64)
                total[[piece.partition for piece in order.pieces]] += weight * values
        self.handle(events.SumArrived(number, lease))


@pytest.fixture
def chain(monkeypatch):
    monkeypatch.setattr(router, "best_route", lambda *_: Route("chain", 0.4, 1 << 17))


def test_links_are_measured_and_a_slow_one_is_left_out_until_a_later_probe_finds_it_mended():
    rig = Hosts("incremental", {2: RATE / 10})
    assert [rig.router.hosts.of[rank].rate for rank in (1, 2)] == pytest.approx([RATE, RATE / 10], rel=0.01)
    assert rig.sources() == {1: 0, 3: 1, 4: 3}
    assert not rig.orders[2].pieces
    for rank in (1, 3, 4):
        rig.handle(events.RelayNoticed(rank, Holding(rig.version)))
    rig.rates = {}
    rig.wait(25)
    rig.begin()
    assert rig.sources() == {1: 0, 2: 1, 3: 2, 4: 3}


def test_the_rank_that_froze_is_routed_round_within_a_second_and_not_those_that_wait_for_it(chain):
    rig = Hosts("heter_aware")
    rig.frozen, rig.flows = {2}, {1: (MODEL // 2, 0), 3: (100, 2), 4: (100, 3)}
    rig.handle(events.RelayNoticed(1, Holding(rig.version)))
    rig.flows[1] = (MODEL,)
    rig.wait(1)
    assert rig.coordinator.roster.live == (1, 3, 4)
    assert rig.sources() == {1: 0, 3: 0, 4: 3}


def test_a_rank_that_freezes_after_passing_everything_on_is_noticed_too(chain):
    rig = Hosts("incremental")
    for rank in (1, 3, 4):
        rig.handle(events.RelayNoticed(rank, Holding(rig.version)))
    rig.frozen = {2}
    rig.wait(1)
    assert rig.coordinator.roster.live == (1, 3, 4)


def test_a_step_that_has_lost_a_kept_payload_does_not_wait_for_its_straggler(chain):
    rig = Hosts("cyclic")
    step = rig.orders[1].step
    for rank in RANKS:
        rig.handle(events.RelayNoticed(rank, Holding(rig.version)))
    rig.keep(1, rig.orders[1])
    rig.handle(events.Closed(1, "gone"))
    rig.wait(3)
    assert rig.orders[2].step == step + 1


def test_both_ends_of_a_connection_that_starves_get_their_own_branch_for_a_while(chain):
    rig = Hosts("naive")
    rig.flows = {3: (100, 2), 4: (100, 3)}
    rig.wait(1.2)
    assert rig.coordinator.roster.live == RANKS
    assert rig.sources() == {1: 0, 2: 0, 3: 0, 4: 1}
    for rank in RANKS:
        rig.handle(events.RelayNoticed(rank, Holding(rig.version)))
    rig.wait(31)
    rig.begin()
    assert rig.sources() == {1: 0, 2: 1, 3: 2, 4: 3}


def test_a_sum_that_was_withdrawn_does_not_count(chain):
    rig = Hosts("naive")
    for rank in RANKS:
        rig.keep(rank, rig.orders[rank])
    withdrawn = rig.router.transfers.sums
    rig.handle(events.Closed(2, "gone"))
    rig.handle(events.SumArrived(withdrawn, rig.pool.lease(8 * K)))
    assert not rig.decoded
    for rank in (1, 3, 4):
        rig.keep(rank, rig.orders[rank])
    rig.add_up()
    assert rig.decoded


@pytest.mark.parametrize("had_weights", [True, False])
def test_a_late_row_is_not_compared_if_its_weights_may_have_been_overwritten(chain, had_weights):
    rig = Hosts("cyclic")
    late, order = 4, rig.orders[4]
    if had_weights:
        rig.handle(events.RelayNoticed(late, Holding(rig.version)))
    for rank in (1, 2, 3):
        rig.keep(rank, rig.orders[rank])
    rig.wait(0.3)
    rig.add_up()
    assert rig.decoded
    rig.handle(events.RelayNoticed(late, Holding(rig.version)))
    rig.handle(events.Answered(late, rig.report(order, loss=2.0)))
    assert bool(rig.coordinator.audit.copies.take_findings()[0]) == had_weights


def gathers(rig):
    return [each.is_early for rank, each in rig.told if rank == 0 and isinstance(each, Gather)]


@pytest.mark.parametrize("scheme", ["naive", "incremental"])
def test_a_sum_that_arrives_before_the_last_report_waits_for_it(chain, scheme):
    rig = Hosts(scheme)
    rig.kept = {order.number: order for order in rig.orders.values()}
    rig.add_up()
    for rank in RANKS:
        assert not rig.decoded
        rig.keep(rank, rig.orders[rank])
    assert rig.decoded
    assert gathers(rig) == [True]


def test_a_sum_that_has_taken_a_rewritten_payload_is_ordered_again(chain):
    rig = Hosts("naive")
    rig.kept = {order.number: order for order in rig.orders.values()}
    rig.add_up()
    for rank in RANKS:
        rig.keep(rank, rig.orders[rank], was_rewritten=rank == 2)
    assert not rig.decoded
    assert gathers(rig) == [True, False]


def test_a_rank_that_is_silent_while_it_computes_is_not_blamed_for_the_early_sum(chain):
    rig = Hosts("naive")
    for rank in RANKS:
        rig.handle(events.RelayNoticed(rank, Holding(rig.version)))
    rig.frozen = {2}
    rig.wait(10)
    assert rig.coordinator.roster.live == RANKS


@pytest.mark.parametrize(("delay", "expected"), [(0.1, [True]), (0.3, [True, False])])
def test_a_code_waits_a_little_for_a_row_that_it_has_guessed_and_then_does_without(chain, delay, expected):
    rig = Hosts("cyclic")
    late, *_ = rig.router.transfers.sum.guess
    for rank in set(RANKS) - {late}:
        rig.keep(rank, rig.orders[rank])
    rig.wait(delay)
    rig.keep(late, rig.orders[late])
    assert gathers(rig) == expected
    rig.add_up()
    assert rig.decoded
    rig.begin()
    assert late not in rig.router.transfers.sum.guess


@pytest.mark.parametrize("scheme", ["heter_aware", "group", "incremental"])
@pytest.mark.parametrize("seed", range(10))
def test_every_partition_counts_once_however_kept_payloads_are_lost(chain, monkeypatch, scheme, seed):
    monkeypatch.setattr(router.teams, "choose", lambda *_: Team())
    rig, dice = Hosts(scheme), random.Random(seed)
    for _ in range(10):
        step = rig.posted[-1][1].step
        open_orders, seen = [], sum(order.step < step for _, order in rig.posted)
        while not rig.decoded:  # which checks the sum
            open_orders, seen = open_orders + rig.posted[seen:], len(rig.posted)
            live, luck = rig.coordinator.roster.live, dice.random()
            if luck < 0.1 and len(live) > 1:
                rig.handle(events.Closed(victim := dice.choice(live), "gone"))
                open_orders = [(rank, order) for rank, order in open_orders if rank != victim]
                rig.handle(events.Joined(victim, victim))
            elif luck < 0.3 and rig.router.transfers.is_adding_up:
                rig.add_up()
            elif luck < 0.5 or not open_orders:
                rig.wait(0.5)
            else:
                rank, order = open_orders.pop(dice.randrange(len(open_orders)))
                rig.keep(rank, order) if order.pieces else rig.handle(events.Answered(rank, rig.report(order)))
            assert rig.coordinator.error is None
        rig.begin()


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
def test_the_schedulers_work_grows_only_as_fast_as_the_workers(scheme):
    def calls(workers):
        dice, counted = random.Random(0), []
        simulation = Simulation(scheme, [dice.uniform(32, 96) for _ in range(workers)], 32, 10**8, 1.25e9)
        for _ in range(3):
            simulation.step()
        sys.setprofile(lambda *_: counted.append(None))
        try:
            step = simulation.step([5])
        finally:
            sys.setprofile(None)
        assert step.seconds < 2
        return len(counted)

    assert calls(400) < 5 * calls(100)
