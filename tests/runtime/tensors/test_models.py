import copy

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import BaseFinetuning
from torch import nn

from tests.support import Net, assert_same, check_against_stock, hetgc, loader, stock, trained


class Normalised(Net):
    def build(self):
        return nn.Sequential(nn.Linear(6, 12), nn.BatchNorm1d(12), nn.Tanh(), nn.Linear(12, 3))


class GhostNormalised(Normalised):
    """The oracle: BatchNorm on each of `parts` chunks, and running statistics that move once by their mean."""

    def __init__(self, parts):
        super().__init__()
        self.parts = parts

    def training_step(self, batch, batch_idx):
        norm, loss, means, variances = self.layers[1], 0, 0, 0
        for inputs, labels in zip(*(tensor.tensor_split(self.parts) for tensor in batch), strict=True):
            weight, hidden = len(labels) / len(batch[1]), self.layers[0](inputs)
            means, variances = means + weight * hidden.mean(0), variances + weight * hidden.var(0)
            hidden = F.batch_norm(hidden, None, None, norm.weight, norm.bias, training=True)
            loss = loss + weight * F.cross_entropy(self.layers[2:](hidden), labels)
        norm.running_mean.lerp_(means.detach(), 0.1)
        norm.running_var.lerp_(variances.detach(), 0.1)
        norm.num_batches_tracked += 1
        return loss


@pytest.mark.parametrize("dedicated", [False, True])
def test_batchnorm_sees_partitions_and_its_statistics_move_once_a_step(dedicated):
    trainer = hetgc(devices=3 + dedicated, straggler=1, strategy={"dedicated_master": dedicated, "partitions": 4})
    model = trained(trainer, Normalised(), loader(10, 111))
    assert_same(model, trained(stock(), GhostNormalised(4), loader(30, 111)))
    assert model.layers[1].num_batches_tracked == 8


class Irregular(Net):
    def __init__(self):
        super().__init__()
        self.layers[0].bias.requires_grad_(False)
        self.first, self.second = nn.Linear(6, 6, bias=False), nn.Linear(6, 6, bias=False)
        nn.init.eye_(self.first.weight)
        self.second.weight = self.first.weight
        self.rare, self.never = nn.Parameter(torch.ones(())), nn.Parameter(torch.ones(()))
        self.phase = nn.Parameter(torch.tensor([1 + 1j]))
        self.register_buffer("mask", torch.tensor([0.0, 0.0, 0.0, -torch.inf]))
        self.had_gradient = []

    def training_step(self, batch, batch_idx):
        inputs, labels = batch
        logits = self(self.second(self.first(inputs).tanh())) * self.phase.abs()
        loss = F.cross_entropy(F.pad(logits, (0, 1)) + self.mask, labels)
        chosen = inputs[:, 0] > 1.8
        return loss + self.rare**2 * chosen.float().mean() if chosen.any() else loss

    def on_before_optimizer_step(self, optimizer):
        self.had_gradient.append({name for name, p in self.named_parameters() if p.grad is not None})

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9, weight_decay=0.1)


def test_frozen_shared_complex_and_conditionally_used_parameters_need_no_flag():
    model, oracle = check_against_stock(Irregular)
    assert model.had_gradient == oracle.had_gradient
    assert {"rare" in names for names in model.had_gradient} == {True, False}
    assert model.never.grad is None


class Thawing(Net):
    def on_train_batch_start(self, batch, batch_idx):
        self.layers[0].requires_grad_(self.global_step not in (0, 1, 5))


class Finetuning(BaseFinetuning):
    def freeze_before_training(self, pl_module):
        self.freeze(pl_module.layers[0])

    def finetune_function(self, pl_module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(pl_module.layers[0], optimizer)


class Head(Net):
    def configure_optimizers(self):
        return torch.optim.SGD([p for p in self.parameters() if p.requires_grad], lr=0.2)


def test_layers_can_be_frozen_and_unfrozen_mid_run():
    check_against_stock(Thawing)
    check_against_stock(Head, make_callbacks=lambda: [Finetuning()])


class Deferred(Net):
    def build(self):
        return None

    def configure_model(self):
        if self.layers is None:
            torch.manual_seed(self.global_rank)  # as under DDP, rank 0's weights win
            self.layers = Net.build(self)


def test_configure_model():
    check_against_stock(Deferred)


class Distilling(Net):
    def on_train_start(self):
        self.teacher = copy.deepcopy(self.layers).requires_grad_(False)

    def training_step(self, batch, batch_idx):
        return self.loss(batch) + F.mse_loss(self(batch[0]), self.teacher(batch[0]))

    def on_train_batch_end(self, *_):
        for teacher, student in zip(self.teacher.parameters(), self.layers.parameters(), strict=True):
            teacher.data.lerp_(student.data, 0.5)


def test_a_teacher_that_is_made_at_the_start_and_averaged_in_a_hook():
    check_against_stock(Distilling)


class Spectral(Net):
    def build(self):
        return nn.Sequential(nn.utils.parametrizations.spectral_norm(nn.Linear(6, 12)), nn.Tanh(), nn.Linear(12, 3))


def test_spectral_norms_vectors_move_as_on_one_device():
    check_against_stock(Spectral)


class Logging(Net):
    def training_step(self, batch, batch_idx):
        self.log("loss", loss := self.loss(batch))
        return loss


def test_a_compiled_module():
    trainer, model = hetgc(devices=2, straggler=1), Logging()
    trainer.fit(torch.compile(model, backend="aot_eager"), loader(16, 96))
    oracle = trained(stock(), Logging(), loader(32, 96))
    assert_same(model, oracle)
    torch.testing.assert_close(trainer.callback_metrics, oracle.trainer.callback_metrics)


class Talkative(Net):
    def training_step(self, batch, batch_idx):
        logits = self(batch[0])
        extras = {"logits": logits, "nested": {"labels": batch[1].tolist(), "mean": logits.mean()}, "tag": "train"}
        return {"loss": self.loss(batch), **extras}


class Listener(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        assert outputs.pop("tag") == "train"
        self.seen.append((outputs, batch))


def test_with_given_partitions_batch_hooks_get_the_whole_batch_and_the_joined_dict_outputs():
    models = check_against_stock(Talkative, make_callbacks=lambda: [Listener()], strategy={"partitions": 8})
    ours, theirs = (next(c for c in model.trainer.callbacks if isinstance(c, Listener)).seen for model in models)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-5)


class KeepsItsLoss(Net):
    def __init__(self):
        super().__init__()
        self.register_buffer("newest", torch.zeros(()))
        self.losses = []

    def training_step(self, batch, batch_idx):
        self.newest = (loss := self.loss(batch)).detach()
        return loss

    def on_train_batch_end(self, outputs, *_):
        self.losses.append(float(outputs["loss"]))


def test_a_buffer_may_share_its_memory_with_the_loss():
    ours, theirs = trained(hetgc(straggler=2), KeepsItsLoss(), loader(8)), trained(stock(), KeepsItsLoss(), loader(32))
    assert_same(ours.layers, theirs.layers)
    assert ours.losses == pytest.approx(theirs.losses, abs=1e-5)
