"""A cheap training task for experiments on the runtime itself."""

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from typing_extensions import override

_FEATURES, _TARGETS = 64, 8
_BATCHES_PER_EPOCH = 50


class Regression(LightningModule):
    """Smooth and gently trained, so that a rounding error is not amplified and a wrong step is not forgotten.

    With `batch_norm`, default settings keep batches of under 64 samples whole.
    """

    def __init__(
        self, width: int, batch_size: int, workers: int, batch_norm: bool = False, dropout: float = 0.1
    ) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(_FEATURES, width, bias=False),
            nn.BatchNorm1d(width) if batch_norm else nn.LayerNorm(width),
            nn.Tanh(),
            nn.Dropout(dropout),
            nn.Linear(width, _TARGETS),
        )
        inputs = torch.randn(_BATCHES_PER_EPOCH * batch_size * workers, _FEATURES)
        self._data = TensorDataset(inputs, torch.tanh(inputs @ torch.randn(_FEATURES, _TARGETS) / _FEATURES**0.5))
        self._batch_size = batch_size

    @override
    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(self._data, self._batch_size, shuffle=True)

    @override
    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return nn.functional.mse_loss(self.layers(batch[0]), batch[1])

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.01, momentum=0.5, weight_decay=1e-3)
