"""What a Trainer holds and does not declare: its callbacks, data module and optimizers, and our settings."""

from typing import Any

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.utilities.rank_zero import rank_zero_only

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.protocol.settings import Settings

# Lightning's own bookkeeping in a module or a data module, as opposed to the user's state.
LIGHTNING_FIELDS = frozenset({*vars(LightningModule()), *vars(LightningDataModule()), "_hparams_initial"})


def optimizers_and_schedulers(trainer: Trainer) -> tuple[list[Any], list[Any]]:
    return list(trainer.strategy.optimizers), [each.scheduler for each in trainer.strategy.lr_scheduler_configs]


def callbacks(trainer: Trainer) -> list[Callback]:
    """The Trainer's own list, which its type does not declare."""
    found: list[Callback] = vars(trainer)["callbacks"]
    return found


def datamodule(trainer: Trainer) -> LightningDataModule | None:
    return vars(trainer).get("datamodule")


def worker_ranks(trainer: Trainer) -> list[int]:
    """The ranks that compute at launch, or none under another strategy."""
    settings = getattr(trainer.strategy, "_settings", None)
    return list(settings.worker_ranks(_launch_size(trainer))) if isinstance(settings, Settings) else []


def batch_workers(trainer: Trainer) -> int:
    """How many of the loader's batches make a global one, under any strategy."""
    settings = getattr(trainer.strategy, "_settings", None)
    return settings.batch_workers(_launch_size(trainer)) if isinstance(settings, Settings) else trainer.world_size


def _launch_size(trainer: Trainer) -> int:
    """`world_size` counts a host that has joined later only on that host."""
    return getattr(getattr(trainer.strategy, "cluster_environment", None), "launch_size", trainer.world_size)


def shares_evaluation(trainer: Trainer) -> bool:
    settings = getattr(trainer.strategy, "_settings", None)
    return isinstance(settings, Settings) and settings.share_evaluation


def set_rank(rank: int) -> None:
    vars(rank_zero_only)["rank"] = rank  # both packages have this very function


def finish(trainer: Trainer) -> None:
    """On a rank that may have skipped the call."""
    trainer.lightning_module.trainer = trainer
    trainer.state.status, trainer.state.stage = packages.of(trainer).get("trainer.states.TrainerStatus").FINISHED, None


def wants_sync_batchnorm(trainer: Trainer) -> bool:
    return getattr(trainer.strategy, "_layer_sync", None) is not None
