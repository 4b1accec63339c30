"""Walks through the user's objects. A caller says what to look into, and picks what it needs from the visits."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.protocol.changes import Path

Inside = Callable[[Any], Mapping[Any, Any] | None]  # gives the members to visit, by key


class Visit(NamedTuple):
    path: Path
    owner: Any  # None for the root
    value: Any


def walk(root: Any, inside: Inside) -> Iterator[Visit]:
    """Breadth first, from `root` itself. An object is visited at each place that holds it, and looked into once."""
    waiting = deque([Visit((), None, root)])
    opened: dict[int, Any] = {}  # which keeps them alive, so that no id is used twice
    while waiting:
        yield (visit := waiting.popleft())
        path, _, value = visit
        if type(value) not in objects.SCALARS and id(value) not in opened:
            opened[id(value)] = value
            members = list((inside(value) or {}).items())  # at once, since another thread may be using the object
            waiting.extend(Visit((*path, key), value, member) for key, member in members)


def inside_batch(value: Any) -> Mapping[Any, Any] | None:
    """All that a batch or a part of one holds."""
    if isinstance(value, Mapping):
        return value
    return None if isinstance(value, Tensor) or objects.is_closed(value) else objects.members(value)


def tensors_in(batch: Any) -> Iterator[Tensor]:
    return (visit.value for visit in walk(batch, inside_batch) if isinstance(visit.value, Tensor))
