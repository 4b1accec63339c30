"""The effects of a `training_step` that optimizes manually.

The master's one real run keeps what it does, and that is mirrored like a hook's change. Replays undo what they do, so
each starts from the step's state. Logs, metrics, outputs and collected items are joined as ever.
"""

import contextlib
import dataclasses
import functools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor, nn
from typing_extensions import override

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import logs, objects
from lightning_hetgc.runtime.mirror.effects import environments, logged, optimizers
from lightning_hetgc.runtime.mirror.effects.capture import Captured, Effects, Trail
from lightning_hetgc.runtime.mirror.effects.lists import Appended, added_in
from lightning_hetgc.runtime.mirror.effects.shares import Shares
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.graph import Depth, resolve
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute

_Items = tuple[int, list[Any]]  # from this position on


class ManualEffects(Effects):
    def __init__(self, trainer: Trainer, weights: list[Tensor], warn: Callable[[str], None]) -> None:
        super().__init__(trainer, weights, warn)
        self._warn = warn
        # Of torch's layers, which a replay that stops early may leave in another mode. They are most of the objects.
        self.is_wary = False
        self._looks_closely = False
        self._added: dict[Path, list[Any]] = {}  # by the real run
        self.changed_lists: list[Path] = []  # by it too
        self._restorers: dict[Path, Callable[[], None]] = {}  # for the lists that the present replay has changed

    @override
    def refresh(self, depth: Depth = Depth.NONE) -> None:
        super().refresh(depth)
        self._graph.keep_items()

    @contextlib.contextmanager
    def capture_real(self, closely: bool) -> Iterator[Captured]:
        self._looks_closely = closely or self.is_wary
        self.refresh(Depth.QUICK if closely else Depth.NONE)
        captured, calls, metrics = Captured(), list[logs.LogCall](), self._metrics
        with metrics.capture(captured.metrics), logs.intercepted(self._trainer, calls):
            yield captured
        captured.logs.extend(logged.record(call, metrics) for call in calls)
        self._added, differences = {}, self._beside_metrics(self._graph.differences(layers=False))
        self.changed_lists = [each.node.path for each in differences if isinstance(each.node.value, list | deque)]
        for difference in differences:
            environments.check(difference)
            self._added |= added_in(difference)

    @contextlib.contextmanager
    def set_aside(self) -> Iterator[None]:
        """In the middle of the real run: put the state back to the step's start, for replays."""
        differences = self._beside_metrics(self._graph.differences(self._looks_closely))
        self.is_wary |= any(self._graph.is_torchs(each.node) for each in differences)
        for difference in differences:
            environments.check(difference)
        with contextlib.ExitStack() as redo:
            for again in filter(None, map(self._revert, differences)):
                redo.callback(again)
            yield
            if not self._is_current:  # the last look may have seen items that have been taken since
                self.refresh()

    @override
    def take_appended(self) -> list[Appended]:
        """Only now is it known which lists are scratch space. A replay that failed before that leaves nothing."""
        restorers, self._restorers = self._restorers, {}
        if has_failed := self.lists.undecided:
            self.lists.forget()
        appended = super().take_appended()
        for path, restore in restorers.items():
            if has_failed or self.lists.is_scratch(path):
                restore()
        return appended

    def apply_with_real(self, partitions: Sequence[Captured], real: Captured, shares: Shares) -> dict[str, Any]:
        """`real` is one of the `partitions`."""
        replays = [(each, each.trail) for each in partitions if each.trail is not None]
        knowing = [each for each, trail in replays if not (trail.read_gradients or each.concerns_the_master)]
        optimizers.check(self._graph.roots, [each.settings for each in knowing])
        for each, trail in replays:
            each.settings = {}
            each.appended = [entry for entry in each.appended if entry.only_at is None]  # the real run fills caches
            self._compare(trail)
            if trail.read_gradients:
                _fill_in(each, real)
        for path in {entry.path for each, _ in replays for entry in each.appended}:
            target = resolve(self._graph.roots, path)
            items = self._added.get(path, [])
            for _ in items:
                target.pop()
            real.appended.append(Appended(path, items, None))
        samples = sum(share.size for share in shares.each)
        # A hook that the step has called has seen the whole batch's gradient.
        real.logs = [
            call if call.hook == "training_step" else dataclasses.replace(call, batch_size=call.batch_size or samples)
            for call in real.logs
        ]
        return self.apply(partitions, shares)

    @override
    def _is_lost(self, metric: nn.Module, difference: Difference) -> bool:
        return False

    @override
    def _looks_at_layers(self, depth: Depth) -> bool:
        return self.is_wary or depth is not Depth.NONE

    @override
    def _notice(self, difference: Difference, captured: Captured) -> None:
        node = difference.node
        self.is_wary |= self._graph.is_torchs(node)
        if node.key in torch_private.REGISTRIES or difference == Difference(node):
            return
        is_for_lists = self.lists.notice(difference) or node.path in self._restorers
        if difference.appended_from and self.lists.is_scratch(node.path):  # outputs pile up in it, and are lost
            self._accumulation.notice(difference)
        if is_for_lists and isinstance(node.value, list | deque):
            self._restorers.setdefault(node.path, functools.partial(self._restore, node, _earlier_items(difference)))
            return
        made = added_in(difference)  # `lists` takes their items
        rest = {
            key: old
            for key, old in difference.members.items()
            if not any(p[: len(node.path) + 1] == (*node.path, key) for p in made)
        }
        for key, old in difference.members.items():
            if key not in rest:
                self._restorers.setdefault((*node.path, key), functools.partial(objects.assign, node.value, key, old))
        if captured.trail is not None and node.key not in torch_private.HOOKS:
            closely = self._partitions.bit_count() == 1
            for key in filter(objects.is_plain_key, rest):
                if (mark := _mark(objects.member(node.value, key), closely)) is not None:
                    captured.trail.assigned[(*node.path, key)] = mark
        if (rest or not made) and self._revert(dataclasses.replace(difference, members=rest)) is None:
            self._accumulation.notice(difference)

    def _revert(self, difference: Difference) -> Callable[[], None] | None:
        """Undo it, and return what makes it again. None for a write into the contents, which are not kept."""
        node, value = difference.node, difference.node.value
        if isinstance(value, list | deque):
            earlier = _earlier_items(difference)
            again = earlier and functools.partial(_fill, value, earlier[0], contents.part(value, earlier[0], None))
            self._restore(node, earlier)
            return again
        if not difference.members or node.key in torch_private.REGISTRIES:
            return None
        new = {key: objects.member(value, key) for key in difference.members}
        _assign(value, difference.members)
        return functools.partial(_assign, value, new)

    def _restore(self, node: Node, earlier: _Items | None) -> None:
        if earlier is None:
            self._accumulation.say(node.path)
        else:
            _fill(node.value, *earlier)

    def _compare(self, trail: Trail) -> None:
        for path, theirs in trail.assigned.items():
            ours = _mark(resolve(self._graph.roots, path), True)
            if ours is not None and not math.isnan(theirs) and not math.isclose(ours, theirs, rel_tol=1e-6):
                self._warn(
                    f"`training_step` sets `{as_attribute(path)}` to a value that differs between partitions. Under"
                    " HetGCStrategy the value from one of rank 0's is kept, so later steps must not depend on it. Use"
                    " `self.log`, a metric or a buffer, or set it in `on_train_batch_end`."
                )


