"""Trains on four workers, one of which is killed on the way, and tests the model: `python examples/train.py`."""

import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_hetgc import Fault, FaultInjector  # any import of the package registers the strategy's names


class Classifier(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        points, labels = batch
        return nn.functional.cross_entropy(self.layers(points), labels)

    def test_step(self, batch: list[torch.Tensor]) -> None:
        points, labels = batch
        self.log("accuracy", (self.layers(points).argmax(1) == labels).float().mean())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.3, momentum=0.9)


def circle(size: int) -> TensorDataset:
    """Points of a plane, labelled by whether they are inside the unit circle."""
    points = torch.randn(size, 2)
    return TensorDataset(points, (points.norm(dim=1) < 1).long())


def main() -> None:
    seed_everything(0)
    model, train, test = Classifier(), circle(4096), circle(1024)
    trainer = Trainer(
        strategy="hetgc_fast",  # in place of "ddp"
        accelerator="cpu",
        devices=4,
        max_epochs=5,
        callbacks=[FaultInjector(faults=[Fault("kill", ranks=[2], start=40)])],  # only to show what happens
    )
    trainer.fit(model, DataLoader(train, batch_size=32, shuffle=True))  # a step has 4 × 32 samples, as under DDP
    trainer.test(model, DataLoader(test, batch_size=256))


if __name__ == "__main__":
    main()
