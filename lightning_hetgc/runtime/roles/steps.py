"""Runs one global batch on the cluster, and turns what comes back into what one device would have computed."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data.loading import PartitionLoader
from lightning_hetgc.runtime.errors import OnceOnly, WorkerError
from lightning_hetgc.runtime.mirror.effects import parameters
from lightning_hetgc.runtime.mirror.effects.capture import Captured
from lightning_hetgc.runtime.mirror.effects.shares import Shares
from lightning_hetgc.runtime.mirror.state.recorder import Recorder
from lightning_hetgc.runtime.protocol import exceptions
from lightning_hetgc.runtime.protocol.messages import Context, Welcome
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, fused
from lightning_hetgc.runtime.roles.batches import Batches
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.compute import RowRunner
from lightning_hetgc.runtime.roles.partition import Ran, Spread, StepModel, take_gradients
from lightning_hetgc.runtime.roles.verification import Verification
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors


@dataclass(frozen=True)
class Gradient:
    """A step's decoded gradient, in memory that is lent until `release`."""

    layout: PayloadLayout
    payload: Lease
    parameters: list[Tensor]
    unused: set[int]

    def add_to_parameters(self) -> None:
        self.layout.add_to_gradients(self.payload, self.parameters, self.unused)

    def release(self) -> None:
        self.payload.release()


@dataclass(frozen=True)
class StepResult:
    loss: Tensor | None
    outputs: dict[str, Any]
    gradient: Gradient


@contextlib.contextmanager
def gradients_set_aside(tensors: Tensors) -> Iterator[None]:
    """The master's own partitions must not see, or add to, what has been accumulated."""
    gradients = take_gradients(tensors)
    accumulated = [(each, held) for each, held in zip(tensors.parameters, gradients, strict=True) if held is not None]
    try:
        yield
    finally:
        for parameter, gradient in accumulated:
            parameter.grad = gradient


