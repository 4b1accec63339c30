"""The record of changes to the user's state, from which a worker can catch up however far it lags."""

import itertools
import threading
from collections.abc import Iterable, Iterator
from typing import Any

from lightning_hetgc.runtime.protocol.messages import Change

Path = tuple[Any, ...]  # the name of a root, and then an attribute, key or index for each level

# The moments: just before the train loaders were last built, and before the start hooks of an epoch and of a batch.
LOADERS: Path = ("loaders",)
EPOCH: Path = ("epoch",)
BATCH: Path = ("batch",)
# Roots that a shared evaluation watches, and of which nothing is sent.
TRAIN_DATA, EVALUATION_DATA = "train_dataloader", "loader"


def dotted(path: Path) -> str:
    """The path as the user would write it, more or less."""
    return ".".join(str(key) for key in path if key not in ("_modules", "_parameters", "_buffers"))


def as_attribute(path: Path) -> str:
    """A path as a method of the module would write it."""
    return dotted(("self", *path[1:]) if path[0] == "module" else path)


class Changes:
    """The newest change at each path, oldest first. A change to an object replaces those to its members.

    A change from before a moment is kept even when it is replaced, until that moment comes again. So a worker can run a
    hook, however late, on the state that the master ran it on.
    """

    def __init__(self) -> None:
        self._by_path: dict[Path, Change] = {}
        self._below: dict[Path, set[Path]] = {}  # for each path that has changes within it, the paths one level down
        self._moments: dict[Path, tuple[int, list[Change]]] = {}  # each one's serial, and what has been replaced since
        self._newest = 0  # serial
        self._lock = threading.Lock()

    def add(self, *changes: Change) -> None:
        with self._lock:
            for change in changes:
                self._add(change)

    def since(self, serial: int) -> tuple[Change, ...]:
        """All that a worker has to be sent."""
        if serial >= self._newest:
            return ()
        with self._lock:
            kept = (change for _, replaced in self._moments.values() for change in replaced if change.serial > serial)
            return _in_order([*self._newer(serial), *kept])

    def between(self, after: int, up_to: int, moment: Path | None = None) -> tuple[Change, ...]:
        """The changes that lead to the newest state, or to that of `moment`."""
        if after >= up_to:
            return ()
        with self._lock:
            end, replaced = (up_to, []) if moment is None else self._moments.get(moment, (0, []))
            found = (*self._newer(after), *replaced)
            return _in_order(change for change in found if after < change.serial <= min(end, up_to))

    def data_at(self, path: Path) -> bytes | None:
        change = self._by_path.get(path)
        return None if change is None else change.data

    def _newer(self, serial: int) -> Iterator[Change]:
        return itertools.takewhile(lambda change: change.serial > serial, reversed(self._by_path.values()))

    def _add(self, change: Change) -> None:
        path, replaced, self._newest = change.path, [change.path], max(self._newest, change.serial)
        if change.kind == "moment":
            self._moments[path] = change.serial, []
        elif change.kind == "contents":
            # It fills the object that an earlier change may have put there, and so replaces only those within.
            replaced, path = list(self._below.pop(path, ())), (*path, ...)
        while replaced:
            old = self._by_path.pop(inner := replaced.pop(), None)
            for serial, kept in self._moments.values():
                if old is not None and old.kind != "moment" and old.serial < serial:
                    kept.append(old)
            replaced += self._below.pop(inner, ())
        self._by_path[path] = change
        for length in range(1, len(path)):
            self._below.setdefault(path[:length], set()).add(path[: length + 1])


def _in_order(changes: Iterable[Change]) -> tuple[Change, ...]:
    by_serial = {change.serial: change for change in changes}
    return tuple(by_serial[serial] for serial in sorted(by_serial))
