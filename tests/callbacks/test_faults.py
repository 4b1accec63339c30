import math
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from lightning.pytorch.cli import LightningCLI

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.callbacks import faults
from tests.support import At, Net, Pids, assert_same, hetgc, loader, stock, trained, wait_until

RANKS = [0, 1, 2, 3]


class Rank:
    """One process's injector, driven by hand. It records the signals and pauses instead of suffering them."""

    def __init__(self, monkeypatch, rank, injector, first_step=0, launching=True):
        self.rank, self.injector, self.now, self.signals, self.pauses = rank, injector, 0.0, [], {}
        monkeypatch.setattr(faults, "worker_ranks", lambda trainer: RANKS)
        monkeypatch.setattr(faults, "_signal_self", lambda fault: self.signals.append((self.step, fault.kind)))
        monkeypatch.setattr(faults, "time", SimpleNamespace(perf_counter=lambda: self.now, sleep=self._sleep))
        injector.setup(None, None, "fit")
        self.order(first_step, launching=launching, pieces=())

    def order(self, step, launching=False, pieces=("a piece",)):
        self.step = step
        order = SimpleNamespace(
            step=step, pieces=pieces, context=SimpleNamespace(global_step=step, launching=launching)
        )
        self.injector._before_order(self.rank, order, lambda seconds: self.pauses.update({step: seconds}))
        return order

    def through(self, steps):
        for step in steps:
            self.order(step)
        return self

    def partition_time(self, step, real=0.01):
        order, self.now = self.order(step), real
        self.injector._after_partition(self.rank, order, SimpleNamespace(size=10, place=0), real)
        return self.now

    def _sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def rank(monkeypatch):
    return lambda *args, **options: Rank(monkeypatch, *args, **options)


@pytest.fixture
def delayed(rank):
    """The ranks that a fault delays at each step, as separate injectors decide it."""

    def find(fault, steps=50, seed=0):
        pauses = [rank(r, FaultInjector(faults=[fault], seed=seed)).through(range(steps)).pauses for r in RANKS]
        return [[r for r in RANKS if step in pauses[r]] for step in range(steps)]

    return find


def test_chosen_workers_are_struck_at_the_chosen_steps(delayed):
    assert delayed(Fault("delay", [1, 3], start=1, stop=5, every=2), 6) == [[], [1, 3], [], [1, 3], [], []]


@pytest.mark.parametrize(("ranks", "count", "struck"), [(None, None, 1), (None, 2, 2), ([1, 2], 1, 1)])
def test_the_processes_agree_on_random_victims(delayed, ranks, count, struck):
    victims = delayed(Fault("delay", ranks, count))
    assert {len(step) for step in victims} == {struck}
    assert {r for step in victims for r in step} == set(ranks or RANKS)


def test_the_seed_decides_the_victims_and_the_steps(delayed):
    first, again, other = (delayed(Fault("delay", probability=0.3), 200, seed) for seed in (1, 1, 2))
    assert first == again != other
    assert 40 < sum(map(len, first)) < 80


@pytest.mark.parametrize(("seconds", "pause"), [(0.5, 0.5), (None, math.inf)])
def test_a_delay_lasts_its_seconds_or_its_step(rank, seconds, pause):
    assert rank(1, FaultInjector(faults=[Fault("delay", [1], seconds=seconds)])).through([0]).pauses == {0: pause}


@pytest.mark.parametrize("kind", ["kill", "freeze"])
def test_a_random_signal_spares_the_master(rank, kind):
    counts = [len(rank(r, FaultInjector(faults=[Fault(kind, stop=30)])).through(range(40)).signals) for r in RANKS]
    assert counts[0] == 0
    assert sum(counts) == 30


@pytest.mark.parametrize(("start", "steps", "when"), [(0, range(9), 0), (3, range(9), 3), (3, [0, 7, 8], 7)])
def test_a_kill_strikes_once_even_a_worker_that_skipped_its_step(rank, start, steps, when):
    assert rank(1, FaultInjector(faults=[Fault("kill", [1], start=start)])).through(steps).signals == [(when, "kill")]


def test_a_restarted_worker_is_not_killed_by_the_same_fault(rank):
    injector = FaultInjector(faults=[Fault("kill", [1], start=3)])
    assert rank(1, injector, first_step=3, launching=False).through(range(3, 9)).signals == []


