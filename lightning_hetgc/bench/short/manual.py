"""What manual optimization costs: one backward pass beside automatic optimization, and a GAN beside DDP."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_hetgc.bench import real
from lightning_hetgc.bench.harness.runs import DDP, FAST
from lightning_hetgc.bench.harness.turns import QUICK, Schedule
from lightning_hetgc.bench.results import Task
from lightning_hetgc.bench.short import models

AUTOMATIC, MANUAL = "automatic", "manual"
SCHEMES = ("heter_aware", FAST)

_NOISE, _WIDTH = 64, 32


class _Manual(real.Classification):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.automatic_optimization = False

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        optimizer: Any = self.optimizers()
        optimizer.zero_grad()
        self.manual_backward(loss := super().training_step(batch))
        optimizer.step()
        return loss


class _Adversaries(_Manual):
    """A DCGAN on images of 32 px, with the usual step: the critic first, and then the generator on the same fakes."""

    def __init__(self) -> None:
        super().__init__(_critic, real.images, models.BATCH_SIZE)
        self.generator = _generator()

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        optimizers: Any = self.optimizers()
        fakes = self.generator(torch.randn(len(batch[0]), _NOISE, 1, 1))
        self._update(optimizers[0], self._judged(-1, batch[0]) + self._judged(1, fakes.detach()))
        self.toggle_optimizer(optimizers[1])
        self._update(optimizers[1], loss := self._judged(-1, fakes))
        self.untoggle_optimizer(optimizers[1])
        return loss

    def _judged(self, sign: int, images: Tensor) -> Tensor:
        return nn.functional.softplus(sign * self.network(images)).mean()

    def _update(self, optimizer: Any, loss: Tensor) -> None:
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()

    @override
    def configure_optimizers(self) -> Any:
        return [torch.optim.Adam(part.parameters(), 2e-4, (0.5, 0.999)) for part in (self.network, self.generator)]


def _critic() -> nn.Module:
    layers = [
        (nn.Conv2d(a, b, 4, 2, 1), nn.LeakyReLU(0.2))
        for a, b in ((3, _WIDTH), (_WIDTH, 2 * _WIDTH), (2 * _WIDTH, 4 * _WIDTH))
    ]
    return nn.Sequential(*(layer for pair in layers for layer in pair), nn.Conv2d(4 * _WIDTH, 1, 4))


def _generator() -> nn.Module:
    shapes = ((_NOISE, 4 * _WIDTH, 1, 0), (4 * _WIDTH, 2 * _WIDTH, 2, 1), (2 * _WIDTH, _WIDTH, 2, 1))
    layers = [
        (nn.ConvTranspose2d(a, b, 4, stride, padding), nn.BatchNorm2d(b), nn.ReLU()) for a, b, stride, padding in shapes
    ]
    return nn.Sequential(
        *(layer for three in layers for layer in three), nn.ConvTranspose2d(_WIDTH, 3, 4, 2, 1), nn.Tanh()
    )


def beside_automatic(quick: bool) -> Iterator[Task]:
    schedule = QUICK if quick else Schedule(22, 25, 6)
    for scheme in SCHEMES:
        runs = {
            name: (scheme, functools.partial(kind, models.transformer, models.texts, models.BATCH_SIZE))
            for name, kind in ((AUTOMATIC, real.Classification), (MANUAL, _Manual))
        }
        yield scheme, functools.partial(real.in_turns, "manual", scheme, runs, schedule)
    gans = {scheme: (scheme, _Adversaries) for scheme in (DDP, FAST)}
    yield (
        "GAN",
        functools.partial(
            real.in_turns, "gan", "DCGAN", gans, schedule if quick else Schedule(22, 15, 3), steps_per_batch=2
        ),
    )
