"""Tells from a thread's stack what it is in the middle of, which costs nothing until somebody asks."""

import itertools
import os
import sys
import traceback
from typing import Literal

from lightning_hetgc.runtime.adapter import user_hooks
from lightning_hetgc.runtime.protocol.messages import Activity

_KINDS: dict[str, Literal["loading", "link", "hooks"]] = {
    "lightning_hetgc.runtime.data.loading": "loading",
    "lightning_hetgc.runtime.data.evaluation": "loading",
    "lightning_hetgc.runtime.roles.worker_weights": "link",
    "lightning_hetgc.runtime.transport.answer_sender": "link",
    "lightning_hetgc.runtime.adapter.user_hooks": "hooks",
    "lightning_hetgc.runtime.adapter.combined_loaders": "hooks",
}


def of_thread(thread: int) -> Activity:
    innermost = sys._current_frames().get(thread)
    frames = [] if innermost is None else list(traceback.walk_stack(innermost))
    modules = [str(frame.f_globals.get("__name__")) for frame, _ in frames]
    # Whatever lies outside our own frames has only called `fit`.
    within = itertools.takewhile(lambda module: not user_hooks.is_runtime(module), modules)
    lines = (
        f"{frame.f_code.co_qualname} ({os.path.basename(frame.f_code.co_filename)}:{line})"
        for (frame, line), module in zip(frames, within, strict=False)
        if user_hooks.is_script_module(module)
    )
    return Activity(next((_KINDS[each] for each in modules if each in _KINDS), "compute"), next(lines, ""))
