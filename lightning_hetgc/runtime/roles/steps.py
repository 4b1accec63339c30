"""Runs one global batch on the cluster, and turns what comes back into what one device would have computed."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.errors import WorkerError
from lightning_hetgc.runtime.mirror.state import Recorder
from lightning_hetgc.runtime.protocol.messages import Context, Welcome
from lightning_hetgc.runtime.roles.batches import Batches
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.compute import RowRunner
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.tensors.payloads import BufferChanges, Lease, PayloadLayout
from lightning_hetgc.runtime.tensors.weights import Tensors


@dataclass(frozen=True)
class Gradient:
    """A step's decoded gradient, in memory that is lent until `release`."""

    layout: PayloadLayout
    payload: Lease
    parameters: list[Tensor]
    unused: set[int]

    def add_to_parameters(self) -> None:
        self.layout.add_to_gradients(self.payload.flat, self.parameters, self.unused)

    def release(self) -> None:
        self.payload.release()


@dataclass(frozen=True)
class StepResult:
    loss: Tensor | None
    outputs: dict[str, Any]
    gradient: Gradient


class Steps:
    """It exists from the first step on, when the start hooks have run and the model's tensors are fixed."""

    def __init__(
        self, trainer: Trainer, cluster: Cluster, batches: Batches, recorder: Recorder, welcome: Welcome
    ) -> None:
        self._trainer, self._cluster, self._batches, self._recorder = trainer, cluster, batches, recorder
        self._runner = RowRunner(trainer, welcome, cluster.mailbox, cluster.answer)
        self.layout = self._runner.layout
        self.context = self._describe(self.layout.tensors(trainer.lightning_module))  # of the newest step

    def run(self) -> StepResult:
        runner, batch = self._runner, self._batches.current
        tensors = self.layout.tensors(self._trainer.lightning_module)
        self.context = self._describe(tensors)
        payload = runner.payload_layout(self.context.frozen)
        self._cluster.spread(tensors)
        self._cluster.begin(Task(self.context, batch, self._batches.feed.upcoming, payload))
        buffers = BufferChanges(self.layout, tensors)
        decoded = self._collect(tensors, buffers)

        total = decoded.add_up(payload)
        outcomes = [decoded.outcomes[partition] for partition in batch.pieces]
        unused = set.intersection(*(set(outcome.unused) for outcome in outcomes))
        buffers.apply(payload.split(total.flat)[1], tensors)
        sizes = [piece.size for piece in batch.pieces.values()]
        outputs = runner.effects.apply([outcome.effects for outcome in outcomes], sizes)
        self._recorder.overlook()

        parts = [p.weight * loss for j, p in batch.pieces.items() if (loss := decoded.losses[j]) is not None]
        device = self._trainer.strategy.root_device
        mean = torch.tensor(sum(parts), dtype=payload.dtype, device=device) if parts else None
        return StepResult(mean, outputs, Gradient(payload, total, tensors.parameters, unused))

    def close(self) -> None:
        self._runner.close()

    def _collect(self, tensors: Tensors, buffers: BufferChanges) -> Decoded:
        runner, trainer = self._runner, self._trainer
        runner.use(self._batches.loaders, trainer.current_epoch, self._recorder.data_version)
        runner.last_error = None
        # The master's own partitions must not see, or add to, what has been accumulated.
        accumulated = [parameter.grad for parameter in tensors.parameters]
        for parameter in tensors.parameters:
            parameter.grad = None
        try:
            interrupt = functools.partial(internals.raise_on_sigterm, trainer)
            return self._cluster.collect(lambda order: runner.run(order, tensors, buffers), interrupt)
        except WorkerError as error:
            if runner.last_error is not None and trainer.world_size == 1:
                raise runner.last_error from None
            raise error from runner.last_error
        finally:
            for parameter, gradient in zip(tensors.parameters, accumulated, strict=True):
                parameter.grad = gradient

    def _describe(self, tensors: Tensors) -> Context:
        trainer = self._trainer
        return Context(
            epoch=trainer.current_epoch,
            batch_idx=trainer.fit_loop.batch_idx,
            total_batch_idx=trainer.fit_loop.total_batch_idx,
            global_step=trainer.global_step,
            is_last_batch=trainer.is_last_batch,
            accumulate=trainer.accumulate_grad_batches,
            loss_scale=internals.loss_scale(trainer),
            learning_rates=tuple(float(g.get("lr") or 0.0) for o in trainer.optimizers for g in o.param_groups),
            frozen=tuple(position for position, each in enumerate(tensors.parameters) if not each.requires_grad),
            loader_epoch=self._batches.loaders.epoch,
            datasets=self._batches.datasets,
            monitored=internals.monitored(trainer),
        )
