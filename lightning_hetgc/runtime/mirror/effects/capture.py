"""Captures all that a call of `training_step` does to the user's objects, and undoes it.

Logs, metrics, outputs and the items of lists are carried to the master. Of any other change only a mark is, from which
the master can tell whether it is the same for all calls. The real call's changes are then made again.
"""

import contextlib
import dataclasses
import functools
import operator
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lightning_hetgc.runtime import thinning, torch_private
from lightning_hetgc.runtime.adapter import logs, manual, objects
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.data.generators import PrivateGenerators
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects import environments, lists, logged
from lightning_hetgc.runtime.mirror.effects.metrics import Entry, Metrics, Others, metric_of
from lightning_hetgc.runtime.mirror.effects.parameters import Moves
from lightning_hetgc.runtime.mirror.isolation import optimizers, threads
from lightning_hetgc.runtime.mirror.isolation.outlets import Outlets
from lightning_hetgc.runtime.mirror.isolation.rollback import Rollback
from lightning_hetgc.runtime.mirror.isolation.scope import Scope, Use
from lightning_hetgc.runtime.mirror.isolation.watches import Read
from lightning_hetgc.runtime.mirror.state import contents, roots
from lightning_hetgc.runtime.mirror.state.edits import LARGEST_COPY, Edits
from lightning_hetgc.runtime.mirror.state.graph import Graph
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute
from lightning_hetgc.runtime.protocol.replays import ManualAction
from lightning_hetgc.runtime.world.operations import Contribution

# Beside the paths of the user's objects, marks have these keys, or keys that begin with these words.
BUFFERS = ("buffers",)  # all that are not norm statistics, together
STEPPED = ("stepped",)  # the gradients that optimizers were to step with, in a probe of a manual step
LOGS = "logs"  # a value that is rank 0's own
SETTINGS = "settings"  # of an optimizer or a scheduler


@codec.record
@dataclass
class ReplayTrace:
    """How a replay went."""

    calls: list[ManualAction] = field(default_factory=list)
    finished: bool = False  # it has run to its end, so its effects are the step's
    read_gradients: bool = False  # it was given NaN for them
    returned: codec.Reading | float | None = None  # by the closure in which it made its pass


@codec.record
@dataclass
class Captured:
    logs: list[logged.Logged] = field(default_factory=list)
    metrics: list[Entry] = field(default_factory=list)
    appended: dict[Path, list[Any] | None] = field(default_factory=dict)  # None if the items are not plain
    outputs: dict[str, Any] = field(default_factory=dict)
    marks: dict[Path, Any] = field(default_factory=dict)  # a number as it is, and a digest of any other value
    moves: Moves = field(default_factory=dict)
    uses: set[Use] = field(default_factory=set)
    reads: set[Read] = field(default_factory=set)  # known only within a series
    should_stop: bool = False
    collective: Contribution | None = None  # at which the call has ended
    trace: ReplayTrace | None = None  # under manual optimization
    buffers: codec.Reading | float = 0.0  # how far those other than norm statistics have moved
    readings: list[codec.Reading] = field(default_factory=list)  # the rank's own, which `encoded` fetches with the rest

    @classmethod
    def decoded(cls, data: bytes, device: torch.device) -> "Captured":
        captured: Captured = codec.decode(data, device) if data else cls()
        if captured.buffers:
            captured.marks[BUFFERS] = captured.buffers
        return captured

    @property
    def is_empty(self) -> bool:
        return not any(_effects_of(self))

    @property
    def needs_real_call(self) -> bool:
        return bool(self.marks or self.moves or self.uses)

    def encoded(self) -> bytes:
        """No bytes if the call has had no effect."""
        if self.is_empty and all(each.pending is None for each in self.readings):
            return b""
        try:
            return codec.encode(self)
        except codec.NotPlainError as error:
            raise UnsupportedError(
                f"`training_step` returned {error}, or gave one to a metric. HetGCStrategy carries those to rank 0"
                " without pickle, so use tensors, numbers, strings, and lists or dicts of them."
            ) from None


_LARGEST_READ = 1 << 14  # elements
_effects_of = operator.attrgetter(*(each.name for each in fields(Captured) if each.name != "readings"))


@dataclass
class Capture:
    """A call on this rank. It is complete when the call has ended."""

    in_detail: bool
    edits: Edits
    captured: Captured = field(default_factory=Captured)
    in_other_threads: set[int] = field(default_factory=threads.objects_in_use)


