"""The record of changes to the user's state, from which a worker can catch up however far it lags."""

import threading
from typing import Any

from lightning_hetgc.runtime.protocol.messages import Change

Path = tuple[Any, ...]  # the name of a root, and then an attribute, key or index for each level


def dotted(path: Path) -> str:
    """The path as the user would write it, more or less."""
    return ".".join(str(key) for key in path if key not in ("_modules", "_parameters", "_buffers"))


def as_attribute(path: Path) -> str:
    """The same, as seen from a method of the module."""
    return dotted(("self", *path[1:]) if path[0] == "module" else path)


class Changes:
    """The newest change to each attribute, oldest first. A change to an object replaces those to its members."""

    def __init__(self) -> None:
        self._by_path: dict[Path, Change] = {}
        self._below: dict[Path, set[Path]] = {}  # for each path that has changes within it, the paths one level down
        self._lock = threading.Lock()

    def add(self, change: Change) -> None:
        path = change.path
        with self._lock:
            if change.kind == "contents":
                # It fills the object that an earlier change may have put there, and so replaces only those within.
                replaced, path = list(self._below.pop(path, ())), (*path, ...)
            else:
                replaced = [path]
            while replaced:
                self._by_path.pop(inner := replaced.pop(), None)
                replaced += self._below.pop(inner, ())
            self._by_path[path] = change
            for length in range(1, len(path)):
                self._below.setdefault(path[:length], set()).add(path[: length + 1])

    def since(self, serial: int) -> tuple[Change, ...]:
        newer = []
        with self._lock:
            for change in reversed(self._by_path.values()):
                if change.serial <= serial:
                    break
                newer.append(change)
        return tuple(reversed(newer))

    def data_at(self, path: Path) -> bytes | None:
        change = self._by_path.get(path)
        return None if change is None else change.data
