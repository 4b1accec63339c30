"""An image classifier whose dataset calls an albumentations pipeline."""

import _offline  # noqa: F401

# isort: split
import _runs
import albumentations as A
import lightning as L
import numpy as np
import torch
from albumentations.pytorch import ToTensorV2
from torch import nn
from torch.utils.data import DataLoader, Dataset


class Images(Dataset):
    def __init__(self, transform):
        rng = np.random.default_rng(0)
        self.images = rng.integers(0, 256, (144, 16, 16, 3), dtype=np.uint8)
        self.labels = rng.integers(0, 3, 144)
        self.transform = transform

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.transform(image=self.images[index])["image"], self.labels[index]


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Conv2d(3, 4, 3, stride=2), nn.Tanh(), nn.Flatten(), nn.Linear(100, 3))

    def training_step(self, batch, batch_idx):
        images, labels = batch
        return nn.functional.cross_entropy(self.net(images), labels)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)


def fit(run):
    L.seed_everything(_runs.SEED)
    steps = [A.CenterCrop(12, 12)]
    if run.case != "fixed":
        steps = [
            A.RandomCrop(12, 12),
            A.HorizontalFlip(),
            A.OneOf([A.GaussNoise(), A.RandomBrightnessContrast()], p=0.8),
            A.Affine(rotate=(-15, 15)),
        ]
    # Without a seed, each rank's pipeline seeds itself from the operating system.
    seed = _runs.SEED if run.case == "random_loader_process" else None
    data = Images(A.Compose([*steps, A.Normalize(), ToTensorV2()], seed=seed))
    processes = int(run.case == "random_loader_process")
    loader = DataLoader(data, run.batch_size, shuffle=True, generator=_runs.order(), num_workers=processes)
    model = Classifier()
    L.Trainer(max_epochs=2, **run.trainer_options()).fit(model, loader)
    return model


if __name__ == "__main__":
    _runs.main(fit, ["fixed", "random", "random_loader_process"])