class Effects:
    def __init__(self, trainer: Trainer, weights: Callable[[], list[Tensor]]) -> None:
        """`weights` gives the module's parameters and buffers, which have mechanisms of their own."""
        self._trainer, self._weights, self._is_manual = (
            trainer,
            weights,
            not trainer.lightning_module.automatic_optimization,
        )
        self.graph = Graph(roots.of(trainer))
        self.graph.close(weights())
        self._rollback = Rollback(self.graph)
        self.metrics, self.outlets = Metrics.within(self.graph), Outlets(trainer, self.graph)
        self.generators = PrivateGenerators(trainer.lightning_module)
        self.generators.search()
        self._calls, self._new_generators, self._remembers_details = 0, False, False

    def begin_step(self) -> None:
        """Take in what hooks, or the real call of the last step, have changed."""
        self._take_in(contents_too=True)

    def has_new_generators(self) -> bool:
        """Whether one has been made since this was last asked. Its first use was not seeded."""
        found, self._new_generators = self._new_generators, False
        return found

    @contextlib.contextmanager
    def capture(self, scope: Scope, collates: Sequence[Any], others: Others | None = None) -> Iterator[Capture]:
        """Right after the call's batch was loaded. The real call has the `others` of its step."""
        trainer, in_detail, self._calls = self._trainer, thinning.is_due(self._calls), self._calls + 1
        counters = (_counters_in(each, collates) for each in self._take_in(in_detail=in_detail))
        capture = Capture(in_detail, self._rollback.edits(each for each in counters if each.members))
        captured, metrics, stopping = capture.captured, self.metrics, trainer.should_stop
        try:
            with contextlib.ExitStack() as stack:
                read = functools.partial(scope.note, "metrics")
                stack.enter_context(metrics.in_step(captured.metrics, read, others))
                stack.enter_context(logs.intercepted(trainer, scope.logs))
                if not (scope.is_real and self._is_manual):
                    read, each = functools.partial(scope.note, "optimizer"), manual.with_inner(trainer.optimizers)
                    stack.enter_context(optimizers.state_copied(each, read, may_change=self._is_manual))
                if not scope.is_real:
                    stack.enter_context(self.outlets.muted(scope))
                stack.enter_context(scope.entered())
                yield capture
        finally:
            captured.should_stop, trainer.should_stop = trainer.should_stop and not stopping, stopping
            self._end(capture, scope)
        captured.uses, captured.collective = scope.uses, scope.pending
        for position, call in enumerate(scope.logs):
            captured.logs.append(entry := logged.record(call, metrics, position >= scope.logs_before_read))
            if entry.is_first_ranks:
                captured.marks[LOGS, entry.name] = entry.value

    @contextlib.contextmanager
    def set_aside(self, capture: Capture) -> Iterator[None]:
        """In the middle of the real call: go back to the step's state, for other calls."""
        edits = capture.edits + self._rollback.edits(self._changes(capture)[0])
        edits.undo()
        self._take_in(contents_too=True)
        try:
            yield
        finally:
            capture.edits.redo()
            self._take_in(in_detail=capture.in_detail)
            edits.redo()

    @contextlib.contextmanager
    def applied(self, edits: Edits) -> Iterator[None]:
        """Calls within the block start from the state that an earlier call left."""
        self._take_in(contents_too=True, in_detail=True)
        edits.redo()
        made = self._rollback.edits(self._rollback.changes(in_detail=True))  # they may be those of an earlier step
        self.begin_step()
        try:
            yield
        finally:
            made.undo()
            self.begin_step()

    def remember(self, in_detail: bool) -> None:
        """Make the present state the one that `set_back` goes to."""
        self._take_in(contents_too=True, in_detail=in_detail)
        self._remembers_details = in_detail

    @contextlib.contextmanager
    def set_back(self, changed: Collection[object]) -> Iterator[bool]:
        """Undo what hooks have done, for the block. Yield whether that covers all the `changed` objects."""
        differences = self._rollback.changes(self._remembers_details) if changed else []
        undone = {id(each.node.value) for each in differences if self._rollback.can_undo(each)}
        with self._rollback.edits(differences).undone():
            yield undone.issuperset(map(id, changed))

    def _take_in(self, contents_too: bool = False, in_detail: bool = False) -> list[Difference]:
        differences, new = self._rollback.take_in(contents_too, in_detail)
        if any(isinstance(node.value, objects.METRICS) for node in new):
            self.metrics = Metrics.within(self.graph)
        if any(isinstance(node.value, objects.GENERATORS) for node in new):
            self._new_generators |= self.generators.search()
        if any(node.kind != "open" and not isinstance(node.value, Tensor) for node in new) or (
            differences and self.outlets.held
        ):
            self.outlets = Outlets(self._trainer, self.graph)
        return differences

    def _end(self, capture: Capture, scope: Scope) -> None:
        differences, has_changed = self._changes(capture)
        if not has_changed and not capture.edits.differences:
            return
        # The master makes the calls to some metrics again, so what they keep is neither marked nor made again.
        replayed = [each for each in differences if self.metrics.carries(each.node)]
        lasting = [each for each in differences if each not in replayed]
        for difference in (*capture.edits.differences, *lasting):
            self._mark(difference, capture.captured)
        lost = [each.node for each in lasting if not self._rollback.can_undo(each) and not scope.is_real]
        capture.edits += self._rollback.edits(lasting)
        (capture.edits + self._rollback.edits(replayed)).undo()
        self._take_in(contents_too=True)
        for difference in lasting:
            environments.check(difference)
            if isinstance(difference.node.value, nn.Parameter):
                raise _refusal(
                    difference.node,
                    "which is a parameter and is not one of the module's",
                    "Make its module a submodule",
                )
        if lost:
            raise _refusal(
                lost[0], f"which is a dataset's, a callback's or over {LARGEST_COPY >> 20} MiB", "Make it a buffer"
            )

    def _changes(self, capture: Capture) -> tuple[list[Difference], bool]:
        """The differences that count as the call's effects, and whether there are any differences at all."""
        if not (found := self._rollback.changes(capture.in_detail)):
            return [], False
        weights, kept = set(map(id, self._weights())), []
        for difference in found:
            node, owner = difference.node, difference.node.value
            metric = metric_of(node)
            if id(owner) in weights or node.key == "_parameters" or _is_shared(owner):
                continue
            if not capture.in_other_threads.isdisjoint(id(each.value) for each in node.lineage()):
                continue
            if type(metric).__module__.startswith("torchmetrics.") and not self.metrics.carries(node):
                continue
            pairs = difference.members.items()
            members = {key: old for key, old in pairs if _counts(owner, key, old, objects.member(owner, key), weights)}
            if members or not difference.members:
                kept.append(dataclasses.replace(difference, members=members))
        return kept, True

    def _mark(self, difference: Difference, captured: Captured) -> None:
        node, owner = difference.node, difference.node.value
        path = (SETTINGS, *node.path) if node.of_optimizer else node.path
        made: dict[Path, list[Any]] = {}
        if isinstance(owner, list | deque) and not node.of_optimizer:
            made[path] = lists.added(difference, self._rollback.earlier_items(node))
        elif not difference.members:
            tail = difference.appended_from
            captured.marks[path] = _mark_of(owner if tail is None else contents.part(owner, tail, None))
        else:
            for key, old in difference.members.items():
                new, is_named = objects.member(owner, key), type(key) is str
                inner = lists.made_in((*path, key), new) if is_named and (old is ABSENT or old is None) else None
                if inner is not None and not node.of_optimizer:
                    made |= inner
                elif is_named or node.of_optimizer:
                    captured.marks[(*path, key)] = _mark_of(new)
                else:  # such keys may be new at every step
                    captured.marks[path] = contents.digest([captured.marks.get(path), key, _mark_of(new)])
        for each, items in made.items():
            # A list that is filled anew with large values is scratch space, such as for a forward hook's activations.
            is_scratch = isinstance(owner, list) and difference.appended_from is None and not contents.is_small(items)
            captured.appended[each] = None if is_scratch else lists.sendable(items)
            captured.marks[each] = _mark_of((items,))


