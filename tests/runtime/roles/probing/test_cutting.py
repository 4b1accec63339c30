"""Which steps are cut into parts, and that the others get DDP's batches."""

import random

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, default_collate
from torchmetrics.functional.classification import multiclass_accuracy

from lightning_hetgc import Fault
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.roles.checks.verification import Verification
from lightning_hetgc.runtime.roles.compute import RowRunner
from tests.support import (
    At,
    Journal,
    Net,
    assert_same,
    cut_of,
    dataset,
    findings_of,
    like_ddp,
    loader,
    stock,
    trained,
    under_ddp,
)

NAMES = ["hetgc", "hetgc_fast"]


def with_loss(loss, layers=None):
    members = {"training_step": lambda self, batch, batch_idx: loss(self, *batch)}
    return type("Variant", (Net,), members | ({"build": lambda self: layers()} if layers else {}))


def plain(model, inputs, labels):
    return F.cross_entropy(model(inputs), labels)


def contrastive(model, inputs, labels):
    left, right = F.normalize(model(inputs)), F.normalize(model(inputs.flip(1)))
    return F.cross_entropy(4 * left @ right.T, torch.arange(len(left)))


def masked(model, inputs, labels):
    return F.cross_entropy(model(inputs), labels.masked_fill(inputs[:, 5] < -0.3, -100))


def weighed(model, inputs, labels):
    return {"loss": masked(model, inputs, labels), "loss_weight": (inputs[:, 5] >= -0.3).sum()}


def denoising(model, inputs, labels):
    noise, level = torch.randn_like(inputs), torch.randint(1, 10, (len(inputs), 1)) / 10
    return F.mse_loss(model(inputs + level * noise), noise[:, :3])


def randomly_masked(model, inputs, labels):
    mask = torch.rand(inputs.shape) < 0.75
    return ((model(inputs).repeat(1, 2) - inputs).square() * mask).sum() / mask.sum()


def rarely_masked(model, inputs, labels):
    rare = inputs[:, 0] > 10
    return plain(model, inputs, labels) + (model(inputs)[:, 0] * rare).sum() / (rare.sum() + 1e-8)


def packed(model, inputs, labels):
    """Every token counts, and the logged score is a ratio of counts."""
    mask = torch.ones(len(inputs))
    model.log("accuracy", multiclass_accuracy(model(inputs), labels, 3, average="micro"))
    return (F.cross_entropy(model(inputs), labels, reduction="none") * mask).sum() / mask.sum().clamp(min=1)


def logging_a_median(model, inputs, labels):
    model.log("median", inputs.median())
    return plain(model, inputs, labels)


def normalised():
    return nn.Sequential(nn.Linear(6, 12), nn.BatchNorm1d(12), nn.Tanh(), nn.Linear(12, 3))


def transformer():
    encoder = nn.TransformerEncoderLayer(8, 2, 8, dropout=0.3, batch_first=True)
    return nn.Sequential(nn.Unflatten(1, (3, 2)), nn.Linear(2, 8), encoder, nn.Flatten(), nn.Linear(24, 3))


def cut_after_first_step(name, kind, batch_size):
    cuts = []
    trainer = like_ddp(name, devices=2, max_steps=2, callbacks=[At({1: lambda trainer: cuts.append(cut_of(trainer))})])
    trainer.fit(kind(), loader(batch_size, 4 * batch_size))
    return cuts[0], findings_of(trainer)["coupling"]


@pytest.mark.parametrize(
    ("name", "kind", "batch_size", "parts"),
    [
        ("hetgc", with_loss(plain, transformer), 24, 3),
        ("hetgc_fast", with_loss(plain, transformer), 32, 8),
        ("hetgc", with_loss(weighed), 24, 3),
        ("hetgc", with_loss(packed), 24, 3),
        ("hetgc_fast", with_loss(denoising), 32, 8),
        ("hetgc_fast", with_loss(plain, normalised), 128, 4),
        ("hetgc", with_loss(plain, normalised), 64, 2),
        ("hetgc_fast", with_loss(plain, normalised), 63, 1),
    ],
)
def test_a_step_that_cutting_does_not_change_is_cut(name, kind, batch_size, parts):
    cut, coupling = cut_after_first_step(name, kind, batch_size)
    assert (cut.parts, coupling) == (parts, "")


