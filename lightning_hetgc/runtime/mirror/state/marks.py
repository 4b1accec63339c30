"""What has changed on the master since the last step, gathered over several looks, and whose doing it was."""

import enum
from dataclasses import dataclass, field
from typing import Any

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.mirror.state.contents import Span
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node
from lightning_hetgc.runtime.protocol.changes import Path

_UNKNOWN = object()


class Origin(enum.Enum):
    HOOK = enum.auto()  # code that runs on the master alone
    REPLAYED = enum.auto()  # a hook that workers run too. The master's result overrules theirs.
    LOADERS = enum.auto()  # `train_dataloader`, which workers run too. They keep the datasets that it gives them.
    EVALUATION = enum.auto()  # a forward pass, which may fill caches that a worker's own passes fill as well
    EARLIER = enum.auto()  # another call of the Trainer. What cannot be sent of it is left as it is.
    REAL_STEP = enum.auto()  # the master's real call of `training_step`. All other calls are undone.
    SET_UP = enum.auto()  # code that has run on every rank
    OWN_WORK = enum.auto()  # the master's loading and partitions

    @property
    def is_sent(self) -> bool:
        return self not in (Origin.SET_UP, Origin.OWN_WORK)

    @property
    def is_replayed(self) -> bool:
        return self in (Origin.REPLAYED, Origin.LOADERS)


@dataclass
class Mark:
    origin: Origin
    members: dict[Any, tuple[Any, Origin]] = field(default_factory=dict)  # the value that workers have, by key
    appended_from: int | None = None
    spans: set[Span] = field(default_factory=set)
    whole: bool = False


class Marks(dict[Node, Mark]):
    def add(self, difference: Difference, origin: Origin) -> None:
        mark = self.setdefault(difference.node, Mark(origin))
        mark.origin, mark.whole = origin, mark.whole or difference.whole
        difference.node.rekeyed |= difference.rekeyed
        mark.spans.update(difference.spans)
        if mark.appended_from is None:
            mark.appended_from = difference.appended_from
        for key, old in difference.members.items():
            # A worker replays the hook on whatever it has, so it needs the result even if that is the old value again.
            known = old
            if key in mark.members:
                first, before = mark.members[key]
                known = first if origin.is_replayed == before.is_replayed else _UNKNOWN
            mark.members[key] = known, origin

    def add_member(self, node: Node, key: Any, origin: Origin) -> None:
        self.add(Difference(node, {key: _UNKNOWN}), origin)

    def add_moved(self, node: Node, origin: Origin) -> None:
        """An object that has lost its path and has another now. A lagging worker would miss its earlier changes."""
        assert node.parent is not None
        mark = self.get(node.parent)
        appended = mark is not None and mark.appended_from is not None and node.key >= mark.appended_from
        if not appended and not objects.is_frozen(node.parent.value):
            self.add_member(node.parent, node.key, origin)

    def paths(self) -> list[Path]:
        """The paths of the values that would have to be sent whole to carry these changes."""
        found: list[Path] = []
        for node, mark in self.items():
            within = mark.whole or mark.spans or mark.appended_from is not None
            found += [node.path] if within else [(*node.path, key) for key in mark.members]
        return [path for path in found if len(path) > 1]
