"""Computes one order: the same code on a worker and on a master that takes a share."""

import contextlib
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data.loading import CurrentLoader, PartitionLoader
from lightning_hetgc.runtime.mirror.diagnosis import failure
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Order,
    Outcome,
    Piece,
    Progress,
    Report,
    Submission,
    Welcome,
)
from lightning_hetgc.runtime.roles.partition import PartitionRunner, StepModel, UseGradient
from lightning_hetgc.runtime.tensors.payloads import Encoder, Lease, PayloadLayout, Pool
from lightning_hetgc.runtime.transport.mailbox import Mailbox


class WorkerCallback:
    """A callback with this base may slow or disturb a rank's work."""

    def _before_order(self, rank: int, order: Order, pause: Callable[[float], None]) -> None:
        """`pause` waits for some seconds, or until the order is stale."""

    def _after_partition(self, rank: int, order: Order, piece: Piece, seconds: float) -> None:
        """The partition has taken `seconds` so far."""


@dataclass
class _Row:
    """An order as far as it has been computed."""

    order: Order
    start: float
    losses: dict[int, float | None] = field(default_factory=dict)
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    batches: dict[int, int] = field(default_factory=dict)
    with_gradient: set[int] = field(default_factory=set)
    samples: int = 0
    seconds: float = 0.0

    def report(self, warnings: tuple[str, ...]) -> Report:
        order, unfinished = self.order, self.order.pieces[len(self.losses) :]
        rest = (unfinished[0].size, time.perf_counter() - self.start - self.seconds) if unfinished else (0, 0.0)
        return Report(order.step, order.number, self.losses, self.samples, self.seconds, *rest, self.batches, warnings)


