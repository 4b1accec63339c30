"""Loggers and files. What goes there cannot be undone, so only the real call of `training_step` reaches them."""

import builtins
import contextlib
import functools
import io
import logging
import os
import sqlite3
import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import MagicMock

from lightning.pytorch import Trainer

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import evaluation, objects, packages, user_hooks
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.isolation import scope as scopes
from lightning_hetgc.runtime.mirror.isolation.scope import Scope, Use
from lightning_hetgc.runtime.mirror.state.graph import Graph
from lightning_hetgc.runtime.mirror.state.nodes import Node
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol.changes import as_attribute
from lightning_hetgc.runtime.world import views

_LOGGERS = packages.either("loggers.Logger")
_TRACKERS = ("torch.utils.tensorboard", "tensorboardX", "wandb.sdk.wandb_run", "mlflow.tracking")
_FILES = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom, io.FileIO)
_DESCRIPTIONS = frozenset({"__class__", "name", "version", "log_dir", "save_dir", "root_dir", "closed"})
_EVENTS = frozenset({"open", "os.rename", "os.remove", "tempfile.mkstemp", "tempfile.mkdtemp"})
# What these write is a cache or scratch space, which no script counts as its result.
_CACHE_WRITERS = (
    *("importlib._bootstrap_external", "tempfile", "filelock", "triton", "numba", "torch.utils.cpp_extension"),
    *("torch._inductor", "torch._dynamo.convert_frame"),
)
_CACHE_FOLDERS = frozenset({".cache", "__pycache__"})

_usual_print, _usual_handle = print, logging.Logger.handle
_temporary: deque[str] = deque(maxlen=64)


class Outlets:
    """The files and writers that the user's objects hold open, and the Trainer's loggers."""

    def __init__(self, trainer: Trainer, graph: Graph) -> None:
        self._trainer, self._is_master = trainer, trainer.global_rank == 0
        edges = ((owner, key, child) for owner, key, child in graph.edges() if not objects.is_frozen(owner.value))
        self.held = [(owner.value, key, child) for owner, key, child in edges if _is_outlet(child.value)]
        self._databases = [node for node in graph.nodes() if type(node.value) is sqlite3.Connection]
        _listen()

    @contextlib.contextmanager
    def muted(self, scope: Scope) -> Iterator[None]:
        note = functools.partial(scope.note, "logger")
        with contextlib.ExitStack() as restore:
            if self._trainer.loggers:
                restore.enter_context(evaluation.loggers_replaced(self._trainer, lambda each: _Mute(each, note)))
            restore.enter_context(torch_private.checking_saves(_writing))
            restore.enter_context(replaced(builtins, print=_print))
            restore.callback(setattr, logging.Logger, "handle", logging.Logger.handle)
            logging.Logger.handle = _handle  # type: ignore[method-assign, assignment]
            rows = list(map(_rows_written, self._databases))
            for owner, key, node in self.held:
                # A file that only rank 0 has opened is for the real call. Each rank's own would get other ranks' rows.
                is_each_ranks = _is_file(node.value) and not self._is_master
                use = functools.partial(_write, scope, f"`{as_attribute(node.path)}`") if is_each_ranks else note
                restore.callback(objects.assign, owner, key, node.value)
                objects.assign(owner, key, _Mute(node.value, use))
            yield
        for node, before in zip(self._databases, rows, strict=True):
            if _rows_written(node) != before:
                _write(scope, f"`{as_attribute(node.path)}`")


@contextlib.contextmanager
def overheard() -> Iterator[set[Use]]:
    """Note what the block uses, as for a real call, and leave what it is told as it is."""
    _listen()
    scope, view = Scope(is_real=True), views.current()
    with scope.entered(), views.within(view), torch_private.checking_saves(_writing):
        yield scope.uses


class _Mute:
    def __init__(self, real: object, on_use: Callable[[], None]) -> None:
        self._parts = real, on_use

    def __getattribute__(self, name: str) -> Any:
        real, on_use = object.__getattribute__(self, "_parts")
        on_use()
        return getattr(real, name) if name in _DESCRIPTIONS else MagicMock()


def _is_muted() -> bool:
    """Whether the script's own code is about to write a line in a call that is not the real one."""
    if (scope := scopes.current()) is None or scope.is_real:
        return False
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(sys._getframe(2)))
    if is_scripts := user_hooks.is_script_module(next(name for name in modules if name != "logging")):
        scope.note("logger")
    return is_scripts


def _print(*values: object, **options: Any) -> None:
    if options.get("file") not in (None, sys.stdout, sys.stderr) or not _is_muted():
        _usual_print(*values, **options)


def _handle(logger: logging.Logger, record: logging.LogRecord) -> None:
    if not _is_muted():
        _usual_handle(logger, record)


def _rows_written(database: Node) -> int:
    with contextlib.suppress(sqlite3.Error):  # it is closed
        return int(database.value.total_changes)
    return 0


def _is_outlet(value: Any) -> bool:
    return _is_file(value) or issubclass(type(value), _LOGGERS) or type(value).__module__.startswith(_TRACKERS)


def _is_file(value: Any) -> bool:
    if issubclass(type(value), _FILES):
        return not value.closed and value.writable() and getattr(value, "name", "") not in ("<stdout>", "<stderr>")
    return type(value).__module__ == "_csv" and type(value).__name__ == "writer"


@functools.cache
def _listen() -> None:
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or scopes.current() is None:
        return
    if event.startswith("tempfile"):
        _temporary.append(os.fsdecode(arguments[0]))
    elif event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR):
        _writing(arguments[event == "os.rename"])


def _writing(target: Any) -> None:
    if (scope := scopes.current()) is None or not isinstance(target, str | bytes | os.PathLike):
        return
    path = os.path.abspath(os.fsdecode(target))
    if path.startswith(("/dev/", "/proc/", *_temporary)) or not _CACHE_FOLDERS.isdisjoint(path.split(os.sep)):
        return
    writers = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(sys._getframe()))
    if not any(name.startswith(_CACHE_WRITERS) for name in writers):
        _write(scope, repr(path))


def _write(scope: Scope, name: str) -> None:
    scope.note("file")
    if not scope.is_real:
        raise UnsupportedError(
            f"`training_step` writes to the file {name} for a batch other than rank 0's. Under HetGCStrategy such a"
            " batch may be computed twice, or by rank 0's process, and a write cannot be undone. Write in"
            " `on_train_batch_end`, or ask `self.trainer.is_global_zero` in the step itself."
        )
