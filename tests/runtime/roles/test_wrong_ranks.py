"""A rank that is there, and wrong."""

import math
import os
import re
import socket
import weakref
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.precision import MixedPrecision
from torch.utils.data import DataLoader, Dataset, TensorDataset

from lightning_hetgc import Fault
from lightning_hetgc.runtime.errors import FaultyRankError, UnsupportedError
from lightning_hetgc.runtime.roles.steps import Steps
from lightning_hetgc.runtime.schedule.audit.timetable import PARTITIONS_BETWEEN_CHECKS
from lightning_hetgc.runtime.schedule.rescue import Rescuer
from tests.support import (
    Journal,
    Net,
    assert_same,
    dataset,
    like_ddp,
    loader,
    process_rank,
    stock,
    trained,
)

NAMES = ["hetgc", "hetgc_fast"]
SAMPLES = 960


@pytest.fixture(autouse=True)
def nobody_is_late(monkeypatch):
    """So that the host's load does not decide whose rows are used."""
    monkeypatch.setattr(Rescuer, "is_due", lambda *_: False)


def ours(name, devices=3, strategy=None, **options):
    """A healthy worker stalls, so that under a code too the steps need the `victim`'s rows."""
    strategy = {"throughputs": [1] * (devices - (strategy or {}).get("dedicated_master", 0)), **(strategy or {})}
    if (victim := options.pop("victim", None)) is not None and name == "hetgc" and devices > 2:
        options["faults"] = [Fault("delay", [1 + victim % 2], start=5, stop=7)]
    options = {"max_epochs": 1, "use_distributed_sampler": False, **options}
    return like_ddp(name, devices=devices, strategy=strategy, **options)


def blamed(said):
    found = (re.search(r"rank (\d+) on (\S+) is faulty.*? at step (\d+)", line) for line in said.lines)
    return [(int(each[1]), each[2], int(each[3])) for each in found if each]


def faulty(base, rank, factor, steps=range(6, 10**6), others=()):
    """On that rank the backward pass multiplies the gradient."""

    class Faulty(base):
        def setup(self, stage):
            is_victim = process_rank(self) in (rank, *others)
            for parameter in self.parameters():
                parameter.register_hook(lambda x: x * factor if is_victim and self.global_step in steps else x)

    return Faulty()


class Counting(Net):
    """Its effects make rank 0 run the first batch itself."""

    count = 0

    def training_step(self, batch, batch_idx):
        self.count += 1
        self.last = self.count * self.global_rank
        return self.loss(batch)


class Tallying(Net):
    """The same, but any rank can repeat that batch."""

    def __init__(self):
        super().__init__()
        self.seen = 0

    def training_step(self, batch, batch_idx):
        self.seen += len(batch[0])
        return self.loss(batch)


class Manual(Net):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()


class Gathering(Net):
    def loss(self, batch):
        logits, labels = self.all_gather(self(batch[0]), sync_grads=True), self.all_gather(batch[1])
        return F.cross_entropy(logits.reshape(-1, 3), labels.flatten())


def calm(base=Net, devices=3, data=None, **options):
    return trained(stock(**{"max_epochs": 1, **options}), base(), DataLoader(data or dataset(SAMPLES), 32 * devices))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("base", "factor", "steps"),
    [
        (Net, math.nan, range(6, 99)),
        (Net, -8, range(6, 99)),
        (Net, math.inf, [6]),
        (Counting, 100, [6]),
        (Manual, math.nan, range(6, 99)),
        (Gathering, -20, range(6, 99)),
    ],
)
def test_a_wrong_gradient_is_caught_in_its_step_and_the_run_goes_on_exactly(name, base, factor, steps, said):
    model = trained(ours(name, victim=2), faulty(base, 2, factor, steps), loader(32, SAMPLES))
    assert blamed(said) == [(2, socket.gethostname(), 6)]
    assert_same(model, calm(base))


