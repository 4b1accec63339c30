"""All objects that some roots reach, at any depth, each with one path that stays the same for as long as it can."""

import enum
import itertools
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node
from lightning_hetgc.runtime.snapshots import Snapshot

_LONGEST_KEPT = 10_000  # items
_MOST_CHANGING = 32  # nodes


class Depth(enum.IntEnum):
    """Whose contents a look reads. Assignments, appends and torch's own writes in place show without that."""

    NONE = 0
    QUICK = 1  # the small values, and those that are known to be written to
    ALL = 2


class Graph:
    def __init__(self, named: dict[str, Any]) -> None:
        self.roots = named
        self._nodes: dict[int, Node] = {}
        self._tops = [Node(value, None, name) for name, value in named.items() if value is not None]
        self._numbers = itertools.count(1)
        self._solid: list[Node] = []
        # Most nodes never change, and one snapshot stands for all of those. The others are compared one by one.
        self._changing: set[Node] = set()
        self._steady: list[Node] = []
        self._others: list[Node] = []
        self._snapshot = Snapshot.of()
        self._walk()
        self._index()

    def node(self, value: Any) -> Node | None:
        return self._nodes.get(id(value))

    def holds(self, node: Node) -> bool:
        return self.node(node.value) is node

    def below(self, node: Node, keys: Iterable[Any]) -> list[Node]:
        """The nodes of those members whose path leads through `node`."""
        found = ((key, self.node(node.children[key])) for key in keys if key in node.children)
        return [child for key, child in found if child is not None and child.parent is node and child.key == key]

    def nodes(self) -> Iterable[Node]:
        return self._nodes.values()

    @property
    def solid(self) -> list[Node]:
        return self._solid

    def edges(self) -> Iterator[tuple[Node, Any, Node]]:
        for node in self._nodes.values():
            for key, child in node.children.items():
                yield node, key, self._nodes[id(child)]

    def close(self, tensors: Iterable[Any]) -> None:
        """Stop watching these tensors."""
        for node in filter(None, map(self.node, tensors)):
            node.kind = "closed"
        self._index()

    def differences(self) -> list[Difference]:
        """What shows without reading any contents. It is found again until a `look` takes it in."""
        if not self._snapshot.is_current():
            self._changing.update(node for node in self._steady if node.snapshot and not node.snapshot.is_current())
            self._index()
        return [difference for node in self._others if (difference := node.difference()) is not None]

    def look(self, depth: Depth = Depth.NONE, precise: bool = False) -> tuple[list[Difference], list[Node]]:
        """What has changed since the last look, and the nodes that are new or have a new path.

        If it is `precise`, a write to a tensor is narrowed down to the spans that it changed.
        """
        if not (found := self.differences()):
            return self.read(depth), []
        restructured = False
        for position, difference in enumerate(found):
            node = difference.node
            children, kind = node.children, node.kind
            node.remember()
            same = list(children) == list(node.children) and all(
                map(operator.is_, children.values(), node.children.values())
            )
            restructured |= kind != node.kind or not same
            if (
                precise
                and isinstance(node.value, Tensor)
                and node.contents
                and node.contents.digests
                and not node.local
            ):
                found[position] = node.read() or Difference(node)
            elif difference.whole:
                node.contents = None
        new = self._walk() if restructured else []
        if len(self._changing) > _MOST_CHANGING:  # as after `eval()`, which changes every layer once
            self._changing.clear()
            self._index()
        elif restructured or any(each.node.snapshot and each.node not in self._changing for each in found):
            self._index()
        return found + self.read(depth), new

    def read(self, depth: Depth, beyond: Depth = Depth.NONE) -> list[Difference]:
        """Compare the contents that `depth` covers and `beyond` does not."""
        if not depth:
            return []
        shared = (node for node in self._solid if not node.local and not node.is_untouched)
        nodes = [n for n in shared if beyond < (Depth.QUICK if n.quick or n.hot else Depth.ALL) <= depth]
        return [difference for node in nodes if (difference := node.read()) is not None]

    def keep_items(self, wanted: bool = True) -> None:
        """Right after a look: have the next ones compare long lists item by item, and know what they held."""
        for node in self._solid:
            if isinstance(node.value, list | deque):
                node.keep_items(wanted and len(node.value) <= _LONGEST_KEPT and not node.in_data)

    def complete(self, wanted: Callable[[Node], bool]) -> None:
        """Take the first digests of new values and of appended items, which later readings are compared with."""
        for node in filter(wanted, self._solid):
            if node.contents is None:
                node.read()
            else:
                node.contents.extend(node.value)

    def _walk(self) -> list[Node]:
        old, kept, new = self._nodes, list(self._tops), []
        nodes = self._nodes = {id(top.value): top for top in self._tops}
        for node in kept:  # it grows
            for key, value in node.children.items():
                if (child := old.get(id(value))) is not None and child.parent is node and child.key == key:
                    nodes[id(value)] = child
                    kept.append(child)
        for start in kept:
            # Depth first, so that whatever a new value reaches is either within it or has been found before it.
            stack = [(start, iter(start.children.items()))]
            while stack:
                parent, rest = stack[-1]
                for key, value in rest:
                    if id(value) not in nodes:
                        child = nodes[id(value)] = Node(value, parent, key)
                        child.number = next(self._numbers)
                        new.append(child)
                        stack.append((child, iter(child.children.items())))
                        break
                else:
                    stack.pop()
        self._find_data()
        return new

    def _find_data(self) -> None:
        for node in self._nodes.values():
            node.in_data = False
        waiting = [top for top in self._tops if top.key == roots.DATA]
        while waiting:
            if not (node := waiting.pop()).in_data and not node.of_optimizer:
                node.in_data = True
                waiting += (self._nodes[id(value)] for value in node.children.values())

    def _index(self) -> None:
        nodes = [node for node in self._nodes.values() if node.kind != "closed"]
        self._solid = [node for node in nodes if node.kind == "solid"]
        self._changing.intersection_update(nodes)
        self._others = [node for node in nodes if node.snapshot is None or node in self._changing]
        steady = [node for node in nodes if node.snapshot is not None and node not in self._changing]
        if steady != self._steady:
            self._steady, self._snapshot = steady, Snapshot.joined(node.snapshot for node in steady if node.snapshot)


def resolve(named: dict[str, Any], path: Iterable[Any]) -> Any:
    """The object at `path` on this rank, or ABSENT."""
    value: Any = named
    for key in path:
        value = objects.member(value, key)
    return value
