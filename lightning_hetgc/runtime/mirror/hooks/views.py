"""What rank 0's hooks are told. No other rank is there to take part in their collectives."""

import functools
import inspect
import re
from types import CodeType
from typing import Any

from torch import Tensor
from typing_extensions import override

from lightning_hetgc.runtime.adapter import introspection
from lightning_hetgc.runtime.adapter.introspection import Caller, Line
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.hooks.code import Hook, HookCode
from lightning_hetgc.runtime.world.operations import Contribution
from lightning_hetgc.runtime.world.processes import Processes
from lightning_hetgc.runtime.world.views import Question, View

_COUNT = r"[\w.]*?(\w*(?:world_?size|num_(?:devices|gpus|replicas|processes|ranks)|n_gpus?|device_count))\b"
_ARITHMETIC = re.compile(rf"(?:[*/]=? *|range\(|div_?\(){_COUNT}|{_COUNT} *\*", re.IGNORECASE)


class Training(View):
    """Rank 0 of all the logical ranks. A collective has to be on a value that all of them would have alike."""

    def __init__(self, code: HookCode, processes: Processes) -> None:
        self._code, self._processes = code, processes

    @property
    @override
    def size(self) -> int:
        size = self._code.size_for(self._running()[0])
        return self._processes.size if size > 1 and self._processes.is_everywhere else size

    @override
    def answer(self, question: Question, actual: int) -> int:
        if self._processes.is_everywhere and self._code.size_for(self._running()[0]) == self._code.ranks:
            return self._processes.answer(question, actual)
        return super().answer(question, actual)

    @override
    def exchange(self, own: Contribution) -> list[Tensor]:
        if own.is_from_root:
            return self._processes.exchange(own) if self.size > 1 else super().exchange(own)
        self._code.check_collective(*self._running(), own.counts_copies, introspection.asking_line())
        if self.size == 1:
            _check_kept_sizes(self._code.ranks)
        return super().exchange(own)

    @override
    def barrier(self, name: str | None, caller: Caller) -> None:
        self._processes.barrier(name, caller)

    @override
    def broadcast(self, value: Any, source: int, caller: Caller) -> Any:
        return self._processes.broadcast(value, source, caller)

    def _running(self) -> tuple[Hook | None, int]:
        """The innermost hook, and its present line."""
        found = ((self._code.at(frame.f_code), frame.f_lineno) for frame in introspection.user_frames())
        return next((each for each in found if each[0] is not None), (None, 0))


class Evaluating(View):
    """A world of one, since rank 0 gets the results of all batches."""

    def __init__(self, ranks: int) -> None:
        self._ranks = ranks

    @override
    def answer(self, question: Question, actual: int) -> int:
        """What a checkpoint holds is about the training, also if a validation has called for it."""
        is_saved = question == "world_size" and introspection.is_within("dump_checkpoint")
        return self._ranks if is_saved else super().answer(question, actual)

    @override
    def exchange(self, own: Contribution) -> list[Tensor]:
        if not own.is_from_root:
            _check_kept_sizes(self._ranks)
        return super().exchange(own)


def _check_kept_sizes(ranks: int) -> None:
    """In a world of one: refuse code around a collective that computes with a number of ranks from elsewhere."""
    for frame in introspection.user_frames() if ranks > 1 else ():
        known = {**frame.f_globals, **getattr(frame.f_locals.get("self"), "__dict__", {}), **frame.f_locals}
        for line, written, name in _counts_in(frame.f_code):
            is_kept = "trainer." not in written and type(known.get(name)) is int and known[name] == ranks
            if is_kept or written.endswith(("trainer.num_devices", "device_count")):
                raise UnsupportedError(
                    f"Here rank 0 holds all the data, so a collective acts as in a world of one, while `{written}`"
                    f" counts all ranks. Use `self.trainer.world_size` in its place:\n  {line}"
                )


@functools.cache
def _counts_in(code: CodeType) -> list[tuple[Line, str, str]]:
    try:
        lines, first = inspect.getsourcelines(code) if code.co_name != "<module>" else ([], 0)
    except OSError:
        return []
    matches = ((number, match) for number, text in enumerate(lines, first) for match in _ARITHMETIC.finditer(text))
    return [
        (Line(code.co_filename, number, code.co_name), re.findall(r"[\w.]+", match[0])[-1], match[1] or match[2])
        for number, match in matches
    ]
