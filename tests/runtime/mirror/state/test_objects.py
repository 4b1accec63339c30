"""State that is no plain value, state outside the module, and state that is made from the weights."""

import copy
import functools
import signal
import threading
from collections import namedtuple

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback, LightningDataModule
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import (
    EVERY_WAY,
    WAYS,
    At,
    Evaluated,
    Journal,
    Net,
    Pids,
    assert_same,
    check_way,
    dataset,
    loader,
    stock,
    three_workers,
    trained,
    wait_for_return,
    wait_for_status,
)


class Reweighted(Net):
    def __init__(self):
        super().__init__()
        self.criterion = nn.BCEWithLogitsLoss()

    def on_train_epoch_end(self):
        self.criterion = nn.BCEWithLogitsLoss(pos_weight=torch.full((3,), 2.0 + self.current_epoch))

    def on_train_batch_end(self, *_):
        if self.criterion.pos_weight is not None:
            self.criterion.pos_weight.data[0] += 0.1

    def training_step(self, batch, batch_idx):
        return self.criterion(self(batch[0]), F.one_hot(batch[1], 3).float())


@pytest.mark.parametrize("way", EVERY_WAY)
def test_a_loss_module_that_is_replaced_by_one_of_its_class_follows(way):
    check_way(way, Reweighted, max_epochs=3)


def test_one_that_cannot_be_pickled_follows_member_by_member():
    class Unpicklable(nn.BCEWithLogitsLoss):
        def __init__(self, **options):
            super().__init__(**options)
            self.lock = threading.Lock()

    class Replacing(Reweighted):
        def setup(self, stage):
            self.criterion = Unpicklable()

        def on_train_epoch_end(self):
            self.criterion = Unpicklable(pos_weight=torch.full((3,), 2.0 + self.current_epoch))

    check_way("dedicated", Replacing, max_epochs=3)


class Rewired(Net):
    def __init__(self):
        super().__init__()
        self.criterion, self.scale, self.penalised = F.cross_entropy, abs, []

    def on_train_epoch_end(self):
        self.criterion, self.scale = nn.MultiMarginLoss(p=2), functools.partial(torch.mul, other=0.5)
        self.penalised = [self.layers[0].weight, lambda: self.layers[2].bias]

    def training_step(self, batch, batch_idx):
        penalty = sum((each() if callable(each) else each).square().sum() for each in self.penalised)
        return self.scale(self.criterion(self(batch[0]), batch[1])) + 0.1 * penalty


@pytest.mark.parametrize("way", WAYS)
def test_modules_functions_and_references_to_parameters_follow(way):
    check_way(way, Rewired)


def test_what_cannot_be_pickled_is_named_when_a_worker_uses_it():
    class Locking(Net):
        lock = None

        def on_train_epoch_end(self):
            self.lock = threading.Lock()

        def training_step(self, batch, batch_idx):
            return self.loss(batch) * (1 if self.lock is None else 2 + self.lock.locked())

    with pytest.raises(UnsupportedError, match=r"set `module.lock` to a lock.* cannot be pickled"):
        three_workers("dedicated").fit(Locking(), loader(10))


GAIN = {"value": 1.0}


class Annealing(Callback):
    value = 1.0

    def on_train_batch_end(self, trainer, pl_module, *_):
        self.value *= 0.9
        GAIN["value"] *= 1.05
        type(pl_module).shared *= 0.95
        trainer.optimizers[0].param_groups[0]["momentum"] *= 0.9


class FarReading(Net):
    def __init__(self):
        super().__init__()
        GAIN["value"] = FarReading.shared = 1.0

    def training_step(self, batch, batch_idx):
        callback = next(each for each in self.trainer.callbacks if isinstance(each, Annealing))
        momentum = self.optimizers().param_groups[0]["momentum"]
        return self.loss(batch) * callback.value * GAIN["value"] * self.shared * momentum


@pytest.mark.parametrize("way", WAYS)
def test_callbacks_globals_class_attributes_and_the_optimizers_settings_follow(way):
    check_way(way, FarReading, make_callbacks=lambda: [Annealing()])


class Lazy(Evaluated):
    """Its first forward pass, which is the sanity check's on rank 0, stores a class."""

    def forward(self, inputs):
        if not hasattr(self, "output"):
            self.output, self.lock = namedtuple("Output", "logits"), threading.Lock()
        with self.lock:
            return self.output(self.layers(inputs)).logits

    def val_dataloader(self):
        return loader(20, 40)


def test_what_a_forward_pass_caches_on_rank_0_is_no_error():
    check_way("dedicated", Lazy, num_sanity_val_steps=1)


