"""A batch is loaded and transferred on the state from before its start hooks, as in Lightning."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch import nn
from torch.utils.data import DataLoader, Dataset, default_collate

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import Net, assert_same, dataset, hetgc, loader, stock, trained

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


class Scale:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, inputs):
        return inputs * self.factor


class Rich(Scaled):
    level = 0.0

    @classmethod
    def set_level(cls, level):
        cls.level = level

    def __init__(self, large=100_000):
        super().__init__()
        self.set_level(0.0)
        self.transform, self.steps, self.settings = Scale(1.0), [], {"first": 0.1, "second": 0.2}
        self.small, self.large, self.tensor = np.zeros(6, "f"), np.zeros(large, "f"), torch.zeros(6)
        self.long, self.records = [0.0] * 1000, [{"shift": 0.0} for _ in range(large // 10)]

    def __getitem__(self, index):
        inputs, label = self.data[index]
        shift = sum(self.steps) + next(iter(self.settings.values())) + self.long[700] + self.records[5]["shift"]
        shift += self.level
        return self.transform(inputs) + torch.from_numpy(self.small + self.large[-6:]) + self.tensor + shift, label


CHANGES = {
    "a new transform": lambda model, x: setattr(model.data, "transform", Scale(1 + x)),
    "a new function": lambda model, x: setattr(model.data, "transform", lambda inputs: inputs + x),
    "a small array": lambda model, x: model.data.small.fill(x),
    "a large array": lambda model, x: model.data.large[-6:].fill(x),
    "a tensor": lambda model, x: model.data.tensor.fill_(x),
    "a long list": lambda model, x: model.data.long.__setitem__(700, x),
    "an appended item": lambda model, x: model.data.steps.append(x / 4),
    "a shortened list": lambda model, x: model.data.steps.pop() if model.data.steps else model.data.steps.append(x),
    "the order of a dict": lambda model, x: model.data.settings.update(
        {(key := next(iter(model.data.settings))): model.data.settings.pop(key)}
    ),
    "a buffer": lambda model, x: model.noise.fill_(x),
    "a new buffer": lambda model, x: setattr(model, "noise", torch.full([6], x)),
    "a learning rate": lambda model, x: model.trainer.optimizers[0].param_groups[0].update(lr=0.1 + x / 10),
    "a fixed norm layer": lambda model, x: model.norm.running_var.fill_(1 + x),
    "a class attribute of the data": lambda model, x: model.data.set_level(x),
    "a layer": lambda model, x: setattr(model, "augment", nn.LeakyReLU(x)),
}


class Changing(Net):
    def __init__(self, change):
        super().__init__()
        self.change, self.data, self.augment = change, Rich(), nn.Identity()
        self.register_buffer("noise", torch.zeros(6))
        self.norm = nn.BatchNorm1d(6, affine=False).eval()

    def on_train_batch_start(self, batch, batch_idx):
        if batch_idx != 3:
            self.change(self, 0.2 * (batch_idx + 1))

    def on_train_batch_end(self, outputs, batch, batch_idx):
        if batch_idx == 1:
            self.change(self, -0.3)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        return self.norm(self.augment(batch[0])) + self.noise + rate, batch[1]


@pytest.mark.parametrize(("scheme", "accumulate"), [("heter_aware", 1), ("incremental", 2)])
@pytest.mark.parametrize("change", CHANGES)
def test_so_does_any_other_change(change, scheme, accumulate):
    def run(trainer, batch_size):
        return trained(trainer, model := Changing(CHANGES[change]), DataLoader(model.data, batch_size))

    lagging, options = (
        FaultInjector(faults=[Fault("delay", [1], start=1, stop=3)]),
        {"accumulate_grad_batches": accumulate},
    )
    ours = hetgc(devices=3, strategy={"scheme": scheme}, callbacks=[lagging], **options)
    assert_same(run(ours, 8), run(stock(**options), 24))


def test_a_write_that_cannot_be_undone_is_refused():
    model = Changing(lambda model, x: model.data.records[5].update(shift=x))
    with pytest.raises(UnsupportedError, match=r"writes into `self.data.records`.*on_train_batch_end"):
        hetgc(devices=2).fit(model, DataLoader(model.data, 8))


def test_parameters_may_change_unless_a_transfer_hook_uses_them():
    class Clipping(Changing):
        def __init__(self):
            super().__init__(lambda model, x: model.layers[0].bias.data.clamp_(max=0.1))

    class Labelling(Clipping):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0], self(batch[0]).argmax(1)

    assert_same(trained(hetgc(devices=2), Clipping(), loader(8)), trained(stock(), Clipping(), loader(16)))
    with pytest.raises(UnsupportedError, match="changes parameters, and a batch-transfer hook uses the model"):
        hetgc(devices=2).fit(Labelling(), loader(8))
