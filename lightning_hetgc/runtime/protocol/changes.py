"""The record of changes to the user's state, from which a worker can catch up however far it lags."""

import threading
from typing import Any

from lightning_hetgc.runtime.protocol.messages import Change

Path = tuple[Any, ...]  # the name of a root, and then an attribute, key or index for each level


class Changes:
    """The newest change to each attribute, oldest first. A change to an object replaces those to its members."""

    def __init__(self) -> None:
        self._by_path: dict[Path, Change] = {}
        self._parents: set[Path] = set()
        self._lock = threading.Lock()

    def add(self, change: Change) -> None:
        path = change.path
        with self._lock:
            if path in self._parents:
                self._by_path = {key: old for key, old in self._by_path.items() if key[: len(path)] != path}
                self._parents = {parent for parent in self._parents if parent[: len(path)] != path}
            self._by_path.pop(path, None)
            self._by_path[path] = change
            self._parents.update(path[:length] for length in range(1, len(path)))

    def since(self, serial: int) -> tuple[Change, ...]:
        newer = []
        with self._lock:
            for change in reversed(self._by_path.values()):
                if change.serial <= serial:
                    break
                newer.append(change)
        return tuple(reversed(newer))

    def kind_at(self, path: Path) -> str | None:
        change = self._by_path.get(path)
        return None if change is None else change.kind
