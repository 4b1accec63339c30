"""Notices on the master what changes in the user's state, and who changed it.

Only changes are recorded. What ranks set up differently on purpose, such as a path on their host, stays as it is.

A write into an array, or through `.data`, shows only in the contents. Those are read before and after the user's hooks
can have run. Within an epoch, large ones are read at every step only while the run can afford it, and always before a
checkpoint. A write that is found after a step has gone without it ends the run. Untouched ones are left out.
"""

import contextlib
import dataclasses
from collections import Counter, deque
from collections.abc import Container, Iterable, Iterator

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.rank_zero import rank_zero_warn
from torch import Tensor

from lightning_hetgc.runtime import thinning, torch_private
from lightning_hetgc.runtime.adapter import user_hooks
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state import contents, roots
from lightning_hetgc.runtime.mirror.state.batch_start import StartHooks
from lightning_hetgc.runtime.mirror.state.graph import Depth, Graph, resolve
from lightning_hetgc.runtime.mirror.state.items import News
from lightning_hetgc.runtime.mirror.state.marks import Marks, Origin
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node
from lightning_hetgc.runtime.mirror.state.publisher import Publisher
from lightning_hetgc.runtime.mirror.state.untouched import UntouchedValues
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.changes import BATCH, Path, dotted

# Reading within epochs may cost so many bytes in all, and so many more for each step.
_FREE_BYTES, _BYTES_PER_STEP = 16 << 30, 1 << 20