class Labelling(LightningDataModule):
    def __init__(self, batch_size, style):
        super().__init__()
        self.batch_size, self.style, self.whole = batch_size, style, dataset(150)

    @torch.no_grad()
    def train_dataloader(self):
        inputs, labels = self.whole.tensors
        logits = self.trainer.lightning_module(inputs)
        if self.style == "in place":
            labels[75:] = logits[75:].argmax(1)
            return DataLoader(self.whole, self.batch_size)
        if self.style == "subset":
            self.hard = Subset(self.whole, (logits.softmax(1).amax(1) < 0.6).nonzero()[:, 0].tolist())
            return DataLoader(self.hard, self.batch_size)
        return DataLoader(TensorDataset(inputs, (3 * logits).softmax(1).roll(1, 1)), self.batch_size)


def restart_in_mid_epoch(pids, step):
    def restart(trainer):
        pids.send(2, signal.SIGKILL)
        wait_for_status(trainer, 2, "lost", "joining")
        wait_for_status(trainer, 2, "joining")

    return At({step: restart, step + 1: lambda trainer: wait_for_return(trainer, 2)})


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("style", ["new", "in place", "subset"])
def test_a_loader_that_is_built_from_the_model_is_right_on_a_worker_that_joins_late(style, way):
    options, pids = {"max_epochs": 3, "reload_dataloaders_every_n_epochs": 1}, Pids()
    trainer = three_workers(way, callbacks=[pids, restart_in_mid_epoch(pids, 2)], **options)
    assert_same(trained(trainer, Net(), Labelling(10, style)), trained(stock(**options), Net(), Labelling(30, style)))


class Snapshots(Net):
    def on_train_epoch_start(self):
        self.__dict__["teacher"] = copy.deepcopy(self.layers).requires_grad_(False)
        self.note("start")

    def on_train_end(self):
        self.note("end")

    def note(self, hook):
        Journal().add(
            hook=hook, epoch=self.current_epoch, rank=self.global_rank, sum=self.layers[0].weight.sum().item()
        )

    def training_step(self, batch, batch_idx):
        return self.loss(batch) + F.mse_loss(self(batch[0]), self.teacher(batch[0]))


def test_a_workers_hooks_see_rank_0s_weights():
    three_workers("naive").fit(Snapshots(), loader(10))
    for match in ({"hook": "start", "epoch": 0}, {"hook": "start", "epoch": 1}, {"hook": "end"}):
        sums = [entry["sum"] for entry in Journal().read(**match)]
        assert sums == sums[:1] * 3


@pytest.mark.parametrize("way", WAYS)
def test_what_a_late_workers_hook_makes_from_later_weights_is_overruled(way):
    pids = Pids()
    trainer = three_workers(way, callbacks=[pids, restart_in_mid_epoch(pids, 7)])
    assert_same(trained(trainer, Snapshots(), loader(10, 180)), trained(stock(), Snapshots(), loader(30, 180)))


def test_what_ranks_set_up_differently_on_purpose_stays():
    class PerRank(Callback):
        def on_train_start(self, trainer, pl_module):
            self.file = f"log-{trainer.global_rank}"

        def on_train_end(self, trainer, pl_module):
            Journal().add(rank=trainer.global_rank, file=self.file, root=pl_module.data.root)

    class Rooted(Net):
        def train_dataloader(self):
            self.data = dataset()
            self.data.root = f"disk-{self.global_rank}"
            return DataLoader(self.data, 10)

    three_workers("naive", callbacks=[PerRank()], reload_dataloaders_every_n_epochs=1).fit(Rooted())
    for rank in range(3):
        assert Journal().read(rank=rank, file=f"log-{rank}", root=f"disk-{rank}")


class Consuming(Net):
    """What the end of an epoch leaves for the next is used up by `train_dataloader` and the start hook."""

    def __init__(self, batch_size):
        super().__init__()
        self.batch_size, self.pending, self.due, self.builds, self.gain = batch_size, None, False, 0, 0.5

    def on_train_epoch_end(self):
        self.pending, self.due, self.gain = torch.arange(5) % 3, self.current_epoch == 0, 1.0

    def train_dataloader(self):
        data, self.builds = dataset(150), self.builds + 1
        data.tensors[0].mul_(1 + 0.1 * self.builds)
        if self.pending is not None:
            data.tensors[1][-5:], self.pending = self.pending, None
        return DataLoader(data, self.batch_size)

    def on_train_epoch_start(self):
        self.gain *= 0.5
        if self.due:
            self.due = False
            self.layers[0].weight.register_hook(torch.zeros_like)

    def training_step(self, batch, batch_idx):
        return self.gain * self.loss(batch)


