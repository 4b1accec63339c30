"""All objects that some roots reach, at any depth, each with one path that stays the same for as long as it can."""

import enum
import itertools
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor, nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.glance import Glance
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node

_LONGEST_KEPT = 10_000  # items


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
        self._is_torchs: dict[Node, bool] = {}
        self._layers, self._rest = Glance(), Glance()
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

    def is_torchs(self, node: Node) -> bool:
        """Whether a look without `layers` leaves it out."""
        return self._is_torchs.get(node, False)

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

    def differences(self, layers: bool = True) -> list[Difference]:
        """What shows without reading any contents. It is found again until a `look` takes it in.

        Without `layers` it leaves out torch's own, which are most of a model's objects and seldom change.
        """
        return (self._layers.differences() if layers else []) + self._rest.differences()

    def look(
        self, depth: Depth = Depth.NONE, precise: bool = False, layers: bool = True
    ) -> tuple[list[Difference], list[Node]]:
        """What has changed since the last look, and the nodes that are new or have a new path.

        If it is `precise`, a write to a tensor is narrowed down to the spans that it changed.
        """
        if not (found := self.differences(layers)):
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
        changed = [difference.node for difference in found]
        if restructured:
            self._index()
        self._layers.update(changed)
        self._rest.update(changed)
        return found + self.read(depth), new

    def read(self, depth: Depth, beyond: Depth = Depth.NONE) -> list[Difference]:
        """Compare the contents that `depth` covers and `beyond` does not."""
        if not depth:
            return []
        shared = (node for node in self._solid if not node.local)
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
        self._is_torchs = {
            node: self._is_torchs[node] if node in self._is_torchs else _is_torchs(node) for node in nodes
        }
        self._layers.cover([node for node in nodes if self._is_torchs[node]])
        self._rest.cover([node for node in nodes if not self._is_torchs[node]])


def _is_torchs(node: Node) -> bool:
    """Whether it is one of torch's layers, or a part of a module's bookkeeping in which no user's object appears."""
    if node.parent is None or not isinstance(node.parent.value, nn.Module) or not isinstance(node.value, dict):
        return isinstance(node.value, nn.Module) and type(node.value).__module__.startswith("torch.nn.")
    if node.key == "_modules":
        return _is_torchs(node.parent) and not hasattr(node.parent.value, "__len__")
    return node.key in torch_private.MODULE_CONTAINERS


def resolve(named: dict[str, Any], path: Iterable[Any]) -> Any:
    """The object at `path` on this rank, or ABSENT."""
    value: Any = named
    for key in path:
        value = objects.member(value, key)
    return value
