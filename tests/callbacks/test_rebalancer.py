import random
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Callback

from lightning_hetgc import ThroughputRebalancer
from lightning_hetgc.coding.timing import lower_bound
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.messages import Report
from lightning_hetgc.runtime.schedule.planning.balancer import Balancer
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.planning.speeds import Estimate, SpeedEstimator
from lightning_hetgc.runtime.schedule.watching.ledger import Ledger
from tests.support import Net, assert_same, coordinator_of, hetgc, loader, stock, trained, wait_until

PERIOD, PARTITIONS = 20, 20
RANKS = (0, 1, 2, 3)


class Simulation:
    """Stands in for the master. Speeds are in partitions a second, and a step ends with its third answer."""

    def __init__(self, rebalancer=None, scheme="heter_aware", planned=(1, 1, 1, 1)):
        self.rebalancer = rebalancer or ThroughputRebalancer(PERIOD)
        self.planner = Planner(scheme, 1, PARTITIONS, dict(enumerate(planned)))
        self.balancer = Balancer(self.planner)
        coordinator = SimpleNamespace(team=RANKS, ledger=Ledger(float))
        self.cluster = SimpleNamespace(balancer=self.balancer, coordinator=coordinator)
        self.steps, self.rebuilds = 0, []

    @property
    def loads(self):
        return [len(self.plan.rows[rank]) for rank in RANKS]

    def run(self, steps, speeds):
        for _ in range(steps):
            before = dict(self.planner.speeds)
            self.rebalancer._before_step(self)
            if self.planner.speeds != before:
                self.rebuilds.append(self.steps)
            self.plan = self.balancer.plan = self.planner.plan(RANKS)
            self._report(speeds() if callable(speeds) else speeds)
            self.steps += 1
        return self

    def _report(self, speeds):
        end = sorted(load / speed for load, speed in zip(self.loads, speeds, strict=True))[-2]
        for rank, load, speed in zip(RANKS, self.loads, speeds, strict=True):
            if not load and self.balancer.take_spare_partition(rank):
                load = 1
            done = min(load, int(end * speed) + 1)  # a worker sees that its order is stale only between partitions
            self.balancer.speeds.add(rank, Report(self.steps, 0, {}, done, done / speed))


def test_the_first_estimate_is_used_within_five_steps(said):
    simulation = Simulation().run(6, (4, 4, 1, 1))
    assert simulation.loads == [16, 16, 4, 4]
    (line,) = said.having("rebuilt")
    assert "0: 16, 1: 16, 2: 4, 3: 4" in line


@pytest.mark.parametrize("scheme", ["heter_aware", "group"])
@pytest.mark.parametrize("change", [40, 41, 50, 59])
def test_the_allocation_follows_a_change_of_speeds_within_three_periods(scheme, change):
    after = (4, 1, 1, 4)
    simulation = Simulation(scheme=scheme).run(change, (4, 4, 1, 1)).run(3 * PERIOD, after)
    assert simulation.plan.time(dict(enumerate(after))) <= 1.15 * lower_bound(after, 1, PARTITIONS)


def test_warm_up_causes_no_rebuild():
    assert Simulation().run(1, (1, 0.01, 0.1, 1)).run(100, (1, 1, 1, 1)).rebuilds == []


@pytest.mark.parametrize("period", [1, PERIOD])
@pytest.mark.parametrize("step", [1, 2, 4, 19, 20])
def test_a_single_stall_causes_no_rebuild(period, step):
    simulation = Simulation(ThroughputRebalancer(period)).run(step, (1, 1, 1, 1))
    assert simulation.run(1, (1, 1, 0.001, 1)).run(50, (1, 1, 1, 1)).rebuilds == []


