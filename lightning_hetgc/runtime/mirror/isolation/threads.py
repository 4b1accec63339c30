"""Finds the objects that the user's own threads work on. A change in those during a call is not the call's doing."""

import contextlib
import threading
from typing import Any

from lightning_hetgc.runtime.adapter import objects, user_hooks


def objects_in_use() -> set[int]:
    """The ids of what such a thread was started with: the object of its method, its closure and its arguments."""
    found: set[int] = set()
    for thread in threading.enumerate():
        fields = vars(thread)
        target = fields.get("function") or fields.get("_target")  # the first is a Timer's
        if user_hooks.is_script_code(target or type(thread)):
            held = [
                getattr(target, "__self__", None),
                *_closure(target),
                *(fields.get("_args") or ()),
                *fields.values(),
            ]
            found.update(id(each) for each in held if not isinstance(each, objects.OWNERS))  # the step uses those too
    return found


def _closure(function: Any) -> list[Any]:
    with contextlib.suppress(ValueError):  # a cell is still empty
        return [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    return []
