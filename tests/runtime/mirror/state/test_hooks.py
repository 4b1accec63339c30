import enum
import signal
import threading

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn
from torch.utils.data import DataLoader, Dataset

from tests.support import (
    At,
    Evaluated,
    Journal,
    Net,
    Pids,
    assert_same,
    check_against_stock,
    dataset,
    hetgc,
    loader,
    process_rank,
    stock,
    trained,
    wait_for_return,
    wait_for_status,
)


class Phase(enum.Enum):
    EARLY = 1.0
    LATE = 0.8


class Stateful(Evaluated):
    """Every kind of state that a hook sets is part of the loss."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.save_hyperparameters()
        self.decay, self.batches, self.phase, self.from_validation = 1.0, 0, Phase.EARLY, 1.0
        self.class_weights, self.table, self.recent = torch.ones(3), {"shift": np.zeros(6, "float32")}, [1.0]
        self.dropout = nn.Dropout(1.0)

    def on_train_start(self):
        self.started = 1.1

    def on_train_epoch_start(self):
        self.decay *= 0.9
        self.criterion = nn.MultiMarginLoss(p=2) if self.current_epoch == 2 else nn.CrossEntropyLoss()
        self.squash = lambda x, power=self.decay: x * power

    def on_train_batch_start(self, batch, batch_idx):
        self.centre = batch[0].mean()
        self.dropout.train(batch_idx == 1)

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.batches += 1
        self.recent.append(float(outputs["loss"]))
        self.class_weights[batch_idx % 3] *= 0.95
        self.table["shift"] += 0.01

    def on_validation_epoch_end(self):
        self.from_validation = float(self.trainer.callback_metrics["val_loss"])

    def on_train_epoch_end(self):
        self.phase = Phase.LATE
        self.hparams.gain += 0.1

    def training_step(self, batch, batch_idx):
        Journal().add(rank=process_rank(self), step=self.global_step)
        inputs = self.squash(batch[0] - self.centre + torch.from_numpy(self.table["shift"]) + self.dropout(batch[0]))
        counters = self.current_epoch + self.global_step + batch_idx + self.batches + self.trainer.is_last_batch
        factor = self.started * self.decay * self.phase.value * self.from_validation * self.hparams.gain
        factor *= (1 + 0.01 * counters) * (1 + 0.1 * self.recent[-1]) * self.trainer.num_training_batches / 4
        return factor * self.criterion(self(inputs) * self.class_weights, batch[1]) / 2

    def val_dataloader(self):
        return loader(20, 40)


def test_hook_state_is_right_on_workers_that_lag_across_epochs_or_rejoin():
    pids = Pids()
    actions = {
        2: lambda _: pids.send(1, signal.SIGSTOP),
        9: lambda t: (pids.send(1, signal.SIGCONT), pids.send(2, signal.SIGKILL), wait_for_status(t, 2, "joining")),
        10: lambda t: (wait_for_return(t, 2), pids.send(3, signal.SIGSTOP)),
        14: lambda _: pids.send(3, signal.SIGCONT),
    }
    strategy = {"dedicated_master": True, "throughputs": [1, 1, 1], "partitions": 6}
    trainer = hetgc(strategy=strategy, callbacks=[pids, At(actions)], max_epochs=4, num_sanity_val_steps=1)
    model = trained(trainer, Stateful(), loader(10, 110))
    assert all(Journal().read(rank=rank, step=12) for rank in (1, 2))
    assert_same(model, trained(stock(max_epochs=4, num_sanity_val_steps=1), Stateful(), loader(30, 110)))


class Smoothing(Callback):
    def on_train_batch_start(self, trainer, pl_module, *_):
        pl_module.criterion = nn.CrossEntropyLoss(label_smoothing=0.1 * (trainer.global_step % 4))


class WithCriterion(Net):
    def __init__(self):
        super().__init__()
        self.criterion = nn.CrossEntropyLoss()

    def training_step(self, batch, batch_idx):
        return self.criterion(self(batch[0]), batch[1])


def test_an_object_that_a_callback_replaces_by_one_of_its_kind_follows():
    check_against_stock(WithCriterion, make_callbacks=lambda: [Smoothing()])


def test_an_object_that_cannot_be_sent_is_named_when_a_worker_uses_it():
    lock = threading.Lock()

    def replacement(*arguments):
        with lock:
            return F.multi_margin_loss(*arguments)

    class Swapping(Net):
        def setup(self, stage):
            self.criterion = None

        def on_train_epoch_end(self):
            self.unused, self.criterion = object(), replacement

        def training_step(self, batch, batch_idx):
            return self.loss(batch) if self.criterion is None else self.criterion(self(batch[0]), batch[1])

    with pytest.raises(MisconfigurationException, match=r"set `module.criterion` to a .*on_train_epoch_start"):
        hetgc().fit(Swapping(), loader(8))


def test_an_object_that_no_worker_uses_does_no_harm_nor_does_a_long_record():
    class Hoarding(Net):
        def __init__(self):
            super().__init__()
            self.record = []

        def on_train_batch_end(self, *_):
            self.figure = iter(())
            self.record.extend(range(100))

        def training_step(self, batch, batch_idx):
            self.record.append("step")
            return self.loss(batch)

    check_against_stock(Hoarding)


class Curriculum(Dataset):
    def __init__(self):
        self.data, self.scale, self.order = dataset(300), 1.0, np.arange(300)

    def __len__(self):
        return 100

    def __getitem__(self, index):
        inputs, label = self.data[self.order[index]]
        return inputs * self.scale, label


class Teaching(Net):
    def on_train_epoch_start(self):
        self.trainer.train_dataloader.dataset.scale *= 0.8

    def on_train_epoch_end(self):
        order = self.trainer.train_dataloader.dataset.order
        order[:] = np.roll(order, 70)


@pytest.mark.parametrize("num_workers", [0, 1])
def test_what_hooks_change_in_the_dataset_follows(num_workers):
    model = trained(hetgc(straggler=2, max_epochs=3), Teaching(), DataLoader(Curriculum(), 8, num_workers=num_workers))
    assert_same(model, trained(stock(max_epochs=3), Teaching(), DataLoader(Curriculum(), 32)))


def test_a_hook_that_reads_the_batch_sees_none_that_was_prefetched_before_the_dataset_changed():
    class Watching(Net):
        def on_train_start(self):
            self.sums = []

        def on_train_batch_end(self, outputs, batch, batch_idx):
            self.sums.append(float(batch[0][:: len(batch[0]) // 10].sum()))  # rank 0's samples
            if batch_idx == 1:
                self.trainer.train_dataloader.dataset.scale *= 0.5

    model = trained(hetgc(devices=2, max_epochs=1), Watching(), DataLoader(Curriculum(), 10, num_workers=1))
    assert model.sums == pytest.approx(trained(stock(max_epochs=1), Watching(), DataLoader(Curriculum(), 20)).sums)


class Collecting(Net):
    def __init__(self):
        super().__init__()
        self.outputs, self.features, self.epochs = [], [], []
        self.layers[1].register_forward_hook(lambda layer, inputs, output: self.features.append(output))

    def training_step(self, batch, batch_idx):
        self.features.clear()
        self.outputs.append({"logits": self(batch[0]).detach()})
        assert len(self.outputs) == batch_idx + 1
        return self.loss(batch) + self.features[0].square().mean()

    def on_train_epoch_end(self):
        self.epochs.append(torch.cat([output["logits"] for output in self.outputs]))
        self.outputs.clear()


@pytest.mark.parametrize("dedicated", [False, True])
def test_what_training_step_appends_to_a_list_reaches_the_master_once(dedicated):
    trainer = hetgc(devices=4 + dedicated, straggler=2, strategy={"dedicated_master": dedicated})
    model, oracle = trained(trainer, Collecting(), loader(8)), trained(stock(), Collecting(), loader(32))
    assert_same(model, oracle)
    torch.testing.assert_close(model.epochs, oracle.epochs, rtol=0, atol=1e-5)
    assert len(model.features) <= 16


def test_a_start_hook_that_needs_the_masters_state_does_not_stop_a_worker():
    class Reading(Net):
        scale = 1.0

        def on_train_epoch_start(self):
            if self.current_epoch:
                self.scale = float(self.trainer.optimizers[0].state[self.layers[2].bias]["momentum_buffer"].norm()) + 1

        def training_step(self, batch, batch_idx):
            return self.scale * self.loss(batch)

    check_against_stock(Reading)


def test_setup_can_broadcast_objects_and_wait_for_every_rank():
    class Sharing(Net):
        def setup(self, stage):
            Journal().add(rank=self.global_rank)
            self.trainer.strategy.barrier()
            self.ranks = self.trainer.strategy.broadcast(range(len(Journal().read()) if self.global_rank == 0 else 0))

        def training_step(self, batch, batch_idx):
            assert self.ranks == range(4)
            return self.loss(batch)

    model = trained(hetgc(strategy={"scheme": "naive"}), Sharing(), loader(8))
    assert_same(model, trained(stock(), Net(), loader(32)))