@pytest.mark.parametrize("period", [1, 5, PERIOD])
@pytest.mark.parametrize("speeds", [(1, 1, 1, 1), (4, 4, 1, 1), (6, 5, 4, 1.3)])
def test_ten_percent_of_noise_causes_no_churn(speeds, period):
    dice = random.Random(0)
    simulation = Simulation(ThroughputRebalancer(period))
    simulation.run(400, lambda: [speed * dice.uniform(0.9, 1.1) for speed in speeds])
    assert len([step for step in simulation.rebuilds if step > 3 * PERIOD]) <= 1


def test_a_gain_that_noise_hides_in_each_period_is_found_in_several():
    planner = Planner("incremental", 0, 16, {0: 4.0, 1: 1.0}, fuse=True)
    gains = [planner.rebuild({0: Estimate(2.1, 0.08), 1: Estimate(1.0, 0.08)}, [0, 1]) for _ in range(6)]
    assert gains[0] is None
    assert [gain for gain in gains if gain] == [pytest.approx(14.4 / 12)]  # two calls for 14 partitions, or for 11
    assert [len(row) for row in planner.plan([0, 1]).rows.values()] == [11, 5]


def test_a_small_gain_is_not_worth_a_rebuild():
    assert Simulation().run(100, (1.1, 1, 1, 0.95)).rebuilds == []


def test_a_scheme_that_ignores_speeds_is_never_rebuilt():
    assert Simulation(scheme="cyclic").run(50, (4, 4, 1, 1)).rebuilds == []


def test_a_worker_that_is_always_abandoned_is_measured():
    simulation = Simulation().run(6, (4, 4, 4, 1))
    assert simulation.planner.speeds == pytest.approx({0: 4, 1: 4, 2: 4, 3: 1})
    assert simulation.loads[3] == 3


def test_an_idle_worker_is_probed_and_gets_work_back():
    simulation = Simulation().run(50, (1, 1, 1, 0.001))
    assert simulation.loads[3] == 0
    assert simulation.run(2 * PERIOD, (1, 1, 1, 1)).loads == [10, 10, 10, 10]


def test_an_idle_master_is_probed_seldom_but_gets_work_back():
    simulation = Simulation().run(50, (0.04, 1, 1, 1))
    assert simulation.loads[0] == 0
    assert simulation.run(PERIOD, (1, 1, 1, 1)).loads[0] == 0
    assert simulation.run(10 * PERIOD, (1, 1, 1, 1)).loads == [10, 10, 10, 10]


def restored(state):
    rebalancer = ThroughputRebalancer()
    rebalancer.load_state_dict(state)
    return rebalancer


def test_saved_speeds_are_used_from_the_first_step():
    state = Simulation().run(6, (4, 4, 1, 1)).rebalancer.state_dict()
    assert Simulation(restored(state)).run(1, (4, 4, 1, 1)).loads == [16, 16, 4, 4]


def test_a_state_from_before_the_first_estimate_is_harmless(said):
    assert Simulation(restored(ThroughputRebalancer().state_dict())).run(1, (1, 1, 1, 1)).loads == [10, 10, 10, 10]
    assert said.lines == []


@pytest.mark.parametrize("steps", [0, -1, 2.5, True, None])
def test_a_bad_period_is_refused(steps):
    with pytest.raises(ValueError, match="every_n_steps"):
        ThroughputRebalancer(steps)


def test_it_does_nothing_under_another_strategy():
    assert_same(
        trained(stock(callbacks=[ThroughputRebalancer(1)]), Net(), loader(8)), trained(stock(), Net(), loader(8)), 0
    )


@pytest.fixture
def scripted_speeds(monkeypatch):
    """Real reports, with the times that these speeds would give instead of the clock's."""
    speeds, add = {0: 4.0, 1: 4.0, 2: 1.0, 3: 1.0}, SpeedEstimator.add

    def scripted(meter, rank, report):
        add(meter, rank, Report(report.step, report.number, {}, report.samples, report.samples / speeds[rank]))

    monkeypatch.setattr(SpeedEstimator, "add", scripted)
    return speeds


class Loads(Callback):
    def __init__(self):
        self.by_step = []

    def on_train_batch_end(self, trainer, *args):
        self.by_step.append([len(row) for row in coordinator_of(trainer).balancer.plan.rows.values()])


