"""What `training_step` does besides returning a loss: it logs, updates metrics, returns extras and fills lists.

Each rank captures these for every partition. The master applies one copy of each partition's, so that each sample
counts once however many workers computed it.
"""

import contextlib
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torchmetrics import Metric

from lightning_hetgc.runtime.adapter import logs
from lightning_hetgc.runtime.adapter.introspection import cleared_by
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.merging import merged
from lightning_hetgc.runtime.mirror.metrics import MetricCall, Metrics, MetricState
from lightning_hetgc.runtime.protocol import codec


@codec.record
@dataclass(frozen=True)
class Logged:
    """One call to `self.log`. A metric is given by its name in the module."""

    hook: str
    name: str
    value: float | str
    batch_size: int | None
    reduction: str
    options: dict[str, Any]


@codec.record
@dataclass
class Captured:
    logged: list[Logged] = field(default_factory=list)
    metrics: list[MetricState | MetricCall] = field(default_factory=list)
    appended: dict[str, bytes] = field(default_factory=dict)
    outputs: dict[str, Any] = field(default_factory=dict)
    should_stop: bool = False

    def encoded(self) -> bytes:
        try:
            return codec.encode(self)
        except codec.NotPlainError as error:
            raise UnsupportedError(
                f"`training_step` returned {error}, or gave one to a metric. HetGCStrategy carries those to rank 0"
                " without pickle, so use tensors, numbers, strings, and lists or dicts of them."
            ) from None


class Effects:
    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._module: LightningModule = trainer.lightning_module
        self._epoch, self._metrics = trainer.current_epoch, Metrics(self._module)
        # Lists that `training_step` empties itself are its scratch space. They stay with each rank.
        self._scratch = cleared_by(type(self._module), ["training_step", "forward"])

    def enter_epoch(self, epoch: int) -> None:
        if epoch != self._epoch:
            self._epoch, self._metrics = epoch, Metrics(self._module)  # a hook may have made new ones

    @contextlib.contextmanager
    def capture(self) -> Iterator[Captured]:
        captured = Captured()
        lists = [(name, items, list.__len__(items), list.__getitem__(items, _LAST)) for name, items in self._lists()]
        calls: list[logs.LogCall] = []
        stopping = self._trainer.should_stop
        with self._metrics.capture(captured.metrics), logs.intercepted(self._trainer, calls):
            yield captured
        captured.should_stop, self._trainer.should_stop = self._trainer.should_stop and not stopping, stopping
        captured.logged.extend(self._logged(call) for call in calls)
        for name, items, length, last in lists:
            kept = list.__getitem__(items, slice(length - len(last), length))
            if vars(self._module).get(name) is not items or list(map(id, kept)) != list(map(id, last)):
                self._scratch.add(name)
            elif added := list.__getitem__(items, slice(length, None)):
                try:
                    captured.appended[name] = codec.encode(plain_outputs(added))
                except codec.NotPlainError as error:
                    warnings.warn(
                        f"`training_step` appends {error} to `self.{name}`, which HetGCStrategy cannot carry to rank 0."
                        " The list stays empty. Append tensors, numbers, strings, or lists or dicts of them.",
                        stacklevel=1,
                    )
                del items[length:]

    def apply(self, encoded: Sequence[bytes], sizes: Sequence[int]) -> dict[str, Any]:
        """Apply the step's partitions on the master, and return their extra outputs joined."""
        device = self._trainer.strategy.root_device
        partitions: list[Captured] = [codec.decode(data, device) for data in encoded]
        self._metrics.merge([partition.metrics for partition in partitions], sizes)
        self._log(partitions, sizes)
        self._trainer.should_stop |= any(partition.should_stop for partition in partitions)
        lists = dict(self._lists())
        for partition in partitions:
            for name, data in partition.appended.items():
                lists.get(name, []).extend(codec.decode(data, device))
        return dict(merged([partition.outputs for partition in partitions], sizes))

    def _lists(self) -> list[tuple[str, list[Any]]]:
        fields = vars(self._module).items()
        return [(name, value) for name, value in fields if isinstance(value, list) and name not in self._scratch]

    def _logged(self, call: logs.LogCall) -> Logged:
        value = self._metrics.name_of(call.value) if isinstance(call.value, Metric) else float(call.value)
        if value is None:
            raise UnsupportedError(
                f"The metric logged as {call.name!r} is not a submodule of the LightningModule, or was added in"
                " the middle of an epoch, so HetGCStrategy cannot merge it. Assign it to an attribute in `__init__`."
            )
        batch_size = None if call.batch_size is None else int(call.batch_size)
        return Logged(call.hook, call.name, value, batch_size, call.reduction, call.options)

    def _log(self, partitions: Sequence[Captured], sizes: Sequence[int]) -> None:
        calls: dict[tuple[str, str, int], list[tuple[Logged, int]]] = {}
        for partition, size in zip(partitions, sizes, strict=True):
            seen: Counter[tuple[str, str]] = Counter()
            for call in partition.logged:
                seen[call.hook, call.name] += 1
                weight = size if call.batch_size is None else call.batch_size
                calls.setdefault((call.hook, call.name, seen[call.hook, call.name]), []).append((call, weight))
        wide = self._trainer.precision == "64-true"
        for made in calls.values():
            first, total = made[0][0], sum(weight for _, weight in made)
            value: Metric | torch.Tensor
            if isinstance(first.value, str):
                value = self._metrics.named(first.value)
            else:
                number = _reduce(first.reduction, [(float(call.value), weight) for call, weight in made])
                value = torch.tensor(number, dtype=torch.float64 if wide else torch.float32, device=self._module.device)
            logs.log(self._trainer, logs.LogCall(first.hook, first.name, value, total, first.reduction, first.options))


_LAST = slice(-1, None)


def _reduce(reduction: str, values: list[tuple[float, int]]) -> float:
    if reduction == "mean":
        return sum(value * weight for value, weight in values) / (sum(weight for _, weight in values) or 1)
    numbers = [value for value, _ in values]
    return sum(numbers) if reduction == "sum" else max(numbers) if reduction == "max" else min(numbers)


def plain_outputs(value: Any) -> Any:
    """Extra outputs with their special kinds of dict and tuple made ordinary."""
    if isinstance(value, Mapping):
        return {key: plain_outputs(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(plain_outputs(item) for item in value)
    return value
