"""Tells in a few passes at C speed that none of many objects has changed, which is nearly always so.

After a forward pass little is left in the processor's caches, so what counts is to touch few objects.
"""

import functools
import itertools
import operator
from collections import OrderedDict
from collections.abc import Callable, Iterable
from types import MappingProxyType
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.dict_watch import DictWatch, has_version
from lightning_hetgc.runtime.glimpse import Glimpse
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node

_MOST_RESTLESS = 32
_LAST_SHARED_INTEGER = 256  # a larger version is another object each time that it is read

_Reader = Callable[[Any], Iterable[Any]]


class _Entry(NamedTuple):
    """The node is unchanged while `container` has this length, and `readers` find the very same objects in it."""

    container: Any
    length: int
    readers: tuple[_Reader, ...]
    known: list[Any]

    @classmethod
    def of(cls, node: Node) -> "_Entry | None":
        """None if the node has to be compared by itself."""
        if isinstance(node.live, tuple):
            return _CONSTANT
        if node.live is not None and not _lists_parameters(node):
            return cls(node.live, len(node.seen), *_readers(node))
        if (found := _stand_in(node)) is None:
            return None
        container, readers = found
        entry = cls(container, len(container), readers, [each for read in readers for each in read(container)])
        return entry if node.difference() is None else None

    def is_unchanged(self) -> bool:
        container, length, readers, known = self
        return len(container) == length and _are(readers, itertools.repeat(container), known)


_CONSTANT = _Entry((), 0, (), [])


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
        """These have been remembered anew, or have turned out to be unchanged after all."""
        if not (ours := [node for node in nodes if node in self._entries]):
            return
        self._entries.update({node: _Entry.of(node) for node in ours})
        if not self._restless.issuperset(ours):
            self._restless.update(ours if len(self._restless) + len(ours) <= _MOST_RESTLESS else ())
            self._arrange()

    def differences(self) -> list[Difference]:
        is_calm = (
            not any(self._empty)
            and list(map(len, self._filled)) == self._lengths
            and _are(self._readers, self._read, self._known)
            and self._dicts.is_calm()
        )
        found, alarmed = [], []
        for node in self._apart if is_calm else self._entries:
            if (entry := self._entries[node]) is None or not entry.is_unchanged():
                if (difference := node.difference()) is not None:
                    found.append(difference)
                elif entry is not None:
                    alarmed.append(node)
        if alarmed:
            self.update(alarmed)
        return found

    def _arrange(self) -> None:
        self._apart = [node for node, entry in self._entries.items() if entry is None or node in self._restless]
        calm = {node: entry for node, entry in self._entries.items() if entry and node not in self._restless}
        # A root's version is of no use, since Lightning writes to the module for each hook that it calls.
        versioned = {node: x for node, x in calm.items() if node.parent and x.length and has_version(x.container)}
        self._dicts = DictWatch(((entry.container, entry) for entry in versioned.values()), _Entry.is_unchanged)
        filled = [entry for node, entry in calm.items() if entry.length and node not in versioned]
        self._empty = [entry.container for entry in calm.values() if not entry.length and entry is not _CONSTANT]
        self._filled, self._lengths = [entry.container for entry in filled], [entry.length for entry in filled]
        self._readers = [read for entry in filled for read in entry.readers]
        self._read = [entry.container for entry in filled for _ in entry.readers]
        self._known = [member for entry in filled for member in entry.known]


def _readers(node: Node) -> tuple[tuple[_Reader, ...], list[Any]]:
    """They give all that must stay the same in a container whose length has. With what they gave at the last look."""
    if not isinstance(node.live, dict):
        return (iter,), list(node.seen.values())
    if node.live is not node.value and type(node.live) is dict:
        # The order of attributes means nothing, and most of a module's are torch's own.
        ignored = objects.ignored_fields(node.value)
        if len(names := [name for name in node.seen if name not in ignored]) > 1:
            return (operator.itemgetter(*names),), [node.seen[name] for name in names]
    base: Any = OrderedDict if isinstance(node.live, OrderedDict) else dict
    return (base.keys, base.values), [*node.seen, *node.seen.values()]


def _lists_parameters(node: Node) -> bool:
    is_list = node.of_optimizer and node.live is node.value and type(node.value) is list
    return is_list and all(type(each) is nn.Parameter and each.numel() > 1 for each in node.value)


def _stand_in(node: Node) -> tuple[Any, tuple[_Reader, ...]] | None:
    """For the usual objects whose members stand in no one container, or are slow to read there."""
    value = node.value
    if _lists_parameters(node):
        # Lists compare without touching the items that are the very same. For any other, `==` is false or raises.
        return [value], (functools.partial(map, list(value).__eq__),)
    if node.kind == "open" and isinstance(value, type):
        return vars(value), (iter, MappingProxyType.values)
    if node.kind == "open" and isinstance(value, Optimizer):
        return [value], (functools.partial(map, operator.attrgetter("param_groups")),)
    if isinstance(value, objects.Namespace):
        value.members(glimpse := Glimpse())
        return glimpse.reads, (functools.partial(map, operator.call),)
    if type(value) is Tensor and not value.is_inference() and torch_private.version(value) <= _LAST_SHARED_INTEGER:
        return [value], (functools.partial(map, torch_private.version_of),)
    return None


def _are(readers: Iterable[_Reader], containers: Iterable[Any], known: list[Any]) -> bool:
    try:
        return all(map(operator.is_, itertools.chain.from_iterable(map(operator.call, readers, containers)), known))
    except (KeyError, RuntimeError):
        return False