@pytest.mark.parametrize("strategy", [{"scheme": "naive"}, {"dedicated_master": True, "stragglers": 0}])
def test_a_rank_that_is_faulty_from_the_start_is_left_out(strategy, said):
    model = trained(ours("hetgc", 3, strategy), faulty(Net, 1, math.nan, range(99)), loader(32, SAMPLES))
    assert [(rank, step) for rank, _, step in blamed(said)] == [(1, 0)]
    assert said.having("No earlier step is affected")
    assert_same(model, calm(devices=3 - len(strategy) // 2))


def test_two_ranks_with_one_fault_do_not_outvote_rank_0(said):
    trainer = ours("hetgc_fast", 4, faults=[Fault("delay", ranks=[3], seconds=0.2, start=6, stop=7)])
    model = trained(trainer, faulty(Net, 1, math.nan, others=[2]), loader(32, SAMPLES))
    assert sorted((rank, step) for rank, _, step in blamed(said)) == [(1, 6), (2, 6)]
    assert_same(model, calm(devices=4))


@pytest.mark.parametrize("base", [Net, Gathering])
def test_a_loss_that_is_nan_on_one_rank_changes_neither_the_model_nor_the_cut(base, said):
    class Failing(base):
        def forward(self, inputs):
            return self.layers(inputs) * (math.nan if process_rank(self) == 1 and self.global_step >= 6 else 1)

    model = trained(ours("hetgc_fast"), Failing(), loader(32, SAMPLES))
    assert [(rank, step) for rank, _, step in blamed(said)] == [(1, 6)]
    assert_same(model, calm(base))
    assert "finite" not in str(model.trainer.fit_loop.saved["findings"])


@pytest.mark.parametrize("factor", [-1, 1.5])
def test_copies_are_compared_by_their_gradients(factor, said):
    trainer = ours("hetgc", 4, {"stragglers": 2}, faults=[Fault("delay", [1, 3], start=6, stop=7)])
    model = trained(trainer, faulty(Net, 2, factor), loader(32, SAMPLES))
    assert [(rank, step) for rank, _, step in blamed(said)] == [(2, 6)]
    assert_same(model, calm(devices=4))


@pytest.mark.parametrize(
    ("devices", "base", "rank", "steps", "verdict"),
    [
        (2, Net, 1, range(6, 99), "no third rank"),
        (2, Net, 0, range(6, 99), "no third rank"),
        (3, Net, 0, range(6, 99), "rank 0 is the odd one"),
        (3, Counting, 0, range(6, 99), "rank 0 is the odd one"),
        (3, Tallying, 0, range(6, 99), "rank 0 is the odd one"),
        (3, Manual, 0, range(6, 99), "rank 0 is the odd one"),
    ],
)
def test_without_a_third_or_with_a_faulty_rank_0_the_run_is_saved_and_stops(devices, base, rank, steps, verdict, said):
    model = faulty(base, rank, math.nan, steps)
    with pytest.raises(FaultyRankError, match=rf"At step 6, rank 0 on \S+ and rank \d on .*{verdict}.*ckpt_path="):
        ours("hetgc_fast", devices).fit(model, loader(32, SAMPLES))
    assert not blamed(said)
    assert_same(model, calm(base, devices, max_steps=6))
    resumed = trained(ours("hetgc_fast", devices), base(), loader(32, SAMPLES), ckpt_path="hetgc-rescue-step=6.ckpt")
    assert_same(resumed, calm(base, devices))


def test_a_healthy_worker_is_not_blamed_for_nan_that_rank_0_shares_with_another(said):
    with pytest.raises(FaultyRankError, match="At step 6"):
        ours("hetgc_fast", 3).fit(faulty(Net, 0, math.nan, others=[1]), loader(32, SAMPLES))
    assert not blamed(said)


@pytest.fixture
def repeats(monkeypatch):
    """The steps in which rank 0 repeats a call."""
    steps, repeat = [], Steps.repeat
    monkeypatch.setattr(Steps, "repeat", lambda self, *x: (steps.append(x[1].global_step), repeat(self, *x))[1])
    return steps


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("base", [Net, Counting, Tallying, Manual])
@pytest.mark.parametrize("value", [1e3, math.nan])
def test_an_outlier_in_the_data_is_applied_as_under_ddp(name, base, value, said):
    class Sensitive(base):
        def loss(self, batch):
            return super().loss(batch) + 1e-3 * (self(batch[0].tanh())[:, 0] * batch[0][:, 0] ** 2).mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.01)

    inputs, labels = dataset(SAMPLES).tensors
    inputs[[96 * 5, 96 * 6 + 1, 96 * 7 + 95], 0] = value  # for each rank in turn
    data = TensorDataset(inputs, labels)
    model = trained(ours(name), Sensitive(), DataLoader(data, 32))
    assert not blamed(said)
    torch.testing.assert_close(
        model.state_dict(), calm(Sensitive, data=data).state_dict(), atol=1e-4, rtol=0, equal_nan=True
    )


def scaled(scale):
    return {"plugins": [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))]}


