"""Foresees when a fit ends or saves, and deals with Lightning's handling of SIGTERM."""

import math
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.adapter.trainer import callbacks
from lightning_hetgc.runtime.protocol.messages import Series

_SAVERS = packages.either("callbacks.ModelCheckpoint")


def may_be_kept(trainer: Trainer, series: Series | None = None) -> bool:
    """Whether the fit is about to end or to write a checkpoint after this batch or series, as far as that shows."""
    step, epochs = trainer.global_step + 1, trainer.max_epochs
    batch = trainer.fit_loop.batch_idx + (1 if series is None else series.batches)
    is_last = (trainer.is_last_batch if series is None else series.ends_epoch) or batch == trainer.num_training_batches
    if (is_last and trainer.current_epoch + 1 == epochs) or 0 < trainer.max_steps <= step:
        return True
    validates = trainer.enable_validation and batch % (trainer.val_check_batch or math.inf) == 0
    for saver in (each for each in callbacks(trainer) if isinstance(each, _SAVERS)):
        interval = getattr(saver, "_every_n_train_steps", 0)
        if step % interval == 0 if interval else is_last or validates:
            return True
    return False


def last_checkpoint_path(trainer: Trainer) -> str | None:
    """The file that `save_last=True` keeps up to date, if the script has asked for that."""
    savers: list[Any] = [each for each in callbacks(trainer) if isinstance(each, _SAVERS)]
    for saver in savers:
        if saver.save_last is True and not saver.save_weights_only:
            first = saver.format_checkpoint_name(saver._monitor_candidates(trainer), saver.CHECKPOINT_NAME_LAST)
            if not saver.last_model_path and not saver.file_exists(first, trainer):  # or else it is another run's
                saver.last_model_path = first
            return str(saver.last_model_path) or None
    return None


def raise_on_sigterm(trainer: Trainer) -> None:
    if trainer.received_sigterm:
        raise packages.of(trainer).get("utilities.exceptions.SIGTERMException")


def is_sigterm(trainer: Trainer, error: BaseException) -> bool:
    return isinstance(error, packages.of(trainer).get("utilities.exceptions.SIGTERMException"))
