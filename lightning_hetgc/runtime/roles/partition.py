"""Makes one call of `training_step`, on a partition or on fused ones, and leaves the model as it found it."""

import contextlib
import functools
import itertools
import operator
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import manual, passes, user_hooks
from lightning_hetgc.runtime.adapter.fit import progress
from lightning_hetgc.runtime.data import batch_traits, seeding
from lightning_hetgc.runtime.data.loading import Bundle, PartitionLoader
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects import shares
from lightning_hetgc.runtime.mirror.effects.capture import Capture, Effects
from lightning_hetgc.runtime.mirror.effects.merging import plain_outputs
from lightning_hetgc.runtime.mirror.effects.metrics import Others
from lightning_hetgc.runtime.mirror.effects.parameters import ParameterGuard
from lightning_hetgc.runtime.mirror.isolation import scope as scopes
from lightning_hetgc.runtime.mirror.isolation import watches
from lightning_hetgc.runtime.mirror.isolation.scope import Scope, Stopped, Wait
from lightning_hetgc.runtime.mirror.state import batch_start, contents
from lightning_hetgc.runtime.mirror.state.edits import Edits
from lightning_hetgc.runtime.protocol.codec import Reading
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import BatchTraits, Context, Piece, Welcome
from lightning_hetgc.runtime.tensors import sketches
from lightning_hetgc.runtime.tensors.arrival import Arrival, Outdated
from lightning_hetgc.runtime.tensors.buffers import BufferChanges
from lightning_hetgc.runtime.tensors.flat import FlatWeights
from lightning_hetgc.runtime.tensors.folds import Folds, folding
from lightning_hetgc.runtime.tensors.weights import Layout, ParameterRecord, Tensors
from lightning_hetgc.runtime.torch_private import RAW_GRADIENT
from lightning_hetgc.runtime.world.operations import Contribution


@dataclass(frozen=True)
class WeightSource:
    """Where this rank has the step's weights from."""

    flat: FlatWeights
    reload: Callable[[], bool]  # puts them in again, and tells whether they were still there
    is_valid: Callable[[], bool] = lambda: True


_is_there = functools.partial(operator.is_not, None)


class StepModel:
    """The model with the weights of one step."""

    def __init__(self, tensors: Tensors, weights: WeightSource, make_guard: Callable[[], ParameterGuard]) -> None:
        self.tensors, self.weights, self._make_guard = tensors, weights, make_guard
        self.intact = True
        self.is_checked = False  # `must_repeat` will be asked after the present partition
        self.arrival: Arrival | None = None  # while the weights are still coming
        self._guard: ParameterGuard | None = None

    @property
    def guard(self) -> ParameterGuard:
        """Made before the first partition. A master that runs none in this step does not pay for it."""
        self.await_weights()
        assert self._guard is not None
        return self._guard

    def await_weights(self) -> bool:
        """Return False if a call that has begun without them is void."""
        arrival, self.arrival, is_unchanged = self.arrival, None, True
        if arrival is not None:
            try:
                is_unchanged = arrival.finish()
            except Outdated:
                self.intact = False
            self.intact &= self.weights.is_valid()
        self._guard = self._guard or self._make_guard()
        return is_unchanged and self.intact


@dataclass
class FirstCallState:
    """What the master keeps of the call whose changes stand, while other calls run."""

    is_real: bool  # it may reach loggers and files. A part of rank 0's batch may not.
    others: Others
    buffers: BufferChanges
    parameters: dict[int, Tensor] = field(default_factory=dict)  # those that it has moved, by position
    capture: Capture | None = None
    scope: Scope | None = None
    accumulated: dict[int, Tensor] = field(default_factory=dict)  # as in `Scope`


@dataclass(frozen=True)
class CallOptions:
    """How to make a call."""

    backward: Callable[[], bool] = lambda: True  # asked after the forward pass
    in_detail: bool = False
    is_repeat: bool = False  # of a worker's call, to check it
    kept: FirstCallState | None = None
    wait: Wait | None = None  # at a collective whose result it lacks. Otherwise it ends there.
    # What to run the backward pass in. It gets the call's `loss_weight`. Without it, only the first call keeps its
    # large gradients.
    in_backward: Callable[[Reading | None], contextlib.AbstractContextManager[Folds]] | None = None
    # For a probe: what gives the batch, and what to run the user's code in.
    load: Callable[[], Any] | None = None
    around: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext
    after_forward: Callable[[list[object]], None] | None = None  # gets the loss and the logged values


REPEAT = CallOptions(in_detail=True, is_repeat=True)


