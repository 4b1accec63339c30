"""The master's decisions, with no processes and a clock that the test moves."""

import dataclasses

import pytest
import torch

from lightning_hetgc.runtime.errors import NoWorkersError
from lightning_hetgc.runtime.protocol.messages import (
    Context,
    Failure,
    Outcome,
    Progress,
    Report,
    Submission,
    TensorSpec,
)
from lightning_hetgc.runtime.protocol.partitions import cut
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.audit.audit import Audit
from lightning_hetgc.runtime.schedule.audit.comparison import Comparison
from lightning_hetgc.runtime.schedule.coordinator import Coordinator
from lightning_hetgc.runtime.schedule.instructions import CancelOrder, Dismiss, RetireStep, SendOrder, SendRelayOrder
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.planning.balancer import Balancer
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.roster import Roster
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.pools import Pool
from lightning_hetgc.runtime.tensors.weights import Layout

K = 12
PAYLOAD = PayloadLayout(Layout((TensorSpec("weight", (K,), "float64"),), ()), ())
CONTEXT = Context(0, 0, 0, 0, False, 1, 1.0, (), 0, (), {})


class Rig:
    """Each partition's gradient is its own unit vector, so a right decode is a vector of ones."""

    def __init__(self, scheme="heter_aware", stragglers=1, ranks=(1, 2, 3, 4), speeds=None, timeout=10.0):
        self.now, self.orders, self.dismissed, self.pool = 0.0, {}, [], Pool(torch.device("cpu"))
        self.posted, self.cancelled = [], []
        balancer = Balancer(Planner(scheme, stragglers, K, dict(zip(ranks, speeds or [1] * len(ranks), strict=True))))
        self.coordinator = Coordinator(
            Roster(ranks), balancer, Audit(ranks, Comparison(1e-3)), timeout, lambda: self.now
        )
        for rank in set(ranks) - {0}:
            self.handle(events.Joined(rank))
        self.handle(events.TaskBegun(Task(CONTEXT)))
        for rank in set(ranks) - {0}:
            self.handle(events.Answered(rank, self.report(self.orders[rank])))
        self.begin()

    def handle(self, event):
        for instruction in (instructions := self.coordinator.handle(event)):
            match instruction:
                case SendOrder(rank, order):
                    self.orders[rank] = order
                    self.posted.append((rank, order))
                case SendRelayOrder(rank, order):
                    self.tell(rank, order)
                case CancelOrder(_, number):
                    self.cancelled.append(number)
                case Dismiss(rank, _):
                    self.dismissed.append(rank)
        return instructions

    def begin(self, common=0):
        """With a common call of so many partitions."""
        batch = cut(0, 0, [[list(range(K))]], K, K)
        self.handle(events.TaskBegun(Task(CONTEXT, batch, (), PAYLOAD, tuple(batch.pieces.values())[:common])))

    def report(self, order, loss=1.0, seconds=1.0):
        return Report(order.step, order.number, {p.partition: loss for p in order.pieces}, len(order.pieces), seconds)

    def submit(self, rank, order=None, loss=1.0, seconds=1.0, **changes):
        order, lease = order or self.orders[rank], self.pool.lease(8 * K)
        values = lease.flat.view(torch.float64).zero_()
        values[[piece.partition for piece in order.pieces]] = torch.tensor(order.coefficients, dtype=torch.float64)
        outcomes = {piece.partition: Outcome((), b"") for piece in order.pieces}
        submission = Submission(self.report(order, loss, seconds), order.coefficients, outcomes, 8 * K)
        self.handle(events.Answered(rank, dataclasses.replace(submission, **changes), lease))

    def wait(self, seconds):
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            self.handle(events.Tick())

    @property
    def decoded(self):
        if self.coordinator.decoded is None:
            return False
        total = sum(weight * lease.flat.view(torch.float64) for weight, lease in self.coordinator.decoded.terms)
        torch.testing.assert_close(total, torch.ones(K, dtype=torch.float64))
        return True


def test_a_step_decodes_with_the_first_rows_that_suffice():
    rig = Rig(speeds=[1, 2, 3, 5])
    rig.submit(1)
    rig.submit(2)
    assert not rig.decoded
    rig.submit(4)
    assert rig.decoded
    assert rig.coordinator.late == [3]


def test_each_event_gives_the_instructions_that_follow_from_it():
    rig = Rig("naive", 0, (1, 2))
    assert rig.handle(events.Tick()) == []
    (again,) = rig.handle(events.Closed(2, "gone"))
    assert (type(again), again.rank, len(again.order.pieces)) == (SendOrder, 1, K)
    assert rig.handle(events.TaskAbandoned()) == [RetireStep(again.order.step)]


def test_a_submission_for_an_earlier_step_is_dropped():
    rig = Rig("naive", 0, (1, 2))
    old = rig.orders[2]
    rig.submit(1)
    rig.submit(2)
    rig.begin()
    rig.submit(1)
    rig.submit(2, old)
    assert not rig.decoded
    assert not rig.dismissed


