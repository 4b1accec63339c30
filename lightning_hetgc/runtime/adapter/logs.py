"""Takes `self.log` calls out of Lightning's hands on every rank, and hands merged ones back on the master."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.trainer.connectors.logger_connector.result import _Metadata, _ResultCollection
from lightning.pytorch.utilities.data import extract_batch_size
from torch import Tensor
from torchmetrics import Metric

from lightning_hetgc.runtime.patching import replaced

_OPTIONS = ("prog_bar", "logger", "on_step", "on_epoch", "add_dataloader_idx", "metric_attribute")
_MORE_OPTIONS = ("enable_graph", "rank_zero_only")  # Lightning refuses a name that is logged in two ways


@dataclass(frozen=True)
class LogCall:
    hook: str
    name: str
    value: Tensor | Metric
    batch_size: int | None
    reduction: str
    options: dict[str, Any]
    scope: str = "own"  # under DDP: each rank logs its "own" value, or "all" are synchronised, or only the "first" logs


class _Interceptor(_ResultCollection):
    def __init__(self, calls: list[LogCall], training: bool) -> None:
        super().__init__(training)
        self.calls = calls

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def log(self, fx: str, name: str, value: Tensor | Metric, **options: Any) -> None:
        reduction = _Metadata(fx, name, reduce_fx=options["reduce_fx"]).reduce_fx.__name__
        kept = {key: options[key] for key in (_OPTIONS if self.training else _OPTIONS + _MORE_OPTIONS)}
        scope = "first" if options["rank_zero_only"] else "all" if options["sync_dist"] else "own"
        self.calls.append(LogCall(fx, name, value, options["batch_size"], reduction, kept, scope))


@contextlib.contextmanager
def intercepted(trainer: Trainer, calls: list[LogCall]) -> Iterator[None]:
    loop, connector = _logging_loop(trainer), trainer._logger_connector
    if loop is None:
        yield
        return
    results, hook = loop._results, connector._current_fx
    loop._results = _Interceptor(calls, trainer.training)
    try:
        with replaced(trainer.strategy, is_distributed=True):  # or Lightning would not pass `sync_dist` on
            yield
    finally:
        loop._results, connector._current_fx = results, hook


@contextlib.contextmanager
def overheard(trainer: Trainer, values: list[tuple[str, Tensor]]) -> Iterator[None]:
    """Note the numbers that are logged, and let them pass."""
    if (loop := _logging_loop(trainer)) is None:
        yield
        return
    usual = loop._results.log

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def note(fx: str, name: str, value: Tensor | Metric, **options: Any) -> None:
        if isinstance(value, Tensor):
            values.append((name, value))
        usual(fx, name, value, **options)

    vars(loop._results)["log"] = note
    try:
        yield
    finally:
        del vars(loop._results)["log"]


def batch_size(call: LogCall, batch: Any) -> int | None:
    """The one that Lightning would weigh this call with."""
    is_mean = call.options["on_epoch"] and call.reduction == "mean" and isinstance(call.value, Tensor)
    return extract_batch_size(batch) if call.batch_size is None and is_mean else call.batch_size


def log(trainer: Trainer, call: LogCall) -> None:
    results, connector = _logging_loop(trainer)._results, trainer._logger_connector
    if connector.should_reset_tensors(call.hook):
        results.reset(metrics=False, fx=call.hook)
    reduction: Any = call.reduction
    options = call.options if trainer.training else {**call.options, "sync_dist_fn": trainer.strategy.reduce}
    with _not_moved_in_vain(results, call):
        results.log(call.hook, call.name, call.value, reduce_fx=reduction, batch_size=call.batch_size, **options)
    connector._current_fx = call.hook


def _not_moved_in_vain(results: _ResultCollection, call: LogCall) -> contextlib.AbstractContextManager[None]:
    """Lightning spends most of a call on moving its entry to the value's device, and rank 0 logs for all ranks."""
    loader = results.dataloader_idx if call.options["add_dataloader_idx"] else None
    entry = results.get(f"{call.hook}.{call.name}" + ("" if loader is None else f".{loader}"))
    held = getattr(entry, "value", None)
    is_there = held is call.value or (isinstance(held, Tensor) and held.device == call.value.device)
    return replaced(entry, to=lambda *_: entry) if is_there else contextlib.nullcontext()


def _logging_loop(trainer: Trainer) -> Any:
    if trainer.training:
        return trainer.fit_loop.epoch_loop
    if trainer.predicting:
        return None
    return trainer._evaluation_loop if trainer.evaluating else trainer.fit_loop.epoch_loop


def is_logging_step(trainer: Trainer) -> bool:
    return (
        bool(trainer.loggers)
        and not trainer.fit_loop._should_accumulate()
        and trainer._logger_connector.should_update_logs
    )


def write(trainer: Trainer, values: dict[str, float]) -> None:
    """Send values straight to the loggers, at the step that Lightning's own get. `logged_metrics` stays the user's."""
    with replaced(trainer._logger_connector, _logged_metrics={}):
        trainer._logger_connector.log_metrics(values)  # type: ignore[arg-type]
