"""`hetgc_fast` beside DDP with real compute, in steps of some tens and some hundreds of milliseconds."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torchvision.models import resnet18
from typing_extensions import override

from lightning_hetgc.bench import real
from lightning_hetgc.bench.harness.runs import FAST
from lightning_hetgc.bench.harness.turns import QUICK, Schedule
from lightning_hetgc.bench.results import Task

NAMES = ("transformer", "transformer, wide feed-forward", "ResNet-18")
_DROPOUT = 0.1
BATCH_SIZE, _TOKENS, _WORDS, _WIDTH = 32, 8, 100, 64


class _Transformer(nn.Module):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.embedding, self.head = nn.Embedding(_WORDS, _WIDTH), nn.Linear(_WIDTH, 10)
        layer = nn.TransformerEncoderLayer(_WIDTH, 4, hidden, _DROPOUT, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 6)

    @override
    def forward(self, tokens: Tensor) -> Tensor:
        logits: Tensor = self.head(self.encoder(self.embedding(tokens)).mean(1))
        return logits


def transformer(hidden: int = 4 * _WIDTH) -> nn.Module:
    return _Transformer(hidden)


def texts(count: int) -> Tensor:
    return torch.randint(_WORDS, (count, _TOKENS))


def beside_ddp(quick: bool) -> Iterator[Task]:
    """Time the models beside DDP, after 22 steps in which the rebalancer looks three times."""
    cases: list[tuple[Callable[[], nn.Module], real.Inputs, Schedule]] = [
        (transformer, texts, Schedule(22, 25, 6)),
        (functools.partial(transformer, 2048), texts, Schedule(22, 20, 3)),  # torch's default
        (functools.partial(resnet18, num_classes=10), real.images, Schedule(22, 20, 2)),
    ]
    for name, (network, inputs, schedule) in zip(NAMES, cases[: 1 if quick else None], strict=False):
        task = functools.partial(real.Classification, network, inputs, BATCH_SIZE)
        # ResNet-18 has BatchNorm, for which default settings keep a batch of this size whole.
        series = [FAST, real.FINE] if inputs is real.images else [FAST]
        yield from real.comparisons("short", name, task, series, QUICK if quick else schedule)