class Recorder:
    """A change has the origin of the innermost `during` block in which it is made, and is a hook's outside any."""

    def __init__(self, trainer: Trainer, secret: Secret, has_workers: bool, only: str | None = None) -> None:
        self.data_version = 0  # grows with each change to a dataset or a collate function
        named = roots.of(trainer)
        # Alone, the master has only its own prefetching to keep up to date, and to know what start hooks replace.
        self.has_batch_start = user_hooks.has_any(trainer, ["on_train_batch_start"])
        only = only if has_workers or self.has_batch_start else roots.DATA
        self._graph = Graph(
            named if only is None else {name: named[name] for name in ("trainer", only) if name in named}
        )
        self.start_hooks, self.moment = StartHooks(trainer, self._graph), 0  # the latter as in `Context`
        self._large = UntouchedValues(self._graph)
        self._large_read = 0, 0  # when: the count of steps, and the `global_step`
        self._parameters: list[Tensor] = list(trainer.lightning_module.parameters()) if has_workers else []
        self._gradient_hooks, self._hooked = torch_private.gradient_hooks(self._parameters), False
        self._has_workers, self._trainer = has_workers, trainer
        self._marks, self._publisher = Marks(), Publisher(self._graph, secret)
        self.changes = self._publisher.changes
        self._origin = Origin.HOOK
        self.has_hooks = user_hooks.has_any(trainer, user_hooks.ALL)
        self.has_batch_hooks = user_hooks.has_any(trainer, user_hooks.BATCH)
        self._depth = Depth.NONE  # to which the digests were up to date when the present hooks began
        self._untouched = False  # no code of the user's has run since they were read
        self._exposed = False  # hooks have run since the large values were last read
        self._missed = False  # and so has a step, after them
        self._within_epoch = False
        self._steps, self._spent = 0, 0.0
        self._own: Container[Path] = ()  # what the real call keeps, and each rank would have its own of under DDP
        self._rewritten: Counter[Path] = Counter()  # in how many steps, of the large ones among those
        self._rewritten_now: set[Path] = set()
        self._right_until = 0  # the workers have had all large values as they were, before this step

    @contextlib.contextmanager
    def during(self, origin: Origin, thorough: bool = False) -> Iterator[None]:
        """A `thorough` block may write into large values, which are therefore read before and after it."""
        self._note(self._origin, self._depth if thorough and not self._untouched else Depth.NONE)
        if origin is Origin.LOADERS and thorough:
            self._large.remove(self._large.nodes)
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
        self._close_batch()
        if self.has_hooks and self._depth is not Depth.ALL:
            self.note_hooks()
            self._deepen(self._affordable_depth())
        self._untouched = False

    def between_epochs(self, always: bool = False) -> None:
        """Hooks follow that may write to anything, and rarely enough for everything to be read."""
        self._close_batch()
        if (always or self.has_hooks) and self._depth is not Depth.ALL:
            self.note_hooks()
            self._deepen(Depth.ALL)
        self._within_epoch = self._untouched = False
        if sum(node.cost for node in self._large.nodes) <= _BYTES_PER_STEP * (self._steps - self._large_read[0]):
            self.check_untouched()

    def check_untouched(self) -> None:
        """Code may have got past the gates, as a library's may. Loading may also write only now and then."""
        if self._large.nodes:
            self.note_hooks()
        for difference in filter(None, map(Node.read, self._large.nodes)):
            self._large.remove([difference.node])
            self._mark(difference, Origin.HOOK)
            found = (
                f"`{dotted(difference.node.path)}` has been written to in place. If a hook did that, the workers have"
                f" missed it, and the last step known to be right is {self._large_read[1]}. A hook must reach the value"
                " through an attribute, or assign a new one."
            )
            if self._has_workers and not self._large.is_loaded_from(difference.node):
                raise UnsupportedError(found)
            if self._has_workers:  # each rank's loading may have made that write, as under DDP
                rank_zero_warn(found)
        self._large_read = self._steps, self._trainer.global_step

    def close(self) -> None:
        self._large.remove(self._large.nodes)

    def before_checkpoint(self) -> None:
        if self._exposed and self._depth is not Depth.ALL:
            self.note_hooks()
            self._deepen(Depth.ALL)

    def note(self, origin: Origin) -> None:
        """Without reading any contents."""
        self._note(origin, Depth.NONE)

    def note_hooks(self) -> None:
        self._note(Origin.HOOK, Depth.NONE if self._untouched and not self.has_batch_hooks else self._depth)
        self._exposed |= self._depth is Depth.QUICK

    def before_start_hooks(self, is_within_series: bool) -> None:
        """The workers must stay in the state of a series until it has ended."""
        if self.has_batch_start:
            self._close_batch()
            self.note_hooks()
            if not is_within_series:
                self._flush()
            self.start_hooks.open()

    def _close_batch(self) -> None:
        self.start_hooks.is_open, self.moment = False, 0

    def note_loading(self) -> None:
        """The master has loaded a batch. Each worker's own loading does the same to its datasets."""
        self._note(Origin.OWN_WORK, self._depth)

    def note_step(self, real: Iterable[Difference] | None = None, own: Container[Path] = ()) -> None:
        """The master has applied a step's effects. If it made a `real` call, these are its changes in another graph.

        Those at the `own` paths depend on its samples, and have been shown not to matter to other calls.
        """
        self._within_epoch, self._untouched, self._missed = True, False, self._exposed
        self._depth, self._steps = Depth.QUICK if self.has_batch_hooks else Depth.NONE, self._steps + 1
        self._own = own
        self._note(Origin.OWN_WORK if real is None else Origin.REAL_STEP, self._depth)
        for each in real or ():
            # A write in place may not have been read here, and a change to the data would pass for loading's.
            node = self._graph.node(each.node.value)
            if node is not None and (node not in self._marks or (each.whole and isinstance(node.value, list | deque))):
                found = self._sent_part(Difference(node, each.members, each.appended_from, whole=each.whole))
                if found is not None:
                    node.contents, node.local = None, False
                    self._mark(found, Origin.REAL_STEP)
        self._rewritten.update(self._rewritten_now)
        self._rewritten_now.clear()
        if self.has_batch_hooks:
            self._deepen(self._affordable_depth())

    def publish(self) -> News:
        """Turn what has been noted into changes for the workers."""
        self.note_hooks()
        if self.start_hooks.is_open and self._marks and not self.moment:
            self._publisher.mark(BATCH)
            self.moment = self.serial
        self._flush()
        news = self._publisher.take_news()
        news.hooked, self._hooked = news.hooked or self._hooked, False
        return news

    def unpublished(self, reads_callbacks: bool) -> list[object]:
        """The objects that have changed since the last step was published, and that its calls may depend on.

        Calls that read no callback do not depend on its attributes, nor on a list that nothing else holds.
        """
        self.note_hooks()
        changed = [node.value for node in self._marks if reads_callbacks or not self._is_callbacks_own(node)]
        return changed + self._parameters[:1] * self._hooked

    def _is_callbacks_own(self, node: Node) -> bool:
        if node.root != roots.CALLBACKS or node.in_data:
            return False
        if isinstance(node.value, list) and len(node.path) == 3:
            return sum(child is node for _, _, child in self._graph.edges()) == 1
        return len(node.path) == 2

    @property
    def serial(self) -> int:
        return self._publisher.serial

    def mark(self, moment: Path) -> None:
        """Workers will run what follows on the state as it has been noted so far."""
        self._flush()
        self._publisher.mark(moment)

    def changed_paths(self) -> list[Path]:
        """The paths of all that a worker would lack if it had followed no change."""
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
        is_affordable = self._spent < _FREE_BYTES + _BYTES_PER_STEP * self._steps
        return Depth.ALL if is_affordable or thinning.is_due(self._steps) else Depth.QUICK

    def _charge(self, depth: Depth) -> None:
        if depth is Depth.ALL and self._within_epoch:
            self._spent += sum(x.cost for x in self._graph.solid if not (x.quick or x.hot or x.local or x.is_untouched))

    def _note(self, origin: Origin, depth: Depth) -> None:
        differences, new = self._graph.look(depth, precise=origin.is_sent)
        self._charge(depth)
        if origin.is_sent and origin is not Origin.REAL_STEP:
            differences += filter(None, map(Node.read, self._large.remove_used(differences)))
        else:
            self._large.forget_passes()
        if self.has_hooks:
            before, self._gradient_hooks = self._gradient_hooks, torch_private.gradient_hooks(self._parameters)
            self._hooked |= origin is Origin.HOOK and before != self._gradient_hooks
        if differences:
            self._take_in(origin, differences, new)

    def _take_in(self, origin: Origin, differences: list[Difference], new: list[Node]) -> None:
        for node in new:
            node.local = origin is Origin.OWN_WORK and not node.of_optimizer
        if origin is Origin.REAL_STEP:
            differences, new = self._without_own_work(differences, new)
        for difference in differences:
            node = difference.node
            # Only the master steps or restores an optimizer, whenever that happens.
            actual = Origin.HOOK if node.of_optimizer and not origin.is_sent else origin
            if actual.is_sent:
                self._mark(difference, actual)
                continue
            self.start_hooks.note(difference, is_sent=False)
            if actual is Origin.OWN_WORK:
                _note_own_work(difference)
        for node in new if origin.is_sent and self._has_workers else ():
            if node.parent is not None and node.parent.number < new[0].number:
                self._marks.add_moved(node, origin)

    def _without_own_work(self, differences: list[Difference], new: list[Node]) -> tuple[list[Difference], list[Node]]:
        """Take out of a real step's changes what loading has cached in a dataset, which is not for the workers."""
        lasting, own = list[Difference](), set[Node]()
        for difference in differences:
            node = difference.node
            if node.in_data or (node.local and not node.of_optimizer):
                _note_own_work(difference)
                own.add(node)
            elif node.key not in torch_private.REGISTRIES or difference.members:
                lasting += filter(None, [self._sent_part(difference)])
        sent = {(each.node, key) for each in lasting for key in each.members or each.node.children}
        for node in new:
            assert node.parent is not None
            is_withheld = node.parent.number < new[0].number and (node.parent, node.key) not in sent
            node.local = is_withheld or node.parent in own or node.parent.local
        return lasting, [node for node in new if not node.local]

    def _sent_part(self, difference: Difference) -> Difference | None:
        """Activations that a step keeps are sent on the thinning schedule, so that the workers have their form."""
        node = difference.node

        def is_sent(path: Path, value: object) -> bool:
            if (path not in self._own and node.path not in self._own) or contents.is_small(value):
                return True
            self._rewritten_now.add(path)
            return thinning.is_due(self._rewritten[path])

        if not difference.members:
            return difference if difference.appended_from is not None or is_sent(node.path, node.value) else None
        members = {
            key: old
            for key, old in difference.members.items()
            if not torch_private.is_derived(node.value, key) and is_sent((*node.path, key), node.seen.get(key))
        }
        return dataclasses.replace(difference, members=members) if members else None

    def _mark(self, difference: Difference, origin: Origin) -> None:
        node = difference.node
        if difference != Difference(node):
            self.start_hooks.note(difference, is_sent=origin is Origin.HOOK)
            node.hot |= self._within_epoch and node.kind == "solid" and difference.appended_from is None
            self.data_version += node.in_data
            if self._has_workers:
                self._marks.add(difference, origin)

    def _deepen(self, depth: Depth) -> None:
        """Bring the digests of the values that have not been read lately up to date."""
        if depth <= self._depth:
            return
        differences = self._graph.read(depth, beyond=self._depth)
        self._charge(depth)
        for difference in differences:
            node = difference.node
            if node.diverged or not self._exposed or depth is Depth.QUICK:
                node.diverged = True  # a cache that loading fills
            elif not self._missed or not self._has_workers or node.root in (roots.CALLBACKS, roots.OPTIMIZERS):
                self._mark(difference, Origin.HOOK)
            else:
                raise UnsupportedError(
                    f"`{dotted(node.path)}` was written to in place during the last steps, and the workers may have"
                    f" gone on with its old contents. The run is known to be right up to step {self._right_until}. The"
                    " value is too large to read at every step of a long run, and"
                    " HetGCStrategy does so only for values that hooks write to from the start. Assign a new value,"
                    " keep it in a tensor and avoid `.data`, or write to it as an epoch starts or ends."
                )
        self._depth = depth
        if depth is Depth.ALL:
            self._exposed = self._missed = False
            self._right_until = self._trainer.global_step
            if self._steps:
                self._large.add_quiet()


def _note_own_work(difference: Difference) -> None:
    node = difference.node
    node.diverged = True
    if not isinstance(node.value, dict | list):
        node.cached |= {key: old for key, old in difference.members.items() if old is None or old is ABSENT}
