"""DINO, BYOL, SimCLR and MoCo from lightly's parts. All but BYOL have collectives inside `training_step`."""

import _offline  # noqa: F401

# isort: split
import copy

import _runs
import numpy as np
import pytorch_lightning as pl
import torch
from lightly.loss import DINOLoss, NegativeCosineSimilarity, NTXentLoss
from lightly.models.modules import (
    BYOLPredictionHead,
    BYOLProjectionHead,
    DINOProjectionHead,
    MoCoProjectionHead,
    SimCLRProjectionHead,
)
from lightly.models.utils import deactivate_requires_grad, update_momentum
from lightly.transforms import BYOLTransform, BYOLView1Transform, BYOLView2Transform
from lightly.utils.scheduler import cosine_schedule
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, Dataset

from lightning_hetgc.pytorch_lightning import HetGCStrategy

EPOCHS = 2


class Views(Dataset):
    def __init__(self, fixed):
        pixels = np.random.default_rng(0).integers(0, 256, (96, 16, 16, 3), dtype=np.uint8)
        self.images = [Image.fromarray(one) for one in pixels]
        self.transform = BYOLTransform(BYOLView1Transform(input_size=8), BYOLView2Transform(input_size=8))
        self.views = [self.transform(image) for image in self.images] if fixed else None

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.views[index] if self.views else self.transform(self.images[index])


def backbone():
    return nn.Sequential(nn.Conv2d(3, 4, 3, stride=2), nn.Tanh(), nn.Flatten())


class Distiller(pl.LightningModule):
    def __init__(self, make_head):
        super().__init__()
        self.student = nn.Sequential(backbone(), make_head())
        self.teacher = nn.Sequential(copy.deepcopy(self.student[0]), make_head())
        deactivate_requires_grad(self.teacher)

    def training_step(self, views, batch_idx):
        # Far from the usual 0.996, so that a missed or repeated update shows within a few steps.
        momentum = cosine_schedule(self.current_epoch, EPOCHS + 1, 0.8, 1)
        update_momentum(self.student, self.teacher, m=momentum)
        return self.loss([self.teacher(view) for view in views], [self.student(view) for view in views])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.02)


def dino_head():
    head = DINOProjectionHead(36, 16, 8, 16, freeze_last_layer=1)
    # Its initialisation suits wide layers. Here it would normalise vectors of nearly zero, and training would explode.
    for layer in head.layers:
        if isinstance(layer, nn.Linear):
            nn.init.orthogonal_(layer.weight)
    return head


class DINO(Distiller):
    def __init__(self):
        super().__init__(dino_head)
        self.criterion = DINOLoss(output_dim=16, warmup_teacher_temp_epochs=1)

    def loss(self, targets, outputs):
        return self.criterion(targets, outputs, epoch=self.current_epoch)

    def on_after_backward(self):
        self.student[1].cancel_last_layer_gradients(current_epoch=self.current_epoch)


class BYOL(Distiller):
    def __init__(self):
        super().__init__(lambda: BYOLProjectionHead(36, 16, 8))
        self.predictor = BYOLPredictionHead(8, 16, 8)
        self.criterion = NegativeCosineSimilarity()

    def loss(self, targets, outputs):
        pairs = zip(outputs, reversed(targets), strict=True)
        return sum(self.criterion(self.predictor(output), target) for output, target in pairs) / 2


class SimCLR(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(backbone(), SimCLRProjectionHead(36, 16, 8, batch_norm=False))
        self.criterion = NTXentLoss(gather_distributed=True)

    def training_step(self, views, batch_idx):
        return self.criterion(*map(self.network, views))

    configure_optimizers = Distiller.configure_optimizers


class MoCo(Distiller):
    def __init__(self):
        super().__init__(lambda: MoCoProjectionHead(36, 16, 8))
        self.criterion = NTXentLoss(memory_bank_size=(96, 8), gather_distributed=True)

    def loss(self, targets, outputs):
        return self.criterion(outputs[0], targets[1])


def fit(run):
    pl.seed_everything(_runs.SEED)
    model = {"fixed": DINO, "simclr": SimCLR, "moco": MoCo}.get(run.case, BYOL)()
    data = Views(fixed=run.case != "random")
    # The others are compared with DDP, whose order the strategy takes for a loader that does not shuffle by itself.
    order = {} if not isinstance(model, BYOL) else {"shuffle": True, "generator": _runs.order()}
    loader = DataLoader(data, run.batch_size, drop_last=True, **order)
    pl.Trainer(max_epochs=EPOCHS, **run.trainer_options(HetGCStrategy)).fit(model, loader)
    return model


if __name__ == "__main__":
    _runs.main(fit, ["fixed", "batch_norm", "random", "simclr", "moco"])
