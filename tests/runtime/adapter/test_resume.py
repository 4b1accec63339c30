import os
import pickletools
import random
import signal
import zipfile
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.optim import lr_scheduler
from torch.utils.data import DistributedSampler, Sampler

from tests.support import QUIET, Evaluated, Net, Noisy, assert_same, hetgc, loader, process_rank, stock, trained

STORED = Path(__file__).parent / "stored"


class Annealed(Noisy, Evaluated):
    def val_dataloader(self):
        return loader(20, 40)

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        plateau = lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.7, patience=0, threshold=0.9)
        return [optimizer], [
            {"scheduler": plateau, "monitor": "val_loss"},
            {"scheduler": lr_scheduler.ExponentialLR(optimizer, 0.95), "interval": "step"},
            {"scheduler": lr_scheduler.ExponentialLR(optimizer, 0.9)},
        ]


class SavesEverywhere(Callback):
    def __init__(self):
        self.paths = []

    def save(self, trainer, where):
        if trainer.is_global_zero and trainer.current_epoch == 1:
            self.paths.append(f"{where}-{len(self.paths)}.ckpt")
            trainer.save_checkpoint(self.paths[-1])

    def on_train_epoch_start(self, trainer, pl_module):
        self.save(trainer, "epoch-start")

    def on_train_batch_start(self, trainer, *_):
        self.save(trainer, "batch-start")

    def on_train_batch_end(self, trainer, *_):
        self.save(trainer, "batch-end")

    def on_validation_end(self, trainer, pl_module):
        self.save(trainer, "validation-end")

    def on_train_epoch_end(self, trainer, pl_module):
        self.save(trainer, "epoch-end")


class Private(Sampler):
    def __init__(self):
        self.dice, self.passes = random.Random(0), 0

    def __len__(self):
        return 90

    def __iter__(self):
        self.passes += 1
        return iter(self.dice.sample(range(self.passes, 90 + self.passes), 90))


SAMPLING = {
    "global": lambda: {"shuffle": True},
    "generator": lambda: {"shuffle": True, "generator": torch.Generator().manual_seed(1)},
    "private": lambda: {"sampler": Private()},
}


@pytest.mark.parametrize(
    ("sampling", "options"),
    [
        ("global", {"accumulate_grad_batches": 2}),
        ("generator", {"max_steps": 11}),
        ("private", {"val_check_interval": 2}),
    ],
)
def test_resuming_from_anywhere_equals_the_uninterrupted_run(sampling, options):
    def run(seed, devices=1, callbacks=(), **more):
        torch.manual_seed(seed)
        trainer = hetgc(devices=devices, strategy={"partitions": 4}, callbacks=callbacks, max_epochs=4, **options)
        return trained(trainer, Annealed(), loader(32 // devices, 96, **SAMPLING[sampling]()), **more)

    saver = SavesEverywhere()
    whole = run(0, callbacks=[saver])
    assert len(saver.paths) >= 9
    for path in saver.paths:
        resumed = run(1, ckpt_path=path)
        assert (path, resumed.trainer.global_step) == (path, whole.trainer.global_step)
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), msg=lambda text, p=path: f"{p}: {text}")


@pytest.mark.parametrize("how", ["every_n_train_steps", "after max_steps"])
def test_a_run_that_resumes_mid_epoch_on_other_workers_equals_the_uninterrupted_one(how):
    def run(seed, straggler, ckpt_path=None, **options):
        torch.manual_seed(seed)
        trainer = hetgc(straggler=straggler, max_epochs=3, **options)
        return trained(trainer, Noisy(), loader(8, 120, shuffle=True), ckpt_path=ckpt_path)

    saving = ModelCheckpoint(".", "stop", every_n_train_steps=6)
    stopped = run(0, 1, max_steps=6, callbacks=[saving], enable_checkpointing=True)
    if how == "after max_steps":
        stopped.trainer.save_checkpoint("stop.ckpt")
    assert_same(run(1, 2, "stop.ckpt"), run(0, 3))


def test_a_checkpoint_that_a_signal_asks_for_waits_for_the_batch_to_end():
    class Signalling(Noisy):
        def training_step(self, batch, batch_idx):
            loss = self.loss(batch)
            if process_rank(self) == 0 and (self.current_epoch, batch_idx) == (1, 1):
                os.kill(os.getpid(), signal.SIGUSR1)
            return loss

    options = {"devices": 2, "accumulate_grad_batches": 3, "strategy": {"scheme": "naive"}}
    trainer = hetgc(**options)
    previous = signal.signal(signal.SIGUSR1, lambda *_: trainer.save_checkpoint("asked.ckpt"))
    try:
        whole = trained(trainer, Signalling(), loader(16, 128))
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert_same(trained(hetgc(**options), Noisy(), loader(16, 128), ckpt_path="asked.ckpt"), whole)


def test_a_sampler_that_cannot_be_replayed_is_reported():
    class Unrepeatable(Private):
        def __iter__(self):
            return iter(random.SystemRandom().sample(range(90), 90))

    trainer = hetgc(devices=1, max_steps=2)
    trainer.fit(Net(), loader(16, sampler=Unrepeatable()))
    trainer.save_checkpoint("stop.ckpt")
    with pytest.warns(UserWarning, match="first 2 batches of epoch 0 differ"):
        hetgc(devices=1).fit(Net(), loader(16, sampler=Unrepeatable()), ckpt_path="stop.ckpt")


