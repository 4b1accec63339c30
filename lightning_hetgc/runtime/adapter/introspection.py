"""The last resorts: what only the user's bytecode, or the caller's frame, can tell.

`reads_argument` decides whether rank 0 must load a whole batch for a hook. Nearly all hooks ignore theirs, and loading
it for them would make rank 0 do every worker's loading. A lazy stand-in would not do, since hooks hand the batch to
code that needs the real types.

`global_names` picks, among all of a script's globals, those that the model's code uses. The others may be large, or
change at every step, and are no concern of the workers.

`may_return_none` decides whether rank 0 must load a batch before the hook that Lightning would skip for None.

`is_asked_by_user` tells the user's questions for a rank from Lightning's own, which read the same properties.

`asking_line` is the line of the user's that a refusal names, and `names_in_use` what the code around it mentions.

`caller` tells Lightning's own collectives from the user's, which arrive through the same methods with the same
arguments. It also names the call, and that pairs the ranks' calls although workers skip some that rank 0 makes.
"""

import dis
import functools
import inspect
import linecache
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CodeType, FrameType
from typing import Any

from lightning_hetgc.runtime.adapter import packages

_FRAMEWORKS = (
    *("lightning_hetgc.runtime", "lightning_hetgc._strategy", "lightning_utilities", "torch._", "torch.distributed"),
    *("torch.autograd", "torch.utils._", "torch.overrides"),
)
_ENVIRONMENT = ("os", "collections.abc", "_collections_abc")
# These functions of theirs only pass a question on.
_PASSING_ON = frozenset(
    {
        *("global_rank", "local_rank", "node_rank", "world_size", "is_global_zero", "print", "wrapped_fn", "_fn"),
        *("ask", "told", "_told", "__eq__", "__ne__", "__bool__", "__getitem__", "get", "getenv"),
    }
)


def reads_argument(function: Callable[..., Any], position: int) -> bool:
    """Whether the function's code mentions its positional argument. When in doubt, it does."""
    position += inspect.ismethod(function)
    code = _code(function)
    if code is None or "locals" in code.co_names:
        return True
    if position >= code.co_argcount and not code.co_flags & inspect.CO_VARARGS:
        return False
    name = code.co_varnames[position if position < code.co_argcount else code.co_argcount + code.co_kwonlyargcount]
    return name in code.co_cellvars or any(
        "LOAD_FAST" in step.opname and name in (step.argval if isinstance(step.argval, tuple) else [step.argval])
        for step in dis.get_instructions(code)
    )


def may_return_none(function: Any) -> bool:
    """Whether the function's code returns the constant None anywhere."""
    code = _code(function)
    steps = [] if code is None else list(dis.get_instructions(code))
    return any(
        step.argval is None
        and (step.opname == "RETURN_CONST" or (step.opname == "LOAD_CONST" and after.opname == "RETURN_VALUE"))
        for step, after in zip(steps, [*steps[1:], *steps[-1:]], strict=True)
    )


def is_asked_by_user() -> bool:
    """Whether the code that has asked the caller for a rank is neither Lightning's nor ours."""
    for frame, _ in traceback.walk_stack(sys._getframe(1)):
        if _is_the_users(frame):
            return True
        if frame.f_code.co_name not in _PASSING_ON:
            return False
    return False


@dataclass(frozen=True)
class Line:
    file: str
    number: int
    function: str
    hook: str = ""  # within which it runs, if that is `setup` or returns a loader
    callers: tuple[str, ...] = ()  # the text of the nearest lines that have led to it

    @property
    def text(self) -> str:
        return linecache.getline(self.file, self.number).strip()

    def __str__(self) -> str:
        return f"{self.file}:{self.number}: {self.text}"


def asking_line() -> Line:
    frames = list(user_frames())
    if not frames:
        return Line("", 0, "")
    names, code = [frame.f_code.co_name for frame in frames], frames[0].f_code
    hook = next((name for name in reversed(names) if name == "setup" or name.endswith("_dataloader")), "")
    inside = frames[1 : names.index(hook) + 1] if hook else frames[1:2]
    callers = tuple(linecache.getline(each.f_code.co_filename, each.f_lineno).strip() for each in inside)
    return Line(code.co_filename, frames[0].f_lineno, code.co_qualname, hook, callers)


def is_within(function: str) -> bool:
    return any(frame.f_code.co_name == function for frame, _ in traceback.walk_stack(sys._getframe(1)))


def names_in_use() -> set[str]:
    return {name for frame in user_frames() for name in frame.f_code.co_names}


def user_frames() -> Iterator[FrameType]:
    """The frames of the user's code, from the innermost."""
    return (frame for frame, _ in traceback.walk_stack(sys._getframe(1)) if _is_the_users(frame))


def _is_the_users(frame: FrameType) -> bool:
    return _is_users_module(str(frame.f_globals.get("__name__")))


@functools.cache
def _is_users_module(name: str) -> bool:
    return not packages.is_lightning(name) and not name.startswith(_FRAMEWORKS) and name not in _ENVIRONMENT


def global_names(function: Any) -> set[str]:
    return names_in(function) & set(getattr(function, "__globals__", ()))


def names_in(function: Any) -> set[str]:
    """The globals and attributes that a function names, or the functions and comprehensions within it."""
    codes, names = [code] if (code := _code(function)) is not None else [], set[str]()
    while codes:
        code = codes.pop()
        names.update(code.co_names)
        codes += (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return names


@dataclass(frozen=True)
class Caller:
    name: str
    is_lightning: bool


def caller() -> Caller:
    """The function that called the one that calls this."""
    frame = sys._getframe(2)
    module = str(frame.f_globals.get("__name__"))
    # The module's `all_gather` is Lightning's code, but the user's call.
    return Caller(frame.f_code.co_qualname, packages.is_lightning(module) and not module.endswith("core.module"))


def _code(function: Any) -> CodeType | None:
    if not callable(function):
        return None
    return getattr(inspect.unwrap(getattr(function, "__func__", function)), "__code__", None)