@pytest.mark.parametrize(
    ("loss", "reason"),
    [
        (randomly_masked, "its gradient"),
        (lambda *arguments: plain(*arguments) + 0.0 * contrastive(*arguments), "its gradient"),
        (lambda *arguments: plain(*arguments) * (1 + (random.random() < 1e-9)), "Python's random generator"),
        (lambda *arguments: plain(*arguments) * (1 + (torch.rand(()) < 1e-9)), "for the batch, and not for each"),
        (lambda model, inputs, labels: plain(model, inputs.view(24, 6), labels), "fails on a part of a batch"),
        (rarely_masked, "divides by a sum over the batch"),
        (lambda *arguments: plain(*arguments).clamp(min=0.01), "clamps, compares or divides"),
        (lambda *arguments: plain(*arguments) + torch.zeros(()) * contrastive(*arguments), "on parts of a batch"),
        (logging_a_median, "it logs 'median'"),
    ],
)
def test_any_other_step_gets_whole_batches(loss, reason):
    cut, coupling = cut_after_first_step("hetgc", with_loss(loss), 24)
    assert cut.parts == 1
    assert reason in coupling


@pytest.mark.parametrize(("weight", "is_cut"), [(None, True), (torch.tensor([1.0, 1.05, 1.1]), False)])
def test_mixed_precision_neither_hides_a_weak_coupling_nor_passes_for_one(weight, is_cut):
    kind = with_loss(lambda model, inputs, labels: F.cross_entropy(model(inputs), labels, weight), transformer)
    (trainer := like_ddp(devices=2, max_steps=3, precision="bf16-mixed")).fit(kind(), loader(24, 144))
    assert (not findings_of(trainer)["coupling"]) == is_cut


def masking(samples):
    inputs, labels = default_collate(samples)
    return inputs * torch.bernoulli(torch.full(inputs.shape, 0.8)), labels


def mixing(samples):
    inputs, labels = default_collate(samples)
    return inputs.lerp(inputs.flip(0), 0.3), labels


@pytest.mark.parametrize(
    ("collate", "processes", "is_cut"), [(masking, 0, True), (masking, 1, True), (mixing, 0, False)]
)
def test_a_collate_function_may_draw_for_each_sample_but_not_mix_them(collate, processes, is_cut):
    trainer = like_ddp(devices=2, max_steps=2)
    trainer.fit(Net(), loader(24, collate_fn=collate, num_workers=processes))
    assert (not findings_of(trainer)["coupling"]) == is_cut


@pytest.mark.parametrize(
    "kind",
    [with_loss(contrastive), with_loss(masked), with_loss(plain, normalised)],
    ids=["contrastive", "masked", "batchnorm"],
)
def test_whole_batches_give_ddps_parameters_also_with_a_worker_killed(kind):
    def data():
        return loader(16, 192)

    theirs = under_ddp(kind, data, observe=lambda model: dict(model.named_parameters()), max_epochs=3)
    for name in NAMES:
        for faults in ((), [Fault("kill", [1], start=3)]):
            model = trained(like_ddp(name, faults=faults, max_epochs=3), kind(), data())
            assert_same(dict(model.named_parameters()), theirs)


def later(model, inputs, labels):
    return plain(model, inputs, labels) + (contrastive(model, inputs, labels) if model.global_step >= 6 else 0)


def failing_later(model, inputs, labels):
    return plain(model, inputs.view(16, 6) if model.global_step >= 6 else inputs, labels)


def masking_all_of_a_part(model, inputs, labels):
    """In step 6 only the first sample of each batch of 16 counts."""
    known = (inputs[:, 0] % 48 < 3) | (model.global_step != 6)
    unseen = [label if counts else -100 for label, counts in zip(labels.tolist(), known.tolist(), strict=True)]
    return F.cross_entropy(model(inputs / 100), torch.tensor(unseen))


def numbered():
    inputs, labels = dataset(480).tensors
    return DataLoader(TensorDataset(torch.cat([torch.arange(480.0)[:, None], inputs[:, 1:]], 1), labels), 16)


@pytest.mark.filterwarnings("ignore:At step 6 a probe")
@pytest.mark.parametrize("loss", [later, failing_later, masking_all_of_a_part])
def test_a_step_that_shows_late_that_it_cannot_be_cut_is_redone_whole(loss):
    def data():
        own = numbered() if loss is masking_all_of_a_part else loader(16, 480)
        return DataLoader(own.dataset, 16, sampler=torch.utils.data.DistributedSampler(own.dataset, **ranks))

    class Sampling(with_loss(loss)):
        def train_dataloader(self):
            ranks.update(num_replicas=3, rank=self.global_rank)
            return data()

    ranks = {"shuffle": False}
    theirs = under_ddp(Sampling, max_epochs=1)
    for name in NAMES:
        trainer = like_ddp(name, max_epochs=1, strategy={"throughputs": [1, 2, 3]})
        assert_same(trained(trainer, Sampling()), theirs)
        assert findings_of(trainer)["coupling"]


