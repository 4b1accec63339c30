"""A model whose emulated time is spread over its layers and both passes, so that transfers can hide behind it."""

import time
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from typing_extensions import override

from lightning_hetgc.runtime.schedule.routing.teams import BACKWARD


class _Sleeper:
    """Makes up for what each sleep has run over, of which a step has hundreds."""

    _debt = 0.0

    def sleep(self, seconds: float) -> None:
        started, wanted = time.perf_counter(), seconds - self._debt
        time.sleep(max(0.0, wanted))
        self._debt = min(time.perf_counter() - started - wanted, seconds)


_sleep = _Sleeper().sleep


class _Taking(torch.autograd.Function):
    @staticmethod
    @override
    def forward(context: Any, values: Tensor, seconds: float) -> Tensor:
        _sleep((1 - BACKWARD) * seconds)
        context.seconds = seconds
        return values.clone()

    @staticmethod
    @override
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        _sleep(BACKWARD * context.seconds)
        return gradients[0], None


class Layered(LightningModule):
    """Each layer reads its tensor and then sleeps. In the backward pass it sleeps and then gives the gradient."""

    def __init__(
        self, tensors: Iterable[Tensor], batch_size: int, seconds_per_sample: float, norm: bool = False
    ) -> None:
        """With a `norm` layer, default settings keep batches of under 64 samples whole."""
        super().__init__()
        self.layers = nn.ParameterList(tensors)
        self.norm = nn.BatchNorm1d(1) if norm else nn.Identity()
        self._batch_size, self._seconds = batch_size, seconds_per_sample / len(self.layers)

    @override
    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(TensorDataset(torch.linspace(1, 2, 100_000).unsqueeze(1)), self._batch_size, shuffle=True)

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        values = batch[0].clone().requires_grad_()  # so that frozen layers take their time in both passes too
        for layer in self.layers:
            values = _Taking.apply(values + layer.mean(), len(values) * self._seconds)
        loss: Tensor = (values + self.norm(values)).square().mean()
        return loss

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=1e-3, momentum=0.9)
