"""What one call of `training_step` is told about ranks and gradients, and what it has asked for.

Only the real call, which is rank 0's on the first batch, sees `.grad` and may touch the world outside the process.
"""

import contextlib
import math
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from torch import Tensor, nn

from lightning_hetgc.runtime.adapter import introspection, packages
from lightning_hetgc.runtime.adapter.logs import LogCall
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.patching import replaced

Use = Literal["rank", "logger", "file", "gradients", "zeroing", "assigning", "metrics", "optimizer"]
READS: frozenset[Use] = frozenset({"gradients", "metrics", "optimizer"})  # of values that only rank 0 has
DESCRIPTIONS: dict[Use, str] = {
    "rank": "asks for its rank",
    "logger": "prints or uses a logger",
    "file": "writes a file",
    "gradients": "reads `.grad`",
    "zeroing": "zeroes the gradients",
    "assigning": "sets `.grad`",
    "metrics": "computes or resets a metric",
    "optimizer": "reads the optimizer's state",
}

RAW_GRADIENT: Any = Tensor.grad  # the descriptor, which no scope watches
_current: ContextVar["Scope | None"] = ContextVar("scope", default=None)
current = _current.get


class Stopped(BaseException):
    """Ends a call on the first batch that is not the real one. The user's `except Exception` lets it pass."""


@dataclass
class Scope:
    rank: int
    ranks: int
    is_real: bool = False
    has_gradients: bool = False  # rank 0 has some from earlier batches
    uses: set[Use] = field(default_factory=set)
    logs: list[LogCall] = field(default_factory=list)
    logs_before_read: float = math.inf
    looks_for_group: bool = False  # it has asked whether there is a default process group
    is_in_backward: bool = False  # of the module, under automatic optimization
    accumulated: dict[int, Tensor] = field(default_factory=dict)  # rank 0's own, by the parameter's id, if set aside
    cleared: set[int] = field(default_factory=set)  # ids of the parameters whose gradients it has zeroed or replaced

    def note(self, use: Use) -> None:
        self.uses.add(use)
        if use in READS:
            self.logs_before_read = min(self.logs_before_read, len(self.logs))
        if use in ("rank", "file") and self.rank == 0 and not self.is_real:
            raise Stopped

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        is_outermost, token = "grad" not in vars(nn.Parameter), _current.set(self)
        if is_outermost:
            nn.Parameter.grad = _WATCHED_GRADIENT  # type: ignore[assignment]
        try:
            with (
                replaced(rank_zero_only, rank=_AskedRank(vars(rank_zero_only)["rank"])),
                replaced(torch.distributed, is_initialized=_has_group),
            ):
                yield
        finally:
            _current.reset(token)
            if is_outermost:
                del nn.Parameter.grad

    def gradient(self, parameter: Tensor, actual: Tensor | None, reader: str) -> Tensor | None:
        """Where only rank 0 has a gradient, other calls get NaN, so that whatever depends on it shows."""
        if self.is_in_backward:
            raise UnsupportedError(
                "The module's `backward` uses `.grad`, which there holds the gradient of one rank's batch at most. Do"
                " that in `on_after_backward`, which sees the whole gradient."
            )
        key = id(parameter)
        earlier = None if key in self.cleared else self.accumulated.get(key)
        if reader == "zero_grad":
            self.note("zeroing")
            self.cleared.add(key)
            return actual
        self.note("gradients")
        if earlier is not None:
            return earlier if actual is None else earlier + actual
        is_lacking = self.has_gradients and parameter.requires_grad and key not in self.cleared
        return torch.full_like(parameter, math.nan) if actual is None and is_lacking and not self.is_real else actual

    def assign(self, parameter: Tensor, gradient: Tensor | None) -> None:
        self.gradient(parameter, None, "zero_grad")
        if gradient is not None:
            self.note("assigning")


@contextlib.contextmanager
def left() -> Iterator[None]:
    """For our own work in the middle of a call."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def told(name: str, actual: int, per_host: int = 1) -> int:
    """The answer to a question for `world_size` or a rank. Within a call, the user's code gets the logical one."""
    scope = _current.get()
    return actual if scope is None else _told(scope, name, actual, per_host)


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _told(scope: Scope, name: str, actual: int, per_host: int) -> int:
    if not introspection.is_asked_by_user():
        return actual
    if name == "world_size":
        return scope.ranks
    scope.note("rank")
    return {"local_rank": scope.rank % per_host, "node_rank": scope.rank // per_host}.get(name, scope.rank)


class _AskedRank(int):
    """Stands for `rank_zero_only.rank`, which is a plain attribute."""

    __hash__ = int.__hash__

    def __eq__(self, other: object) -> bool:
        return told("global_rank", int(self)) == other

    def __ne__(self, other: object) -> bool:
        return told("global_rank", int(self)) != other

    def __bool__(self) -> bool:
        return told("global_rank", int(self)) != 0


def _has_group() -> bool:
    """Libraries ask this before they average a buffer over the ranks."""
    if (scope := _current.get()) is not None:
        asker = str(sys._getframe(1).f_globals.get("__name__"))
        scope.looks_for_group |= not packages.is_lightning(asker) and not asker.startswith(("torch.", "torchmetrics."))
    return torch.distributed.distributed_c10d.is_initialized()


def _read_gradient(parameter: Tensor) -> Tensor | None:
    actual: Tensor | None = RAW_GRADIENT.__get__(parameter)
    if (scope := _current.get()) is None:
        return actual
    reader = sys._getframe(1)
    if str(reader.f_globals.get("__name__")).startswith(("torch._", "torch.fx", "lightning_hetgc.runtime")):
        return actual  # the compiler describes a parameter together with its gradient
    return scope.gradient(parameter, actual, reader.f_code.co_name)


def _assign_gradient(parameter: Tensor, gradient: Tensor | None = None) -> None:
    if (scope := _current.get()) is not None:
        scope.assign(parameter, gradient)
    RAW_GRADIENT.__set__(parameter, gradient)


_WATCHED_GRADIENT = property(_read_gradient, _assign_gradient, _assign_gradient)
