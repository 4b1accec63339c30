"""Finds the objects that the user's own threads work on. A change in those during a call is not the call's doing."""

import threading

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
                *objects.closure_of(getattr(target, "__func__", target)).values(),
                *(fields.get("_args") or ()),
                *fields.values(),
            ]
            found.update(id(each) for each in held if not isinstance(each, objects.OWNERS))  # the step uses those too
    return found
