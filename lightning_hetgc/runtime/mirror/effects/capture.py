"""Captures all that a partition does to the user's objects, and applies a step's partitions on the master.

The master applies one copy of each partition's effects, so that each sample counts once however many computed it.
"""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import logs, objects
from lightning_hetgc.runtime.data.generators import PrivateGenerators
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects import logged, optimizers
from lightning_hetgc.runtime.mirror.effects.lists import Appended, Lists
from lightning_hetgc.runtime.mirror.effects.merging import merged
from lightning_hetgc.runtime.mirror.effects.metrics import MetricCall, Metrics, MetricState
from lightning_hetgc.runtime.mirror.effects.parameters import Moves
from lightning_hetgc.runtime.mirror.effects.shares import KEY, Shares
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.graph import Depth, Graph, resolve
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute

_CHANGES_OF_A_CACHE = 2  # more than so many changes to an attribute are warned of
_CLOSE_LOOKS = 8  # partitions around which small arrays are read; after them, ever more rarely


@codec.record
@dataclass
class Captured:
    logs: list[logged.Logged] = field(default_factory=list)
    metrics: list[MetricState | MetricCall] = field(default_factory=list)
    appended: list[Appended] = field(default_factory=list)
    outputs: dict[str, Any] = field(default_factory=dict)
    settings: optimizers.Settings = field(default_factory=dict)
    moves: Moves = field(default_factory=dict)
    used_optimizer_state: bool = False
    should_stop: bool = False

    def encoded(self) -> bytes:
        try:
            return codec.encode(self)
        except codec.NotPlainError as error:
            raise UnsupportedError(
                f"`training_step` returned {error}, or gave one to a metric. HetGCStrategy carries those to rank 0"
                " without pickle, so use tensors, numbers, strings, and lists or dicts of them."
            ) from None


class Effects:
    def __init__(self, trainer: Trainer, buffers: list[Tensor], warn: Callable[[str], None]) -> None:
        self._trainer, self._warn = trainer, warn
        self._graph = Graph({name: root for name, root in roots.of(trainer).items() if name != roots.DATA})
        self._graph.close(buffers)
        self._metrics = self._find_metrics()
        self.lists = Lists(warn)
        self.generators = PrivateGenerators(trainer.lightning_module)
        self.generators.search()
        self._changes: Counter[Path] = Counter()
        self._partitions, self._new_generators = 0, False

    def refresh(self, depth: Depth = Depth.NONE) -> None:
        """Take in what has changed since the last partition."""
        new = [node.value for node in self._graph.look(depth)[1]]
        if any(isinstance(value, Metric | MetricCollection) for value in new):
            self._metrics = self._find_metrics()
        if any(isinstance(value, objects.GENERATORS) for value in new):
            self._new_generators |= self.generators.search()

    def has_new_generators(self) -> bool:
        """Whether one has been made since this was last asked. Its first use was not seeded."""
        self.refresh()
        found, self._new_generators = self._new_generators, False
        return found

    @contextlib.contextmanager
    def capture(self) -> Iterator[Captured]:
        """Everything but the items of lists is put back afterwards. Those wait for `lists.take`."""
        self._partitions += 1
        depth = Depth.QUICK if self._partitions <= _CLOSE_LOOKS or self._partitions.bit_count() == 1 else Depth.NONE
        self.refresh(depth)
        trainer, captured, calls = self._trainer, Captured(), list[logs.LogCall]()
        stopping = trainer.should_stop
        try:
            with (
                self._metrics.capture(captured.metrics),
                logs.intercepted(trainer, calls),
                optimizers.state_guarded(trainer.optimizers) as states,
            ):
                yield captured
        finally:
            captured.should_stop, trainer.should_stop = trainer.should_stop and not stopping, stopping
            for difference in self._graph.differences() + self._graph.read(depth):
                if difference.node.of_optimizer:
                    captured.settings |= optimizers.undo(difference)
                elif difference.node.key not in torch_private.MODULE_CONTAINERS and not self.lists.notice(difference):
                    self._judge(difference)
        captured.used_optimizer_state = any(state.used for state in states)
        captured.logs.extend(logged.record(call, self._metrics) for call in calls)

    def classify_lists(self, repeat: Callable[[], None]) -> None:
        if self.lists.undecided:
            changes = self._changes.copy()
            self.lists.decide(repeat, functools.partial(resolve, self._graph.roots))
            self._changes = changes

    def apply(self, partitions: Sequence[Captured], shares: Shares) -> dict[str, Any]:
        """Apply the step's partitions on the master, and return their extra outputs joined."""
        trainer, sizes = self._trainer, [share.size for share in shares.each]
        if any(partition.metrics or partition.logs for partition in partitions):
            self.refresh()
        optimizers.apply(self._graph.roots, [partition.settings for partition in partitions])
        self._metrics.merge([partition.metrics for partition in partitions], sizes)
        logged.log(trainer, self._metrics, [partition.logs for partition in partitions], shares.each)
        trainer.should_stop |= any(partition.should_stop for partition in partitions)
        appended = [each for partition in partitions for each in partition.appended]
        self.lists.extend(self._graph.roots, appended, trainer.strategy.root_device)
        outputs = dict(merged([each.outputs for each in partitions], sizes, [share.weight for share in shares.each]))
        if KEY in outputs and shares.given:
            outputs[KEY] = sum(each.outputs.get(KEY, 0) for each in partitions)
        return outputs

    def _find_metrics(self) -> Metrics:
        nodes = (node for node in self._graph.nodes() if isinstance(node.value, Metric | MetricCollection))
        return Metrics({repr(node.path): node.value for node in nodes})

    def _judge(self, difference: Difference) -> None:
        """Warn of an attribute that accumulates: a number at once, and anything else once it is clearly no cache."""
        node = difference.node
        if difference.members and not isinstance(node.value, dict | list):
            changed = [
                ((*node.path, key), old, objects.member(node.value, key)) for key, old in difference.members.items()
            ]
        elif any(_is_number(old) for old in difference.members.values()):
            changed = [(node.path, old, objects.member(node.value, key)) for key, old in difference.members.items()]
        else:
            changed = [] if difference == Difference(node) else [(node.path, node.value, node.value)]
        for path, old, new in changed:
            if type(old) in objects.SCALARS and type(old) is type(new) and old == new:
                continue
            if isinstance(new, Tensor) and new.grad_fn is not None and not _is_number(new) and not _has_grown(old, new):
                continue  # a result of this forward pass, such as the weight that weight norm computes
            self._changes[path] += 1
            if (_is_number(old) and _is_number(new)) or self._changes[path] > _CHANGES_OF_A_CACHE:
                self._warn(
                    f"`training_step` changes `{as_attribute(path)}`. Under HetGCStrategy it runs once for each"
                    " partition that a rank holds, so each rank has its own value, and the loss must not depend on it."
                    " Use `self.global_step`, `self.log`, a metric or a list, or change it in `on_train_batch_end`."
                )


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) or (isinstance(value, Tensor) and value.numel() == 1)


def _has_grown(old: Any, new: Tensor) -> bool:
    return isinstance(old, Tensor) and new.numel() > old.numel()
