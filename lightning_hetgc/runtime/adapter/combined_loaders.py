"""The private parts of Lightning's CombinedLoader, and of how the Trainer builds one."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch.utils._pytree import tree_unflatten


def combined_loader(trainer: Trainer) -> CombinedLoader | None:
    return trainer.fit_loop._combined_loader


def flat_loaders(loop: Any) -> list[Any]:
    return [] if loop._combined_loader is None else list(loop._combined_loader.flattened)


def combining_mode(combined: CombinedLoader) -> Any:
    return combined._mode


def combine(combined: CombinedLoader, batches: list[Any]) -> Any:
    """Arrange one batch from each loader as the loaders are arranged."""
    return tree_unflatten(batches, combined._spec)


def rebuild_train_loaders(trainer: Trainer) -> None:
    trainer.fit_loop._combined_loader = None
    trainer.fit_loop.setup_data()


def shards_for_the_user(trainer: Trainer) -> bool:
    return trainer._accelerator_connector.use_distributed_sampler


def ddp_would_shuffle(trainer: Trainer) -> bool:
    return shards_for_the_user(trainer) and not vars(trainer)["overfit_batches"]
