"""A batch is loaded and transferred on the state from before its start hooks, as in Lightning."""

import pytest
import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader, Dataset, default_collate

from lightning_hetgc import Fault, FaultInjector
from tests.support import Net, assert_same, dataset, hetgc, stock, trained

SETTINGS = {"shift": 0.0}


class Scaled(Dataset):
    factor = 1.0  # until a hook gives the instance one

    def __init__(self):
        self.data = dataset(120)

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        return self.data[index][0] * self.factor, self.data[index][1]


class Schedule(Callback):
    level = 0.0

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self.level = 0.1 * batch_idx

    def collate(self, samples):
        inputs, labels = default_collate(samples)
        return inputs + self.level, labels


class Ramping(Net):
    """Its start hook acts in every batch or in one, and the step sees the new values."""

    def __init__(self, when):
        super().__init__()
        self.when, self.data, self.scale, self.offset = when, Scaled(), 1.0, torch.zeros(6)

    def on_train_batch_start(self, batch, batch_idx):
        if self.when in (None, self.trainer.fit_loop.total_batch_idx):
            self.scale, self.offset = 1.5 - 0.1 * batch_idx, self.offset + 0.1
            self.data.factor = 0.9 * self.data.factor
            SETTINGS["shift"] = 0.2 * (batch_idx + 1)

    def on_train_batch_end(self, *_):
        if self.when is None:
            self.scale *= 0.5

    def on_after_batch_transfer(self, batch, dataloader_idx):
        counted = 0.05 * (self.trainer.fit_loop.batch_idx + self.trainer.fit_loop.total_batch_idx)
        return batch[0] * self.scale + self.offset + SETTINGS["shift"] + counted, batch[1]

    def loss(self, batch):
        return super().loss(batch) * self.scale


class Manual(Ramping):
    def __init__(self, when):
        super().__init__(when)
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()


@pytest.mark.parametrize(("devices", "scheme"), [(1, "naive"), (3, "heter_aware"), (3, "incremental")])
@pytest.mark.parametrize(
    ("kind", "when", "accumulate"), [(Ramping, None, 1), (Ramping, 5, 1), (Ramping, 6, 3), (Manual, None, 1)]
)
def test_a_schedule_in_a_start_hook_reaches_the_data_one_batch_later(devices, scheme, kind, when, accumulate):
    def run(make_trainer, batch_size, *more):
        SETTINGS["shift"] = 0.0
        model, schedule = kind(when), Schedule()
        trainer = make_trainer(callbacks=[*[schedule] * (when is None), *more], accumulate_grad_batches=accumulate)
        return trained(trainer, model, DataLoader(model.data, batch_size, collate_fn=schedule.collate))

    def ours(**options):
        return hetgc(devices=devices, strategy={"scheme": scheme}, **options)

    lagging = [FaultInjector(faults=[Fault("delay", [1], start=1, stop=3)])] * (devices > 1)
    assert_same(run(ours, 24 // devices, *lagging), run(stock, 24))
