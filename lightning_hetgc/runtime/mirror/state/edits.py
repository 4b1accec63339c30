"""Changes to the user's objects that can be undone and made again."""

import contextlib
import copy
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol.changes import Path

# A value that is written in place can be put back only from a copy, and none is kept of a larger one.
LARGEST_COPY = 64 << 20  # bytes
LONGEST_COPY = 1_000_000  # items
CONTAINERS = (list, deque, dict, set, bytearray)
FILLABLE = (Tensor, np.ndarray, *CONTAINERS)


@dataclass(frozen=True)
class _Edit:
    path: Path
    undo: Callable[[], object]
    redo: Callable[[], object]


@dataclass(frozen=True)
class Edits:
    """Both directions can be taken any number of times."""

    differences: list[Difference] = field(default_factory=list)
    each: list[_Edit] = field(default_factory=list)

    @classmethod
    def of(cls, difference: Difference, earlier: Any = None) -> "Edits":
        """Before anything else is changed. A write in place needs an `earlier` copy of the value."""
        return cls([difference], list(_edits(difference, earlier)))

    @classmethod
    def at_path(cls, path: Path, put: Callable[[Any], object], old: Any, new: Any) -> "Edits":
        return cls([], [_edit(path, put, old, new)])

    def __add__(self, later: "Edits") -> "Edits":
        return Edits(self.differences + later.differences, self.each + later.each)

    def without(self, paths: list[Path]) -> "Edits":
        """The edits that are neither within nor around what is at these paths."""
        kept = [x for x in self.each if not any(_overlap(x.path, path) for path in paths)]
        return Edits(self.differences, kept)

    def at(self, path: Path) -> "Edits":
        """The edits that are within or around what is at this path."""
        return Edits([], [x for x in self.each if _overlap(x.path, path)])

    def undo(self) -> None:
        for each in reversed(self.each):
            each.undo()

    def redo(self) -> None:
        for each in self.each:
            each.redo()

    @contextlib.contextmanager
    def undone(self) -> Iterator[None]:
        self.undo()
        try:
            yield
        finally:
            self.redo()


def _edits(difference: Difference, earlier: Any) -> Iterator[_Edit]:
    node, value, seen = difference.node, difference.node.value, difference.seen
    if (start := difference.appended_from) is not None:
        yield _edit(node.path, partial(set_tail, value, start), [], contents.part(value, start, None))
    elif not difference.whole and not difference.spans:
        if difference.rekeyed:  # first, since undoing goes backwards
            yield _Edit(node.path, partial(reorder, value, list(seen or ())), lambda: None)
        for key, old in difference.members.items():
            yield _edit((*node.path, key), partial(objects.assign, value, key), old, objects.member(value, key))
        if difference.rekeyed:
            yield _Edit(node.path, lambda: None, partial(reorder, value, list(value)))
    elif isinstance(value, FILLABLE):
        old = earlier if seen is None else seen if isinstance(value, dict) else list(seen.values())
        yield _edit(node.path, partial(fill, value), old, copy_of(value))
    elif node.parent is not None:
        yield _edit(node.path, partial(objects.assign, node.parent.value, node.key), earlier, value)


def _overlap(one: Path, other: Path) -> bool:
    return one[: len(other)] == other[: len(one)]


def _edit(path: Path, put: Callable[[Any], object], old: Any, new: Any) -> _Edit:
    return _Edit(path, partial(put, old), partial(put, new))


def copy_of(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, list | deque):
        return list(value)
    if isinstance(value, dict):
        return {key: copy.copy(item) if isinstance(item, CONTAINERS) else item for key, item in value.items()}
    return copy.copy(value) if isinstance(value, (np.ndarray, *CONTAINERS)) else copy.deepcopy(value)


def fill(target: Any, kept: Any) -> None:
    """Autograd is not told, since the real call's graph may have saved the tensor."""
    if not isinstance(target, Tensor):
        contents.overwrite(target, kept)
    elif not contents.overwrite(target.data, kept):
        target.data = kept.clone()


def set_tail(target: Any, start: int, items: list[Any]) -> None:
    while isinstance(target, dict) and len(target) > start:
        target.popitem()
    contents.set_part(target, start, None, items)


def reorder(owner: Any, keys: list[Any]) -> None:
    for key in keys:
        if key in owner:
            owner[key] = owner.pop(key)
