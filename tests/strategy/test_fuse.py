"""`fuse` and `hetgc_fast`."""

import random
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, Dataset

from lightning_hetgc import Fault, FaultInjector, HetGCStrategy
from lightning_hetgc.runtime.protocol.partitions import calls, cut, default_partitions
from lightning_hetgc.runtime.roles import compute
from lightning_hetgc.runtime.schedule.planning import plans
from lightning_hetgc.runtime.schedule.planning.drift import Drift
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.planning.speeds import SpeedEstimator
from lightning_hetgc.runtime.schedule.rescue import Rescuer
from lightning_hetgc.runtime.schedule.watching import review
from tests.support import (
    QUIET,
    Journal,
    Net,
    assert_same,
    coordinator_of,
    dataset,
    hetgc,
    loader,
    process_rank,
    stock,
    trained,
)

FUSED = {"scheme": "incremental", "fuse": True}


class Counting(Net):
    def training_step(self, batch, batch_idx):
        if torch.is_grad_enabled():
            Journal().add(rank=process_rank(self), step=self.global_step, size=len(batch[0]))
        self.log("mean", batch[0].mean(), on_epoch=True)
        return {"loss": self.loss(batch), "labels": batch[1]}

    def on_train_batch_end(self, outputs, batch, batch_idx):
        assert torch.equal(outputs["labels"], batch[1])


@pytest.mark.parametrize("batch_size", [8, 13])
def test_on_an_even_cluster_each_worker_makes_one_call_of_batch_size(batch_size):
    trainer = hetgc(devices=3, strategy={"scheme": "naive", "fuse": True})
    model = trained(trainer, Counting(), loader(batch_size, 6 * batch_size))
    # Rank 0 also repeats calls of the others, to verify them.
    calls = [(e["step"], e["size"]) for e in Journal().read(rank=2)]
    assert calls == [(step, batch_size) for step in (0, 1, 2, 3, 3)]  # the last step has a common partition
    assert_same(model, trained(stock(), Counting(), loader(3 * batch_size, 6 * batch_size)))


def test_the_common_call_is_no_larger_than_the_slowest_workers_row(monkeypatch):
    monkeypatch.setattr(Rescuer, "is_due", lambda *_: False)
    trainer = hetgc(devices=3, strategy={"scheme": "incremental", "fuse": True, "throughputs": [4, 4, 1]})
    model = trained(trainer, Counting(), loader(32, 192))
    *rows, common = [entry["size"] for entry in Journal().read(rank=2)]
    assert rows == [common] * 4
    assert common < 16
    assert_same(model, trained(stock(), Counting(), loader(96, 192)))


@pytest.mark.parametrize("dedicated", [False, True])
def test_uneven_shares_rescues_and_a_short_batch_give_one_devices_model(dedicated):
    faults = [Fault("delay", [1], start=2, stop=4), Fault("kill", [2], start=5)]
    strategy = {**FUSED, "throughputs": [1, 4, 2], "dedicated_master": dedicated}
    trainer = hetgc(devices=3 + dedicated, strategy=strategy, callbacks=[FaultInjector(faults=faults)], max_epochs=3)
    model = trained(trainer, Counting(), loader(16, 131))
    sizes = {entry["size"] for entry in Journal().read()}
    assert min(sizes) < 12 < max(sizes) <= 16
    assert_same(model, trained(oracle := stock(max_epochs=3), Counting(), loader(48, 131)))
    torch.testing.assert_close(trainer.callback_metrics, oracle.callback_metrics)


@pytest.mark.parametrize("given", [None, [1, 1]])
def test_rows_that_shift_from_step_to_step_give_one_devices_model(monkeypatch, given):
    """The arrivals are scripted: each rank in turn is three times as fast for eight steps. Given speeds stay."""
    loads, observe = [], Drift.observe

    def scripted(drift, plan, seconds):
        fast = len(loads) // 8 % 2
        observe(drift, plan, {rank: plan.cost(rank, 0.2) / (3 if rank == fast else 1) for rank in seconds})

    class Watched(Counting):
        def on_after_backward(self):
            if self.trainer.world_size > 1:
                loads.append(len(coordinator_of(self.trainer).balancer.plan.rows[0]))

    monkeypatch.setattr(Drift, "observe", scripted)
    monkeypatch.setattr(Planner, "rebuild", lambda *_: None)
    trainer = hetgc(devices=2, strategy={**FUSED, "throughputs": given})
    model = trained(trainer, Watched(), loader(16, 900))
    assert (min(loads), max(loads)) == (4, 4) if given else min(loads) < 4 < max(loads)
    assert_same(model, trained(oracle := stock(), Watched(), loader(32, 900)))
    torch.testing.assert_close(trainer.callback_metrics, oracle.callback_metrics)


class Augmented(Dataset):
    data = dataset(64)

    def __len__(self):
        return 64

    def __getitem__(self, index):
        return self.data[index][0] + torch.randn(6), self.data[index][1]


def test_random_augmentation_does_not_depend_on_what_is_fused():
    def run(**strategy):
        torch.manual_seed(0)
        return trained(hetgc(devices=2, strategy={"partitions": 8, **strategy}), Net(), DataLoader(Augmented(), 16))

    assert_same(run(**FUSED, throughputs=[3, 1]), run(scheme="naive"))