@dataclass(frozen=True)
class CallResult:
    loss: float | None  # None if there is nothing to add
    weight: float | None
    gradients: list[Tensor | None]  # by parameter. A large one may be its fold.
    effects: bytes = b""
    batch_digest: int | None = None
    drew: bool = False  # from an accelerator's generator; known only if it was run `in_detail`
    form: int | None = 0  # as in `Outcome`
    edits: Edits = field(default_factory=Edits)
    is_pending: bool = False  # it has ended at a collective
    sketch: list[float] | None = None
    traits: BatchTraits = field(default_factory=BatchTraits)

    def fingerprint(self, rank: int, in_detail: bool = False) -> Fingerprint:
        gradients = sketches.of_each(self.gradients) if in_detail else None
        return Fingerprint(rank, self.loss, self.sketch, self.batch_digest, gradients)


@dataclass
class PendingResult:
    """A call's result while its numbers may still be on a device."""

    capture: Capture
    loss: Reading | None
    weight: Reading | None
    gradients: list[Tensor | None]
    drew: bool = False
    nodes: int = 0  # of its graph


class PartitionRunner:
    def __init__(self, trainer: Trainer, welcome: Welcome, layout: Layout) -> None:
        self._trainer, self._welcome, self._layout = trainer, welcome, layout
        self._warnings: dict[str, bool] = {}  # whether each has been handed over
        module, device = trainer.lightning_module, trainer.strategy.root_device
        self._tensors, self._device = layout.tensors(module), device
        self._per_host = len(getattr(trainer.strategy, "parallel_devices", None) or [device])
        self.effects = Effects(trainer, self._weights)
        self.buffers = BufferChanges(layout, device)
        self._record, self._moving = ParameterRecord(), set[int]()
        self._has_own_backward, self._dtype = user_hooks.is_users(module, "backward"), torch.get_default_dtype()
        self.loading = 0.0  # the seconds that the newest batch took
        self.since_due = Edits()  # what hooks have changed since the step's batch was due
        self.make_way: Callable[[], None] = lambda: None  # in the middle of the master's real call, for another

    @property
    def moves_parameters(self) -> bool:
        return bool(self._moving)

    def take_warnings(self) -> tuple[str, ...]:
        new = tuple(text for text, taken in self._warnings.items() if not taken)
        self._warnings.update(dict.fromkeys(new, True))
        return new

    def model(self, tensors: Tensors, weights: WeightSource) -> StepModel:
        """Begin a step."""
        self._tensors = tensors
        self.buffers.begin_step(tensors)
        self.effects.begin_step()
        guard = functools.partial(ParameterGuard, self._layout, tensors, self._record, self._moving, weights.reload)
        return StepModel(tensors, weights, guard)

    def run(
        self, loader: PartitionLoader, call: Bundle, context: Context, model: StepModel, options: CallOptions
    ) -> CallResult:
        self.make_way()
        if context.series is None:
            return self._run(loader, call, context, model, options, set())
        reads: set[watches.Read] = set()
        with progress.at_batch(self._trainer, context, call[0].batch_idx), watches.reads(self._trainer, reads):
            return self._run(loader, call, context, model, options, reads)

    def _run(
        self,
        loader: PartitionLoader,
        call: Bundle,
        context: Context,
        model: StepModel,
        options: CallOptions,
        reads: set[watches.Read],
    ) -> CallResult:
        loader.remembers |= context.exchange is not None and options.wait is None
        batch = self.load(loader, call, context) if options.load is None else options.load()
        digest = contents.digest(batch) if options.in_detail else None
        traits = batch_traits.of(batch, sum(piece.size for piece in call)) if context.is_cut else BatchTraits()
        scope = self.scope(call[0], context, options.kept, options.wait)
        done = self._once(batch, scope, loader.loaders.collates, call[0], context, model, options)
        # A manual step may come to a collective after the backward pass that it was run for.
        has_gradients = any(each is not None for each in done.gradients)
        sketch = sketch_of(done.gradients if has_gradients or scope.pending is None else scope.pending, call[0])
        done.capture.captured.readings += sketch.readings
        done.capture.captured.reads = reads
        effects = done.capture.captured.encoded()  # the call's one wait for a device
        weight = None if done.weight is None else shares.checked(done.weight)
        if weight is not None and scope.has_exchanged_gradients:
            raise UnsupportedError(
                f"`training_step` returns `{shares.KEY}`, and its backward pass has a collective, which mixes the"
                " ranks' gradients before they can be weighed. Remove it, and divide by an `all_reduce` of the count."
            )
        form = None if batch is None else (done.nodes << 32 | traits.flags) * (context.is_cut or bool(context.series))
        loss, gradients = None if done.loss is None else done.loss.value, done.gradients
        if loss is None or weight == 0:  # it may then be NaN, which a factor of zero would not remove
            loss, gradients = None, [None] * len(gradients)
        is_pending = scope.pending is not None
        numbers = None if loss is None and not is_pending else sketch.numbers
        return CallResult(
            loss, weight, gradients, effects, digest, done.drew, form, done.capture.edits, is_pending, numbers, traits
        )

    def load(self, loader: PartitionLoader, call: Bundle, context: Context) -> Any:
        # Loader processes run ahead in any case, and would keep the state in which they start.
        state = contextlib.nullcontext() if loader.has_processes else self._before_start_hooks(call[0], context)
        started = time.perf_counter()
        with state, passes.profiled(self._trainer, passes.LOADING):
            batch = loader.take(call)
        self.loading = time.perf_counter() - started
        return batch

    def transfer(self, batch: Any, piece: Piece, context: Context) -> Any:
        replaced = context.replaced if piece.batch_idx == context.batch_idx else b""
        with (
            self._before_start_hooks(piece, context),
            batch_start.standing_in(self._trainer.lightning_module, replaced, self._device),
        ):
            return passes.to_device(self._trainer, batch)

    @contextlib.contextmanager
    def _before_start_hooks(self, piece: Piece, context: Context) -> Iterator[None]:
        edits = self.since_due if piece.batch_idx == context.batch_idx else Edits()
        with progress.before_batch(self._trainer), edits.undone():
            yield

    def run_settled(
        self, loader: PartitionLoader, call: Bundle, context: Context, model: StepModel, options: CallOptions
    ) -> CallResult:
        """Make a call outside a row, and again if it shows something new about the step."""
        loader.enter_epoch(context.epoch)
        while True:
            try:
                call_result = self.run(loader, call, context, model, options)
            finally:
                again = self.must_repeat(model, lambda position: False)
            if not again:
                return call_result

    def must_repeat(self, model: StepModel, has_gradient: Callable[[int], bool]) -> bool:
        """After some partitions: whether they moved parameters or made generators that we knew nothing of."""
        found = model.guard.has_found_more(has_gradient)
        model.intact &= found is not None
        return self.effects.has_new_generators() or found is not False

    def warn(self, text: str) -> None:
        self._warnings.setdefault(text, False)

    def key(self, piece: Piece) -> tuple[int | str, ...]:
        """The key from which a piece's random numbers are seeded."""
        return self._welcome.seed, "step", piece.epoch, piece.batch_idx, piece.place

    def scope(self, piece: Piece, context: Context, kept: FirstCallState | None, wait: Wait | None) -> Scope:
        ranks = self._welcome.ranks if context.exchange is None else context.exchange.ranks
        scope = Scope(piece.rank, ranks, self._per_host, has_gradients=context.has_gradients)
        scope.results, scope.wait, scope.device = piece.results, wait, self._device
        if kept is not None:
            scope.is_real, scope.accumulated, kept.scope = kept.is_real, kept.accumulated, scope
        return scope

    @contextlib.contextmanager
    def isolated(self, piece: Piece) -> Iterator[None]:
        key = self.key(piece)
        with seeding.seeded(*key), self.effects.generators.seeded(*key), torch.enable_grad():
            yield

    @contextlib.contextmanager
    def in_backward(self, scope: Scope) -> Iterator[None]:
        scope.is_in_backward = self._has_own_backward
        try:
            yield
        finally:
            scope.is_in_backward = False

    @contextlib.contextmanager
    def set_aside(self, tensors: Tensors, kept: FirstCallState) -> Iterator[None]:
        """In the middle of the real call: put all but the parameters back to the step's start, for other calls."""
        assert kept.capture is not None
        self._layout.follow_rebinding(tensors)
        with (
            scopes.left(),
            manual.as_if_outside(self._trainer, self._dtype),
            torch_private.versions_kept(tensors.every),
            self.effects.set_aside(kept.capture),
        ):
            kept.buffers.note(tensors)
            self.buffers.restore(tensors)
            try:
                yield
            finally:
                kept.buffers.put_back(tensors)

    @contextlib.contextmanager
    def starting_from(self, tensors: Tensors, buffers: BufferChanges) -> Iterator[None]:
        """Calls within the block find what was noted in `buffers`, other than norm statistics."""
        buffers.put_back(tensors, tensors.unusual)
        self.buffers.begin_step(tensors)
        try:
            yield
        finally:
            buffers.restore(tensors)
            self.buffers.begin_step(tensors)

    def copy_of_buffers(self, tensors: Tensors) -> BufferChanges:
        """Copies of the buffers as the step began, and as the last call left them."""
        copy = BufferChanges(self._layout, self._device)
        copy.begin_step(tensors)
        self.buffers.put_back(tensors)
        copy.note(tensors)
        self.buffers.restore(tensors)
        return copy

    def _weights(self) -> list[Tensor]:
        self._layout.follow_rebinding(self._tensors)
        return self._tensors.every

    def _once(
        self,
        batch: Any,
        scope: Scope,
        collates: list[Any],
        piece: Piece,
        context: Context,
        model: StepModel,
        options: CallOptions,
    ) -> PendingResult:
        tensors, kept, has_ended = model.tensors, options.kept, False
        if model.arrival is None:
            model.await_weights()
        try:
            with self.effects.capture(scope, collates, kept.others if kept and kept.is_real else None) as capture:
                done = PendingResult(capture, None, None, [None] * len(tensors.parameters))
                if kept is not None:
                    kept.capture = capture
                with contextlib.suppress(Stopped), self.isolated(piece), options.around():
                    self._call(done, batch, scope, piece, context, tensors, options)
            self._layout.follow_rebinding(tensors)
            has_ended = True
        finally:
            guard = model.guard
            take_gradients(tensors)
            if kept is not None:
                kept.buffers.note(tensors)
            if has_ended:
                self.buffers.note(tensors)
            self.buffers.restore(tensors)
            moves = guard.undo(None if kept is None else kept.parameters)
        captured = capture.captured
        captured.moves, captured.buffers = moves, self._moved_buffers(tensors)
        captured.readings = [
            each for each in (done.loss, done.weight, guard.alarm(model.is_checked)) if each is not None
        ]
        return done

    def _call(
        self,
        done: PendingResult,
        batch: Any,
        scope: Scope,
        piece: Piece,
        context: Context,
        tensors: Tensors,
        options: CallOptions,
    ) -> None:
        trainer, stream = self._trainer, seeding.device_state() if options.in_detail else None
        if batch is None:
            return
        nodes = torch_private.graph_nodes()
        batch = self.transfer(batch, piece, context)
        loss, extra = (None, {}) if batch is None else passes.training_step(trainer, batch, piece.batch_idx)
        done.nodes = torch_private.graph_nodes() - nodes
        if options.after_forward is not None:
            options.after_forward([loss, *(call.value for call in scope.logs)])
        done.weight = None if loss is None else shares.weight_in(extra)
        if piece.batch_idx % context.accumulate == 0:
            take_gradients(tensors)  # Lightning zeroes what the step itself has left there
        if loss is not None and (done.weight is None or _may_count(done.weight, loss)) and options.backward():
            scale = context.loss_scale / context.accumulate
            taking: contextlib.AbstractContextManager[Folds]
            if options.in_backward is None:
                taking = folding(tensors.parameters, self._layout.large if options.kept is None else ())
            else:
                taking = options.in_backward(done.weight)
            with taking as folds, self.in_backward(scope):
                passes.backward(trainer, loss if scale == 1 else loss * scale)
            done.gradients = take_gradients(tensors)
            for position, fold in folds.items():
                done.gradients[position] = fold
        done.drew = stream is not None and contents.digest(stream) != contents.digest(seeding.device_state())
        done.loss = None if loss is None else Reading(loss)  # now, since a buffer may share its memory
        if self._welcome.wants_outputs:
            done.capture.captured.outputs.update(plain_outputs(extra))

    def _moved_buffers(self, tensors: Tensors) -> Reading | float:
        if not tensors.unusual:
            return 0.0
        distance = Reading(self.buffers.distance(tensors.unusual))
        return distance.value if distance.pending is None else distance


