"""Lists in which `training_step` collects outputs. The real call's items stand, unless all calls' can be joined."""

import itertools
import math
import operator
from collections import deque
from collections.abc import Sequence
from typing import Any

from lightning_hetgc.runtime.adapter import objects, walking
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.mirror.effects.merging import Joining, NotJoinableError, plain_outputs
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path
from lightning_hetgc.runtime.torch_private import tree_leaves


def added(difference: Difference, earlier: list[Any]) -> list[Any]:
    """The new items of a list, which may also have dropped some of its `earlier` ones."""
    value = difference.node.value
    if (start := difference.appended_from) is not None:
        return list(contents.part(value, start, None))
    now = list(value)
    for dropped in range(max(1, len(earlier) - len(now)), len(earlier)) if now else ():
        if earlier[dropped] is now[0] and all(map(operator.is_, itertools.islice(earlier, dropped, None), now)):
            return now[len(earlier) - dropped :]
    return now


def made_in(path: Path, value: Any) -> dict[Path, list[Any]] | None:
    """The items of a new value that is a list, or a dict with nothing but lists under names. None for any other."""
    visits = walking.walk(value, lambda each: each if _has_names(each) else None)
    found = {(*path, *visit.path): visit.value for visit in visits if not _has_names(visit.value)}
    are_lists = found and all(type(each) in (list, deque) for each in found.values())
    return {place: list(items) for place, items in found.items()} if are_lists else None


def sendable(items: list[Any]) -> list[Any] | None:
    try:
        codec.check(plain := plain_outputs(items))
    except codec.NotPlainError:
        return None
    return list(plain)


def joined(calls: Sequence[list[Any] | None], extends: bool, joining: Joining) -> list[Any]:
    """One device's items. A step that `extends` the list adds items for samples, and any other a fixed number."""
    lists = [each for each in calls if each is not None]
    if len(lists) < len(calls) or (not extends and len(set(map(len, lists))) > 1):
        raise NotJoinableError
    return joining.chained(lists) if extends else [joining.strictly(items) for items in zip(*lists, strict=True)]


def values_in(items: list[Any]) -> int:
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in tree_leaves(items))


def replace_last(named: dict[str, Any], path: Path, count: int, items: list[Any]) -> None:
    """Put `items` in the place of the last `count` of the list at `path`. A list that only other calls made is made."""
    target: Any = named
    for depth, key in enumerate(path, 1):
        owner, target = target, objects.member(target, key)
        if target is ABSENT or target is None:
            factory = getattr(owner, "default_factory", None) or (list if depth == len(path) else dict)
            objects.assign(owner, key, target := factory())
    if isinstance(target, list | deque):
        contents.set_part(target, max(0, len(target) - count), None, items)


def _has_names(value: Any) -> bool:
    return isinstance(value, dict) and all(type(key) is str for key in value)