def _counts(owner: object, key: object, old: object, new: Any, weights: set[int]) -> bool:
    if type(old) in objects.SCALARS and type(old) is type(new):
        return bool(old != new)
    if old is None or old is ABSENT:
        # Each process keeps the connection or the generator that it has made on first use.
        return not (objects.is_local(new) or isinstance(new, objects.GENERATORS))
    return id(new) not in weights and not torch_private.is_derived(owner, key)


def _is_shared(value: object) -> bool:
    """Memory that other processes write to cannot be put back."""
    return type(value) is Tensor and value.is_cpu and value.is_shared() and not value.requires_grad


def _counters_in(difference: Difference, collates: Sequence[Any]) -> Difference:
    """What loading has counted in a collate function is part of the call. What else it stores is a cache."""
    node = difference.node
    owners = {id(each if node.in_data else getattr(each, "__self__", each)) for each in collates}
    if node.kind != "open" or owners.isdisjoint(id(each.value) for each in node.lineage()):
        return Difference(node)
    # One that starts as an attribute of the class is new to the object.
    olds = {
        key: getattr(type(node.value), str(key), None) if old is ABSENT else old
        for key, old in difference.members.items()
    }
    return Difference(node, {key: difference.members[key] for key, old in olds.items() if type(old) in (int, float)})


def _mark_of(value: Any) -> Any:
    if isinstance(value, float):
        return float(value)
    if type(value) in (list, tuple) and all(isinstance(each, float) for each in value):
        return list(map(float, value))
    return contents.digest(torch_private.tree_map(_sample_of, value))


def _sample_of(value: Any) -> Any:
    """Activations are too large to be read, or fetched from a device, for each call."""
    if type(value) is not Tensor or value.layout is not torch.strided or value.numel() <= _LARGEST_READ:
        return value
    return value.shape, value.detach().reshape(-1)[:: value.numel() // _LARGEST_READ | 1].clone()


def _refusal(node: Node, why: str, way_out: str) -> UnsupportedError:
    return UnsupportedError(
        f"`training_step` writes into `{as_attribute(node.path)}`, {why}. HetGCStrategy has to undo that for all but"
        f" rank 0's batch, and keeps no copy of it. {way_out}, or change it in `on_train_batch_end`."
    )
