"""Lists in which `training_step` collects outputs. Each partition's items go to the master's list, once.

A list that grows may also be a cache or scratch space. Running the first such partition a second time tells which: a
record grows again, a cache stays as it is, and scratch space loses its earlier items.
"""

import operator
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.mirror.effects.merging import plain_outputs
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute

Use = Literal["record", "cache", "scratch"]


@codec.record
@dataclass(frozen=True)
class Appended:
    path: Path
    items: list[Any]
    only_at: int | None  # a cache takes one partition's items, if it still has this length


@dataclass(frozen=True)
class _Growth:
    path: Path
    family: Path  # lists that the step makes in one dict, under ever new keys, are judged together
    target: Any
    items: list[Any]
    evicted: Sequence[Any] = ()  # by those, from a deque that is full


class Lists:
    def __init__(self, warn: Callable[[str], None], find: Callable[[Path], Any]) -> None:
        self._warn, self._find = warn, find
        self._uses: dict[Path, Use] = {}
        self._grown: list[_Growth] = []
        self._newest: dict[Path, _Growth] = {}
        self._left: dict[Path, _Growth] = {}

    def notice(self, difference: Difference) -> bool:
        """Take note of a partition's change, and return whether it is one to a list."""
        node, value = difference.node, difference.node.value
        if isinstance(value, list | deque):
            if added := _added(difference):
                self._grown.append(_Growth(node.path, node.path, value, added, _evicted(difference, added)))
            elif difference.whole or self._uses.get(node.path) == "record":
                self._uses[node.path] = "scratch"
            # Scratch space that grows instead of starting over is a record that the step empties now and then.
            piles_up = self._uses.get(node.path) == "scratch" and bool(difference.appended_from)
            return (bool(added) or node.path in self._uses) and not piles_up
        new = [key for key, old in difference.members.items() if old is ABSENT or old is None]
        made = [each for key in new for each in _lists_in((*node.path, key), objects.member(value, key))]
        for path, target in made:
            family = (*node.path, ...) if isinstance(value, dict) else path
            self._grown.append(_Growth(path, family, target, list(target)))
        for key, old in difference.members.items():
            if isinstance(old, list | deque):
                self._uses[(*node.path, key)] = "scratch"
        # A dict that gains a new list for each partition accumulates, unless those lists are carried.
        carried = not isinstance(value, dict) or self._uses.get((*node.path, ...), "record") == "record"
        return bool(made) and carried and len(new) == len(difference.members)

    def is_scratch(self, path: Path) -> bool:
        return self._uses.get(path) == "scratch"

    @property
    def undecided(self) -> bool:
        return any(growth.family not in self._uses for growth in self._grown)

    def decide(self, repeat: Callable[[], None]) -> None:
        """`repeat` runs the partition again, with the items of the first run still in their lists."""
        grown, before = self._grown, [list(growth.target) for growth in self._grown]
        self._grown = []
        try:
            repeat()
            again = {id(growth.target) for growth in self._grown}
        except Exception:
            again = {id(growth.target) for growth in grown}  # it expects a hook to have emptied the list
        self._grown = grown
        for growth, items in zip(grown, before, strict=True):
            target = growth.target
            kept = (
                self._find(growth.path) is target
                and len(target) == len(items)
                and all(map(operator.is_, target, items))
            )
            self._uses.setdefault(growth.family, "record" if id(target) in again else "cache" if kept else "scratch")
            if id(target) in again:
                target.clear()
                target.extend(items)

    def forget(self) -> None:
        """Neither take nor judge what the partition has added."""
        self._grown = []

    def take(self) -> list[Appended]:
        """The partition's items. Those of a record leave this rank's list."""
        grown, self._grown, found = self._grown, [], []
        for growth in grown:
            use = self._uses.setdefault(growth.path, self._uses.get(growth.family, "record"))
            if use == "scratch":
                continue
            start = len(growth.target) - len(growth.items)
            if use == "record":
                _drop_last(growth)
                if growth.evicted:
                    growth.target.extendleft(reversed(growth.evicted))
            elif growth.family != growth.path:
                del self._uses[growth.path]
                continue  # an entry of a cache by key, which the master's own passes make where they need it
            try:
                codec.check(items := plain_outputs(growth.items))
            except codec.NotPlainError as error:
                if use == "record":
                    self._warn(
                        f"`training_step` appends {error} to `{as_attribute(growth.path)}`, which"
                        " HetGCStrategy cannot carry to rank 0. The list stays empty. Append tensors, numbers,"
                        " strings, or lists or dicts of them."
                    )
                continue
            found.append(Appended(growth.path, items, None if use == "record" else start))
            if use == "record":
                self._newest[growth.path] = growth
        return found

    def leave_newest(self) -> None:
        """On a worker, between steps: leave one partition's items in each record, in place of those left before.

        A step that reads and empties its list now and then finds something in it, and shows that it is scratch space.
        """
        newest, self._newest = self._newest, {}
        for path, growth in newest.items():
            if self._uses[path] == "record":
                left = self._left.get(path)
                if left is not None and left.target and left.target[-1] is left.items[-1]:
                    _drop_last(left)
                growth.target.extend(growth.items)
                self._left[path] = growth

    def extend(self, named: dict[str, Any], appended: Sequence[Appended]) -> list[Path]:
        """On the master. Return the supposed caches that partitions have filled differently, and which lose items."""
        self._newest.clear()
        fillings: dict[tuple[Path, int | None], set[bytes]] = {}
        for each in appended:
            if each.only_at is not None:
                fillings.setdefault((each.path, each.only_at), set()).add(codec.encode(each.items))
            target = _list_at(named, each.path, create=each.only_at is None)
            if target is not None and self._uses.get(each.path) != "scratch" and each.only_at in (None, len(target)):
                target.extend(each.items)
        return [path for (path, _), items in fillings.items() if len(items) > 1]


