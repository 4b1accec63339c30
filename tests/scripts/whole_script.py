"""A script of several Trainer calls, unseeded, of the kind that people run under DDP."""

import os
import signal
import sys

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, random_split

from tests.support import At, Evaluated, Journal, Pids, dataset, hetgc, process_rank, wait_for_return, wait_for_status


class Annealed(Evaluated):
    scale = 1.0

    def training_step(self, batch, batch_idx):
        Journal().add(event="step", rank=process_rank(self), pid=os.getpid())
        return self.scale * self.loss(batch)

    def on_train_epoch_end(self):
        if self.current_epoch == 0:
            self.scale = 0.5


def restart_rank_1(trainer):
    Pids().send(1, signal.SIGKILL)
    wait_for_status(trainer, 1, "lost")
    wait_for_status(trainer, 1, "joining")


def await_rank_1(trainer):
    wait_for_return(trainer, 1)


def main(start_method):
    train, validation = random_split(dataset(120), [90, 30])
    train_loader, val_loader = DataLoader(train, 8), DataLoader(validation, 8)
    model, checkpoint = Annealed(), ModelCheckpoint(monitor="val_loss")
    restart = At({9: restart_rank_1, 10: await_rank_1})
    trainer = hetgc(
        devices=3,
        strategy={"start_method": start_method, "scheme": "naive"},
        callbacks=[checkpoint, Pids(), restart],
        enable_checkpointing=True,
    )
    trainer.fit(model, train_loader, val_loader)
    assert model.trainer is trainer  # also on the restarted rank, which skips that call
    trainer.fit_loop.max_epochs = 4
    trainer.fit(model, train_loader, val_loader)
    torch.save({"weights": model.state_dict(), "train": train.indices}, f"rank{trainer.global_rank}.pt")
    Evaluated.load_from_checkpoint(checkpoint.best_model_path)
    trainer.save_checkpoint("final.ckpt")
    Evaluated.load_from_checkpoint("final.ckpt")
    (result,) = trainer.test(model, val_loader, ckpt_path="best", verbose=False)
    result["draw"] = torch.rand(()).item()
    token = trainer.strategy.broadcast({"from": trainer.global_rank, "range": range(3)})
    trainer.strategy.barrier()
    Journal().add(event="end", rank=trainer.global_rank, step=trainer.global_step, token=token["from"], **result)


if __name__ == "__main__":
    main(sys.argv[1])