class RowRunner:
    def __init__(
        self,
        trainer: Trainer,
        welcome: Welcome,
        mailbox: Mailbox,
        send: Callable[[Answer, Lease | None], None],
        lend: Callable[[int], Lease | None] = lambda size: None,
    ) -> None:
        self._welcome, self._mailbox, self._send = welcome, mailbox, send
        self._rank, device = trainer.global_rank, trainer.strategy.root_device
        self.partitions = PartitionRunner(trainer, welcome)
        self.layout = self.partitions.layout
        self.loaders = CurrentLoader(welcome.seed, -(-welcome.partitions // trainer.world_size))
        self.last_error: Exception | None = None
        self._payload = PayloadLayout(self.layout, ())
        self._pool, self._lend = Pool(device), lend
        self._callbacks = [each for each in internals.callbacks(trainer) if isinstance(each, WorkerCallback)]
        self._piece: Piece | None = None
        self._rows = 0
        if device.type == "cpu":
            _keep_heap()

    def payload_layout(self, frozen: tuple[int, ...]) -> PayloadLayout:
        if frozen != self._payload.frozen:
            self._payload = PayloadLayout(self.layout, frozen)
        return self._payload

    def run(self, order: Order, loader: PartitionLoader, model: StepModel | None) -> None:
        """Answer the order exactly once. Without a `model` it is answered as dropped."""
        self._piece = None
        try:
            answer, lease = self._answer(order, loader, model)
        except Exception as error:
            self.last_error = error
            answer, lease = failure(order, error, "error", self._piece, self._welcome.batch_size), None
        self._send(answer, lease)

    def _answer(self, order: Order, loader: PartitionLoader, model: StepModel | None) -> tuple[Answer, Lease | None]:
        start = time.perf_counter()
        self._prefetch(loader, order, 0, None)
        for callback in self._callbacks:
            callback._before_order(self._rank, order, functools.partial(self._mailbox.pause, order))
        if model is None or not model.intact or not order.pieces:
            return dropped(order), None
        self._rows += 1
        layout = self.payload_layout(order.context.frozen)
        with contextlib.ExitStack() as unsent:
            lease = self._lend(layout.size) or self._pool.lease(layout.size)
            unsent.callback(lease.release)
            while True:
                row, encoder = _Row(order, start), Encoder(layout, lease.flat)
                valid = self._compute(row, loader, model, encoder)
                if not model.intact:
                    return dropped(order), None
                if valid:
                    break
                start = time.perf_counter()
            report = row.report(self.partitions.take_warnings())
            if self._mailbox.is_stale(order) or not any(order.coefficients):
                return report, None
            encoder.finish()
            unsent.pop_all()
            return Submission(report, order.coefficients, row.outcomes, layout.size, kept=order.keep), lease

    def _compute(self, row: _Row, loader: PartitionLoader, model: StepModel, encoder: Encoder) -> bool:
        """Run partitions until the row is done or stale. Return False if it has to be begun again."""
        order, told, queued, unchecked = row.order, 0.0, None, False
        try:
            for piece, coefficient in zip(order.pieces, order.coefficients, strict=True):
                if self._mailbox.is_stale(order):
                    break
                queued = self._prefetch(loader, order, len(row.losses), queued)
                if row.seconds - told > self._welcome.progress_seconds:
                    told = row.seconds
                    self._send(Progress(order.number, len(row.losses)), None)
                unchecked = True
                self._run_partition(
                    row, piece, loader, model, functools.partial(_add, encoder, model, coefficient, piece)
                )
                # The end of the row is not enough, since what two partitions do to a parameter may cancel out.
                if len(row.losses) == 1:
                    unchecked = False
                    if self.partitions.must_repeat(model, row.with_gradient):
                        return False
        finally:
            again = unchecked and self.partitions.must_repeat(model, row.with_gradient)
        return not again

    def _run_partition(
        self, row: _Row, piece: Piece, loader: PartitionLoader, model: StepModel, add: UseGradient
    ) -> None:
        self._piece, begun = piece, time.perf_counter()
        # A rank looks closely at its first rows and then ever more rarely, so that it costs nothing in a long run.
        closely = self._rows <= 4 or self._rows.bit_count() == 1
        ran = self.partitions.run(loader, piece, row.order.context, model, closely, add)
        row.with_gradient.update(set(self._payload.trainable).difference(ran.unused))
        row.outcomes[piece.partition] = Outcome(ran.unused, ran.captured.encoded(), ran.weight)
        row.losses[piece.partition] = ran.loss
        if ran.batch_digest is not None:
            row.batches[piece.partition] = ran.batch_digest
        for callback in self._callbacks:
            callback._after_partition(self._rank, row.order, piece, time.perf_counter() - begun)
        row.samples, row.seconds = row.samples + piece.size, time.perf_counter() - row.start

    def _prefetch(self, loader: PartitionLoader, order: Order, done: int, known: int | None) -> int:
        """Prefetch for this order, the queued ones and the next steps, unless `known` orders are still queued."""
        queued = self._mailbox.queued()
        if len(queued) != known and not self._mailbox.is_stale(order):
            pieces = (*order.pieces[done:], *(piece for later in queued for piece in later.pieces), *order.upcoming)
            loader.plan(order.context.epoch, [[piece] for piece in pieces])
        return len(queued)


def dropped(order: Order) -> Report:
    return Report(order.step, order.number, {}, 0, 0.0)


def _add(encoder: Encoder, model: StepModel, coefficient: float, piece: Piece, weight: float | None) -> tuple[int, ...]:
    """Buffers follow the samples, whatever the loss weighs."""
    model.buffers.add_to(encoder.buffers, model.tensors, coefficient * piece.weight)
    return encoder.add(model.tensors.parameters, coefficient * (piece.weight if weight is None else weight))


def _keep_heap() -> None:
    """Stop glibc from giving each partition's memory back to the system, only to fault it in again for the next.

    It keeps up to twice the largest block under 32 MB that it has seen freed, and small partitions free none so large.
    """
    torch.empty((32 << 20) - (1 << 16), dtype=torch.uint8, device="cpu")