def added_in(difference: Difference) -> dict[Path, list[Any]]:
    """The items that it adds to a list, or that the lists which it has made hold."""
    node = difference.node
    if isinstance(node.value, list | deque):
        return {node.path: items} if (items := _added(difference)) else {}
    new = (key for key, old in difference.members.items() if old is ABSENT or old is None)
    return {
        path: list(made) for key in new for path, made in _lists_in((*node.path, key), objects.member(node.value, key))
    }


def _added(difference: Difference) -> list[Any]:
    value, start = difference.node.value, difference.appended_from
    if start is not None:
        return value[start:] if isinstance(value, list) else list(value)[start:]
    if isinstance(value, deque) and len(value) == value.maxlen:  # it has dropped as many items as it has gained
        last, items = difference.node.last_item(), list(value)
        return next((items[i + 1 :] for i in reversed(range(len(items) - 1)) if items[i] is last), items)
    return []


def _evicted(difference: Difference, added: list[Any]) -> list[Any]:
    earlier = difference.node.items() if difference.appended_from is None else None
    return [] if earlier is None else earlier[: max(0, len(earlier) + len(added) - len(difference.node.value))]


def _drop_last(growth: _Growth) -> None:
    for _ in range(min(len(growth.items), len(growth.target))):
        growth.target.pop()


def _lists_in(path: Path, value: Any) -> Iterator[tuple[Path, Any]]:
    if type(value) is list and value:
        yield path, value
    elif isinstance(value, dict) and len(path) < 32:
        for key, item in value.items():
            if objects.is_plain_key(key):
                yield from _lists_in((*path, key), item)


def _list_at(named: dict[str, Any], path: Path, create: bool) -> Any:
    """The list at `path`. If the partitions made it on first use, so does the master."""
    value: Any = named
    for depth, key in enumerate(path, 1):
        owner, value = value, objects.member(value, key)
        if (value is ABSENT or value is None) and create and objects.members(owner) is not None:
            factory = getattr(owner, "default_factory", None) or (list if depth == len(path) else dict)
            objects.assign(owner, key, value := factory())
    return value if isinstance(value, list | deque) else None
