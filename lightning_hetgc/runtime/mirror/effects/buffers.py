"""Judges what `training_step` does to buffers, which move by the mean of the partitions' changes."""

from collections.abc import Callable

from torch import Tensor

from lightning_hetgc.runtime.errors import UnsupportedError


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
