"""Two questions about the user's code that only reading it can answer. Each saves moving data that nobody wants."""

import dis
import inspect
import itertools
from collections.abc import Callable
from types import CodeType
from typing import Any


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


def cleared_by(owner: type, methods: list[str]) -> set[str]:
    """The attributes on which those methods, or the methods that they name, call `clear`."""
    cleared: set[str] = set()
    seen, waiting = set(methods), list(methods)
    while waiting:
        name = waiting.pop()
        for code in filter(None, (_code(vars(base).get(name)) for base in owner.__mro__)):
            waiting += set(code.co_names) - seen
            seen.update(code.co_names)
            pairs = itertools.pairwise(dis.get_instructions(code))
            cleared.update(a.argval for a, b in pairs if a.opname == "LOAD_ATTR" and b.argval == "clear")
    return cleared


def _code(function: Any) -> CodeType | None:
    if not callable(function):
        return None
    return getattr(inspect.unwrap(getattr(function, "__func__", function)), "__code__", None)
