"""Which batch hooks there are, and which of them look at their batch or at the step's outputs."""

from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import packages, user_hooks
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.adapter.introspection import reads_argument

_WRITERS_HOOKS = [package.get("callbacks.BasePredictionWriter").on_predict_batch_end for package in packages.PACKAGES]


@dataclass(frozen=True)
class EvaluationHooks:
    """Which batch hooks there are around the step of an evaluation."""

    start: bool
    end: bool
    in_callbacks: bool  # of the user's, whose state may therefore change from batch to batch
    start_reads_batch: bool
    end_reads_batch: bool

    @classmethod
    def of(cls, trainer: Trainer, stage: str) -> "EvaluationHooks":
        """`stage` is as their names have it."""
        start, end = names = f"on_{stage}_batch_start", f"on_{stage}_batch_end"
        callbacks = user_hooks.user_callbacks(trainer)
        writes = any(_is_stock_writer(each, end) and vars(each)["interval"].on_batch for each in callbacks)
        in_callbacks = writes or any(user_hooks.is_users(each, name) for each in callbacks for name in names)
        exist = user_hooks.has_any(trainer, [start]), writes or user_hooks.has_any(trainer, [end])
        return cls(*exist, in_callbacks, bool(readers(trainer, start, 0)), bool(readers(trainer, end, 1)))


def readers(trainer: Trainer, hook: str, position: int) -> list[Any]:
    """The owners whose hooks use their argument at `position`. A callback's hooks take two more before it."""
    owners = [(trainer.lightning_module, position), *((each, position + 2) for each in internals.callbacks(trainer))]
    return [owner for owner, at in owners if _reads(owner, hook, at)]


def _reads(owner: Any, hook: str, position: int) -> bool:
    if _is_stock_writer(owner, hook):  # it only passes the batch on, after its indices
        return reads_argument(owner.write_on_batch_end, position + 1)
    return reads_argument(getattr(owner, hook), position)


def _is_stock_writer(owner: object, hook: str) -> bool:
    """Whether it is a prediction writer, and this the hook in which Lightning calls it for each batch."""
    return getattr(getattr(owner, hook), "__func__", None) in _WRITERS_HOOKS
