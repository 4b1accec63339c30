"""Warns of attributes that `training_step` keeps changing. Each rank has its own value of those."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute

_CHANGES_OF_A_CACHE = 2


class Accumulation:
    """A number is warned of at once, and anything else when it has changed more often than a cache would."""

    def __init__(self, warn: Callable[[str], None], find: Callable[[Path], Any]) -> None:
        self._warn, self._find = warn, find
        self._changes: Counter[Path] = Counter()
        self._doubtful: list[Path] = []
        self._repeating = False

    def notice(self, difference: Difference) -> bool:
        """Return whether something has been set for the first or second time."""
        node, owner = difference.node, difference.node.value
        if self._repeating or difference == Difference(node):
            return False
        members = ((key, old, objects.member(owner, key)) for key, old in difference.members.items())
        changed = [(key, old, new) for key, old, new in members if not _is_same(old, new)]
        if not difference.members:
            return self._count(node.path, _is_number(owner), False)
        if isinstance(owner, dict | list):
            counts = any(_is_number(old) and _is_number(new) for _, old, new in changed)
            return bool(changed) and self._count(node.path, counts, False)
        # Layers keep results of their forward pass, such as the weight that weight norm computes anew each time.
        in_a_layer = isinstance(owner, nn.Module) and node.parent is not None
        counts = not isinstance(owner, objects.METRICS)  # whose results are numbers
        early = [
            self._count((*node.path, key), counts and _is_number(old) and _is_number(new), in_a_layer)
            for key, old, new in changed
        ]
        return any(early)

    @property
    def undecided(self) -> bool:
        return bool(self._doubtful)

    def decide(self, repeat: Callable[[], None]) -> None:
        """`repeat` runs the partition again. A result then comes out the same, and a total does not."""
        before = {path: contents.digest(self._find(path)) for path in self._doubtful}
        self._doubtful, self._repeating = [], True
        try:
            repeat()
        finally:
            self._repeating = False
        for path, digest in before.items():
            if contents.digest(self._find(path)) != digest:
                self.say(path)

    def _count(self, path: Path, is_number: bool, may_be_a_result: bool) -> bool:
        self._changes[path] += 1
        if is_number:
            self.say(path)
        elif self._changes[path] == _CHANGES_OF_A_CACHE + 1:
            (self._doubtful.append if may_be_a_result else self.say)(path)
        return self._changes[path] <= _CHANGES_OF_A_CACHE

    def say(self, path: Path) -> None:
        self._warn(
            f"`training_step` changes `{as_attribute(path)}`. Under HetGCStrategy it runs once for each partition that"
            " a rank holds, so each rank has its own value, and the loss must not depend on it. Use"
            " `self.global_step`, `self.log`, a metric or a list, or change it in `on_train_batch_end`."
        )


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) or (isinstance(value, Tensor) and value.numel() == 1)


def _is_same(old: Any, new: Any) -> bool:
    return type(old) in objects.SCALARS and type(old) is type(new) and bool(old == new)
