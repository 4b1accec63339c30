"""Tells in a few passes at C speed that none of many objects has changed, which is nearly always so.

After a forward pass little is left in the processor's caches, so what counts is to touch few objects.
"""

import itertools
import operator
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.mirror.state.nodes import Node


class Glance:
    def __init__(self, nodes: list[Node]) -> None:
        self._opaque = [node for node in nodes if node.live is None]
        self._nodes = [node for node in nodes if node.live is not None and not isinstance(node.live, tuple)]
        self._containers: list[Any] = [node.live for node in self._nodes]
        self._lengths = [len(node.seen) for node in self._nodes]
        self._readers = [_reader(node) for node in self._nodes]
        filled = [position for position, length in enumerate(self._lengths) if length]
        self._reading = [self._readers[i] for i in filled], [self._containers[i] for i in filled]
        self._known = [list(read(_as_seen(node))) for read, node in zip(self._readers, self._nodes, strict=True)]
        self._all_known = list(itertools.chain.from_iterable(self._known))

    def suspects(self) -> list[Node]:
        """The nodes that have to be compared one by one."""
        members = itertools.chain.from_iterable(map(operator.call, *self._reading))
        if list(map(len, self._containers)) == self._lengths and _are(members, self._all_known):
            return self._opaque
        each = zip(self._nodes, self._containers, self._lengths, self._readers, self._known, strict=True)
        return self._opaque + [
            node
            for node, live, length, read, known in each
            if len(live) != length or (length and not _are(itertools.chain.from_iterable(map(read, [live])), known))
        ]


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
