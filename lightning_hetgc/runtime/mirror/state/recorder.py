"""Notices on the master what changes in the user's state, and who changed it.

Only changes are recorded. What ranks set up differently on purpose, such as a path on their host, stays as it is.

A write into an array, or through `.data`, shows only in the contents. Those are read before and after the user's hooks
can have run. Within an epoch, large ones are read only as often as the run can afford, and a write that is found after
a step has gone without it ends the run.
"""

import contextlib
import dataclasses
import time
from collections.abc import Iterable, Iterator

from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import user_hooks
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.graph import Depth, Graph, resolve
from lightning_hetgc.runtime.mirror.state.items import News
from lightning_hetgc.runtime.mirror.state.marks import Marks, Origin
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node
from lightning_hetgc.runtime.mirror.state.publisher import Publisher
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.changes import Path, dotted

# Reading within epochs may take this long in all, and then this share of the run's time.
_FREE_SECONDS = 3.0
_SHARE = 0.02
_CALM_LOOKS = 8


class Recorder:
    """A change has the origin of the innermost `during` block in which it is made, and is a hook's outside any."""

    def __init__(self, trainer: Trainer, secret: Secret, has_workers: bool, only: str | None = None) -> None:
        self.data_version = 0  # grows with each change to a dataset or a collate function
        named = roots.of(trainer)
        # Alone, the master has only its own prefetching to keep up to date.
        only = only if has_workers else roots.DATA
        self._graph = Graph(
            named if only is None else {name: named[name] for name in ("trainer", only) if name in named}
        )
        self._parameters: list[Tensor] = list(trainer.lightning_module.parameters()) if has_workers else []
        self._gradient_hooks, self._hooked = torch_private.gradient_hooks(self._parameters), False
        self._has_workers = has_workers
        self._marks, self._publisher = Marks(), Publisher(self._graph, secret)
        self.changes = self._publisher.changes
        self._origin = Origin.HOOK
        self.has_hooks = user_hooks.has_any(trainer, user_hooks.ALL)
        self._has_batch_hooks = user_hooks.has_any(trainer, user_hooks.BATCH)
        self._depth = Depth.NONE  # to which the digests were up to date when the present hooks began
        self._untouched = False  # no code of the user's has run since they were read
        self._exposed = False  # hooks have run since the large values were last read
        self._missed = False  # and so has a step, after them
        self._within_epoch = False
        self._calm = 0  # looks in a row that have found torch's layers unchanged
        self._began, self._spent = time.monotonic(), 0.0

    @contextlib.contextmanager
    def during(self, origin: Origin, thorough: bool = False) -> Iterator[None]:
        """A `thorough` block may write into large values, which are therefore read before and after it."""
        self._note(self._origin, self._depth if thorough and not self._untouched else Depth.NONE)
        if thorough:
            self._deepen(Depth.ALL)
        outer, self._origin = self._origin, origin
        try:
            yield
            self._note(self._origin, Depth.ALL if thorough else Depth.NONE)
            self._untouched |= thorough
        finally:
            self._origin = outer

    def reassign(self, origin: Origin) -> None:
        """Give the present block another origin after all."""
        self._origin = origin

    def before_validation(self) -> None:
        if self.has_hooks and self._depth is not Depth.ALL:
            self.note_hooks()
            self._deepen(self._affordable_depth())
        self._untouched = False

    def between_epochs(self, always: bool = False) -> None:
        """Hooks follow that may write to anything, and rarely enough for everything to be read."""
        if (always or self.has_hooks) and self._depth is not Depth.ALL:
            self.note_hooks()
            self._deepen(Depth.ALL)
        self._within_epoch = self._untouched = False

    def note(self, origin: Origin) -> None:
        """Without reading any contents."""
        self._note(origin, Depth.NONE)

    def note_hooks(self) -> None:
        self._note(Origin.HOOK, Depth.NONE if self._untouched and not self._has_batch_hooks else self._depth)
        self._exposed |= self._depth is Depth.QUICK

    def note_loading(self) -> None:
        """The master has loaded a batch. Each worker's own loading does the same to its datasets."""
        self._note(Origin.OWN_WORK, self._depth)

    def before_real_step(self) -> None:
        """Right after `publish`. Only the step's change sends a long list whole, while a hook's goes in parts."""
        self._graph.keep_items()

    def note_step(self, origin: Origin = Origin.OWN_WORK) -> None:
        """The master has run its partitions, and applied the effects of all."""
        self._within_epoch, self._untouched, self._missed = True, False, self._exposed
        self._depth = Depth.QUICK if self._has_batch_hooks else Depth.NONE
        self._note(origin, self._depth)
        if origin is Origin.REAL_STEP:
            self._graph.keep_items(False)
        if self._has_batch_hooks:
            self._deepen(self._affordable_depth())

    def publish(self) -> News:
        """Turn what has been noted into changes for the workers."""
        self.note_hooks()
        self._flush()
        news = self._publisher.take_news()
        news.hooked, self._hooked = news.hooked or self._hooked, False
        return news

    @property
    def serial(self) -> int:
        return self._publisher.serial

    def mark(self, moment: Path) -> None:
        """Workers will run what follows on the state as it has been noted so far."""
        self._flush()
        self._publisher.mark(moment)

    def changed_paths(self) -> list[Path]:
        """Of all that a worker would lack if it had followed none of this."""
        self._note(Origin.HOOK, Depth.QUICK)
        published = (change.target for change in self.changes.since(0) if change.kind not in ("own", "moment"))
        return list(dict.fromkeys([*published, *self._marks.paths()]))

    def watches(self, value: object) -> bool:
        return (node := self._graph.node(value)) is not None and node.kind != "closed"

    def watches_as_data(self, value: object) -> bool:
        return (node := self._graph.node(value)) is not None and node.in_data

    def leave_to_weights(self, tensors: Iterable[object]) -> None:
        self._graph.close(tensors)

    def resend(self, paths: Iterable[Path]) -> None:
        """Send the present values at `paths`, which an earlier call changed without some worker's knowledge."""
        for *owner, key in paths:
            if (node := self._graph.node(resolve(self._graph.roots, owner))) is not None and node.kind == "open":
                self._marks.add_member(node, key, Origin.EARLIER)

    def _flush(self) -> None:
        if not self._marks:
            return
        marks, self._marks = self._marks, Marks()
        self._publisher.publish(marks)
        if self.has_hooks:
            self._graph.complete(lambda node: not (node.local or node.diverged))

    def _affordable_depth(self) -> Depth:
        affordable = self._spent < _FREE_SECONDS + _SHARE * (time.monotonic() - self._began)
        return Depth.ALL if affordable else Depth.QUICK

    def _charge(self, depth: Depth, started: float) -> None:
        if depth is Depth.ALL and self._within_epoch:
            self._spent += time.monotonic() - started

    def _note(self, origin: Origin, depth: Depth) -> None:
        # If the master's own work changes a layer after all, the next look takes that for a hook's doing and sends it.
        layers = origin is not Origin.OWN_WORK or not self._within_epoch or self._calm < _CALM_LOOKS
        started = time.monotonic()
        differences, new = self._graph.look(depth, precise=origin.is_sent, layers=layers)
        self._charge(depth, started)
        self._calm += 1
        if self.has_hooks:
            before, self._gradient_hooks = self._gradient_hooks, torch_private.gradient_hooks(self._parameters)
            self._hooked |= origin is Origin.HOOK and before != self._gradient_hooks
        if differences:
            self._take_in(origin, differences, new)

    def _take_in(self, origin: Origin, differences: list[Difference], new: list[Node]) -> None:
        if any(self._graph.is_torchs(each.node) for each in differences):
            self._calm = 0
        for node in new:
            node.local = origin is Origin.OWN_WORK and not node.of_optimizer
        if origin is Origin.REAL_STEP:
            differences, new = _without_own_work(differences, new)
        for difference in differences:
            node = difference.node
            # Only the master steps or restores an optimizer, whenever that happens.
            actual = Origin.HOOK if node.of_optimizer and not origin.is_sent else origin
            if actual.is_sent:
                self._mark(difference, actual)
            elif actual is Origin.OWN_WORK:
                _note_own_work(difference)
        for node in new if origin.is_sent and self._has_workers else ():
            if node.parent is not None and node.parent.number < new[0].number:
                self._marks.add_moved(node, origin)

    def _mark(self, difference: Difference, origin: Origin) -> None:
        node = difference.node
        if difference != Difference(node):
            node.hot |= self._within_epoch and node.kind == "solid" and difference.appended_from is None
            self.data_version += node.in_data
            if self._has_workers:
                self._marks.add(difference, origin)

    def _deepen(self, depth: Depth) -> None:
        """Bring the digests of the values that have not been read lately up to date."""
        if depth <= self._depth:
            return
        started = time.monotonic()
        differences = self._graph.read(depth, beyond=self._depth)
        self._charge(depth, started)
        for difference in differences:
            node = difference.node
            if node.diverged or not self._exposed or depth is Depth.QUICK:
                node.diverged = True  # a cache that loading fills
            elif not self._missed or not self._has_workers or roots.is_peripheral(node.path):
                self._mark(difference, Origin.HOOK)
            else:
                raise UnsupportedError(
                    f"`{dotted(node.path)}` was written to in place during the last steps, and the workers may have"
                    " gone on with its old contents. It is too large to read at every step of a long run, and"
                    " HetGCStrategy does so only for values that hooks write to from the start. Assign a new value,"
                    " keep it in a tensor and avoid `.data`, or write to it as an epoch starts or ends."
                )
        self._depth = depth
        if depth is Depth.ALL:
            self._exposed = self._missed = False