@pytest.mark.parametrize(("per_sample", "times"), [(0.1, [0.25, 0.5, 1, 1]), (None, [0.01, 0.02, 0.04, 0.04])])
def test_a_partition_is_padded_to_its_emulated_time(rank, per_sample, times):
    assert [rank(r, FaultInjector([4, 2, 1, 1], per_sample)).partition_time(0) for r in RANKS] == pytest.approx(times)


def test_a_slowdown_lasts_from_start_to_stop(rank):
    worker = rank(1, FaultInjector(None, 0.1, [Fault("slow", [1], start=1, stop=3, factor=0.25)]))
    assert [worker.partition_time(step) for step in range(4)] == pytest.approx([1, 4, 4, 1])


def test_jitter_is_bounded_and_seeded(rank):
    workers = (rank(1, FaultInjector(None, 0.1, jitter=0.1, seed=seed)) for seed in (1, 1, 2))
    first, again, other = ([worker.partition_time(step) for step in range(100)] for worker in workers)
    assert first == again != other
    assert 0.9 <= min(first) < 0.95 < 1.05 < max(first) <= 1.1


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("kind", "crash"),
        *(("ranks", ranks) for ranks in (2, [], [-1], [1, 1], "1", [[1]])),
        ("count", 0),
        ("start", -1),
        ("stop", 0),
        ("every", 0),
        ("probability", 1.5),
        ("seconds", -1),
        ("seconds", math.nan),
        ("factor", 0),
    ],
)
def test_a_bad_fault_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name}="):
        Fault(**{"kind": "delay", name: value})


@pytest.mark.parametrize(
    ("name", "value"), [("speeds", [1, 0]), ("speeds", 3), ("seconds_per_sample", 0), ("jitter", 1)]
)
def test_a_bad_argument_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name}="):
        FaultInjector(**{name: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speeds": [1, 2]}, "2 speeds, but there are 4 workers"),
        ({"faults": [Fault("kill", [0])]}, "cannot strike rank 0"),
        ({"faults": [Fault("delay", [4])]}, "cannot strike rank 4"),
        ({"faults": [Fault("kill", count=4)]}, "cannot strike 4 of"),
        ({"faults": [Fault("delay", [1], count=2)]}, "cannot strike 2 of"),
    ],
)
def test_what_does_not_fit_the_cluster_is_refused(rank, options, message):
    with pytest.raises(ValueError, match=message):
        rank(0, FaultInjector(**options))


def test_it_does_nothing_under_another_strategy():
    injector = FaultInjector([1, 2, 3], 3600.0, [Fault("kill", [5]), Fault("delay", [0])])
    assert_same(trained(stock(callbacks=[injector]), Net(), loader(8)), trained(stock(), Net(), loader(8)), 0)


def test_an_endless_freeze_stops_the_process_and_does_not_change_the_model():
    pids, injector = Pids(), FaultInjector(faults=[Fault("freeze", [2], start=2)])
    frozen = At({4: lambda _: wait_until(lambda: psutil.Process(pids.of(2)[0]).status() == psutil.STATUS_STOPPED)})
    model = trained(hetgc(callbacks=[pids, injector, frozen]), Net(), loader(8))
    assert_same(model, trained(stock(), Net(), loader(32)))


def test_a_timed_freeze_ends_by_itself():
    injector = FaultInjector(faults=[Fault("freeze", [1], start=2, seconds=0.05)])
    model = trained(hetgc(devices=2, strategy={"scheme": "naive"}, callbacks=[injector]), Net(), loader(8))
    assert_same(model, trained(stock(), Net(), loader(16)))


YAML = """
trainer:
  accelerator: cpu
  devices: 2
  max_epochs: 2
  barebones: true
  use_distributed_sampler: false
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args: {scheme: naive, start_method: fork}
  callbacks:
    - class_path: lightning_hetgc.ThroughputRebalancer
      init_args: {every_n_steps: 3}
    - class_path: lightning_hetgc.FaultInjector
      init_args:
        speeds: [2, 1]
        seed: 3
        faults:
          - {kind: delay, seconds: 0.01, probability: 0.5}
          - {kind: kill, ranks: [1], start: 2}
"""


def test_a_kill_that_is_written_in_yaml_strikes_and_does_not_change_the_model(said, monkeypatch):
    Path("config.yaml").write_text(YAML)
    monkeypatch.setattr(sys, "argv", ["train", "--config", "config.yaml"])
    cli = LightningCLI(Net, run=False, save_config_callback=None, seed_everything_default=False)
    cli.trainer.fit(cli.model, loader(8))
    assert len(said.having("lost rank 1")) == 1
    assert_same(cli.model, trained(stock(), Net(), loader(16)))
