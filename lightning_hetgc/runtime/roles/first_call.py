"""The master's call of `training_step` on the first batch. Its changes stand, and no worker computes that batch."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.data.loading import Bundle, PartitionLoader
from lightning_hetgc.runtime.mirror.effects.metrics import Entry, Others
from lightning_hetgc.runtime.mirror.effects.parameters import Moves
from lightning_hetgc.runtime.mirror.isolation import scope as scopes
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol.messages import Context
from lightning_hetgc.runtime.roles.partition import (
    CallOptions,
    FirstCallState,
    PartitionRunner,
    StepModel,
    gradients_set_aside,
)
from lightning_hetgc.runtime.tensors.buffers import BufferChanges
from lightning_hetgc.runtime.world.operations import Contribution

T = TypeVar("T")


class FirstCall:
    """Under automatic optimization. Making it runs the call, whose changes are then set aside until `keep`."""

    def __init__(
        self,
        runner: PartitionRunner,
        loader: PartitionLoader,
        call: Bundle,
        context: Context,
        model: StepModel,
        buffers: BufferChanges,
        is_real: bool,
        others: Callable[[], list[list[Entry]]],
        exchange: Callable[[Contribution], Sequence[bytes]],
    ) -> None:
        """`others` gives what the step's other calls have put into the metrics. It and `exchange` wait for those."""
        self._runner, self._model, self._waited = runner, model, 0.0
        self.kept = kept = FirstCallState(is_real, Others(lambda: self._among_others(others)), buffers)

        def wait(own: Contribution) -> Sequence[bytes] | None:
            return self._among_others(lambda: exchange(own)) if is_real else None

        buffers.begin_step(model.tensors)
        loader.enter_epoch(context.epoch)
        started, model.is_checked = time.perf_counter(), True
        with seeding.set_aside(), gradients_set_aside(model.tensors) as kept.accumulated:
            self.result = runner.run(loader, call, context, model, CallOptions(kept=kept, wait=wait))
            for key in kept.scope.cleared if kept.scope is not None else ():
                kept.accumulated.pop(key, None)
        self.seconds = time.perf_counter() - started - self._waited
        model.guard.has_found_more(lambda position: self.result.gradients[position] is not None, kept.parameters)
        runner.effects.has_new_generators()

    @functools.cached_property
    def moves(self) -> Moves:
        return self._model.guard.measure(self.kept.parameters)

    def keep(self) -> None:
        """What it has done to parameters and to the user's objects."""
        self._model.guard.keep(self.kept.parameters)
        self.result.edits.redo()

    def _among_others(self, work: Callable[[], T]) -> T:
        """This call is set aside only if the master has to make another."""
        tensors, started = self._model.tensors, time.perf_counter()

        @functools.cache
        def make_way() -> None:
            back.enter_context(self._runner.set_aside(tensors, self.kept))
            back.enter_context(gradients_set_aside(tensors))
            back.enter_context(self._parameters_set_aside())

        with scopes.left(), contextlib.ExitStack() as back, replaced(self._runner, make_way=make_way):
            found = work()
        self._waited += time.perf_counter() - started
        return found

    @contextlib.contextmanager
    def _parameters_set_aside(self) -> Iterator[None]:
        guard, moved = self._model.guard, self.kept.parameters
        guard.undo(moved)
        guard.has_found_more(lambda position: False, moved)
        try:
            yield
        finally:
            guard.keep(moved)
