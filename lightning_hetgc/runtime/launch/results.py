"""What the master tells the workers when a call ends, so that the rest of their script sees what the master's does."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import reporting
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.adapter.fit import progress
from lightning_hetgc.runtime.adapter.values import UnsendableError, pack, unpack
from lightning_hetgc.runtime.data.seeding import global_states, restore_global_states
from lightning_hetgc.runtime.errors import leave
from lightning_hetgc.runtime.mirror.state.follower import Follower, Unavailable
from lightning_hetgc.runtime.protocol import codec, exceptions
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.messages import Change
from lightning_hetgc.runtime.roles.launch_info import LaunchInfo

_CHECKPOINT_FIELDS = ("dirpath", "best_model_path", "best_model_score", "last_model_path", "best_k_models")
_FROM_MASTER = "_hetgc_raised_again_on"

Packed = bytes | str  # a value, or why it could not be sent


@codec.record
@dataclass(frozen=True)
class Raised:
    classes: tuple[str, ...]
    args: list[Packed]
    texts: list[str]  # of the arguments, for any that do not arrive
    attributes: dict[str, Packed]

    @classmethod
    def of(cls, error: Exception, secret: Secret) -> "Raised":
        args, attributes = error.args, {name: _packed(value, secret) for name, value in vars(error).items()}
        return cls(
            exceptions.class_names(type(error)), [_packed(a, secret) for a in args], list(map(str, args)), attributes
        )

    def again(self, trainer: Trainer, secret: Secret) -> NoReturn:
        values = (_unpacked(each, trainer, secret) for each in self.args)
        args = (
            text if isinstance(value, Unavailable) else value for value, text in zip(values, self.texts, strict=True)
        )
        error = exceptions.rebuild(self.classes, tuple(args))
        vars(error).update({name: _unpacked(each, trainer, secret) for name, each in self.attributes.items()})
        _exit_quietly_if_uncaught(error, trainer.global_rank)
        raise error


@codec.record
@dataclass(frozen=True)
class Result:
    """Without `returned` or `raised`, the master's script is ending."""

    confirmed: set[int] = field(default_factory=set)
    returned: Packed | None = None
    raised: Raised | None = None
    metrics: list[dict[str, Any]] = field(default_factory=list)
    checkpoints: list[dict[str, Any]] = field(default_factory=list)
    epoch: int = 0
    global_step: int = 0
    streams: tuple[Any, ...] = field(default_factory=global_states)  # so that the script goes on drawing alike
    changes: tuple[Change, ...] = ()
    weights: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, trainer: Trainer, confirmed: set[int], returned: Packed | None, raised: Raised | None) -> "Result":
        checkpoints = [
            _plain({name: getattr(callback, name) for name in _CHECKPOINT_FIELDS if hasattr(callback, name)})
            for callback in trainer.checkpoint_callbacks
        ]
        metrics = [_plain(each) for each in reporting.all_metrics(trainer)]
        return cls(confirmed, returned, raised, metrics, checkpoints, trainer.current_epoch, trainer.global_step)

    @classmethod
    def returning(cls, trainer: Trainer, launch: LaunchInfo, value: Any) -> "Result":
        if not launch.workers_live_on:
            return cls(launch.confirmed)
        weights = _plain(_named_tensors(trainer)) if launch.restored else {}
        result = cls.of(trainer, launch.confirmed, _packed(value, launch.secret), None)
        return dataclasses.replace(result, changes=launch.changes, weights=weights)

    @property
    def script_goes_on(self) -> bool:
        return self.returned is not None or self.raised is not None

    def adopt(self, trainer: Trainer, secret: Secret) -> Any:
        """Return or raise what the master's call did."""
        internals.finish(trainer)
        restore_global_states(self.streams)
        if self.script_goes_on:
            reporting.adopt_metrics(trainer, *self.metrics)
            for callback, fields in zip(trainer.checkpoint_callbacks, self.checkpoints, strict=False):
                vars(callback).update(fields)
            progress.set_epoch(trainer, self.epoch)
            progress.set_global_step(trainer, self.global_step)
        if self.changes:
            Follower(trainer, secret).apply(self.changes)
        for name, tensor in _named_tensors(trainer).items() if self.weights else ():
            if name in self.weights and self.weights[name].shape == tensor.shape:
                tensor.detach().copy_(self.weights[name])
        if self.raised is not None:
            self.raised.again(trainer, secret)
        return None if self.returned is None else _unpacked(self.returned, trainer, secret)


def _named_tensors(trainer: Trainer) -> dict[str, Any]:
    return dict([*trainer.lightning_module.named_parameters(), *trainer.lightning_module.named_buffers()])


def _packed(value: Any, secret: Secret) -> Packed:
    try:
        return pack(value, secret)
    except UnsendableError as error:
        return str(error)


def _unpacked(packed: Packed, trainer: Trainer, secret: Secret) -> Any:
    try:
        if isinstance(packed, str):
            raise UnsendableError(packed)
        return unpack(packed, secret, trainer.strategy.root_device)
    except UnsendableError as error:
        return Unavailable(f"Rank {trainer.global_rank} uses a result that rank 0 could not send: {error}.")


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    kept = {}
    for name, value in values.items():
        with contextlib.suppress(codec.NotPlainError):
            codec.encode(value)
            kept[name] = value
    return kept


def is_the_masters(error: BaseException) -> bool:
    """Whether it is a worker's copy of an exception that rank 0 reports."""
    return _FROM_MASTER in vars(error)


def _exit_quietly_if_uncaught(error: Exception, rank: int) -> None:
    """Rank 0 prints the traceback, and the status tells a wrapper script that a restart would not help."""
    vars(error)[_FROM_MASTER] = rank
    if not isinstance(sys.excepthook, _ExceptHook):
        sys.excepthook = _ExceptHook(sys.excepthook)


@dataclass(frozen=True)
class _ExceptHook:
    usual: Callable[..., Any]

    def __call__(self, kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        if (rank := vars(error).get(_FROM_MASTER)) is not None:
            raise leave(rank, "the master stopped with an error")
        self.usual(kind, error, traceback)