def sketch_of(result: list[Tensor | None] | Contribution, piece: Piece) -> sketches.Sketch:
    """The sketch of a call's gradients, or of what it has given to the collective at which it waits."""
    if isinstance(result, Contribution):
        result = [each for each in result.tensors if each.is_floating_point()]
    return sketches.Sketch(result, piece.batch_idx + piece.place)


def take_gradients(tensors: Tensors) -> list[Tensor | None]:
    gradients = list(map(RAW_GRADIENT.__get__, tensors.parameters))
    for parameter in _having(tensors, gradients):
        RAW_GRADIENT.__set__(parameter, None)
    return gradients


@contextlib.contextmanager
def gradients_set_aside(tensors: Tensors) -> Iterator[dict[int, Tensor]]:
    """Calls must not add to what has been accumulated. It is given by the parameters' ids, and then put back."""
    gradients = take_gradients(tensors)
    owners = list(_having(tensors, gradients))
    held: dict[int, Any] = dict(zip(map(id, owners), filter(_is_there, gradients), strict=True))
    try:
        yield held
    finally:
        if held:
            take_gradients(tensors)
        for parameter in owners:
            RAW_GRADIENT.__set__(parameter, held.get(id(parameter)))


def _having(tensors: Tensors, gradients: list[Tensor | None]) -> Iterator[Tensor]:
    """The parameters that have one. Most of a large model's may be frozen."""
    return itertools.compress(tensors.parameters, map(_is_there, gradients))


def _may_count(weight: Reading, loss: Tensor) -> bool:
    """A weight on a device is not waited for. Should it be zero, the backward pass was in vain."""
    return weight.value != 0 if weight.pending is None else loss.requires_grad
