"""Judges what `training_step` does to buffers, which move by the mean of the partitions' changes."""

from collections.abc import Callable, Iterable

from torch import Tensor, nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.errors import UnsupportedError


def unusual(module: nn.Module, names: Iterable[str]) -> set[int]:
    """The positions of the buffers that are not known to average well."""
    owners = (module.get_submodule(name.rpartition(".")[0]) for name in names)
    return {position for position, owner in enumerate(owners) if not torch_private.is_normalising(owner)}


def check_change(name: str, before: Tensor, now: Tensor, warn: Callable[[str], None]) -> None:
    averages = before.isfinite().all() if now.is_floating_point() else (now.long() - before.long()).abs().max() <= 1
    text = (
        f"`training_step` changes the buffer `{name}`. HetGCStrategy moves it by the mean of the partitions'"
        " changes, which is right for a running average or a count of steps, but not for a total, a queue or an"
        " extreme. Update such a buffer in `on_train_batch_end`, which sees the whole batch."
    )
    if not averages:
        raise UnsupportedError(text)
    warn(text)
