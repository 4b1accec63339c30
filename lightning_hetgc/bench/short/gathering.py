"""What collectives in `training_step` cost: a CLIP loss with gathered negatives, beside DDP."""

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

MODEL = "CLIP"
_TEMPERATURE = 0.1


class _Clip(real.Classification):
    """Two transformers, one for each half of a text. Both sides are gathered with their gradients, as OpenCLIP does."""

    def __init__(self) -> None:
        super().__init__(models.transformer, models.texts, models.BATCH_SIZE)
        self.other = models.transformer()

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        towers = zip((self.network, self.other), batch[0].chunk(2, 1), strict=True)
        left, right = (nn.functional.normalize(tower(half)) for tower, half in towers)
        labels = torch.arange(len(left)) + len(left) * self.global_rank
        return self._contrast(left, right, labels) + self._contrast(right, left, labels)

    def _contrast(self, rows: Tensor, columns: Tensor, labels: Tensor) -> Tensor:
        gathered: Any = self.all_gather(columns, sync_grads=True)
        return nn.functional.cross_entropy(rows @ gathered.flatten(0, 1).T / _TEMPERATURE, labels)


def beside_ddp(quick: bool) -> Iterator[Task]:
    runs = {scheme: (scheme, _Clip) for scheme in (DDP, FAST, "heter_aware")}
    yield MODEL, functools.partial(real.in_turns, "gathering", MODEL, runs, QUICK if quick else Schedule(22, 15, 6))
