"""A script for any launcher and any size, which resumes by itself: `resumable.py DEVICES [CKPT_PATH]`.

Before each step in HOLD, the master waits until the test lets it go on, and for the signal and ranks that it names.
"""

import os
import signal
import socket
import sys

import torch
from lightning.pytorch import Callback, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.support import Journal, Noisy, assert_same, coordinator_of, hetgc, loader, process_rank, wait_until

STEPS, EVERY = 30, 5


class Traced(Noisy):
    def training_step(self, batch, batch_idx):
        Journal().add(event="work", rank=process_rank(self), step=self.global_step)
        return self.loss(batch)

    def on_load_checkpoint(self, checkpoint):
        Journal().add(event="load", rank=self.global_rank, step=checkpoint["global_step"])


class Hold(Callback):
    def setup(self, trainer, pl_module, stage):
        shown = os.environ.get("CUDA_VISIBLE_DEVICES")
        Journal().add(event="start", rank=trainer.global_rank, size=trainer.world_size, pid=os.getpid(), gpus=shown)

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        step, journal = trainer.global_step, Journal()
        if str(step) in os.environ.get("HOLD", "").split(":"):
            ours, theirs = socket.socketpair()
            theirs.setblocking(False)
            signal.set_wakeup_fd(theirs.fileno())
            journal.add(event="holding", step=step)
            (go,) = wait_until(lambda: journal.read(event="go", step=step), 600)
            while "signal" in go and ours.recv(1)[0] != go["signal"]:
                pass
            signal.set_wakeup_fd(-1)
            for rank in go.get("linked", ()):
                wait_until(lambda rank=rank: getattr(coordinator_of(trainer).roster.workers.get(rank), "connected", 0))


def train(devices=1, ckpt_path="last", calm=False):
    seed_everything(0, verbose=False)
    saving = ModelCheckpoint("checkpoints", save_last=True, every_n_train_steps=EVERY)
    trainer = hetgc(
        devices=int(devices),
        strategy={"start_method": "popen", "logical_workers": 4, "scheme": "cyclic"},
        callbacks=[] if calm else [saving, Hold()],
        enable_checkpointing=not calm,
        precision="64-true",
        max_epochs=-1,
        max_steps=STEPS,
    )
    model = (Noisy() if calm else Traced()).double()  # before a checkpoint is loaded into it
    trainer.fit(model, loader(16, 500, shuffle=True), ckpt_path=ckpt_path or None)
    if trainer.is_global_zero and not calm:
        torch.save(model.state_dict(), "final.pt")
    return model


def check_final_weights():
    assert_same(torch.load("final.pt"), train(ckpt_path=None, calm=True), 1e-10)


if __name__ == "__main__":
    train(*sys.argv[1:])
