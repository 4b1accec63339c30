"""Packs what has changed on the master into changes. What cannot be sent whole is split, left or marked."""

from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

import numpy as np
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.adapter.values import UnsendableError, describe, pack
from lightning_hetgc.runtime.mirror.state import contents, roots
from lightning_hetgc.runtime.mirror.state.graph import Graph
from lightning_hetgc.runtime.mirror.state.items import Item, News, items_for
from lightning_hetgc.runtime.mirror.state.marks import Marks, Origin
from lightning_hetgc.runtime.mirror.state.nodes import Node
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.changes import Changes, Path
from lightning_hetgc.runtime.protocol.messages import Change, ChangeKind

# A callback's copy of the model may change at every step. Sending it would double the traffic, and is seldom of use.
_ROOM_FOR_CALLBACKS = 1 << 20  # bytes a step, for values above the next size
_ALWAYS_SENT = 1 << 10
_ORDER = ("order of keys",)


class Publisher:
    def __init__(self, graph: Graph, secret: Secret) -> None:
        self.changes = Changes()
        self._graph, self._secret = graph, secret
        self.serial = 0
        self._news, self._room = News(), _ROOM_FOR_CALLBACKS
        self._waiting: set[Node] = set()  # carried by items that are not out yet, so nothing can refer to them

    def take_news(self) -> News:
        news, self._news, self._room = self._news, News(), _ROOM_FOR_CALLBACKS
        return news

    def mark(self, moment: Path) -> None:
        self.serial += 1
        self.changes.add(Change(moment, self.serial, "moment", b"", False, False))

    def publish(self, marks: Marks) -> None:
        items, sent = items_for(self._graph, marks, self._news), set()
        self._waiting = {node for item in items for node in item.carries}
        for item in self._without_torn_caches(items):
            if self._send(item):
                sent.update(item.carries)
            self._waiting.difference_update(item.carries)
        if sent:
            self._repoint(sent)
        # A lagging worker gets only each key's newest change, which is not the order in which they were added.
        for node, mark in marks.items():
            if node.rekeyed and node.kind == "open" and self._graph.holds(node) and node.parent is not None:
                self._add((*node.path, _ORDER), "order", codec.encode(list(node.seen)), mark.origin, node)

    def _without_torn_caches(self, items: list[Item]) -> list[Item]:
        """What the use of an object has stored in it is sent whole or not at all. A worker then fills in its own."""
        cached = [item for item in items if item.kind == "value" and (item.origin is Origin.EVALUATION or item.lazy)]
        reasons: dict[Node, str] = {}
        for item in (item for item in cached if item.carries or not objects.is_plain_key(item.node.seen.get(item.key))):
            try:
                pack(item.node.seen[item.key], self._secret, self._refer)
            except UnsendableError as error:
                reasons[item.node] = str(error)
        torn = [item for item in cached if item.node in reasons]
        for item in torn:
            self._news.keep_own((*item.node.path, item.key), reasons[item.node])
            self._waiting.difference_update(item.carries)
            self._settle(item.carries, local=True)
        return [item for item in items if item not in torn]

    def _send(self, item: Item) -> bool:
        """Return whether the workers get new objects for the nodes that it carries."""
        node, path = item.node, item.node.path
        if item.kind == "value":
            return self._send_member(node, (*path, item.key), node.seen.get(item.key, ABSENT), item)
        try:
            if item.kind == "part":
                data = self._pack(contents.part(node.value, *item.key), path, item.origin)
                self._add((*path, item.key), "part", data, item.origin, node)
            else:
                self._add(path, "contents", self._pack(_bare(node.value), path, item.origin), item.origin, node)
                node.diverged = False
        except UnsendableError:
            # Member by member, as much of it as possible is sent and the rest is marked.
            return node.parent is not None and self._send_member(node.parent, path, node.value, item, [node])
        self._settle(item.carries)
        return True

    def _send_member(self, owner: Node, path: Path, value: Any, item: Item, hidden: Iterable[Node] = ()) -> bool:
        node, origin = self._graph.node(value), item.origin
        if value is ABSENT:
            self._add(path, "deleted", b"", origin, owner)
            return False
        if self._stays_with_each_rank(path, value, node, origin):
            self._add(path, "own", b"", origin, owner)
            self._news.made_by_each = True
            return False
        self._waiting.update(hidden)
        self._settle([] if node is None or node.parent is not owner else [node])
        waiting = [(path, value)]
        while waiting:
            path, value = waiting.pop()
            waiting += reversed(self._send_or_split(owner, path, value, item))
        self._waiting.difference_update(hidden)
        return True

    def _send_or_split(self, owner: Node, path: Path, value: Any, item: Item) -> list[tuple[Path, Any]]:
        origin = item.origin
        try:
            self._add(path, "value", self._pack(value, path, origin), origin, owner)
            return []
        except UnsendableError as error:
            reason = str(error)
        node = self._graph.node(value)
        if node is not None and node.path != path and self._is_waiting(node):
            return []  # it is sent under its own path, and `_repoint` then sets this one
        self._news.made_by_each |= origin.is_replayed
        if path[:-1] == owner.path and path[-1] in owner.cached:
            # The hook has used the object, which has filled this again. A worker's use will do the same.
            empty = owner.cached[path[-1]]
            self._add(path, "deleted" if empty is ABSENT else "value", pack(None, self._secret), origin, owner)
            return []
        if item.lazy or (not origin.is_replayed and (origin is not Origin.HOOK or roots.is_peripheral(path))):
            self._news.keep_own(path, reason)
            self._settle([node] if node is not None and node.path == path else [], local=True)
            return []
        can_be_filled = origin.is_replayed or not (objects.is_frozen(value) or isinstance(value, type))
        if node is None or node.kind != "open" or node.path != path or not can_be_filled:
            self._add(path, "unavailable", codec.encode((describe(value), reason)), origin, owner)
            self._news.unsent[path] = reason
            return []
        skipped = objects.ignored_fields(value) | torch_private.HOOKS
        self._add(path, "shell", codec.encode((describe(value), reason, list(node.seen))), origin, owner)
        return [((*path, key), member) for key, member in node.seen.items() if key not in skipped]

    def _stays_with_each_rank(self, path: Path, value: Any, node: Node | None, origin: Origin) -> bool:
        if origin is Origin.LOADERS and (path[0] == roots.DATA or (node is not None and node.in_data)):
            return True
        # A callback's start hook may name a file after the rank.
        names = isinstance(value, int | str | PurePath) and origin.is_replayed and roots.is_peripheral(path)
        return names and path[0] != roots.OPTIMIZERS and not self.changes.data_at(path)

    def _pack(self, value: Any, path: Path, origin: Origin) -> bytes:
        if path[0] != roots.CALLBACKS or origin.is_replayed:
            return pack(value, self._secret, self._refer)
        size = value.nbytes if isinstance(value, np.ndarray | Tensor) and contents.has_parts(value) else 0
        data = pack(value, self._secret, self._refer) if size <= max(self._room, _ALWAYS_SENT) else b""
        if not data or len(data) > max(self._room, _ALWAYS_SENT):
            raise UnsendableError("it is large, and kept in a callback instead of the module")
        self._room -= len(data)
        return data

    def _refer(self, value: Any) -> Path | None:
        node = self._graph.node(value)
        return None if node is None or node.local or self._is_waiting(node) else node.path

    def _is_waiting(self, node: Node) -> bool:
        return not self._waiting.isdisjoint(node.lineage())

    def _settle(self, nodes: Iterable[Node], local: bool = False) -> None:
        """Note that the workers have these, and all below them, as the master does now, or else not at all."""
        waiting = list(nodes)
        while waiting:
            node = waiting.pop()
            node.local, node.diverged = local, False
            waiting += self._graph.below(node, node.children)

    def _repoint(self, sent: set[Node]) -> None:
        """Make every other reference to a replaced object lead to its replacement."""
        for owner, key, child in self._graph.edges():
            is_alias = child.parent is not owner or child.key != key
            can_be_set = not owner.local and not objects.is_frozen(owner.value)
            if is_alias and can_be_set and not sent.isdisjoint(child.lineage()):
                data = pack(child.value, self._secret, lambda value, child=child: child.path)  # type: ignore[misc]
                self._add((*owner.path, key), "value", data, Origin.REPLAYED, owner)

    def _add(self, path: Path, kind: ChangeKind, data: bytes, origin: Origin, owner: Node) -> None:
        if kind != "order" and not owner.of_optimizer and (not data or data != self.changes.data_at(path)):
            self._news.paths.append(path[:-1] if kind == "part" else path)
        self.serial += 1
        self.changes.add(Change(path, self.serial, kind, data, origin.is_replayed, owner.in_data))


def _bare(value: Any) -> Any:
    """The contents in a new object of a standard type. The object itself would be packed as a reference."""
    if isinstance(value, (dict, set, *objects.SEQUENCES)):
        return contents.part(value, 0, None)
    if isinstance(value, Tensor):
        return value.detach()
    return bytes(value) if isinstance(value, bytearray) else value.view()
