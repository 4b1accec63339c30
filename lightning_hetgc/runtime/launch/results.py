"""What the master tells the workers when a call ends, so that the rest of their script sees what the master's does."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data.seeding import global_states, restore_global_states
from lightning_hetgc.runtime.protocol import codec

_CHECKPOINT_FIELDS = ("best_model_path", "best_model_score", "last_model_path", "best_k_models")


@codec.record
@dataclass(frozen=True)
class Result:
    succeeded: bool
    confirmed: set[int] = field(default_factory=set)
    returned: Any = None
    metrics: dict[str, Any] = field(default_factory=dict)
    checkpoints: list[dict[str, Any]] = field(default_factory=list)
    epoch: int = 0
    global_step: int = 0
    streams: tuple[Any, ...] = field(default_factory=global_states)  # so that the script goes on drawing alike

    @classmethod
    def of(cls, trainer: Trainer, returned: Any, confirmed: set[int]) -> "Result":
        checkpoints = [
            {name: _plain(getattr(callback, name)) for name in _CHECKPOINT_FIELDS if hasattr(callback, name)}
            for callback in trainer.checkpoint_callbacks
        ]
        metrics = _plain(dict(trainer.callback_metrics)) or {}
        return cls(True, confirmed, _plain(returned), metrics, checkpoints, trainer.current_epoch, trainer.global_step)

    def adopt(self, trainer: Trainer) -> Any:
        internals.finish(trainer)
        restore_global_states(self.streams)
        if self.succeeded:
            trainer.callback_metrics.update(self.metrics)
            for callback, fields in zip(trainer.checkpoint_callbacks, self.checkpoints, strict=False):
                vars(callback).update(fields)
            internals.set_epoch(trainer, self.epoch)
            internals.set_global_step(trainer, self.global_step)
        return self.returned


def _plain(value: Any) -> Any:
    with contextlib.suppress(codec.NotPlainError):
        codec.encode(value)
        return value
    return None
