"""What rank 0's hooks are told. No other rank is there to take part in their collectives."""

import functools
import inspect
import itertools
import re
from types import CodeType
from typing import Any

from torch import Tensor
from typing_extensions import override

from lightning_hetgc.runtime.adapter import introspection, user_hooks
from lightning_hetgc.runtime.adapter.introspection import Caller, Line
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.hooks.code import HookCode
from lightning_hetgc.runtime.mirror.hooks.hook import Hook
from lightning_hetgc.runtime.world import views
from lightning_hetgc.runtime.world.operations import Contribution
from lightning_hetgc.runtime.world.processes import Processes
from lightning_hetgc.runtime.world.views import Question, View

_COUNT = re.compile(r"world_?size|num_(devices|gpus|replicas|processes|ranks)|n_gpus?$", re.IGNORECASE)
_ARITHMETIC = re.compile(r"(?:[*/]=? *|range\(|div_?\()([A-Za-z_][\w.]*)|([A-Za-z_][\w.]*) *\*")


class Training(View):
    """Rank 0 of all the logical ranks. A collective has to be on a value that all of them would have alike."""

    def __init__(self, code: HookCode, processes: Processes) -> None:
        self._code, self._processes = code, processes

    @property
    @override
    def size(self) -> int:
        return self._processes.size if self._is_each_processes else self._code.size_for(self._running()[0])

    @override
    def answer(self, question: Question, actual: int) -> int:
        if self._is_each_processes:
            return self._processes.answer(question, actual)
        return super().answer(question, actual)

    @override
    def exchange(self, own: Contribution) -> list[Tensor]:
        if own.is_from_root:
            return self._processes.exchange(own) if self.size > 1 else super().exchange(own)
        frames = itertools.takewhile(lambda frame: not self._code.at(frame.f_code), introspection.user_frames())
        unseen = {
            name
            for x in frames
            if not user_hooks.is_script_module(x.f_globals["__name__"])
            for name in x.f_code.co_names
        }
        self._code.check_collective(*self._running(), unseen, own.counts_copies, introspection.asking_line())
        if self.size == 1:
            _check_kept_sizes(self._code.ranks)
        return super().exchange(own)

    @override
    def barrier(self, name: str | None, caller: Caller) -> None:
        self._processes.barrier(name, caller)

    @override
    def broadcast(self, value: Any, source: int, caller: Caller) -> Any:
        return self._processes.broadcast(value, source, caller)

    @property
    def _is_each_processes(self) -> bool:
        """Whether the workers run the present code too, and it does not hold all ranks' samples."""
        return self._processes.is_everywhere and self._code.size_for(self._running()[0]) == self._code.ranks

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
        """A checkpoint, and a line that counts by the steps, are about the training."""
        is_training = question == "world_size" and (
            introspection.is_within("dump_checkpoint") or "global_step" in introspection.asking_line().text
        )
        return self._ranks if is_training else super().answer(question, actual)

    @override
    def exchange(self, own: Contribution) -> list[Tensor]:
        if not own.is_from_root:
            _check_kept_sizes(self._ranks)
        return super().exchange(own)


def _check_kept_sizes(ranks: int) -> None:
    """In a world of one: refuse code around a collective that computes with a number of ranks from elsewhere."""
    sizes = [text for x, asked in list(views.asked.items()) if "world_size" in asked for text in (x.text, *x.callers)]
    assigned = set(re.findall(r"(\w+) *=[^=]", " ".join(sizes)))
    for frame in introspection.user_frames() if ranks > 1 else ():
        arguments = frame.f_code.co_varnames[: min(1, frame.f_code.co_argcount)]
        owner = frame.f_locals.get(next(iter(arguments), ""))
        known = {**frame.f_globals, **getattr(owner, "__dict__", {}), **frame.f_locals}
        for line, written in _factors_in(frame.f_code):
            name = written.rpartition(".")[2]
            is_kept = "trainer." not in written and type(known.get(name)) is int and known[name] == ranks
            is_kept &= name in assigned or bool(_COUNT.search(name))
            if is_kept or written.endswith(("trainer.num_devices", "device_count")):
                raise UnsupportedError(
                    f"Here rank 0 holds all the data, so a collective acts as in a world of one, while `{written}`"
                    f" counts all ranks. Use `self.trainer.world_size` in its place:\n  {line}"
                )


@functools.cache
def _factors_in(code: CodeType) -> list[tuple[Line, str]]:
    try:
        lines, first = inspect.getsourcelines(code) if code.co_name != "<module>" else ([], 0)
    except OSError:
        return []
    matches = ((number, match) for number, text in enumerate(lines, first) for match in _ARITHMETIC.finditer(text))
    return [(Line(code.co_filename, number, code.co_name), match[1] or match[2]) for number, match in matches]