class Steps:
    """It exists from the first step on, when the start hooks have run and the model's tensors are fixed."""

    def __init__(
        self, trainer: Trainer, cluster: Cluster, batches: Batches, recorder: Recorder, welcome: Welcome, layout: Layout
    ) -> None:
        self._trainer, self._cluster, self._batches, self._recorder = trainer, cluster, batches, recorder
        self._runner = RowRunner(trainer, welcome, layout, cluster.pool, cluster.mailbox, cluster.answer)
        self.layout, self._device = layout, trainer.strategy.root_device
        self._verification = Verification(cluster, recorder.has_hooks)
        self._warn = OnceOnly()
        tensors = self.layout.tensors(trainer.lightning_module)
        recorder.leave_to_weights(tensors.every)
        self.context = self._describe(tensors)  # of the newest step

    def prepare(self) -> Tensors:
        """Make the present state and weights the ones that go with the next orders."""
        self._verification.expect(self._recorder.publish(), self._trainer.current_epoch)
        tensors = self.layout.tensors(self._trainer.lightning_module)
        self.context = self._describe(tensors)
        self._cluster.spread(tensors)
        return tensors

    def run(self) -> StepResult:
        runner = self._runner
        tensors = self.prepare()
        payload = self.order(self.context, self._batches.current)
        model, loader = self._begin(tensors)
        with gradients_set_aside(tensors):
            decoded = self.collect(loader, model)
            total, made = decoded.add_up(payload, self._cluster.pool), dict(sorted(decoded.calls.items()))
            outcomes = [decoded.outcomes[partition] for partition in made]
            captured = [Captured.decoded(each.effects, self._device) for each in outcomes]
            self._check_and_move(decoded, captured, loader, model)

        shares = self._shares(decoded)
        if shares.given and shares.total:
            payload.gradients(total).div_(shares.total)
        runner.partitions.buffers.apply(payload.buffers(total), tensors)
        outputs = runner.partitions.effects.apply(captured, shares)
        self._recorder.note_step()
        self.give_warnings()
        gradient = Gradient(payload, total, tensors.parameters, decoded.unused)
        return StepResult(self._mean_loss(shares, payload), outputs, gradient)

    def order(self, context: Context, batch: GlobalBatch) -> PayloadLayout:
        payload = self._runner.payload_layout(context.unsent)
        self._cluster.begin(Task(context, batch, self._batches.feed.upcoming, payload))
        return payload

    def _begin(self, tensors: Tensors) -> tuple[StepModel, PartitionLoader]:
        flat = self._cluster.shared.weights
        assert flat is not None
        model = self._runner.partitions.model(tensors, Spread(flat, functools.partial(self._cluster.reload, tensors)))
        return model, self._runner.loaders.get(self._batches.loaders, self._recorder.data_version)

    def _shares(self, decoded: Decoded) -> Shares:
        pieces = {partition: fused(call) for partition, call in sorted(decoded.calls.items())}
        shares = Shares.of(pieces, decoded.losses, decoded.outcomes)
        shares.check_finite(functools.partial(self._warn, topic="not finite"))
        return shares

    def _mean_loss(self, shares: Shares, payload: PayloadLayout) -> Tensor | None:
        return None if (loss := shares.loss) is None else torch.full((), loss, dtype=payload.dtype, device=self._device)

    def give_warnings(self) -> None:
        """Each once, whichever ranks have found cause for it."""
        with self._cluster.lock:
            found, self._cluster.coordinator.warnings = self._cluster.coordinator.warnings, []
        for text in (*found, *self._runner.partitions.take_warnings()):
            self._warn(text)

    def close(self) -> None:
        self._runner.close()

    def collect(self, loader: PartitionLoader, model: StepModel) -> Decoded:
        runner = self._runner
        runner.last_error = None
        try:
            return self._cluster.collect(lambda order: runner.run(order, loader, model), self._interrupt)
        except WorkerError as error:
            if runner.last_error is not None and self._trainer.world_size == 1:
                raise runner.last_error from None
            if error.classes:
                # The script's own `except` clause must catch it, as it would under DDP.
                raise exceptions.rebuild(
                    exceptions.class_names(type(error)) + error.classes, error.args
                ) from runner.last_error
            raise error from runner.last_error

    def _interrupt(self) -> None:
        internals.raise_on_sigterm(self._trainer)

    def _check_and_move(
        self, decoded: Decoded, captured: list[Captured], loader: PartitionLoader, model: StepModel
    ) -> None:
        """Verify the workers if that is due, and keep what the step does to parameters. Either may run a partition."""
        runner = self._runner.partitions

        def repeat(partition: int) -> Ran:
            loader.enter_epoch(self.context.epoch)
            while True:
                try:
                    ran = runner.run(loader, decoded.calls[partition], self.context, model, closely=True)
                finally:
                    again = runner.must_repeat(model, lambda position: False)
                if not again:
                    return ran

        if moved := parameters.agreed(self.layout, [each.moves for each in captured]):
            model.guard.watch(moved)
        needs_master = any(each.concerns_the_master for each in captured)
        self._verification.check(decoded, self.context, repeat, needs_master)
        if moved:
            if not model.guard.has_results(moved):
                repeat(min(decoded.calls))
            model.guard.keep_results()

    def _describe(self, tensors: Tensors) -> Context:
        trainer, flags = self._trainer, tensors.flags()
        return Context(
            epoch=trainer.current_epoch,
            batch_idx=trainer.fit_loop.batch_idx,
            total_batch_idx=trainer.fit_loop.total_batch_idx,
            global_step=trainer.global_step,
            is_last_batch=trainer.is_last_batch,
            accumulate=trainer.accumulate_grad_batches,
            loss_scale=internals.loss_scale(trainer),
            frozen=() if all(flags) else tuple(position for position, flag in enumerate(flags) if not flag),
            loader_epoch=self._batches.loaders.epoch,
            datasets=self._batches.datasets,
            monitored=internals.monitored(trainer),
            serial=self._recorder.serial,
            epoch_step=self._batches.epoch_step,
        )
