"""Tells in a few passes at C speed that none of many objects has changed, which is nearly always so.

After a forward pass little is left in the processor's caches, so what counts is to touch few objects.
"""

import itertools
import operator
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.mirror.state.nodes import Node

_MOST_RESTLESS = 32


class _Entry(NamedTuple):
    container: Any
    length: int
    read: Callable[[Any], Iterable[Any]]
    known: list[Any]

    @classmethod
    def of(cls, node: Node) -> "_Entry | None":
        """None if the node has to be compared by itself."""
        if node.live is None:
            return None
        read = _reader(node)
        return (
            cls(node.live, len(node.seen), read, list(read(_as_seen(node))))
            if not isinstance(node.live, tuple)
            else _CONSTANT
        )

    def is_unchanged(self) -> bool:
        members = itertools.chain.from_iterable(map(self.read, [self.container]))
        return len(self.container) == self.length and _are(members, self.known)


_CONSTANT = _Entry((), 0, iter, [])


class Glance:
    def __init__(self) -> None:
        self._entries: dict[Node, _Entry | None] = {}
        # Those that have changed before are kept apart, since they are likely to again.
        self._restless: set[Node] = set()
        self._arrange()

    def cover(self, nodes: list[Node]) -> None:
        known, self._entries = self._entries, {node: self._entries.get(node) or _Entry.of(node) for node in nodes}
        self._restless &= self._entries.keys()
        if known.keys() != self._entries.keys():
            self._arrange()

    def update(self, nodes: list[Node]) -> None:
        """These have been remembered anew."""
        ours = [node for node in nodes if node in self._entries]
        self._entries.update({node: _Entry.of(node) for node in ours})
        if not self._restless.issuperset(ours):
            self._restless.update(ours if len(self._restless) + len(ours) <= _MOST_RESTLESS else ())
            self._arrange()

    def suspects(self) -> list[Node]:
        """The nodes that have to be compared one by one."""
        members = itertools.chain.from_iterable(map(operator.call, self._readers, self._filled))
        is_calm = list(map(len, self._containers)) == self._lengths and _are(members, self._known)
        nodes = self._apart if is_calm else self._entries
        return [node for node in nodes if (entry := self._entries[node]) is None or not entry.is_unchanged()]

    def _arrange(self) -> None:
        self._apart = [node for node, entry in self._entries.items() if entry is None or node in self._restless]
        calm = [entry for node, entry in self._entries.items() if entry is not None and node not in self._restless]
        self._containers, self._lengths = [entry.container for entry in calm], [entry.length for entry in calm]
        self._readers = [entry.read for entry in calm if entry.length]
        self._filled = [entry.container for entry in calm if entry.length]
        self._known = [member for entry in calm for member in entry.known]


def _reader(node: Node) -> Callable[[Any], Iterable[Any]]:
    """It gives all that must stay the same in a container whose length has."""
    if not isinstance(node.live, dict):
        return iter
    if node.live is not node.value and type(node.live) is dict:
        # The order of attributes means nothing, and most of a module's are torch's own.
        ignored = objects.ignored_fields(node.value)
        if len(names := [name for name in node.seen if name not in ignored]) > 1:
            return operator.itemgetter(*names)
    return _keys_and_values


def _keys_and_values(mapping: Any) -> Iterable[Any]:
    base: Any = OrderedDict if isinstance(mapping, OrderedDict) else dict
    return (*base.keys(mapping), *base.values(mapping))


def _as_seen(node: Node) -> Any:
    return node.seen if isinstance(node.live, dict) else node.seen.values()


def _are(members: Iterable[Any], known: list[Any]) -> bool:
    try:
        return all(map(operator.is_, members, known))
    except KeyError:
        return False
