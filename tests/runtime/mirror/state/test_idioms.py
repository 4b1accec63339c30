"""Ways of writing a module that are common under DDP, with a master that computes nothing and so hides nothing."""

import functools
import threading
from collections import deque
from dataclasses import dataclass

import pytest
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset
from torchmetrics import SumMetric

from tests.support import Evaluated, Net, assert_same, dataset, hetgc, loader, stock, trained


def dedicated(**options):
    return hetgc(straggler=2, strategy={"dedicated_master": True}, **options)


def check(make_model, make_data=loader, **options):
    model = trained(dedicated(**options), make_model(), make_data(10))
    oracle = trained(stock(**options), make_model(), make_data(30))
    assert_same(model, oracle)
    return model, oracle


@dataclass(slots=True)
class Knobs:
    gain: float = 1.0


class Tinkering(Evaluated):
    def __init__(self):
        super().__init__()
        self.criterion, self.knobs, self.window = nn.CrossEntropyLoss(reduction="none"), Knobs(), deque([1.0], 2)

    def on_train_batch_end(self, outputs, *_):
        self.window.append(float(outputs["loss"]))

    def on_train_epoch_end(self):
        self.criterion.weight = torch.tensor([0.5, 1.0, 2.0]) / (1 + self.current_epoch)
        self.knobs.gain *= 0.7
        self.trainer.train_dataloader.batch_sampler.batch_size += self.trainer.train_dataloader.batch_size // 10

    def training_step(self, batch, batch_idx):
        factor = self.knobs.gain * sum(self.window) * float(self.trainer.callback_metrics.get("val_loss", 1.0))
        return factor * self.criterion(self(batch[0]), batch[1]).mean() / 2

    def val_dataloader(self):
        return loader(20, 40)


def test_late_buffers_slots_deques_batch_sizes_and_callback_metrics_follow():
    check(Tinkering, lambda size: loader(size, 120), max_epochs=3, val_check_interval=2)


def test_a_partial_that_cannot_be_sent_is_not_taken_for_the_old_one():
    class Replacing(Net):
        def setup(self, stage):
            self.scale = functools.partial(torch.mul, other=1.0)

        def on_train_epoch_end(self):
            self.scale = functools.partial(lambda loss, lock: loss / 2, lock=threading.Lock())

        def training_step(self, batch, batch_idx):
            return self.scale(self.loss(batch))

    with pytest.raises(MisconfigurationException, match=r"set `module.scale` to a partial"):
        dedicated().fit(Replacing(), loader(10))


class LazilyOpened(Dataset):
    def __init__(self):
        self.data, self.handle, self.order = dataset(300), None, list(range(300))

    def __len__(self):
        return 300

    def __getitem__(self, index):
        if self.handle is None:
            self.handle = self.data.__getitem__
        return self.handle(self.order[index])


class Split(LightningDataModule):
    def __init__(self, batch_size):
        super().__init__()
        self.batch_size, self.whole = batch_size, LazilyOpened()

    def train_dataloader(self):
        return DataLoader(Subset(self.whole, range(90)), self.batch_size)

    def val_dataloader(self):
        return DataLoader(Subset(self.whole, range(280, 300)), 10)


class Rotating(Evaluated):
    def on_train_batch_start(self, batch, batch_idx):
        assert len(batch[0]) == self.trainer.datamodule.batch_size

    def on_validation_epoch_end(self):
        order = self.trainer.datamodule.whole.order
        if not self.trainer.sanity_checking:
            order[:] = order[40:] + order[:40]


@pytest.mark.parametrize("sanity_steps", [0, 1])
def test_a_dataset_may_open_its_file_lazily_and_be_reordered_in_place(sanity_steps):
    check(Rotating, Split, max_epochs=4, num_sanity_val_steps=sanity_steps)


class Probing(Net):
    def __init__(self):
        super().__init__()
        self.features = []
        self.layers[1].register_forward_hook(lambda layer, inputs, output: self.features.append(output))

    def on_train_batch_start(self, *_):
        self.features.clear()

    def training_step(self, batch, batch_idx):
        if batch_idx % 2:
            (0.1 * self(batch[0]).square().mean()).backward(retain_graph=True)
        self.trainer.should_stop = self.global_step == 2
        return self.loss(batch) + sum(feature.square().mean() for feature in self.features)


def test_a_feature_list_an_extra_backward_pass_and_should_stop():
    model, oracle = check(Probing, accumulate_grad_batches=2, max_epochs=5)
    assert model.trainer.global_step == oracle.trainer.global_step < 5


class Counting(Net):
    def __init__(self):
        super().__init__()
        self.plain, self.totals = {"train": SumMetric()}, []

    def on_train_epoch_start(self):
        self.fresh = SumMetric()

    def training_step(self, batch, batch_idx):
        for metric in (self.fresh, self.plain["train"]):
            metric.update(len(batch[0]))
        return self.loss(batch)

    def on_train_epoch_end(self):
        self.totals.append((self.fresh.compute().item(), self.plain["train"].compute().item()))


def test_metrics_that_are_made_anew_or_kept_in_a_plain_dict_count_each_sample_once():
    assert check(Counting)[0].totals == [(100, 100), (100, 200)]
