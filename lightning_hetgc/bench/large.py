"""What large models and datasets cost beside DDP, on two ranks with real compute."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, TensorDataset
from typing_extensions import override

from lightning_hetgc.bench.harness.census import megabytes
from lightning_hetgc.bench.harness.ranks import run_ranks
from lightning_hetgc.bench.harness.runs import DDP, FAST, Run, Setback, train
from lightning_hetgc.bench.results import Point, Task

FROZEN, TRAINED, PROCESSOR = "frozen base", "all trained", "rank 0's processor time beside the passes (ms)"
MEMORY, EPOCH = "peak memory beyond the model (models)", "an epoch of 20 steps (ms)"
_WIDTH, _LAYERS, _BATCH_SIZE, _ADAPTERS = 2048, 24, 8, 8  # 384 MiB
_STEPS_IN_EPOCH = 20


class Adapted(nn.Module):
    """A layer with an adapter of low rank, as in LoRA."""

    def __init__(self, base: nn.Linear) -> None:
        super().__init__()
        self.base = base
        self.down, self.up = nn.Linear(base.in_features, 8, bias=False), nn.Linear(8, base.out_features, bias=False)

    @override
    def forward(self, inputs: Tensor) -> Tensor:
        outputs: Tensor = self.base(inputs) + self.up(self.down(inputs))
        return outputs


class _Stack(LightningModule):
    """It notes how much of its thread's time the passes take."""

    def __init__(self, width: int, layers: int, is_frozen: bool, passes: Callable[[float], None]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(width, width).requires_grad_(not is_frozen) for _ in range(layers))
        for position in range(-_ADAPTERS, 0) if is_frozen else ():
            self.layers[position] = Adapted(self.layers[position])  # type: ignore[arg-type]
        self.width, self.passes = width, passes

    @override
    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(TensorDataset(torch.randn(1024, self.width)), _BATCH_SIZE)

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        started, hidden = time.thread_time(), batch[0]
        for layer in self.layers:
            hidden = hidden + 0.1 * layer(hidden).tanh()
        self.passes(time.thread_time() - started)
        return hidden.square().mean()

    @override
    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        started = time.thread_time()
        super().backward(loss, *args, **kwargs)
        self.passes(time.thread_time() - started)

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW([each for each in self.parameters() if each.requires_grad], lr=1e-5)


class _Records(Dataset[Tensor]):
    def __init__(self, count: int) -> None:
        self.records = [{"id": i, "text": f"record {i}", "score": i / count} for i in range(count)]

    def __len__(self) -> int:
        return len(self.records)

    @override
    def __getitem__(self, index: int) -> Tensor:
        return torch.full([8], float(self.records[index]["score"]))  # type: ignore[arg-type]


class _Reader(LightningModule):
    def __init__(self, count: int, epoch_ended: Callable[[], None]) -> None:
        super().__init__()
        self.layer, self.data, self.epoch_ended = nn.Linear(8, 8), _Records(count), epoch_ended

    @override
    def setup(self, stage: str) -> None:
        self.trainer.limit_train_batches = _STEPS_IN_EPOCH

    @override
    def train_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader(self.data, 32, shuffle=True)

    @override
    def training_step(self, batch: Tensor) -> Tensor:
        loss: Tensor = self.layer(batch).square().mean()
        return loss

    @override
    def on_train_epoch_end(self) -> None:
        self.epoch_ended()

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.01)


def beside_ddp(quick: bool) -> Iterator[Task]:
    width = 256 if quick else _WIDTH
    cases = [(FROZEN, _LAYERS, True), (f"{FROZEN}, ten times the size", 10 * _LAYERS, True), (TRAINED, _LAYERS, False)]
    for (name, layers, is_frozen), scheme in itertools.product(cases[:: 2 if quick else 1], (DDP, FAST)):
        yield f"{name}, {scheme}", functools.partial(_model, name, scheme, width, layers, is_frozen, 6 if quick else 32)
    for scheme in (DDP, FAST):
        yield (
            f"records, {scheme}",
            functools.partial(_epochs, scheme, 20_000 if quick else 2_000_000, 3 if quick else 10),
        )


def _model(name: str, scheme: str, width: int, layers: int, is_frozen: bool, steps: int) -> Iterator[Point]:
    def work(rank: int) -> dict[str, Any]:
        spent, before = [0.0], list[float]()

        def passes(seconds: float) -> None:
            spent[0] += seconds

        def make() -> LightningModule:
            model = _Stack(width, layers, is_frozen, passes)
            before.append(megabytes("VmRSS") - megabytes("RssFile"))
            return model

        run = Run(
            scheme,
            2,
            make,
            [Setback()] * steps,
            probe=lambda _: time.process_time() - spent[0],
            batch_hooks=scheme == DDP,
        )
        beside = train(run, rank)["probed"]
        return {
            "beside": beside,
            "extra": megabytes("VmHWM") - megabytes("RssFile") - before[0],
        }

    size, results = 4 * width * (width + 1) * layers / 1e6, run_ranks(2, work, (0, 1))
    for rank, result in results.items():
        yield Point("large", MEMORY, scheme, f"{name}, rank {rank}", [result["extra"] / size])
    seconds = [1000 * (after - before) for before, after in itertools.pairwise(results[0]["beside"])]
    yield Point("large", PROCESSOR, scheme, name, seconds[steps // 2 :])


def _epochs(scheme: str, count: int, epochs: int) -> Iterator[Point]:
    def work(rank: int) -> list[float]:
        ends = list[float]()
        make = functools.partial(_Reader, count, lambda: ends.append(time.perf_counter()))
        train(Run(scheme, 2, make, [Setback()] * epochs * _STEPS_IN_EPOCH, logs=False, batch_hooks=False), rank)
        return ends

    seconds = [1000 * (after - before) for before, after in itertools.pairwise(run_ranks(2, work)[0])]
    yield Point("large", EPOCH, scheme, f"{count:,} records", seconds)
