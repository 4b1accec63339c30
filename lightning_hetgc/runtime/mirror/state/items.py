"""Decides what has to be sent for the marked nodes: which members, parts or whole objects, and in what order."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.graph import Graph
from lightning_hetgc.runtime.mirror.state.marks import Mark, Marks, Origin
from lightning_hetgc.runtime.mirror.state.nodes import Node
from lightning_hetgc.runtime.protocol.changes import Path
from lightning_hetgc.runtime.protocol.messages import ChangeKind


@dataclass
class News:
    """What one publication has changed, which decides whether the workers are verified."""

    paths: list[Path] = field(default_factory=list)
    unsent: dict[Path, str] = field(default_factory=dict)  # the workers have kept their own; with the reason
    made_by_each: bool = False  # each worker has made some of it by itself
    emptied_a_cache: bool = False  # the master must fill it again, or it could not see the next time
    hooked: bool = False  # the master alone has registered or removed a hook of torch's

    def keep_own(self, path: Path, reason: str) -> None:
        self.paths.append(path)
        self.unsent[path] = reason


@dataclass(frozen=True, eq=False)
class Item:
    """One change to make: to the member `key` of `node`, or else within `node`."""

    node: Node
    kind: ChangeKind
    key: Any  # for a part, its start and stop
    origin: Origin
    carries: list[Node]  # the nodes that it replaces on the workers, together with all below them
    last: bool = False
    lazy: bool = False  # it is made on first use, as a dataset's open file is, and rank 0 has used it


def items_for(graph: Graph, marks: Marks, news: News) -> list[Item]:
    """The items to send, in an order in which each can refer to whatever it holds and does not carry."""
    present = ((node, mark) for node, mark in marks.items() if graph.holds(node) and node.kind != "closed")
    items = [item for node, mark in present for item in _items(graph, node, mark, news)]
    carried = {node for item in items for node in item.carries}
    items += _frozen_referrers(graph, carried)
    items = [item for item in items if carried.isdisjoint(item.node.lineage())]
    return sorted(items, key=lambda item: (item.last, min((node.number for node in item.carries), default=math.inf)))


def _items(graph: Graph, node: Node, mark: Mark, news: News) -> Iterator[Item]:
    value, origin = node.value, mark.origin
    if node.key in torch_private.HOOKS:
        if any(node.seen.get(key, ABSENT) is not old for key, (old, _) in mark.members.items()):
            news.keep_own(node.path, "torch's hooks stay with the rank that registers them")
            news.hooked |= not origin.is_replayed
        return
    # Each rank has its own entries in a cache, and the master's list holds what all partitions collected.
    unaligned = node.diverged and _can_be_overwritten(value) and node.key not in torch_private.REGISTRIES
    news.emptied_a_cache |= (unaligned and not node.local) or not node.cached.keys().isdisjoint(mark.members)
    if mark.whole or (unaligned and (mark.members or mark.spans)):
        if objects.is_frozen(value) or (node.kind == "solid" and not _can_be_overwritten(value)):
            yield from _replacing(node, origin)
        else:
            yield Item(node, "contents", None, origin, graph.below(node, node.children))
        return
    if mark.appended_from is not None and unaligned and not isinstance(value, dict):
        yield Item(node, "contents", None, origin, graph.below(node, node.children))
    elif mark.appended_from is not None:
        added = [key for key in node.children if key >= mark.appended_from]
        yield Item(node, "part", (mark.appended_from, None), origin, graph.below(node, added))
    for span in sorted(mark.spans):
        yield Item(node, "part", span, origin, [])
    for key, (old, member_origin) in mark.members.items():
        new = node.seen.get(key, ABSENT)
        if not (type(new) is type(old) and (type(new) in objects.SCALARS or new is ABSENT) and new == old):
            made_on_use = isinstance(new, type) or node.in_data or member_origin is Origin.REAL_STEP
            lazy = made_on_use and not member_origin.is_replayed and (old is None or old is ABSENT or old is False)
            yield Item(node, "value", key, member_origin, graph.below(node, [key]), lazy=lazy)


def _replacing(node: Node, origin: Origin) -> Iterator[Item]:
    """The item that replaces an object which cannot be changed in place on a worker."""
    while node.parent is not None and objects.is_frozen(node.parent.value):
        node = node.parent
    if node.parent is not None:
        yield Item(node.parent, "value", node.key, origin, [node])


def _frozen_referrers(graph: Graph, carried: set[Node]) -> list[Item]:
    """Tuples that hold a replaced object cannot be pointed at its replacement. They join `carried` in turn."""

    def is_carried(node: Node) -> bool:
        return not carried.isdisjoint(node.lineage())

    edges = graph.edges() if carried else ()
    held = [(owner, child) for owner, _, child in edges if objects.is_frozen(owner.value) and not owner.local]
    items: list[Item] = []
    while owner := next((owner for owner, child in held if is_carried(child) and not is_carried(owner)), None):
        items += (dataclasses.replace(item, last=True) for item in _replacing(owner, Origin.REPLAYED))
        carried.update([owner, *(node for item in items for node in item.carries)])
    return items


def _can_be_overwritten(value: Any) -> bool:
    return isinstance(value, (dict, set, bytearray, Tensor, *objects.SEQUENCES)) or contents.has_parts(value)