@pytest.mark.parametrize("change", [{"size": 8}, {"outcomes": {}}, {"coefficients": (1.0,)}])
def test_a_malformed_submission_costs_its_worker_and_not_the_step(change):
    rig = Rig("naive", 0, (1, 2))
    rig.submit(1)
    rig.submit(2, **change)
    assert (rig.decoded, rig.dismissed) == (False, [2])
    rig.submit(1)
    assert rig.decoded


def test_one_loss_within_the_tolerance_orders_nothing_anew_and_the_next_step_tolerates_another():
    rig = Rig()
    before = dict(rig.orders)
    rig.handle(events.Closed(2, "gone"))
    assert rig.orders == before
    for rank in (1, 3, 4):
        rig.submit(rank)
    assert rig.decoded
    rig.begin()
    rig.submit(1)
    rig.submit(4)
    assert rig.decoded


SETBACKS = {
    "killed": lambda rig: rig.handle(events.Closed(2, "gone")),
    "an error": lambda rig: rig.handle(
        events.Answered(2, Failure(rig.orders[2].step, rig.orders[2].number, "error", "x"))
    ),
}


@pytest.mark.parametrize("setback", SETBACKS)
def test_a_loss_and_a_stall_in_one_step_cost_a_few_steps_and_not_the_timeout(setback):
    rig = Rig(timeout=1000)
    rig.wait(1)
    for rank in (1, 2, 3):
        rig.submit(rank)
    rig.begin()
    first = rig.orders[1].step
    SETBACKS[setback](rig)
    rig.submit(1)
    rig.submit(3)
    rig.wait(0.9)
    assert (rig.decoded, rig.orders[1].step) == (False, first)
    rig.wait(0.2)
    rig.submit(1)
    rig.submit(3)
    assert rig.decoded


def test_a_worker_that_dies_after_its_submission_causes_no_redo():
    rig = Rig(timeout=1000)
    rig.submit(2)
    rig.handle(events.Closed(2, "gone"))
    before = dict(rig.orders)
    rig.wait(5)
    assert rig.orders == before


def test_progress_defers_the_timeout_and_silence_does_not():
    rig = Rig("naive", 0, (1, 2, 3))
    rig.submit(1)
    for done in range(1, 4):
        rig.wait(9)
        for rank in (2, 3):
            rig.handle(events.Answered(rank, Progress(rig.orders[rank].number, done)))
    assert rig.coordinator.roster.live == (1, 2, 3)
    rig.submit(2)
    rig.wait(11)
    assert rig.coordinator.roster.live == (1, 2)
    rig.submit(1)
    rig.submit(2)
    assert rig.decoded


def test_workers_are_not_blamed_for_the_masters_own_suspension():
    rig = Rig()
    rig.now += 1000
    rig.wait(1)
    assert rig.coordinator.roster.live == (1, 2, 3, 4)


def test_a_worker_that_returns_in_time_saves_a_step_that_had_none():
    rig = Rig(ranks=(1, 2))
    rig.handle(events.Closed(1, "gone"))
    rig.handle(events.Closed(2, "gone"))
    rig.wait(9)
    rig.handle(events.Joined(2))
    rig.handle(events.Answered(2, rig.report(rig.orders[2])))
    rig.submit(2)
    assert rig.decoded


def test_one_failure_of_the_last_worker_is_not_blamed_on_the_data():
    rig = Rig(ranks=(1, 2))
    rig.handle(events.Closed(2, "gone"))
    rig.handle(events.Answered(1, Failure(rig.orders[1].step, rig.orders[1].number, "error", "a hiccup", 0)))
    assert rig.coordinator.error is None
    rig.wait(11)
    assert isinstance(rig.coordinator.error, NoWorkersError)
    assert "a hiccup" in str(rig.coordinator.error)


def test_partitions_that_always_outlast_the_timeout_end_in_an_error():
    rig = Rig("naive", 0, (1, 2))
    for turn in range(100):
        rig.wait(6)
        if turn % 2 == 0 and rig.coordinator.error is None:
            rig.handle(events.Answered(rank := 1 + turn // 2 % 2, Report(0, rig.orders[rank].number, {}, 0, 0.0)))
    assert isinstance(rig.coordinator.error, NoWorkersError)


@pytest.mark.parametrize(("loss", "noticed"), [(1.0001, False), (1.01, True), (None, True), (float("nan"), True)])
def test_even_a_late_copy_is_compared_and_rounding_is_forgiven(loss, noticed):
    rig = Rig(ranks=(1, 2))
    late = rig.orders[2]
    rig.submit(1)
    rig.begin()
    rig.handle(events.Answered(2, rig.report(late, loss)))
    disputes, _ = rig.coordinator.audit.copies.take_findings()
    assert ["copies of partition 0 disagree" in str(each.error()) for each in disputes] == [True] * noticed
