"""Takes `self.log` calls out of Lightning's hands on every rank, and hands merged ones back on the master."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.trainer.connectors.logger_connector.result import _Metadata, _ResultCollection
from torch import Tensor
from torchmetrics import Metric

_OPTIONS = ("prog_bar", "logger", "on_step", "on_epoch", "add_dataloader_idx", "metric_attribute")


@dataclass(frozen=True)
class LogCall:
    hook: str
    name: str
    value: Tensor | Metric
    batch_size: int | None
    reduction: str
    options: dict[str, Any]


class _Interceptor(_ResultCollection):
    def __init__(self, calls: list[LogCall]) -> None:
        super().__init__(training=True)
        self.calls = calls

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def log(self, fx: str, name: str, value: Tensor | Metric, **options: Any) -> None:
        if options["rank_zero_only"]:
            warnings.warn(
                f"{name!r} is logged with `rank_zero_only=True` inside `training_step`. Under HetGCStrategy a step may"
                " use none of rank 0's partitions, and then the value is missing. Log it on every rank.",
                stacklevel=1,
            )
        reduction = _Metadata(fx, name, reduce_fx=options["reduce_fx"]).reduce_fx.__name__
        kept = {key: options[key] for key in _OPTIONS}
        self.calls.append(LogCall(fx, name, value, options["batch_size"], reduction, kept))


@contextlib.contextmanager
def intercepted(trainer: Trainer, calls: list[LogCall]) -> Iterator[None]:
    loop, connector = trainer.fit_loop.epoch_loop, trainer._logger_connector
    results, hook = loop._results, connector._current_fx
    loop._results = _Interceptor(calls)
    try:
        yield
    finally:
        loop._results, connector._current_fx = results, hook


def log(trainer: Trainer, call: LogCall) -> None:
    results, connector = trainer.fit_loop.epoch_loop._results, trainer._logger_connector
    if connector.should_reset_tensors(call.hook):
        results.reset(metrics=False, fx=call.hook)
    reduction: Any = call.reduction
    results.log(call.hook, call.name, call.value, reduce_fx=reduction, batch_size=call.batch_size, **call.options)
    connector._current_fx = call.hook


def is_logging_step(trainer: Trainer) -> bool:
    return (
        bool(trainer.loggers)
        and not trainer.fit_loop._should_accumulate()
        and trainer._logger_connector.should_update_logs
    )


def write(trainer: Trainer, values: dict[str, float]) -> None:
    """Send values straight to the loggers, at the step that Lightning's own get."""
    trainer._logger_connector.log_metrics(values)  # type: ignore[arg-type]