def test_a_loss_scalers_overflows_blame_nobody_and_cost_one_repeat_at_most(said, repeats):
    trained(trainer := ours("hetgc_fast", max_epochs=3, **scaled(2.0**40)), Net(), loader(32, SAMPLES))
    assert trainer.precision_plugin.scaler.get_scale() < 2.0**25
    assert not blamed(said)
    assert len([step for step in repeats if 2 < step < 20 and step.bit_count() > 1]) <= 3


def test_nan_from_one_rank_is_not_taken_for_an_overflow(said):
    trained(trainer := ours("hetgc_fast", **scaled(16.0)), faulty(Net, 1, math.nan), loader(32, SAMPLES))
    assert [(rank, step) for rank, _, step in blamed(said)] == [(1, 6)]
    assert trainer.precision_plugin.scaler.get_scale() == 16


class Decaying(Dataset):
    """One rank's copy has other labels once that file exists."""

    def __init__(self, rank):
        self.data, self.rank = dataset(SAMPLES), str(rank)

    def __len__(self):
        return SAMPLES

    def __getitem__(self, index):
        inputs, label = self.data[index]
        is_damaged = os.environ.get("LOCAL_RANK") == self.rank and os.path.exists("damaged")
        return inputs, (label + is_damaged) % 3


class Damaging(Net):
    at = 70

    def on_train_batch_end(self, *_):
        if self.global_step == self.at:
            Path("damaged").touch()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.001)  # so that wrong labels make no outliers


@pytest.mark.parametrize("name", NAMES)
def test_damaged_data_is_found_at_the_stated_rate_and_an_earlier_checkpoint_is_kept(name, said):
    class Saving(Damaging):
        def on_train_batch_end(self, *_):
            super().on_train_batch_end()
            self.trainer.save_checkpoint("saved/last.ckpt")  # which nothing can foresee

    model = trained(ours(name, max_epochs=-1, max_steps=125), Saving(), DataLoader(Decaying(2), 32))
    ((rank, _, step),) = blamed(said)
    assert rank == 2
    assert 70 <= step <= 70 + PARTITIONS_BETWEEN_CHECKS // 8 + 10
    (line,) = said.having("is faulty, and is left out")
    assert "loads other samples" in line
    if "No earlier step is affected" in line:
        assert_same(model, calm(Damaging, max_epochs=-1, max_steps=125), 1e-6)
        return
    since, path = re.search(r"affected since step (\d+)\. The checkpoint (\S+) is from before", line).groups()
    kept = torch.load(path)
    assert kept["global_step"] <= int(since) <= 70
    assert_same(kept["state_dict"], calm(Damaging, max_epochs=-1, max_steps=kept["global_step"]))
    assert sorted(os.listdir("saved")) == [Path(path).name, "last.ckpt"]


def test_a_checkpoint_that_can_be_foreseen_has_only_checked_ranks_in_it(said):
    class Early(Damaging):
        at = 35

    saving = ModelCheckpoint("saved", every_n_train_steps=10)
    trainer = ours("hetgc_fast", 2, callbacks=[saving], enable_checkpointing=True, max_epochs=-1, max_steps=60)
    with pytest.raises(
        UnsupportedError, match=r"load different samples.*affected since step 3\d.*before-fault-step=30"
    ):
        trainer.fit(Early(), DataLoader(Decaying(1), 48))
    assert_same(torch.load("saved/hetgc-before-fault-step=30.ckpt")["state_dict"], calm(Damaging, max_epochs=3))


def test_a_healthy_run_leaves_no_spare_checkpoint():
    class Saving(Net):
        def on_train_batch_end(self, *_):
            self.trainer.save_checkpoint("saved/last.ckpt")
            assert len(os.listdir("saved")) <= 3

    trained(ours("hetgc_fast", max_epochs=4), Saving(), loader(32, SAMPLES))
    assert os.listdir("saved") == ["last.ckpt"]


@pytest.mark.parametrize("rank", [0, 1])
def test_a_failed_calls_activations_are_freed_before_the_next(rank):
    class Hungry(Net):
        def training_step(self, batch, batch_idx):
            if process_rank(self) == rank and self.global_step == 3 and not Journal().read():
                activations = self(batch[0])
                weakref.finalize(activations, Journal().add, event="freed")
                Journal().add(event="failed")
                try:
                    raise torch.OutOfMemoryError("the first")
                except torch.OutOfMemoryError as error:
                    raise RuntimeError("the second") from error
            if process_rank(self) == rank and self.global_step > 3:
                Journal().add(event="next")
            return self.loss(batch)

    trained(ours("hetgc", strategy={"scheme": "naive", "partitions": 3}), Hungry(), loader(32, SAMPLES))
    assert [entry["event"] for entry in Journal().read()[:3]] == ["failed", "freed", "next"]