@pytest.mark.parametrize("way", WAYS)
def test_hooks_and_loaders_run_on_the_state_that_rank_0s_had_even_after_a_restart(way):
    options, pids = {"max_epochs": 3, "reload_dataloaders_every_n_epochs": 1}, Pids()
    trainer = three_workers(way, callbacks=[pids, restart_in_mid_epoch(pids, 6)], **options)
    assert_same(trained(trainer, Consuming(10)), trained(stock(**options), Consuming(30)))


class Memoised(TensorDataset):
    def __init__(self):
        super().__init__(*dataset().tensors)
        self.cache, self.scale, self.file = {}, 1.0, None

    def __getitem__(self, index):
        self.file = self.file or threading.Lock()
        if index not in self.cache:
            self.cache[index] = self.tensors[0][index] * self.scale, self.tensors[1][index]
        return self.cache[index]


class Config:
    smoothing = 0.0


class Tagged(dict):
    gain = 1.0


class Invalidating(Net):
    def __init__(self):
        super().__init__()
        Config.smoothing, self.table, self.tagged = 0.0, None, Tagged()
        self.unregistered = [copy.deepcopy(self.layers).requires_grad_(False)]

    def on_train_batch_end(self, *_):
        self.table, self.tagged.gain = None, 0.99 * self.tagged.gain
        self.unregistered[0][2].bias.lerp_(self.layers[2].bias.detach(), 0.5)

    def on_train_epoch_end(self):
        data = self.trainer.train_dataloader.dataset
        data.scale, data.file, Config.smoothing = 0.8 * data.scale, None, 0.3
        data.cache.clear()
        data[0]

    def training_step(self, batch, batch_idx):
        if self.table is None:
            self.table = torch.full((3,), self.tagged.gain)
        logits = self(batch[0]) * self.table + self.unregistered[0](batch[0])
        return F.cross_entropy(logits, batch[1], label_smoothing=Config.smoothing)


@pytest.mark.parametrize("way", WAYS)
def test_emptied_caches_settings_in_a_class_and_an_unregistered_teacher_follow(way):
    check_way(way, Invalidating, lambda size: DataLoader(Memoised(), size), max_epochs=4)


def hooking(register):
    return type("Hooking", (Net,), {"on_train_epoch_end": lambda self: register(self.layers[2]) and None})


@pytest.mark.parametrize("way", ["naive", "coded", "dedicated-incremental"])
def test_a_gradient_hook_that_rank_0_alone_registers_is_refused_before_its_first_step(way):
    trainer = three_workers(way)
    with pytest.raises(UnsupportedError, match=r"gradients of `layers.2.weight` differ.*right up to step \d"):
        trainer.fit(hooking(lambda layer: layer.weight.register_hook(abs))(), loader(10))
    assert trainer.global_step == 4


def test_a_gradient_hook_that_only_looks_may_be_registered_by_rank_0_alone():
    check_way("naive", hooking(lambda layer: layer.register_full_backward_pre_hook(lambda *_: None)))


def test_a_value_that_a_new_loader_holds_is_still_the_one_that_hooks_write_to():
    class Relabelling(Net):
        def __init__(self, batch_size):
            super().__init__()
            self.batch_size, self.inputs = batch_size, dataset().tensors[0]

        def on_train_epoch_end(self):
            self.inputs = self.inputs * 0.9

        def on_train_batch_end(self, outputs, batch, batch_idx):
            if self.current_epoch and batch_idx == 0:
                self.inputs[95:] = 0

        def train_dataloader(self):
            return DataLoader(TensorDataset(self.inputs, dataset().tensors[1]), self.batch_size)

    options = {"max_epochs": 3, "reload_dataloaders_every_n_epochs": 1}
    model = trained(three_workers("dedicated", **options), Relabelling(10))
    assert_same(model, trained(stock(**options), Relabelling(30)))


def test_a_late_workers_hooks_see_the_step_at_which_rank_0s_ran():
    class Stepwise(Net):
        gain = 1.0

        def on_train_start(self):
            self.on_train_epoch_start()

        def on_train_epoch_start(self):
            if self.global_step % 4:  # never on rank 0, whose epochs have four steps
                self.gain = 0.5

        def training_step(self, batch, batch_idx):
            return self.gain * self.loss(batch)

    pids = Pids()
    trainer = three_workers("naive", callbacks=[pids, restart_in_mid_epoch(pids, 9)], max_epochs=4)
    assert_same(trained(trainer, Stepwise(), loader(10)), trained(stock(max_epochs=4), Net(), loader(30)))
