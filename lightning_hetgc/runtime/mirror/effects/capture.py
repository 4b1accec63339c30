"""Captures all that a partition does to the user's objects, and applies a step's partitions on the master.

The master applies one copy of each partition's effects, so that each sample counts once however many computed it.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import logs, objects
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data.generators import PrivateGenerators
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects import environments, logged, optimizers
from lightning_hetgc.runtime.mirror.effects.accumulation import Accumulation
from lightning_hetgc.runtime.mirror.effects.lists import Appended, Lists
from lightning_hetgc.runtime.mirror.effects.merging import merged
from lightning_hetgc.runtime.mirror.effects.metrics import MetricCall, Metrics, MetricState, metric_of
from lightning_hetgc.runtime.mirror.effects.parameters import Moves
from lightning_hetgc.runtime.mirror.effects.shares import KEY, Shares
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.graph import Depth, Graph, resolve
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute
from lightning_hetgc.runtime.protocol.replays import Call

_CLOSE_LOOKS = 8  # partitions around which small arrays and torch's layers are read; after them, ever more rarely


@codec.record
@dataclass
class Trail:
    """How a replay went."""

    calls: list[Call] = field(default_factory=list)
    finished: bool = False  # it has run to its end, so its effects are the step's
    read_gradients: bool = False  # it was given NaN for them
    returned: codec.Reading | float | None = None  # by the closure in which it made its pass
    assigned: dict[Path, float] = field(default_factory=dict)  # a number, or a digest of another value


@codec.record
@dataclass
class Captured:
    logs: list[logged.Logged] = field(default_factory=list)
    metrics: list[MetricState | MetricCall] = field(default_factory=list)
    appended: list[Appended] = field(default_factory=list)
    outputs: dict[str, Any] = field(default_factory=dict)
    settings: optimizers.Settings = field(default_factory=dict)
    moves: Moves = field(default_factory=dict)
    # The master must run a partition too, to get a flag that the step sets or to see what it does to the optimizer.
    concerns_the_master: bool = False
    should_stop: bool = False
    trail: Trail | None = None  # under manual optimization
    readings: list[codec.Reading] = field(default_factory=list)  # the rank's own, which `encoded` fetches with the rest

    @classmethod
    def decoded(cls, data: bytes, device: torch.device) -> "Captured":
        captured: Captured = codec.decode(data, device) if data else cls()
        return captured

    def encoded(self) -> bytes:
        """No bytes if the partition has had no effect."""
        if not any(_effects_of(self)) and all(each.pending is None for each in self.readings):
            return b""
        try:
            return codec.encode(self)
        except codec.NotPlainError as error:
            raise UnsupportedError(
                f"`training_step` returned {error}, or gave one to a metric. HetGCStrategy carries those to rank 0"
                " without pickle, so use tensors, numbers, strings, and lists or dicts of them."
            ) from None


_effects_of = operator.attrgetter(*(each.name for each in fields(Captured) if each.name != "readings"))


def _unregistered(path: Path) -> UnsupportedError:
    return UnsupportedError(
        f"`training_step` changes the parameter `{as_attribute(path)}`, which is not one of the module's, so each rank"
        " would change its own copy once for each partition. Make its module a submodule, or change it in"
        " `on_train_batch_end`."
    )


class Effects:
    def __init__(self, trainer: Trainer, weights: list[Tensor], warn: Callable[[str], None]) -> None:
        self._trainer = trainer
        self._graph = Graph(roots.of(trainer))
        self._graph.close(weights)
        self._metrics = Metrics.within(self._graph)
        find = functools.partial(resolve, self._graph.roots)
        self.lists, self._accumulation = Lists(warn, find), Accumulation(warn, find)
        self.generators = PrivateGenerators(trainer.lightning_module)
        self.generators.search()
        combined = internals.combined_loader(trainer)
        has_streams = combined is not None and any(getattr(x, "is_stream", False) for x in combined.flattened)
        # Otherwise it is only warned of, like any change that adds up: such scripts ran under release 0.1.0.
        self._refuses_environments = has_streams or not trainer.lightning_module.automatic_optimization
        self._partitions, self._new_generators = 0, False
        self._is_current = False  # the last partition has changed nothing

    def refresh(self, depth: Depth = Depth.NONE) -> None:
        """Take in what has changed since the last partition."""
        if not (new := [node.value for node in self._graph.look(depth, layers=self._looks_at_layers(depth))[1]]):
            return
        if any(isinstance(value, objects.METRICS) for value in new):
            self._metrics = Metrics.within(self._graph)
        if any(isinstance(value, objects.GENERATORS) for value in new):
            self._new_generators |= self.generators.search()

    def has_new_generators(self) -> bool:
        """Whether one has been made since this was last asked. Its first use was not seeded."""
        if not self._is_current:
            self.refresh()
        found, self._new_generators = self._new_generators, False
        return found

    @contextlib.contextmanager
    def capture(self) -> Iterator[Captured]:
        """Everything but the items of lists is put back afterwards. Those wait for `take_appended`."""
        self._partitions += 1
        depth = Depth.QUICK if self._partitions <= _CLOSE_LOOKS or self._partitions.bit_count() == 1 else Depth.NONE
        self.refresh(depth)
        # Larger values are read once, around a partition that finds the first one's caches filled.
        large = [node for node in self._graph.nodes() if node.is_worth_one_reading] if self._partitions == 3 else []
        for node in large:
            node.read()
        trainer, captured, calls = self._trainer, Captured(), list[logs.LogCall]()
        self._is_current = False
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
            for node in large:  # first, since one that was read quickly would otherwise count as an ordinary change
                if not node.difference() and node.read() is not None:
                    self._accumulation.say(node.path)
                node.contents = None
            differences = self._graph.differences(self._looks_at_layers(depth)) + self._graph.read(depth)
            self._is_current = not differences
            for difference in self._beside_metrics(differences):
                if isinstance(difference.node.value, nn.Parameter):
                    raise _unregistered(difference.node.path)
                if self._refuses_environments:
                    environments.check(difference)
                if difference.node.of_optimizer:
                    captured.settings |= optimizers.undo(difference)
                else:
                    self._notice(difference, captured)
        captured.concerns_the_master |= any(state.used for state in states)
        captured.logs.extend(logged.record(call, self._metrics) for call in calls)

    def _beside_metrics(self, differences: list[Difference]) -> list[Difference]:
        return [each for each in differences if (x := metric_of(each.node)) is None or self._is_lost(x, each)]

    def _is_lost(self, metric: nn.Module, difference: Difference) -> bool:
        """Whether this change to a metric needs what a change to the module does."""
        return not type(metric).__module__.startswith("torchmetrics.") and not self._metrics.carries(difference.node)

    def _looks_at_layers(self, depth: Depth) -> bool:
        return depth is not Depth.NONE

    def _notice(self, difference: Difference, captured: Captured) -> None:
        if difference.node.key not in torch_private.MODULE_CONTAINERS and not self.lists.notice(difference):
            captured.concerns_the_master |= self._accumulation.notice(difference)

    def classify(self, repeat: Callable[[], None]) -> None:
        """Find out what kind of change the partition has made, if only running it again can tell."""
        if self.lists.undecided or self._accumulation.undecided:
            self._accumulation.decide(functools.partial(self.lists.decide, repeat))

    def take_appended(self) -> list[Appended]:
        return self.lists.take()

    def apply(self, partitions: Sequence[Captured], shares: Shares) -> dict[str, Any]:
        """Apply the step's partitions on the master, and return their extra outputs joined."""
        if not any(map(any, map(_effects_of, partitions))):
            self.lists.extend(self._graph.roots, [])
            return {}
        trainer, sizes = self._trainer, [share.size for share in shares.each]
        if any(each.metrics or any(isinstance(call.value, str) for call in each.logs) for each in partitions):
            self.refresh()
        optimizers.apply(self._graph.roots, [partition.settings for partition in partitions])
        self._metrics.merge([partition.metrics for partition in partitions], sizes)
        logged.log(trainer, self._metrics, [partition.logs for partition in partitions], shares.each)
        trainer.should_stop |= any(partition.should_stop for partition in partitions)
        appended = [each for partition in partitions for each in partition.appended]
        for path in self.lists.extend(self._graph.roots, appended):
            self._accumulation.say(path)
        outputs = dict(merged([each.outputs for each in partitions], sizes, [share.weight for share in shares.each]))
        if KEY in outputs and shares.given:
            outputs[KEY] = sum(each.outputs.get(KEY, 0) for each in partitions)
        return outputs
