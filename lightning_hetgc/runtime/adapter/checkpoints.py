"""The strategy's own entry in a checkpoint. It holds only plain values, so the file loads without this package."""

from collections.abc import Container
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.rank_zero import rank_zero_warn

from lightning_hetgc.runtime.adapter.fit.progress import is_accumulating
from lightning_hetgc.runtime.errors import UnsupportedError

KEY = "hetgc"
FORMAT = 2


def read(entry: dict[str, Any] | None) -> dict[str, Any] | None:
    """Bring a stored entry to the current format. Another strategy's checkpoint has none."""
    if entry is None:
        return None
    check_format("checkpoint", entry, FORMAT)
    if entry["format"] == 1:  # its run left an unshuffled loader as it was, and always cut finely
        return {**entry, "format": 2, "keeps_order": True, "partitions": "fine", "findings": {}}
    return entry


def entry(trainer: Trainer, run: dict[str, Any], used: Container[int]) -> dict[str, Any]:
    """`run` has what the master knows of the run's seed, its data and its cut.

    Under manual optimization, `used` has the ids of the parameters whose gradients an optimizer has stepped with.
    """
    automatic = trainer.lightning_module.automatic_optimization
    plateau = [config.monitor for config in trainer.lr_scheduler_configs if config.reduce_on_plateau and automatic]
    metrics = trainer.callback_metrics if plateau else {}  # reading it computes the logged metrics
    named = trainer.lightning_module.named_parameters() if is_accumulating(trainer) or not automatic else ()
    return {
        "format": FORMAT,
        **run,
        "monitored": {name: float(metrics[name]) for name in plateau if name in metrics},
        "gradients": {
            name: p.grad.to("cpu", copy=True) for name, p in named if p.grad is not None and id(p) not in used
        },
    }


def resume(trainer: Trainer, saved: dict[str, Any], workers: int, mid_epoch: bool) -> None:
    """Restore the gradients of an unfinished accumulation, and warn if the global batch is another now."""
    if saved["workers"] != workers:
        rank_zero_warn(
            f"The checkpoint was trained with {saved['workers']} workers and this run has {workers}."
            " As under DDP, the global batch changes with them unless `batch_size` makes up for it."
            f" `logical_workers={saved['workers']}` keeps it."
        )
    for name, parameter in trainer.lightning_module.named_parameters():
        if (mid_epoch or not trainer.lightning_module.automatic_optimization) and name in saved["gradients"]:
            parameter.grad = saved["gradients"][name].to(parameter)


def check_format(what: str, entry: dict[str, Any], newest: int) -> None:
    if entry["format"] > newest:
        raise UnsupportedError(
            f"This {what} has format {entry['format']}, and this release of lightning_hetgc reads formats up to"
            f" {newest}. Upgrade lightning_hetgc."
        )
