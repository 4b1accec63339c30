"""For each line of input, prints rank 0's processor time in some steps, outside the passes and the optimizer.

It is run as a script and uses only names that release 0.1.0 has too, so that it measures both in the same way. The
model has ResNet-50's layers and tensors, and is so narrow that copying its bytes takes no time. Adding gradients is
not counted.
"""

import itertools
import json
import re
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import resnet50
from typing_extensions import override

from lightning_hetgc import HetGCStrategy

T = TypeVar("T")

_TURN = 4  # steps, of which the first is not timed
_NARROWER = 32


class _Clock:
    """Its readings leave out what it is told to `skip`. It has no members, so no strategy takes it for state."""

    def __init__(self) -> None:
        skipped, readings = 0.0, list[float]()

        def skip(work: Callable[[], T]) -> T:
            nonlocal skipped
            started, result = time.thread_time(), work()
            skipped += time.thread_time() - started
            return result

        def read() -> None:
            readings.append(time.process_time() - skipped)
            if len(readings) == _TURN:
                print(json.dumps([after - before for before, after in itertools.pairwise(readings)]), flush=True)
                readings.clear()
                if not sys.stdin.readline():
                    raise SystemExit

        self.skip, self.read = skip, read


class _Task(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network, self.clock = resnet50(num_classes=10), _Clock()
        for name, layer in self.network.named_modules():
            owner, _, key = name.rpartition(".")
            if (narrow := _narrow(layer)) is not None:
                setattr(self.network.get_submodule(owner), key, narrow)

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.clock.skip(lambda: nn.functional.cross_entropy(self.network(batch[0]), batch[1]))

    @override
    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        self.clock.skip(loss.backward)

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        clock = self.clock

        class Timed(torch.optim.SGD):
            @override
            def step(self, closure: Any = None) -> Any:
                closure()
                clock.skip(super().step)
                clock.read()

        return Timed(self.parameters(), lr=1e-4)


def _narrow(layer: nn.Module) -> nn.Module | None:
    if isinstance(layer, nn.Conv2d):
        channels = -(-layer.in_channels // _NARROWER), layer.out_channels // _NARROWER
        return nn.Conv2d(*channels, layer.kernel_size[0], layer.stride[0], layer.kernel_size[0] // 2, bias=False)
    if isinstance(layer, nn.Linear):
        return nn.Linear(layer.in_features // _NARROWER, layer.out_features)
    return nn.BatchNorm2d(layer.num_features // _NARROWER) if isinstance(layer, nn.BatchNorm2d) else None


def _leave_out_adding(clock: _Clock) -> None:
    """That is a partition's gradients into the payload, and the step's from there into `.grad`."""
    (payloads,) = {module for name, module in sys.modules.items() if re.fullmatch(r"lightning_hetgc.*\.payloads", name)}

    def skipped(method: Callable[..., T]) -> Callable[..., T]:
        return lambda *args: clock.skip(lambda: method(*args))

    for owner, name in ((payloads.Encoder, "add"), (payloads.PayloadLayout, "add_to_gradients")):
        setattr(owner, name, skipped(getattr(owner, name)))


def main(partitions: int) -> None:
    """`partitions` is the number for each of two ranks. With 0, this times a stock Trainer on one device."""
    torch.set_num_threads(1)
    samples, batch_size = 32_000, 16
    data = TensorDataset(torch.randn(samples, 1, 8, 8), torch.randint(10, (samples,)))
    strategy = HetGCStrategy("naive", 0, 2 * partitions, [1, 1], start_method="fork") if partitions else "auto"
    task, unseen = (
        _Task(),
        dict[str, Any](enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False, logger=False),
    )
    _leave_out_adding(task.clock)
    trainer = Trainer(accelerator="cpu", devices=2 if partitions else 1, strategy=strategy, max_epochs=-1, **unseen)
    trainer.fit(task, DataLoader(data, batch_size))


if __name__ == "__main__":
    main(int(sys.argv[1]))
