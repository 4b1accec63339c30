"""Reads and sets the counters of Lightning's fit loop."""

import contextlib
from collections.abc import Iterator

import torch
from lightning.pytorch import Trainer

from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol.messages import Context


def set_epoch(trainer: Trainer, epoch: int) -> None:
    progress = trainer.fit_loop.epoch_progress
    for tracker in (progress.total, progress.current):
        vars(tracker).update(ready=epoch + 1, started=epoch + 1, processed=epoch, completed=epoch)


def set_global_step(trainer: Trainer, step: int) -> None:
    loop = trainer.fit_loop.epoch_loop
    if trainer.lightning_module.automatic_optimization:
        loop.automatic_optimization.optim_progress.optimizer.step.total.completed = step
    else:
        loop.manual_optimization.optim_step_progress.total.completed = step


def follow(trainer: Trainer, context: Context) -> None:
    """Make a worker's Trainer answer as the master's does."""
    set_epoch(trainer, context.epoch)
    loop = trainer.fit_loop.epoch_loop
    loop.batch_progress.current.ready = context.batch_idx + 1
    loop.batch_progress.total.ready = context.total_batch_idx + 1
    loop.batch_progress.is_last_batch = context.is_last_batch
    set_global_step(trainer, context.global_step)
    trainer.accumulate_grad_batches = context.accumulate
    trainer._logger_connector._callback_metrics.update(
        {k: torch.tensor(v, device="cpu") for k, v in context.monitored.items()}
    )


@contextlib.contextmanager
def at_batch(trainer: Trainer, context: Context, batch_idx: int) -> Iterator[None]:
    """Within the block the Trainer answers as it does at that batch of the context's series."""
    progress, later, series = trainer.fit_loop.epoch_loop.batch_progress, batch_idx - context.batch_idx, context.series
    with (
        replaced(progress.current, ready=batch_idx + 1),
        replaced(progress.total, ready=context.total_batch_idx + later + 1),
        replaced(progress, is_last_batch=series is not None and series.ends_epoch and later == series.batches - 1),
        replaced(trainer, accumulate_grad_batches=context.accumulate),
    ):
        yield


@contextlib.contextmanager
def before_batch(trainer: Trainer) -> Iterator[None]:
    """Lightning counts a batch only when it has been loaded and transferred."""
    progress = trainer.fit_loop.epoch_loop.batch_progress
    with (
        replaced(progress.current, ready=progress.current.ready - 1),
        replaced(progress.total, ready=progress.total.ready - 1),
    ):
        yield


def batches_in_a_row(trainer: Trainer) -> int:
    """How many batches, counting the present one, come before the next optimizer step or planned validation."""
    loop, accumulate, interval = trainer.fit_loop, trainer.accumulate_grad_batches, trainer.val_check_batch
    left = accumulate - loop.batch_idx % accumulate
    if not trainer.enable_validation or not isinstance(interval, int):
        return left
    counted = loop.total_batch_idx if trainer.check_val_every_n_epoch is None else loop.batch_idx
    return min(left, interval - counted % interval)


def batches_trained(trainer: Trainer) -> int:
    """How many batches of this epoch have been trained on."""
    return int(trainer.fit_loop.epoch_loop.batch_progress.current.processed)  # type: ignore[attr-defined]


def is_accumulating(trainer: Trainer) -> bool:
    """Whether `.grad` holds batches that no optimizer step has used yet."""
    progress = trainer.fit_loop.epoch_loop.batch_progress
    done = batches_trained(trainer)
    return bool(done % trainer.accumulate_grad_batches) and not (
        progress.is_last_batch and done == progress.current.ready
    )


def loader_epoch(trainer: Trainer) -> int | None:
    loop = trainer.fit_loop
    return None if loop._combined_loader is None else int(max(0, loop._last_train_dl_reload_epoch))