def _mark(value: Any, closely: bool) -> float | None:
    if type(value) in (bool, int, float):
        return float(value)
    if not closely or not isinstance(value, Tensor) or value.grad_fn is not None or not value.is_cpu:
        return None
    return float(value) if value.numel() == 1 and not value.is_complex() else float(contents.digest(value))


def _earlier_items(difference: Difference) -> _Items | None:
    if difference.appended_from is not None:
        return difference.appended_from, []
    return None if (items := difference.node.items()) is None else (0, items)


def _fill(target: Any, start: int, items: Iterable[Any]) -> None:
    contents.set_part(target, start, None, list(items))


def _assign(owner: Any, members: dict[Any, Any]) -> None:
    for key, value in members.items():
        objects.assign(owner, key, value)


def _fill_in(replay: Captured, real: Captured) -> None:
    """What a replay has computed from gradients is NaN. The real run has had the true ones."""
    true = {call.name: call.value for call in real.logs}
    replay.logs = [
        dataclasses.replace(call, value=true[call.name]) if _is_nan(call.value) and call.name in true else call
        for call in replay.logs
    ]
    replay.outputs |= {
        key: real.outputs[key] for key, value in replay.outputs.items() if _is_nan(value) and key in real.outputs
    }


def _is_nan(value: Any) -> bool:
    is_number = isinstance(value, float) or (isinstance(value, Tensor) and value.numel() == 1)
    return is_number and bool(value != value)
