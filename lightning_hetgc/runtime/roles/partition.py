"""Runs `training_step` on one partition, and leaves the model as it found it."""

import contextlib
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass

import torch
from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data.loading import PartitionLoader
from lightning_hetgc.runtime.data.seeding import seeded
from lightning_hetgc.runtime.mirror import collectives
from lightning_hetgc.runtime.mirror.effects import buffers, shares
from lightning_hetgc.runtime.mirror.effects.capture import Captured, Effects
from lightning_hetgc.runtime.mirror.effects.merging import plain_outputs
from lightning_hetgc.runtime.mirror.effects.parameters import ParameterGuard
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.protocol.messages import Context, Piece, Welcome
from lightning_hetgc.runtime.tensors.buffers import BufferChanges
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors

# Takes a partition's `loss_weight`, and returns the positions of the trainable parameters that have no gradient.
UseGradient = Callable[[float | None], tuple[int, ...]]


class StepModel:
    """The model with the weights of one step. `reload` puts them in again, and tells whether they were still there."""

    def __init__(self, layout: Layout, tensors: Tensors, moving: set[int], reload: Callable[[], bool]) -> None:
        self.tensors, self.buffers = tensors, BufferChanges(layout, tensors)
        self.intact = True
        self._make_guard = functools.partial(ParameterGuard, layout, tensors.parameters, moving, reload)

    @functools.cached_property
    def guard(self) -> ParameterGuard:
        """Made before the first partition. A master that runs none in this step does not pay for it."""
        return self._make_guard()


@dataclass(frozen=True)
class Ran:
    loss: float | None  # None if there is nothing to add
    weight: float | None
    unused: tuple[int, ...]
    captured: Captured
    batch_digest: int | None


class PartitionRunner:
    def __init__(self, trainer: Trainer, welcome: Welcome) -> None:
        self._trainer, self._welcome = trainer, welcome
        self.layout = Layout(welcome.parameters, welcome.buffers)
        self._warnings: dict[str, bool] = {}  # whether each has been handed over
        tensors = self.layout.tensors(trainer.lightning_module)
        self.effects = Effects(trainer, tensors.parameters + tensors.buffers, self._warn)
        self._moving: set[int] = set()

    def take_warnings(self) -> tuple[str, ...]:
        new = tuple(text for text, taken in self._warnings.items() if not taken)
        self._warnings.update(dict.fromkeys(new, True))
        return new

    def model(self, tensors: Tensors, reload: Callable[[], bool]) -> StepModel:
        return StepModel(self.layout, tensors, self._moving, reload)

    def run(
        self,
        loader: PartitionLoader,
        piece: Piece,
        context: Context,
        model: StepModel,
        closely: bool = False,
        use_gradient: UseGradient | None = None,
    ) -> Ran:
        """Without `use_gradient` there is no backward pass."""

        def again() -> None:
            self._once(loader, piece, context, model, False, None)

        try:
            ran = self._once(loader, piece, context, model, closely, use_gradient)
            self.effects.classify(again)
        finally:
            appended = self.effects.lists.take()
        ran.captured.appended = appended
        return ran

    def must_repeat(self, model: StepModel, with_gradient: Collection[int] = ()) -> bool:
        """After some partitions: whether they moved parameters or made generators that we knew nothing of."""
        found = model.guard.has_found_more(with_gradient)
        model.intact &= found is not None
        return self.effects.has_new_generators() or found is not False

    def _warn(self, text: str) -> None:
        self._warnings.setdefault(text, False)

    def _once(
        self,
        loader: PartitionLoader,
        piece: Piece,
        context: Context,
        model: StepModel,
        closely: bool,
        use_gradient: UseGradient | None,
    ) -> Ran:
        trainer, module, tensors, guard = self._trainer, self._trainer.lightning_module, model.tensors, model.guard
        batch = loader.take([piece])
        digest = contents.digest(batch) if closely else None
        key = (self._welcome.seed, "step", piece.epoch, piece.batch_idx, piece.partition)
        try:
            with contextlib.ExitStack() as stack:
                captured = stack.enter_context(self.effects.capture())
                stack.enter_context(seeded(*key, device=trainer.strategy.root_device))
                for each in (self.effects.generators.seeded(*key), collectives.forbidden(), torch.enable_grad()):
                    stack.enter_context(each)
                batch = internals.to_device(trainer, batch)
                loss, extra = (None, {}) if batch is None else internals.training_step(trainer, batch, piece.batch_idx)
                weight = None if loss is None else shares.weight_in(extra)
                if weight == 0:
                    loss = None  # it may be NaN, which a factor of zero would not remove
                if loss is not None and use_gradient is not None:
                    scale = context.loss_scale / context.accumulate
                    trainer.precision_plugin.backward(loss if scale == 1 else loss * scale, module, None)
            self.layout.follow_rebinding(tensors)
            for change in model.buffers.changed(tensors) if closely else ():
                buffers.check_change(module, *change, self._warn)
            unused = () if use_gradient is None else use_gradient(weight)
        finally:
            model.buffers.restore(tensors)
            moves = guard.undo(keep=trainer.global_rank == 0)
            for parameter in tensors.parameters:
                parameter.grad = None
        captured.moves = moves
        if self._welcome.wants_outputs:
            captured.outputs.update(plain_outputs(extra))
        return Ran(None if loss is None else float(loss.detach()), weight, unused, captured, digest)
