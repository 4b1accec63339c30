"""Works out from a checkpoint's counters where training stopped, so that it goes on exactly there.

Lightning's own restart logic starts the loader over, moves on to the next epoch after a stop in the middle of one,
and skips a plateau scheduler's update. The counters are settled here once, and that logic is switched off.
"""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from lightning.pytorch.loops.fit_loop import _FitLoop

# What is left of the last batch: nothing, its validation and what follows, or only what follows.
Phase = Literal["between", "stepped", "validated"]


@dataclass(frozen=True)
class Resumption:
    mid_epoch: bool
    phase: Phase
    owes_plateau_update: bool
    monitored: dict[str, float]

    def catch_up(self, loop: _FitLoop) -> None:
        trainer = loop.trainer
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in self.monitored.items()})
        if self.owes_plateau_update:
            # A checkpoint from `on_train_epoch_end` is written just before this update.
            loop.epoch_progress.current.completed -= 1
            loop.epoch_loop.update_lr_schedulers("epoch", update_plateau_schedulers=True)
            loop.epoch_progress.current.completed += 1


def settle_progress(loop: _FitLoop, saved: dict[str, Any] | None) -> Resumption:
    epoch_loop = loop.epoch_loop
    epochs: Any = loop.epoch_progress.current
    batches: Any = epoch_loop.batch_progress.current
    monitored = saved["monitored"] if saved else {}

    # A batch counts once its step is done, which is before `on_train_batch_end`.
    phase: Phase = "stepped" if batches.completed < batches.processed else saved["phase"] if saved else "between"
    last_batch_done = epoch_loop.batch_progress.is_last_batch and batches.processed == batches.ready
    ended = epochs.processed == epochs.ready
    not_begun = epochs.ready == 0 or epochs.started < epochs.ready
    mid_epoch = not not_begun and not (ended and last_batch_done)
    owes_plateau_update = bool(monitored) and ended and last_batch_done and epochs.completed < epochs.processed
    if ended or not_begun:
        phase = "between"

    epoch = epochs.started - mid_epoch
    for tracker in (loop.epoch_progress.total, epochs):
        vars(tracker).update(ready=epoch + mid_epoch, started=epoch + mid_epoch, processed=epoch, completed=epoch)
    for tracker in (epoch_loop.batch_progress.total, batches):
        vars(tracker).update(dict.fromkeys(vars(tracker), vars(tracker)["processed"]))
    epoch_loop.batch_progress.is_last_batch = last_batch_done
    epoch_loop.scheduler_progress.reset_on_restart()
    epoch_loop.automatic_optimization.optim_progress.reset_on_restart()

    for part in (
        loop,
        epoch_loop,
        epoch_loop.val_loop,
        epoch_loop.automatic_optimization,
        epoch_loop.manual_optimization,
    ):
        part.on_iteration_done()
    return Resumption(mid_epoch, phase, owes_plateau_update, monitored)
