"""Notices on the master what changes in the user's state, and who changed it.

Only changes are recorded. What ranks set up differently on purpose, such as a path on their host, stays as it is.
"""

import contextlib
import time
from collections.abc import Iterable, Iterator

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import user_hooks
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.graph import Depth, Graph, resolve
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.mirror.state.publisher import News, Origin, Publisher
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.changes import Path, dotted

# Reading large values around every step may take this long in all, and then this share of the run's time.
_FREE_SECONDS = 3.0
_SHARE = 0.02


class Recorder:
    """A change has the origin of the innermost `during` block in which it is made, and is a hook's outside any."""

    def __init__(self, trainer: Trainer, secret: Secret, has_workers: bool) -> None:
        self.data_version = 0  # grows with each change to a dataset or a collate function
        named = roots.of(trainer)
        # Alone, the master has only its own prefetching to keep up to date.
        self._graph = Graph(named if has_workers else {roots.DATA: named[roots.DATA]})
        self._has_workers = has_workers
        self._publisher = Publisher(self._graph, secret)
        self.changes = self._publisher.changes
        self._origin = Origin.HOOK
        self.has_hooks = user_hooks.has_any(trainer, user_hooks.ALL)
        self._has_batch_hooks = user_hooks.has_any(trainer, user_hooks.BATCH)
        self._current = False  # the digests of large values have seen everything up to the last step's end
        self._between_steps = False  # nothing but batch hooks has run since that step
        self._began, self._spent = time.monotonic(), 0.0

    @contextlib.contextmanager
    def during(self, origin: Origin, thorough: bool = False) -> Iterator[None]:
        """A `thorough` block may write into large values, which are therefore read before and after it."""
        depth = Depth.ALL if thorough else Depth.NONE
        if thorough:
            self.pause(always=True)
        self._note(self._origin, depth)
        outer, self._origin = self._origin, origin
        try:
            yield
            self._note(self._origin, depth)
        finally:
            self._origin = outer

    def reassign(self, origin: Origin) -> None:
        """Give the present block another origin after all."""
        self._origin = origin

    def pause(self, always: bool = False) -> None:
        """The steps pause for validation or for the end of an epoch, whose hooks may write to anything."""
        if (always or self.has_hooks) and not self._current:
            self._note(self._origin, self._step_depth)
            self._catch_up()
        self._between_steps = False

    def note(self, origin: Origin) -> None:
        self._note(origin, Depth.NONE)

    def note_hooks(self) -> None:
        with self._timed():
            self._note(Origin.HOOK, Depth.ALL if self._current and self.has_hooks else self._step_depth)

    def note_own_work(self, step_ended: bool) -> None:
        """The master has loaded batches or run partitions. Each worker's own do the same to its state."""
        affordable = self._spent < _FREE_SECONDS + _SHARE * (time.monotonic() - self._began)
        wanted = self._has_batch_hooks and affordable if step_ended else self._current and self.has_hooks
        with self._timed():
            self._note(Origin.OWN_WORK, Depth.ALL if wanted and self._current else self._step_depth)
            if wanted and not self._current:
                self._catch_up()
        self._current = wanted
        self._between_steps |= step_ended

    def publish(self) -> News:
        """Turn what has been noted into changes for the workers."""
        self.note_hooks()
        news = self._publisher.publish()
        if news.paths and self.has_hooks:
            self._graph.complete(lambda node: not (node.local or node.diverged))
        return news

    def leave_to_weights(self, buffers: Iterable[object]) -> None:
        self._graph.close(buffers)

    def resend(self, paths: Iterable[Path]) -> None:
        """Send the present values at `paths`, which an earlier `fit` changed without some worker's knowledge."""
        for *owner, key in paths:
            if (node := self._graph.node(resolve(self._graph.roots, owner))) is not None and node.kind == "open":
                self._publisher.mark(Difference(node, {key: self}), Origin.REPLAYED)

    @property
    def _step_depth(self) -> Depth:
        return Depth.QUICK if self._has_batch_hooks else Depth.NONE

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        started, counts = time.monotonic(), self._between_steps
        yield
        self._spent += counts * (time.monotonic() - started)

    def _note(self, origin: Origin, depth: Depth) -> None:
        differences, new = self._graph.look(depth, precise=origin.is_sent)
        for node in new:
            node.local = origin is Origin.OWN_WORK and not node.of_optimizer
        for difference in differences:
            node = difference.node
            # Only the master steps or restores an optimizer, whenever that happens.
            actual = Origin.HOOK if node.of_optimizer and not origin.is_sent else origin
            if actual.is_sent:
                self._mark(difference, actual)
            elif actual is Origin.OWN_WORK:
                node.diverged = True
                node.local |= difference.appended_from is not None and not node.in_data
        for node in new if origin.is_sent and self._has_workers else ():
            if node.parent is not None and node.parent.number < new[0].number and node.parent.kind == "open":
                self._publisher.mark_moved(node, origin)

    def _mark(self, difference: Difference, origin: Origin) -> None:
        node = difference.node
        if difference != Difference(node):
            node.hot |= self._between_steps and node.kind == "solid" and difference.appended_from is None
            self.data_version += node.in_data
            if self._has_workers:
                self._publisher.mark(difference, origin)

    def _catch_up(self) -> None:
        """Read the large values, which have not been read for some steps."""
        for difference in self._graph.read(Depth.ALL):
            node = difference.node
            if not self._has_batch_hooks or node.diverged or node.local:
                node.diverged = True  # a cache that loading fills
            elif roots.is_peripheral(node.path) or not self._has_workers:
                self._mark(difference, Origin.HOOK)
            else:
                raise UnsupportedError(
                    f"`{dotted(node.path)}` was written to in place during one of the last steps, and the workers may"
                    " have gone on with its old contents. It is too large to read at every step of a long run, and"
                    " HetGCStrategy does so only for values that hooks write to from the start. Assign a new value,"
                    " keep it in a tensor and avoid `.data`, or write to it in an epoch or validation hook."
                )
        self._current = True
