"""A view is what code is told about the ranks. It always agrees with the data that the code holds."""

import contextlib
import mmap
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_hetgc.runtime.adapter import introspection
from lightning_hetgc.runtime.adapter.introspection import Caller, Line
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.world.operations import Contribution, combine

Question = Literal["global_rank", "local_rank", "node_rank", "world_size", "local_size", "nodes"]
RANKS: tuple[Question, ...] = ("global_rank", "local_rank", "node_rank")

asked: dict[Line, set[Question]] = {}  # the user's lines that have been told the process's own numbers


class View:
    """What code is told about ranks. This base is a world of one, in which a collective returns its argument."""

    rank = 0
    per_host = 1

    @property
    def size(self) -> int:
        return 1

    def answer(self, question: Question, actual: int) -> int:
        """`actual` is the process's own number."""
        if question == "world_size":
            return self.size
        if question not in RANKS:
            return 1 if self.size == 1 else actual
        rank = self.rank
        return {"local_rank": rank % self.per_host, "node_rank": rank // self.per_host}.get(question, rank)

    def exchange(self, own: Contribution) -> list[Tensor]:
        """The result of a collective if every rank had the same contribution."""
        if own.root and self.size > 1:
            raise only_from_rank_0(own.root)
        return combine([own] * self.size)[self.rank]

    def barrier(self, name: str | None, caller: Caller) -> None:
        """There is nobody to wait for."""

    def broadcast(self, value: Any, source: int, caller: Caller) -> Any:
        if source and self.size > 1:
            raise only_from_rank_0(source)
        return value


class Actual(View):
    """Tells the process's own numbers."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self._size = rank, size

    @property
    def size(self) -> int:
        return self._size

    def answer(self, question: Question, actual: int) -> int:
        asked.setdefault(introspection.asking_line(), set()).add(question)
        return actual


class _Unseen(View):
    def answer(self, question: Question, actual: int) -> int:
        return actual


UNSEEN = _Unseen()  # for the runtime's own questions


class ComparingView(View):
    """For reading data only to compare it: a world of one, or that of this `process`. It notes what it is asked."""

    def __init__(self, process: View | None = None) -> None:
        self._process = process
        self.rank, self._notes = (process or View()).rank, mmap.mmap(-1, 2)  # which forked loader processes write to

    @property
    def size(self) -> int:
        return 1 if self._process is None else self._process.size

    @property
    def was_asked_rank(self) -> bool:
        return bool(self._notes[0])

    @property
    def was_asked_size(self) -> bool:
        return bool(self._notes[1])

    def answer(self, question: Question, actual: int) -> int:
        self._notes[question not in RANKS] = 1
        return super().answer(question, actual) if self._process is None else actual


class _State:
    standing: View = Actual()  # for code that is in no block of `within`, whatever its thread


_entered: ContextVar[View | None] = ContextVar("view", default=None)


def current() -> View:
    return _entered.get() or _State.standing


def stand(view: View) -> None:
    _State.standing = view


@contextlib.contextmanager
def within(view: View | None) -> Iterator[None]:
    """Take this view in this thread, and in the processes that it forks. None is the standing view."""
    token = _entered.set(view)
    try:
        yield
    finally:
        _entered.reset(token)


@torch.compiler.disable  # type: ignore[untyped-decorator]
def told(question: Question, actual: int) -> int:
    """Lightning and the runtime get the `actual` number, and the user's code gets the view's."""
    return current().answer(question, actual) if introspection.is_asked_by_user() else actual


def only_from_rank_0(source: int) -> UnsupportedError:
    return UnsupportedError(
        f"Outside `training_step` HetGCStrategy broadcasts only from rank 0, since rank {source} may be lost."
    )
