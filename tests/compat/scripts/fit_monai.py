"""A MONAI segmentation network, with dictionary transforms and MONAI's datasets and loaders."""

import _offline  # noqa: F401

# isort: split
import _runs
import numpy as np
import pytorch_lightning as pl
import torch
from monai import transforms as T
from monai.data import CacheDataset, DataLoader, Dataset, ThreadDataLoader, decollate_batch
from monai.inferers import sliding_window_inference
from monai.losses import DiceLoss
from monai.metrics import DiceMetric
from monai.networks.nets import UNet
from monai.utils import set_determinism

from lightning_hetgc.pytorch_lightning import HetGCStrategy

KEYS = ["image", "label"]


def make_scans(count, rng):
    scans = []
    for _ in range(count):
        label = np.zeros((16, 16), np.float32)
        top, left = rng.integers(0, 10, 2)
        label[top : top + 6, left : left + 6] = 1
        scans.append({"image": label + rng.normal(0, 0.3, label.shape).astype(np.float32), "label": label})
    return scans


class Segmenter(pl.LightningModule):
    def __init__(self, case, batch_size):
        super().__init__()
        self.case, self.batch_size = case, batch_size
        self.net = UNet(spatial_dims=2, in_channels=1, out_channels=2, channels=(4, 8), strides=(2,), num_res_units=1)
        self.loss = DiceLoss(to_onehot_y=True, softmax=True)
        self.dice = DiceMetric(include_background=False)
        self.to_mask = T.AsDiscrete(argmax=True, to_onehot=2)
        self.to_onehot = T.AsDiscrete(to_onehot=2)

    def setup(self, stage):
        set_determinism(_runs.SEED)
        rng = np.random.default_rng(0)
        fixed = [T.EnsureChannelFirstd(KEYS, channel_dim="no_channel"), T.ScaleIntensityd("image"), T.EnsureTyped(KEYS)]
        random = [
            T.RandCropByPosNegLabeld(KEYS, label_key="label", spatial_size=(8, 8), num_samples=2),
            T.RandFlipd(KEYS, prob=0.5, spatial_axis=0),
            T.RandRotate90d(KEYS, prob=0.5),
            T.RandGaussianNoised("image", prob=0.5),
        ]
        if self.case.startswith("random"):
            self.train_set = CacheDataset(make_scans(96, rng), T.Compose(fixed + random), progress=False)
        else:
            self.train_set = Dataset(make_scans(96, rng), T.Compose(fixed))
        self.val_set = CacheDataset(make_scans(4, rng), T.Compose(fixed), progress=False)

    def train_dataloader(self):
        loader = ThreadDataLoader if self.case == "threads" else DataLoader
        processes = int(self.case == "random_loader_process")
        return loader(
            self.train_set, batch_size=self.batch_size, shuffle=True, generator=_runs.order(), num_workers=processes
        )

    def val_dataloader(self):
        return DataLoader(self.val_set, batch_size=2)

    def training_step(self, batch, batch_idx):
        loss = self.loss(self.net(batch["image"]), batch["label"])
        return {"loss": loss, "log": {"train_loss": loss.item()}}

    def validation_step(self, batch, batch_idx):
        logits = sliding_window_inference(batch["image"], (8, 8), 4, self.net)
        masks = [self.to_mask(one) for one in decollate_batch(logits)]
        self.dice(masks, [self.to_onehot(one) for one in decollate_batch(batch["label"])])

    def on_validation_epoch_end(self):
        self.log("val_dice", self.dice.aggregate().item())
        self.dice.reset()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)


def fit(run):
    pl.seed_everything(_runs.SEED)
    model = Segmenter(run.case, run.batch_size)
    pl.Trainer(max_epochs=2, **run.trainer_options(HetGCStrategy)).fit(model)
    return model


if __name__ == "__main__":
    _runs.main(fit, ["fixed", "random", "random_loader_process", "threads"])
