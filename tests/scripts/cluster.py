"""One host's script in a job of several: `cluster.py DEVICES NODES START_METHOD [HOLD]`.

With HOLD, the master writes each step to a journal and waits before steps 4, 8 and 12 until the test lets it go on.
"""

import os
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback, LightningDataModule

from lightning_hetgc.runtime.transport import uplink
from lightning_hetgc.runtime.transport.rendezvous import TrainerCallStore
from tests.support import (
    Evaluated,
    Journal,
    Pids,
    coordinator_of,
    hetgc,
    is_running,
    loader,
    process_rank,
    wait_for_return,
    wait_until,
)


class Data(LightningDataModule):
    """Each host prepares a file that all its ranks need."""

    def folder(self):
        return Path(f"host-{self.trainer.node_rank}")

    def prepare_data(self):
        self.folder().mkdir(exist_ok=True)

    def setup(self, stage):
        assert self.folder().is_dir()

    def train_dataloader(self):
        return loader(24 // self.trainer.world_size, 110)

    def test_dataloader(self):
        return loader(16)


class Traced(Evaluated):
    def training_step(self, batch, batch_idx):
        Journal().add(event="work", rank=process_rank(self), step=self.global_step)
        return self.loss(batch)


class Hold(Callback):
    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        step = trainer.global_step
        if step in (4, 8, 12):
            Journal().add(event="holding", step=step)
            (go,) = wait_until(lambda: Journal().read(event="go", step=step))
            if "until" in go:
                workers = coordinator_of(trainer).roster.workers
                wait_until(lambda: workers[go["rank"]].status in go["until"])
        elif step - 1 in (4, 8, 12) and (go := Journal().read(event="go", step=step - 1)[0]).get("until"):
            wait_for_return(trainer, go["rank"])


def publish_and_outlive_the_master(call, key, value=None, publish=TrainerCallStore.publish):
    publish(call, key, value)
    if call.name == "test/1" and key.startswith("left/"):
        wait_until(lambda: not is_running(Pids().of(0)[0]))


def main(devices, nodes, start_method, hold=None):
    uplink._SHORTEST_SILENCE = 0.0
    if "OUTLIVE" in os.environ:
        TrainerCallStore.publish = publish_and_outlive_the_master
    strategy = {"start_method": start_method, "scheme": "naive", "timeout": float(os.environ.get("TIMEOUT", 3600))}
    callbacks = [Pids(), *([Hold()] if hold else [])]
    trainer = hetgc(devices=int(devices), num_nodes=int(nodes), strategy=strategy, callbacks=callbacks, max_epochs=4)
    model = Traced()
    trainer.fit(model, Data())
    torch.save(model.state_dict(), f"rank{trainer.global_rank}.pt")
    (result,) = trainer.test(model, Data(), verbose=False)
    Journal().add(event="end", rank=trainer.global_rank, world_size=trainer.world_size, **result)


if __name__ == "__main__":
    main(*sys.argv[1:])