def fit(loads, devices=4, ckpt_path=None, callbacks=(), **options):
    """With no straggler allowed, every worker that holds a row reports in every step."""
    strategy = {"stragglers": 0, "partitions": 10}
    trainer = hetgc(devices=devices, strategy=strategy, callbacks=[loads, *callbacks], **options)
    return trained(trainer, Net(), loader(8), ckpt_path=ckpt_path)


def test_speeds_are_measured_unasked_saved_and_restored_and_do_not_change_the_model(scripted_speeds, said):
    first, resumed, smaller = Loads(), Loads(), Loads()
    model = fit(first)
    assert first.by_step[0] != first.by_step[5] == [4, 4, 1, 1]
    assert_same(model, trained(stock(), Net(), loader(32)))

    model.trainer.save_checkpoint("saved.ckpt")
    checkpoint = torch.load("saved.ckpt", weights_only=True)
    state = checkpoint["callbacks"]["ThroughputRebalancer"]
    assert state == {"format": 1, "ranks": [0, 1, 2, 3], "speeds": [4, 4, 1, 1]}
    fit(resumed, ckpt_path="saved.ckpt", max_epochs=3)
    assert resumed.by_step[0] == [4, 4, 1, 1]

    with pytest.warns(UserWarning, match="trained with 4 workers"):
        fit(smaller, devices=2, ckpt_path="saved.ckpt", max_epochs=3)
    assert smaller.by_step[0] == [5, 5]
    assert said.having("cluster of 4 workers; measuring anew")

    state["format"] = 2
    torch.save(checkpoint, "newer.ckpt")
    with pytest.raises(UnsupportedError, match=r"ThroughputRebalancer state has format 2.*Upgrade"):
        fit(Loads(), devices=2, ckpt_path="newer.ckpt", max_epochs=3)


def test_a_real_idle_worker_is_probed_and_gets_work_back(scripted_speeds):
    class Recovery(Loads):
        def on_train_batch_end(self, trainer, *args):
            super().on_train_batch_end(trainer)
            # Its report is in before the next order can replace the probe.
            wait_until(lambda: coordinator_of(trainer).roster.workers[1].waiting_since is None)
            if self.by_step[-1] == [10, 0]:
                scripted_speeds[1] = 4.0
            trainer.should_stop = scripted_speeds[1] == 4.0 and self.by_step[-1] == [5, 5]

    scripted_speeds[1], loads = 0.01, Recovery()
    fit(loads, devices=2, callbacks=[ThroughputRebalancer(5)], max_epochs=500)
    assert [10, 0] in loads.by_step
    assert loads.by_step[-1] == [5, 5]


@pytest.mark.parametrize(("throughputs", "given", "expected"), [(None, 0, 1), (None, 1, 1), ([1], 0, 0), ([1], 1, 1)])
def test_one_is_added_only_when_there_are_no_speeds_and_none_was_given(throughputs, given, expected):
    callbacks = [ThroughputRebalancer(7) for _ in range(given)]
    trainer = hetgc(devices=1, strategy={"throughputs": throughputs}, callbacks=callbacks, max_steps=1)
    trainer.fit(Net(), loader(8))
    assert sum(isinstance(callback, ThroughputRebalancer) for callback in trainer.callbacks) == expected


def test_loading_counts_as_work(monkeypatch):
    """The clock moves only while a sample loads."""
    now = [0.0]

    def collate(samples):
        now[0] += len(samples) / 50
        return torch.utils.data.default_collate(samples)

    monkeypatch.setattr("lightning_hetgc.runtime.roles.compute.time", SimpleNamespace(perf_counter=lambda: now[0]))
    rebalancer = ThroughputRebalancer()
    hetgc(devices=1, callbacks=[rebalancer], max_steps=6).fit(Net(), loader(8, collate_fn=collate))
    assert rebalancer.state_dict()["speeds"] == [pytest.approx(50)]
