"""Computes one order: the same code on a worker and on a master that takes a share."""

import contextlib
import functools
import time
import traceback
from collections.abc import Callable
from typing import Literal

import torch
from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data.loaders import TrainLoaders
from lightning_hetgc.runtime.data.loading import CurrentLoader, PartitionLoader
from lightning_hetgc.runtime.data.seeding import seeded
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror import collectives
from lightning_hetgc.runtime.mirror.audit import Audit
from lightning_hetgc.runtime.mirror.effects import Effects, plain_outputs
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Failure,
    Order,
    Outcome,
    Piece,
    Progress,
    Report,
    Submission,
    Welcome,
)
from lightning_hetgc.runtime.tensors.payloads import BufferChanges, Encoder, Lease, PayloadLayout, Pool
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors
from lightning_hetgc.runtime.transport.mailbox import Mailbox


class WorkerCallback:
    """A callback with this base may slow or disturb a rank's work."""

    def _before_order(self, rank: int, order: Order, pause: Callable[[float], None]) -> None:
        """`pause` waits for some seconds, or until the order is stale."""

    def _after_partition(self, rank: int, order: Order, piece: Piece, seconds: float) -> None:
        """The partition has taken `seconds` so far."""


class RowRunner:
    def __init__(
        self,
        trainer: Trainer,
        welcome: Welcome,
        mailbox: Mailbox,
        send: Callable[[Answer, Lease | None], None],
        lend: Callable[[int], Lease | None] = lambda size: None,
    ) -> None:
        self._trainer, self._welcome, self._mailbox, self._send = trainer, welcome, mailbox, send
        self._rank, self._device = trainer.global_rank, trainer.strategy.root_device
        self.layout = Layout(welcome.parameters, welcome.buffers)
        self.effects = Effects(trainer)
        self.last_error: Exception | None = None
        self._payload = PayloadLayout(self.layout, ())
        self._pool, self._lend = Pool(self._device), lend
        self._audit = Audit(trainer.lightning_module, self.layout, speaks=self._rank <= 1)
        self._callbacks = [
            callback for callback in internals.callbacks(trainer) if isinstance(callback, WorkerCallback)
        ]
        self._loaders = CurrentLoader(welcome.seed, -(-welcome.partitions // trainer.world_size))
        self._loader: PartitionLoader | None = None
        self._partition: int | None = None
        if self._device.type == "cpu":
            _keep_heap()

    def payload_layout(self, frozen: tuple[int, ...]) -> PayloadLayout:
        if frozen != self._payload.frozen:
            self._payload = PayloadLayout(self.layout, frozen)
        return self._payload

    def use(self, loaders: TrainLoaders, epoch: int, data_version: int) -> None:
        self.effects.enter_epoch(epoch)
        self._loader = self._loaders.get(loaders, data_version)

    def close(self) -> None:
        self._loaders.close()

    def run(self, order: Order, tensors: Tensors | None, buffers: BufferChanges | None) -> None:
        """Answer the order exactly once. Without `tensors` it is answered as dropped."""
        self._partition = None
        try:
            answer, lease = self._compute(order, tensors, buffers)
        except Exception as error:
            self.last_error = error
            answer, lease = failure(order, error, "error", self._partition), None
        self._send(answer, lease)

    def _compute(
        self, order: Order, tensors: Tensors | None, buffers: BufferChanges | None
    ) -> tuple[Answer, Lease | None]:
        assert self._loader is not None
        start = time.perf_counter()
        queued = self._plan(order, 0, None)
        for callback in self._callbacks:
            callback._before_order(self._rank, order, functools.partial(self._mailbox.pause, order))
        if tensors is None or buffers is None or not order.pieces:
            return Report(order.step, order.number, {}, 0, 0.0), None

        layout = self.payload_layout(order.context.frozen)
        losses: dict[int, float | None] = {}
        outcomes: dict[int, Outcome] = {}
        samples, finished, told = 0, start, start
        with contextlib.ExitStack() as unsent:
            lease = self._lend(layout.size) or self._pool.lease(layout.size)
            unsent.callback(lease.release)
            encoder = Encoder(layout, lease.flat)
            for piece, coefficient in zip(order.pieces, order.coefficients, strict=True):
                if self._mailbox.is_stale(order):
                    waited = time.perf_counter() - finished
                    return Report(order.step, order.number, losses, samples, finished - start, piece.size, waited), None
                queued = self._plan(order, len(losses), queued)
                if finished - told > self._welcome.progress_seconds:
                    told = finished
                    self._send(Progress(order.number, len(losses)), None)
                self._partition, begun = piece.partition, time.perf_counter()
                audit = contextlib.nullcontext() if losses else self._audit.first_partition(tensors, buffers)
                try:
                    with audit:
                        losses[piece.partition], effects = self._backward(order, piece)
                        self.layout.follow_rebinding(tensors)
                    factor = coefficient * piece.weight
                    unused = encoder.add(tensors.parameters, factor)
                    buffers.add_to(encoder.buffers, tensors, factor)
                finally:
                    buffers.restore(tensors)
                    for parameter in tensors.parameters:
                        parameter.grad = None
                outcomes[piece.partition] = Outcome(unused, effects)
                for callback in self._callbacks:
                    callback._after_partition(self._rank, order, piece, time.perf_counter() - begun)
                samples, finished = samples + piece.size, time.perf_counter()
            report = Report(order.step, order.number, losses, samples, finished - start)
            if self._mailbox.is_stale(order) or not any(order.coefficients):
                return report, None
            encoder.finish()
            unsent.pop_all()
            return Submission(report, order.coefficients, outcomes, layout.size), lease

    def _plan(self, order: Order, done: int, known: int | None) -> int:
        """Prefetch for this order, the queued ones and the next steps, unless `known` orders are still queued."""
        assert self._loader is not None
        queued = self._mailbox.queued()
        if len(queued) != known and not self._mailbox.is_stale(order):
            pieces = (*order.pieces[done:], *(piece for later in queued for piece in later.pieces), *order.upcoming)
            self._loader.plan(order.context.epoch, [[piece] for piece in pieces])
        return len(queued)

    def _backward(self, order: Order, piece: Piece) -> tuple[float | None, bytes]:
        assert self._loader is not None
        trainer = self._trainer
        batch = self._loader.take([piece])
        key = (self._welcome.seed, "step", piece.epoch, piece.batch_idx, piece.partition)
        with seeded(*key, device=self._device), collectives.forbidden(), torch.enable_grad():
            with self.effects.capture() as captured:
                batch = internals.to_device(trainer, batch)
                loss, extra = (None, {}) if batch is None else internals.training_step(trainer, batch, piece.batch_idx)
                if loss is not None:
                    scale = order.context.loss_scale / order.context.accumulate
                    trainer.precision_plugin.backward(
                        loss if scale == 1 else loss * scale, trainer.lightning_module, None
                    )
            if self._welcome.wants_outputs:
                captured.outputs.update(plain_outputs(extra))
        return None if loss is None else float(loss.detach()), captured.encoded()


def _keep_heap() -> None:
    """Stop glibc from giving each partition's memory back to the system, only to fault it in again for the next.

    It keeps up to twice the largest block under 32 MB that it has seen freed, and small partitions free none so large.
    """
    torch.empty((32 << 20) - (1 << 16), dtype=torch.uint8, device="cpu")


def failure(order: Order, error: Exception, kind: Literal["error", "unfit"], partition: int | None = None) -> Failure:
    if isinstance(error, UnsupportedError):
        return Failure(order.step, order.number, "unsupported", str(error), partition)
    text = "".join(traceback.format_exception(error)).rstrip()
    return Failure(order.step, order.number, kind, text + collectives.advice(error), partition)
