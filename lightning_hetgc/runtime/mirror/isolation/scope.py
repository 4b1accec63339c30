"""What one call of `training_step` is told about ranks and gradients, and what it has asked for.

Only the real call, which is rank 0's on the first batch, sees `.grad` and may touch the world outside the process.
"""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from torch import Tensor, nn
from typing_extensions import override

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import introspection
from lightning_hetgc.runtime.adapter.introspection import Caller
from lightning_hetgc.runtime.adapter.logs import LogCall
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.patching import in_class, replaced
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.torch_private import RAW_GRADIENT
from lightning_hetgc.runtime.world import views
from lightning_hetgc.runtime.world.operations import Contribution

Use = Literal["rank", "logger", "file", "gradients", "zeroing", "assigning", "metrics", "optimizer", "collective"]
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
    "collective": "calls a collective",
}
MOST_COLLECTIVES = 32  # in one call. Each is a round, whose order repeats the results of those before it.
# Gets a call's contribution to its next collective, and returns the results so far. None means that the call is to end.
Wait = Callable[[Contribution], Sequence[bytes] | None]

_current: ContextVar["Scope | None"] = ContextVar("scope", default=None)
current = _current.get


class Stopped(BaseException):
    """Ends a call that cannot go on: at a collective, or as rank 0 without being the real one.

    The user's `except Exception` lets it pass.
    """


@dataclass
class Scope(views.View):
    rank: int = 0
    ranks: int = 1
    per_host: int = 1
    is_real: bool = False
    has_gradients: bool = False  # rank 0 has some from earlier batches
    uses: set[Use] = field(default_factory=set)
    logs: list[LogCall] = field(default_factory=list)
    logs_before_read: float = math.inf
    results: Sequence[bytes] = ()  # of its collectives, as far as they are known
    wait: Wait | None = None
    passed: int = 0  # collectives
    pending: Contribution | None = None  # to the one at which it has ended
    has_exchanged_gradients: bool = False
    device: torch.device | None = None
    _undo: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    is_in_backward: bool = False  # of the module, under automatic optimization
    accumulated: dict[int, Tensor] = field(default_factory=dict)  # rank 0's own, by the parameter's id, if set aside
    cleared: set[int] = field(default_factory=set)  # ids of the parameters whose gradients it has zeroed or replaced

    @property
    @override
    def size(self) -> int:
        return self.ranks

    @override
    def answer(self, question: views.Question, actual: int) -> int:
        if question in views.RANKS:
            self.note("rank")
        return super().answer(question, actual)

    @override
    def exchange(self, own: Contribution) -> list[Tensor]:
        if self.ranks == 1:
            return super().exchange(own)
        self.note("collective")
        self.has_exchanged_gradients |= torch_private.is_in_backward()
        # A device's backward pass would run in a thread that knows nothing of this call.
        self._undo.enter_context(torch.autograd.set_multithreading_enabled(False))
        if self.passed == MOST_COLLECTIVES:
            raise UnsupportedError(
                f"`training_step` calls more than {MOST_COLLECTIVES} collectives, and under HetGCStrategy each is a"
                f" round of the cluster. Join the tensors into fewer:\n  {introspection.asking_line()}"
            )
        if self.passed == len(self.results):
            # It may be a buffer, which is put back before the others' values have come.
            own = dataclasses.replace(own, tensors=[each.clone() for each in own.tensors])
            if self.wait is None or (results := self.wait(own)) is None:
                self.pending = own
                raise Stopped
            self.results = results
        self.passed += 1
        found: list[Tensor] = codec.decode(self.results[self.passed - 1], self.device)
        return found

    @override
    def broadcast(self, value: Any, source: int, caller: Caller) -> Any:
        held = [value]
        if not caller.is_lightning and self.ranks > 1:
            torch.distributed.broadcast_object_list(held, source)
        return held[0]

    def note(self, use: Use) -> None:
        self.uses.add(use)
        if use in READS:
            self.logs_before_read = min(self.logs_before_read, len(self.logs))
        if use in ("rank", "file") and self.rank == 0 and not self.is_real:
            raise Stopped

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            with (
                in_class(nn.Parameter, "grad", _WATCHED_GRADIENT),
                replaced(rank_zero_only, rank=_AskedRank(vars(rank_zero_only)["rank"])),
                views.within(self),
                self._undo,
            ):
                yield
        finally:
            _current.reset(token)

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
    """Leave the present scope, for our own work in the middle of a call."""
    token = _current.set(None)
    try:
        with views.within(None):
            yield
    finally:
        _current.reset(token)


class _AskedRank(int):
    """Stands for `rank_zero_only.rank`, which is a plain attribute."""

    __hash__ = int.__hash__

    def __eq__(self, other: object) -> bool:
        return self._told() == other

    def __ne__(self, other: object) -> bool:
        return self._told() != other

    def __bool__(self) -> bool:
        return self._told() != 0

    def _told(self) -> int:
        return int(views.told("global_rank", int(self)))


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
