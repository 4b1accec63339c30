"""One watched object: what it was like at the last look, and how it differs now."""

import itertools
import math
import operator
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lightning_hetgc.runtime import thinning, torch_private
from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.mirror.state.contents import Contents, Span, is_small
from lightning_hetgc.runtime.protocol.changes import EVALUATION_DATA, TRAIN_DATA, Path
from lightning_hetgc.runtime.snapshots import Snapshot

_NARROW, _MOST_NESTED = 16, 4096  # a longer sequence of containers, with so many items in all, counts as wide
_MODERATE = 50_000
_SMALL = 1 << 16
_COST_OF_AN_ITEM = 1 << 12


@dataclass(frozen=True)
class Difference:
    node: "Node"
    members: dict[Any, Any] = field(default_factory=dict)  # the old value of each that was set, added or removed
    appended_from: int | None = None
    spans: tuple[Span, ...] = ()
    rekeyed: bool = False  # a dict has other keys, or has them in another order
    whole: bool = False  # none of the above describes it
    seen: dict[Any, Any] | None = field(
        default=None, compare=False
    )  # all the earlier members, if it is whole or rekeyed


class Node:
    """An "open" node has a node for each member. A "solid" one has digests instead, and a "closed" one only a path."""

    def __init__(self, value: Any, parent: "Node | None", key: Any) -> None:
        self.value, self.parent, self.key = value, parent, key
        self.number = 0  # in the order of discovery, so a parent's is lower
        self.root: str = key if parent is None else parent.root
        self.of_optimizer: bool = isinstance(value, Optimizer | LRScheduler) or bool(parent and parent.of_optimizer)
        self.in_data = False  # a dataset or a collate function reaches it
        self.local = False  # the master's own work made it, so workers may have none
        self.diverged = False  # the master's own work has changed it, so the workers' may differ
        self.cached: dict[
            Any, Any
        ] = {}  # the members that such work has filled, with what stood there: None or nothing
        self.rekeyed = False  # ever, by a hook
        self.is_untouched = False  # no hook can have written into it, so it is not read
        self.hot = False  # hooks have written into it between two steps
        # Whether its digests take next to no time. For a container that shows only once they have been taken.
        self.quick = _size(value) <= _SMALL
        self.contents: Contents | None = None
        self._readings = 0
        self.kind: Literal["open", "solid", "closed"] = "closed" if self._is_closed() else "open"
        self.seen: dict[Any, Any] = {}
        self._items: list[Any] | None = None  # of a solid sequence, if they are kept
        self.children: dict[Any, Any] = {}  # the members that have nodes
        self.snapshot: Snapshot | None = None  # of an open node's members, if one container holds them all
        self._mark: tuple[Any, ...] = ()
        self.remember()

    @property
    def path(self) -> Path:
        return tuple(node.key for node in self.lineage())[::-1]

    @property
    def is_worth_one_reading(self) -> bool:
        """Whether it is an array or container that `quick` leaves out, and is neither a dataset nor huge."""
        if (
            self.kind != "solid"
            or self.quick
            or self.in_data
            or self.root in ("datamodule", TRAIN_DATA, EVALUATION_DATA)
        ):
            return False
        value = self.value
        return len(value) <= _MODERATE if isinstance(value, dict | list) else _size(value) <= 1000 * _MODERATE

    def lineage(self) -> Iterable["Node"]:
        node: Node | None = self
        while node is not None:
            yield node
            node = node.parent

    def remember(self) -> None:
        if self.kind == "closed":
            return
        self.snapshot = self._take_snapshot()  # first, so that it misses no change
        found = None if self._is_wide() else objects.members(self.value)
        self.kind, self.seen = "solid" if found is None else "open", {} if found is None else dict(found.items())
        self._mark, self._items = self._present_mark() if found is None else (), None
        ignored = self.seen if self.key in torch_private.HOOKS else objects.ignored_fields(self.value)
        members = ((k, v) for k, v in self.seen.items() if type(v) not in objects.SCALARS and k not in ignored)
        self.children = {k: v for k, v in members if not objects.is_constant(v)}

    def _take_snapshot(self) -> Snapshot | None:
        value: Any = self.value
        if self._is_wide():
            return None
        if isinstance(value, tuple):
            return Snapshot.of()
        if type(value) in (list, deque) or isinstance(value, type):
            return Snapshot.of(vars(value) if isinstance(value, type) else value)
        found = value if isinstance(value, dict) else getattr(value, "__dict__", None)
        if not isinstance(found, dict) or found is not objects.members(value):
            return None
        return Snapshot.of(found) if found is value else Snapshot.of_fields(found, objects.ignored_fields(value))

    def difference(self) -> Difference | None:
        """What shows without reading the contents. The framework's own fields do not count."""
        if self.kind == "solid":
            return self._mark_difference()
        if self.kind == "closed" or (self.snapshot is not None and self.snapshot.is_current()):
            return None
        if self._is_wide():
            grown = isinstance(self.value, list) and _identical(self.value, self.seen.values())
            return Difference(self, appended_from=len(self.seen) if grown else None, whole=True, seen=self.seen)
        old, now = self.seen, dict((objects.members(self.value) or {}).items())
        if _is_same(now, old):
            return None
        if isinstance(self.value, objects.SEQUENCES):
            if len(now) > len(old) and _identical(now.values(), old.values()):
                return Difference(self, appended_from=len(old))
            if len(now) != len(old) or isinstance(self.value, deque):
                return Difference(self, whole=True, seen=old)
        ignored = objects.ignored_fields(self.value)
        keys = [k for k in {**now, **old} if k not in ignored and now.get(k, ABSENT) is not old.get(k, ABSENT)]
        rekeyed = isinstance(self.value, dict) and list(now) != list(old)
        members = {key: old.get(key, ABSENT) for key in keys}
        return Difference(self, members, rekeyed=rekeyed, seen=old) if members or rekeyed else None

    def read(self) -> Difference | None:
        """Compare the contents with those at the last reading, if there was one."""
        found: list[Span] | None = []
        if self.contents is None:
            self.contents, self._readings = Contents.of(self.value), 0
        else:
            found = self.contents.update(self.value)
        # A small container may have grown, and measuring takes as long as reading.
        if _size(self.value) == math.inf and (not self._readings or (self.quick and thinning.is_due(self._readings))):
            self.quick = is_small(self.value)
        self._readings += 1
        return (
            Difference(self, whole=True) if found is None else Difference(self, spans=tuple(found)) if found else None
        )

    @property
    def cost(self) -> float:
        """The rough cost of a reading, in bytes of an array that would take as long."""
        if isinstance(self.value, np.ndarray | Tensor) and _size(self.value) < math.inf:
            return _size(self.value) * self.value.dtype.itemsize
        return _COST_OF_AN_ITEM * (len(self.value) if isinstance(self.value, Collection) else _MODERATE)

    def keep_items(self, wanted: bool) -> None:
        """Remember the items of a solid sequence that has no difference now.

        Until it is remembered anew, any change to them shows.
        """
        self._items = (self._items or list(self.value)) if wanted else None

    def _is_closed(self) -> bool:
        if isinstance(self.value, nn.Parameter) and not nn.parameter.is_lazy(self.value):
            # The module's own travel with the weights. Another, such as a teacher's that is kept in a list, does not.
            path = self.path
            return self.of_optimizer or (path[0] == "module" and torch_private.REGISTRIES.issuperset(path[1::2]))
        return objects.is_closed(self.value)

    def _is_wide(self) -> bool:
        value = self.value
        if not objects.is_container(value) or self.key in torch_private.REGISTRIES:
            return False
        if objects.is_wide(value):
            return True
        if isinstance(value, dict):
            return not all(map(objects.is_plain_key, value))  # a key that cannot be sent cannot be part of a path
        return len(value) > _NARROW and _estimated_items(value) > _MOST_NESTED

    def _present_mark(self) -> tuple[Any, ...]:
        value = self.value
        if isinstance(value, Tensor):
            return (torch_private.version(value),)
        if isinstance(value, (dict, *objects.SEQUENCES)):
            return len(value), next(reversed(value), ABSENT)
        return (len(value) if isinstance(value, set | bytearray) else value.shape if type(value) is np.ndarray else 0,)

    def _mark_difference(self) -> Difference | None:
        if self._items is not None and not _identical(self.value, self._items):
            return Difference(self, whole=True)
        old, now = self._mark, self._present_mark()
        if old[0] == now[0] and (len(old) == 1 or old[1] is now[1]):
            return None
        gained = now[0] - old[0] if len(old) == 2 else 0
        if gained > 0 and next(itertools.islice(reversed(self.value), gained, None), ABSENT) is old[1]:
            return Difference(self, appended_from=old[0])
        return Difference(self, whole=True)


def _estimated_items(value: Any) -> int:
    count = 1
    while isinstance(value, objects.SEQUENCES) and value and count <= _MOST_NESTED and (count == 1 or len(value) > 1):
        count, value = count * len(value), value[0]
    return count


def _size(value: Any) -> float:
    if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
        return value.numel()
    return value.size if isinstance(value, np.ndarray) else math.inf


def _is_same(now: Mapping[Any, Any], old: dict[Any, Any]) -> bool:
    return len(now) == len(old) and _identical(now.values(), old.values()) and list(now) == list(old)


def _identical(first: Iterable[Any], second: Iterable[Any]) -> bool:
    """Whether they hold the very same objects, as far as the shorter one goes."""
    return all(map(operator.is_, first, second))