def test_state_that_the_module_restores_reaches_the_workers():
    class Remembering(Net):
        scale = 1.0

        def on_load_checkpoint(self, checkpoint):
            self.scale = 0.5

        def training_step(self, batch, batch_idx):
            return self.scale * self.loss(batch)

    stock(max_epochs=1, enable_checkpointing=True, callbacks=[ModelCheckpoint(".", "stop")]).fit(Net(), loader(32))
    model = trained(hetgc(straggler=0), Remembering(), loader(8), ckpt_path="stop.ckpt")
    assert_same(model, trained(stock(), Remembering(), loader(32), ckpt_path="stop.ckpt"))


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_checkpoint_needs_nothing_of_this_package():
    hetgc(max_epochs=1, enable_checkpointing=True, callbacks=[ModelCheckpoint(".", "ours")]).fit(Net(), loader(8))
    with zipfile.ZipFile("ours.ckpt") as archive:
        data = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    imports = {argument for code, argument, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    assert all(name.startswith(("torch", "collections")) for name in imports)
    assert torch.load("ours.ckpt", weights_only=True)["global_step"] == 4
    resumed = trained(stock(), Net(), loader(32), ckpt_path="ours.ckpt")
    assert_same(resumed, trained(stock(), Net(), loader(32)))


@pytest.mark.parametrize("saving", [{}, {"every_n_train_steps": 2, "save_top_k": -1}], ids=["epoch-end", "mid-epoch"])
def test_a_checkpoint_of_ddp_resumes_here(saving):
    options = {**QUIET, "enable_checkpointing": True, "max_epochs": 1}
    ddp = Trainer(**options, devices=2, strategy="ddp_fork", callbacks=[ModelCheckpoint(".", "{step}", **saving)])
    # DDP deals a sequential order out to its ranks, so its global batches are the consecutive ones.
    ddp.fit(Dealt())
    resumed = trained(hetgc(devices=2, straggler=1), Net(), loader(12, 96), ckpt_path=f"step={2 if saving else 4}.ckpt")
    assert_same(resumed, trained(stock(), Net(), loader(24, 96)))


class Dealt(Net):
    def train_dataloader(self):
        return loader(12, 96, sampler=torch.utils.data.DistributedSampler(range(96), shuffle=False))


def stored_run(partitions=None, **options):
    """The run that stored/format-1.ckpt comes from, which was saved after its seventh batch."""
    torch.manual_seed(0)
    trainer = hetgc(devices=2, accumulate_grad_batches=2, max_epochs=3, strategy={"partitions": partitions})
    return trained(trainer, Annealed(), loader(16, 120, **SAMPLING["generator"]()), **options)


def test_a_stored_checkpoint_of_format_1_resumes(monkeypatch):
    def dropout(self, inputs):
        """The masks of torch 2.14, which wrote the file. Other versions draw other ones."""
        kept = torch.rand(inputs.shape, dtype=torch.float64) < 1 - self.p if self.training else 1 - self.p
        return inputs * kept / (1 - self.p)

    monkeypatch.setattr(torch.nn.Dropout, "forward", dropout)
    assert_same(stored_run(ckpt_path=STORED / "format-1.ckpt"), stored_run("fine"))


def test_a_run_from_a_checkpoint_of_format_1_keeps_its_order_and_its_cut_through_later_checkpoints():
    def run(epochs, ckpt_path=None, **options):
        trainer = hetgc(devices=2, max_epochs=epochs, **options)
        model = trained(trainer, Noisy(), loader(16, 128), ckpt_path=ckpt_path)
        trainer.save_checkpoint(f"{epochs}.ckpt")
        return model

    torch.manual_seed(0)
    whole = run(3, strategy={"partitions": "fine"})
    run(1, strategy={"partitions": "fine"})
    checkpoint = torch.load("1.ckpt")
    entry = checkpoint["loops"]["fit_loop"]["state_dict"]["hetgc"]
    for key in ("keeps_order", "partitions", "findings"):
        del entry[key]
    entry["format"] = 1
    torch.save(checkpoint, "1.ckpt")
    run(2, "1.ckpt", use_distributed_sampler=True)
    assert_same(run(3, "2.ckpt", use_distributed_sampler=True), whole)


def test_a_stored_checkpoint_of_format_2_resumes():
    """Release 0.3.0 saved it in the middle of the second epoch of this run."""

    def run(**options):
        torch.manual_seed(0)
        trainer = hetgc(devices=2, accumulate_grad_batches=2, max_epochs=3, use_distributed_sampler=True)
        return trained(trainer, Net(), loader(16, 200), **options)

    stored = STORED / "format-2.ckpt"
    assert torch.load(stored)["loops"]["fit_loop"]["state_dict"]["hetgc"]["format"] == 2
    assert_same(run(ckpt_path=stored), run())


def test_a_checkpoint_of_a_later_format_is_refused():
    checkpoint = torch.load(STORED / "format-1.ckpt")
    checkpoint["loops"]["fit_loop"]["state_dict"]["hetgc"]["format"] = 3
    torch.save(checkpoint, "later.ckpt")
    with pytest.raises(MisconfigurationException, match=r"format 3.*Upgrade lightning_hetgc"):
        stored_run(ckpt_path="later.ckpt")


def test_a_sampler_with_set_epoch_resumes_between_later_epochs():
    def data():
        return loader(10, sampler=DistributedSampler(range(100), 1, 0))

    whole = trained(hetgc(devices=2, max_epochs=3), Net(), data())
    trained(hetgc(devices=2, max_epochs=2), Net(), data()).trainer.save_checkpoint("second.ckpt")
    assert_same(trained(hetgc(devices=2, max_epochs=3), Net(), data(), ckpt_path="second.ckpt"), whole)