def _without_own_work(differences: list[Difference], new: list[Node]) -> tuple[list[Difference], list[Node]]:
    """Of a real step, what loading has cached, collected outputs and results of autograd are not for the workers."""
    lasting, own = [], set[Node]()
    for difference in differences:
        node = difference.node
        if not node.of_optimizer and (node.in_data or node.local or difference.appended_from is not None):
            _note_own_work(difference)
            own.add(node)
        elif kept := {k: old for k, old in difference.members.items() if not _is_result(node.seen.get(k))}:
            lasting.append(dataclasses.replace(difference, members=kept))
        elif not difference.members and node.key not in torch_private.REGISTRIES:
            lasting.append(difference)
    for node in new:
        node.local = _is_result(node.value) or node.parent in own or bool(node.parent and node.parent.local)
    return lasting, [node for node in new if not node.local]


def _is_result(value: object) -> bool:
    return isinstance(value, Tensor) and value.grad_fn is not None


def _note_own_work(difference: Difference) -> None:
    node = difference.node
    node.diverged = True
    if not isinstance(node.value, dict | list):
        node.cached |= {key: old for key, old in difference.members.items() if old is None or old is ABSENT}
    if difference.appended_from is not None and not node.in_data and not isinstance(node.value, dict):
        node.local = True  # it collects outputs, which only the master has in full