def test_a_coupling_that_a_probe_finds_after_it_has_begun_stops_the_run_and_names_the_last_right_step():
    def mixing_later(model, inputs, labels):
        return plain(model, inputs.lerp(inputs.flip(0), 0.5 * (model.global_step >= 6)), labels)

    with pytest.raises(UnsupportedError, match=r"At step 8 .* at step 4, .* `partitions='whole'`"):
        like_ddp(max_epochs=1).fit(with_loss(mixing_later)(), loader(16, 480))


def test_a_run_that_has_become_whole_resumes_whole():
    def once(model, inputs, labels):
        Journal().add(step=model.global_step, size=len(inputs))
        return plain(model, inputs, labels) + (contrastive(model, inputs, labels) if model.global_step == 1 else 0)

    options = {"enable_checkpointing": True, "callbacks": [ModelCheckpoint(".", "first")]}
    like_ddp(max_epochs=1, **options).fit(with_loss(once)(), loader(16, 192))
    like_ddp(max_epochs=2).fit(with_loss(once)(), loader(16, 192), ckpt_path="first.ckpt")
    assert {entry["size"] for entry in Journal().read() if entry["step"] >= 4} == {16}


@pytest.mark.parametrize(("partitions", "sizes"), [("whole", {32}), ("fine", {8}), (6, {16})])
def test_a_chosen_cut_is_not_probed(partitions, sizes):
    def noting(model, inputs, labels):
        Journal().add(size=len(inputs))
        return contrastive(model, inputs, labels)

    like_ddp(strategy={"partitions": partitions}, max_epochs=1).fit(with_loss(noting)(), loader(32, 192))
    assert {entry["size"] for entry in Journal().read()} == sizes


@pytest.mark.parametrize(("speeds", "lines"), [([4, 4, 3], 0), ([5, 3, 2], 1)])
def test_what_whole_batches_cost_is_said_once_and_only_if_they_do(said, speeds, lines):
    trainer = like_ddp("hetgc_fast", strategy={"throughputs": speeds, "fuse": False}, max_epochs=1)
    trainer.fit(with_loss(contrastive)(), loader(16, 288))
    found = said.having("whole batches make a step")
    assert len(found) == lines
    assert all("its gradient on parts" in line and "partitions='fine'" in line for line in found)


def test_probes_and_verification_cost_under_one_percent_of_a_steady_run(monkeypatch):
    """Two fused ranks make the fewest calls of their own. The epoch has a hook, and ends the fit."""

    class Counted(Net):
        def backward(self, loss):
            Journal().add(epoch=self.current_epoch, screening=bool(screening))
            loss.backward()

        def on_train_batch_end(self, *_):
            self.log("step", float(self.global_step))

    def noted(method):
        return lambda *arguments: (screening.append(True), method(*arguments), screening.clear())[1]

    screening = []
    monkeypatch.setattr(RowRunner, "_check", noted(RowRunner._check))
    monkeypatch.setattr(Verification, "screen", noted(Verification.screen))
    like_ddp(devices=2, strategy={"scheme": "naive", "fuse": True}).fit(Counted(), loader(8, 16 * 500))
    assert 0 < len(Journal().read(epoch=1, screening=False)) - 2 * 500 < 0.01 * 2 * 500
    # The search for a faulty rank repeats outliers, and has a common partition in every 125th step and in the last.
    assert 2 * 5 <= len(Journal().read(epoch=1, screening=True)) < 0.02 * 2 * 500


class Reporting(Net):
    """Reports a mean over the known targets and a mean over the samples, as logs and as outputs."""

    def __init__(self):
        super().__init__()
        self.reports = []

    def training_step(self, batch, batch_idx):
        means = {"known": batch[0][batch[0][:, 5] >= -0.3, 0].mean(), "all": batch[0][:, 1].mean()}
        self.log_dict(means)
        return weighed(self, *batch) | means

    def on_train_batch_end(self, outputs, *_):
        self.all_gather(outputs["all"])  # so it gets the whole batch's
        self.reports += [
            float(each[name]) for each in (outputs, self.trainer.callback_metrics) for name in ("known", "all")
        ]


@pytest.mark.parametrize(("partitions", "is_cut"), [(None, True), ("whole", False), (6, False)])
def test_loss_weight_weighs_only_the_means_over_what_it_counts(partitions, is_cut):
    trainer = like_ddp(devices=2, strategy={"partitions": partitions}, use_distributed_sampler=False)
    model, oracle = trained(trainer, Reporting(), loader(24, 144)), trained(stock(), Reporting(), loader(48, 144))
    assert len(model.reports) == 24
    assert model.reports == pytest.approx(oracle.reports, abs=1e-6)
    assert not is_cut or not findings_of(trainer)["coupling"]
