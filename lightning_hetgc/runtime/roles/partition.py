"""Makes one call of `training_step`, on a partition or on fused ones, and leaves the model as it found it."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.data.loading import Bundle, PartitionLoader
from lightning_hetgc.runtime.mirror import collectives
from lightning_hetgc.runtime.mirror.effects import buffers, shares
from lightning_hetgc.runtime.mirror.effects.capture import Captured, Effects
from lightning_hetgc.runtime.mirror.effects.merging import plain_outputs
from lightning_hetgc.runtime.mirror.effects.parameters import ParameterGuard
from lightning_hetgc.runtime.mirror.effects.tripwire import Tripwire
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.protocol.codec import Reading
from lightning_hetgc.runtime.protocol.messages import Context, Piece, Welcome
from lightning_hetgc.runtime.tensors.buffers import BufferChanges
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors

_gradient_of, _NONE = operator.attrgetter("grad"), itertools.repeat(None)


@dataclass(frozen=True)
class Spread:
    """Where this rank has the step's weights from."""

    flat: Tensor
    reload: Callable[[], bool]  # puts them in again, and tells whether they were still there
    is_valid: Callable[[], bool] = lambda: True


class StepModel:
    """The model with the weights of one step."""

    def __init__(self, tensors: Tensors, weights: Spread, make_guard: Callable[[], ParameterGuard]) -> None:
        self.tensors, self.weights, self._make_guard = tensors, weights, make_guard
        self.intact = True
        self.is_checked = False  # `must_repeat` will be asked after the present partition

    @functools.cached_property
    def guard(self) -> ParameterGuard:
        """Made before the first partition. A master that runs none in this step does not pay for it."""
        return self._make_guard()


@dataclass(frozen=True)
class Ran:
    loss: float | None  # None if there is nothing to add
    weight: float | None
    gradients: list[Tensor | None]  # by parameter
    effects: bytes
    batch_digest: int | None
    drew: bool  # from an accelerator's generator; known only if it was run `closely`
    spent: float = 0.0  # seconds, if it was run beforehand


@dataclass
class Pass:
    """The same, while its numbers may still be on a device."""

    captured: Captured
    loss: Reading | None
    weight: Reading | None
    gradients: list[Tensor | None]
    batch_digest: int | None
    drew: bool


