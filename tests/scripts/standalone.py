"""A script for `pytorch_lightning`, which imports the strategy before that package."""

import lightning_hetgc  # noqa: F401

# isort: split
import pytorch_lightning as pl
import torch
from torch import nn

from tests.support import QUIET, loader


class Net(pl.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.scale = 1.0
        self.layers = nn.Sequential(nn.Linear(6, 12), nn.Tanh(), nn.Linear(12, 3))

    def loss(self, batch):
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    def training_step(self, batch, batch_idx):
        self.log("loss", loss := self.loss(batch), on_step=False, on_epoch=True)
        return loss * self.scale

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.2, momentum=0.9)

    def on_train_epoch_end(self):
        self.scale = 0.5

    def on_save_checkpoint(self, checkpoint):
        checkpoint["scale"] = self.scale

    def on_load_checkpoint(self, checkpoint):
        self.scale = checkpoint["scale"]


class Data(pl.LightningDataModule):
    def __init__(self, batch_size: int):
        super().__init__()
        self.batch_size = batch_size

    def train_dataloader(self):
        return loader(self.batch_size, 110)

    def val_dataloader(self):
        return loader(20, 40)


def stock(**options):
    return pl.Trainer(**{**QUIET, **options}, devices=1)


if __name__ == "__main__":
    trainer, model = pl.Trainer(**QUIET, devices=2, strategy="hetgc"), Net()
    trainer.fit(model, Data(12))
    torch.save(model.state_dict(), f"rank{trainer.global_rank}.pt")