def test_a_dataset_that_answers_with_whole_batches_is_asked_once_for_each_call():
    class Batched(Augmented):
        def __getitems__(self, indices):
            return self.data[indices]

    def data(batch_size):
        return DataLoader(Batched(), batch_size, collate_fn=lambda batch: batch)

    assert_same(trained(hetgc(devices=2, strategy=FUSED), Net(), data(16)), trained(stock(), Net(), data(32)))


def sizes_of(batch, held):
    return [[piece.size for piece in call] for call in calls((batch.pieces[j] for j in held), batch.largest_call)]


def test_calls_are_adjacent_and_within_batch_size():
    batch = cut(0, 0, [[list(range(64))]], default_partitions(2, 32, fuse=True), 64, fusing=2)
    assert sizes_of(batch, range(3, 11)) == [[4] * 8]
    assert sizes_of(batch, range(11)) == [[4] * 8, [4] * 3]
    assert sizes_of(batch, [0, 1, 3]) == [[4, 4], [4]]


def test_a_row_has_the_same_few_sizes_in_every_batch_and_none_is_tiny():
    def sizes(held, batch_idx=5):
        return [sum(call) for call in sizes_of(cut(0, batch_idx, [[list(range(96))]], 24, 96, fusing=3), range(held))]

    assert [sizes(held) for held in (8, 9, 11, 16, 19)] == [[32], [28, 8], [32, 12], [32, 32], [32, 32, 12]]
    assert [sizes(11, batch_idx) for batch_idx in (6, 7, 8, 9)] == [[32, 12]] * 4
    assert sizes_of(cut(0, 1, [[list(range(8))]], 8, 8, fusing=2), range(5)) == [[1] * 3, [1] * 2]


@pytest.mark.parametrize("seed", range(20))
def test_speeds_that_differ_only_by_noise_give_every_rank_full_calls(seed):
    dice = random.Random(seed)
    workers, depth = dice.randint(2, 16), dice.choice([1, 4])
    speeds = {rank: dice.uniform(0.98, 1.02) for rank in range(workers)}
    plan = plans.build("incremental", speeds, 1, 8 * workers * depth, 8, dice.random() / 2)
    assert {len(row) for row in plan.shifted(speeds, 0.0).rows.values()} == {8 * depth}


def test_the_cost_of_a_call_is_learnt_while_the_allocation_stays_as_it_is(monkeypatch):
    """The workers' clock is simulated: a call takes a second, and another for every 32 samples."""
    meters, seconds = set(), []
    monkeypatch.setattr(compute, "time", SimpleNamespace(perf_counter=lambda: sum(seconds)))
    monkeypatch.setattr(Rescuer, "is_due", lambda *_: False)
    monkeypatch.setattr(compute.RunQueue, "seconds", lambda _: 0.0)
    monkeypatch.setattr(SpeedEstimator, "_is_stall", lambda meter, *_: meters.add(meter) or False)

    class Slow(Net):
        def training_step(self, batch, batch_idx):
            seconds.append(1 + len(batch[0]) / 32)
            return self.loss(batch)

    strategy = {**FUSED, "throughputs": [2, 1]}
    hetgc(devices=2, strategy=strategy, max_epochs=1).fit(Slow(), loader(32, 64 * 16))
    assert [meter.calls.fixed for meter in meters] == [pytest.approx(0.5)]


def test_no_call_spans_two_batches_of_a_batch_sampler():
    batch = cut(0, 0, [[list(range(12)), list(range(12, 16))]], 4, 24, fusing=2)
    assert sizes_of(batch, [1, 2, 3]) == [[4, 4], [4]]


@pytest.mark.parametrize("scheme", ["heter_aware", "cyclic", "fractional", "group"])
def test_a_coded_scheme_refuses_to_fuse(scheme):
    with pytest.raises(ValueError, match=r"fuse=True does not work .* scheme='incremental'"):
        HetGCStrategy(scheme, fuse=True)


def test_the_fast_name_sets_three_arguments_and_the_plain_one_none():
    fast, plain = (Trainer(**QUIET, strategy=name).strategy._settings for name in ("hetgc_fast", "hetgc"))
    assert (fast.scheme, fast.fuse, fast.share_evaluation) == ("incremental", True, True)
    assert (plain.scheme, plain.fuse, plain.share_evaluation) == ("heter_aware", False, False)


def test_a_coded_run_without_a_stall_is_told_of_the_fast_name(said, monkeypatch):
    monkeypatch.setattr(review, "_has_faults", lambda *_: False)  # a busy host may cause real stalls
    injector = FaultInjector([2, 2, 1], 0.012)
    hetgc(devices=3, strategy={"throughputs": [2, 2, 1]}, callbacks=[injector], max_steps=18).fit(Net(), loader(8, 480))
    assert said.having("What would help most: `strategy='hetgc_fast'`")


def test_a_coded_run_whose_copies_were_needed_does_not_recommend_it(said):
    hetgc(devices=3, straggler=1, callbacks=[FaultInjector(seconds_per_sample=0.002)]).fit(Net(), loader(8, 240))
    assert said.having("workers at the end")
    assert not said.having("hetgc_fast")


@pytest.mark.parametrize(("speeds", "loads"), [((1.2, 1), [8, 8]), ((2, 1), [11, 5]), ((40, 1), [16, 0])])
def test_a_second_call_must_be_worth_its_fixed_cost(speeds, loads):
    plan = Planner("incremental", 0, 16, dict(enumerate(speeds)), fuse=True).plan([0, 1])
    assert [len(row) for row in plan.rows.values()] == loads