class PartitionRunner:
    _effects = Effects

    def __init__(self, trainer: Trainer, welcome: Welcome, layout: Layout) -> None:
        self._trainer, self._welcome, self._layout = trainer, welcome, layout
        self._is_master = trainer.global_rank == 0
        self._warnings: dict[str, bool] = {}  # whether each has been handed over
        module, device = trainer.lightning_module, trainer.strategy.root_device
        tensors = layout.tensors(module)
        self.effects = self._effects(trainer, tensors.every, self.warn)
        self.buffers = BufferChanges(layout, device)
        self._tripwire, self._moving = Tripwire(layout, device), set[int]()
        self._parameters: list[Tensor] = []
        self._accumulators: list[object] = []

    def close(self) -> None:
        """An accumulator insists on its parameter's shape, which the script may change after the fit."""
        self._accumulators = []

    def take_warnings(self) -> tuple[str, ...]:
        new = tuple(text for text, taken in self._warnings.items() if not taken)
        self._warnings.update(dict.fromkeys(new, True))
        return new

    def model(self, tensors: Tensors, weights: Spread) -> StepModel:
        """Begin a step."""
        if tensors.parameters is not self._parameters:
            self._parameters, self._accumulators = tensors.parameters, _accumulators(tensors.parameters)
        self.buffers.begin_step(tensors)
        guard = functools.partial(ParameterGuard, self._layout, tensors, self._tripwire, self._moving, weights.reload)
        return StepModel(tensors, weights, guard)

    def run(
        self,
        loader: PartitionLoader,
        call: Bundle,
        context: Context,
        model: StepModel,
        closely: bool = False,
        backward: Callable[[], bool] | None = None,
    ) -> Ran:
        """There is a backward pass only if `backward`, asked after the forward pass, says so."""

        def again() -> None:
            self._once(loader, call, context, model, False, None).captured.encoded()

        try:
            done = self._once(loader, call, context, model, closely, backward)
            self.effects.classify(again)
        finally:
            appended = self.effects.take_appended()
        done.captured.appended = appended
        effects = done.captured.encoded()  # the call's one wait for a device
        weight = None if done.weight is None else shares.checked(done.weight)
        if done.loss is None or weight == 0:  # it may then be NaN, which a factor of zero would not remove
            return Ran(None, weight, [None] * len(done.gradients), effects, done.batch_digest, done.drew)
        return Ran(done.loss.value, weight, done.gradients, effects, done.batch_digest, done.drew)

    def must_repeat(self, model: StepModel, has_gradient: Callable[[int], bool]) -> bool:
        """After some partitions: whether they moved parameters or made generators that we knew nothing of."""
        found = model.guard.has_found_more(has_gradient)
        model.intact &= found is not None
        return self.effects.has_new_generators() or found is not False

    def warn(self, text: str) -> None:
        self._warnings.setdefault(text, False)

    def key(self, piece: Piece) -> tuple[int | str, ...]:
        """Of its random numbers."""
        return self._welcome.seed, "step", piece.epoch, piece.batch_idx, piece.partition

    @contextlib.contextmanager
    def isolated(self, piece: Piece) -> Iterator[None]:
        key = self.key(piece)
        with seeding.seeded(*key), self.effects.generators.seeded(*key), collectives.forbidden(), torch.enable_grad():
            yield

    def _check_buffers(self, tensors: Tensors) -> None:
        for position, before, now in self.buffers.changed(tensors.unusual):
            buffers.check_change(self._layout.buffers[position].name, before, now, self.warn)

    def _once(
        self,
        loader: PartitionLoader,
        call: Bundle,
        context: Context,
        model: StepModel,
        closely: bool,
        backward: Callable[[], bool] | None,
    ) -> Pass:
        trainer, tensors, guard, piece = self._trainer, model.tensors, model.guard, call[0]
        batch = loader.take(call)
        digest, has_ended = contents.digest(batch) if closely else None, False
        try:
            with self.effects.capture() as captured, self.isolated(piece):
                stream = seeding.device_state() if closely else None
                batch = internals.to_device(trainer, batch)
                loss, extra = (None, {}) if batch is None else internals.training_step(trainer, batch, piece.batch_idx)
                weight = None if loss is None else shares.weight_in(extra)
                if loss is not None and (weight is None or _may_count(weight, loss)) and backward and backward():
                    scale = context.loss_scale / context.accumulate
                    trainer.precision_plugin.backward(
                        loss if scale == 1 else loss * scale, trainer.lightning_module, None
                    )
                drew = stream is not None and contents.digest(stream) != contents.digest(seeding.device_state())
            value = None if loss is None else Reading(loss)  # now, since a buffer may share its memory
            self._layout.follow_rebinding(tensors)
            has_ended = True
        finally:
            self.buffers.restore(tensors, note=has_ended and (backward is not None or closely))
            moves, gradients = guard.undo(keep=self._is_master), take_gradients(tensors)
        if closely:
            self._check_buffers(tensors)
        done = Pass(captured, value, weight, gradients, digest, drew)
        captured.moves = moves
        captured.readings = [each for each in (done.loss, weight, guard.alarm(model.is_checked)) if each is not None]
        if self._welcome.wants_outputs:
            captured.outputs.update(plain_outputs(extra))
        return done


def take_gradients(tensors: Tensors) -> list[Tensor | None]:
    gradients = list(map(_gradient_of, tensors.parameters))
    holders = itertools.compress(tensors.parameters, map(operator.is_not, gradients, _NONE))
    any(map(setattr, holders, itertools.repeat("grad"), _NONE))
    return gradients


@torch.enable_grad()
def _accumulators(parameters: list[Tensor]) -> list[object]:
    """While these live, as under DDP, a pass need not make and free one for each parameter.

    Not on an accelerator, where each is bound to the stream that it was made on.
    """
    plain = (each for each in parameters if type(each) is nn.Parameter and each.is_cpu and each.requires_grad)
    return list(map(torch.autograd.graph.get_gradient_edge, plain))


def _may_count(weight: Reading, loss: Tensor) -> bool:
    """A weight on a device is not waited for. Should it be zero, the backward pass was in vain."""
    return weight.value != 0 if weight.pending is None else loss.requires_grad
