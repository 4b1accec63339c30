"""Computes one order: the same code on a worker and on a master that takes a share."""

import contextlib
import dataclasses
import functools
import itertools
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.data.loading import CurrentLoader, PartitionLoader
from lightning_hetgc.runtime.mirror.diagnosis import failure
from lightning_hetgc.runtime.mirror.effects.capture import Captured
from lightning_hetgc.runtime.mirror.isolation import scope as scopes
from lightning_hetgc.runtime.processes import RunQueue
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.codec import Reading
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Context,
    Order,
    Outcome,
    Piece,
    Progress,
    Report,
    Submission,
    Timing,
    Welcome,
)
from lightning_hetgc.runtime.protocol.partitions import calls, effort, fused
from lightning_hetgc.runtime.roles.early_start import EarlyStart
from lightning_hetgc.runtime.roles.manual.replays import Replayer
from lightning_hetgc.runtime.roles.partition import REPEAT, CallOptions, PartitionRunner, StepModel, sketch_of
from lightning_hetgc.runtime.tensors import bus, heap
from lightning_hetgc.runtime.tensors.arrival import Outdated
from lightning_hetgc.runtime.tensors.buckets import Buckets, Guesses
from lightning_hetgc.runtime.tensors.devices import is_out_of_memory
from lightning_hetgc.runtime.tensors.folds import Folds, folding
from lightning_hetgc.runtime.tensors.payloads import Encoder, PayloadLayout
from lightning_hetgc.runtime.tensors.pools import Lease, Pool
from lightning_hetgc.runtime.tensors.weights import Layout
from lightning_hetgc.runtime.transport.mailbox import Mailbox
from lightning_hetgc.runtime.transport.relay.kept import KeptPayload
from lightning_hetgc.runtime.world.operations import Contribution


class _Superseded(BaseException):
    """Ends a call that has waited at a collective in vain. Its order has been answered."""


class WorkerCallback:
    """A callback with this base may slow or disturb a rank's work."""

    def _before_order(self, rank: int, order: Order, pause: Callable[[float], None]) -> None:
        """`pause` waits for some seconds, or until the order is not wanted."""

    def _after_partition(self, rank: int, order: Order, piece: Piece, seconds: float) -> None:
        """The partition has taken `seconds` so far."""


def worker_callbacks(trainer: Trainer) -> list[WorkerCallback]:
    return [each for each in internals.callbacks(trainer) if isinstance(each, WorkerCallback)]


@dataclass
class _Row:
    """An order as far as it has been computed."""

    order: Order
    start: float
    queued: float  # the thread's wait for a core, at the start
    calls: list[list[Piece]]
    losses: dict[int, float | None] = field(default_factory=dict)
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    fingerprints: dict[int, Fingerprint] = field(default_factory=dict)
    timed: list[tuple[float, float]] = field(default_factory=list)  # as `Report.calls`
    samples: float = 0
    seconds: float = 0.0
    waited: float = 0.0  # at collectives
    loading: float = 0.0
    is_repeat: bool = False

    def report(self, queued_now: float, warnings: tuple[str, ...], largest_call: int, timing: Timing) -> Report:
        order, unfinished = self.order, self.calls[len(self.losses) :]
        begun = effort(fused(unfinished[0]).size, order.largest_call) if unfinished else 0
        counts = self.samples, self.seconds, begun, time.perf_counter() - self.start - self.seconds if begun else 0.0
        queued, timed = queued_now - self.queued, tuple(self.timed)
        results = self.fingerprints, None, largest_call, timing
        return Report(order.step, order.number, self.losses, *counts, warnings, queued, timed, *results)


class RowRunner:
    def __init__(
        self,
        trainer: Trainer,
        welcome: Welcome,
        layout: Layout,
        pool: Pool,
        mailbox: Mailbox,
        send: Callable[[Answer, Lease | None], None],
        lend: Callable[[int], Lease | None] = lambda size: None,
        kept: Callable[[int, int], KeptPayload] | None = None,
        awaited: Callable[[], float] = float,
    ) -> None:
        """`lend` may give memory for a payload. `kept` gives the place of one that stays with this rank.

        `awaited` gives the seconds for which the rank has waited for weights so far.
        """
        self._awaited, self._awaited_before, self._spent = awaited, awaited(), 0.0
        self._kept, self._guesses, self.early_start = kept, Guesses(), EarlyStart()
        self._trainer, self._welcome, self._mailbox, self._send = trainer, welcome, mailbox, send
        self._rank, self._device = trainer.global_rank, trainer.strategy.root_device
        self.is_alone = trainer.world_size == 1
        replays = not trainer.lightning_module.automatic_optimization
        self.layout, self.partitions = layout, (Replayer if replays else PartitionRunner)(trainer, welcome, layout)
        self.loaders = CurrentLoader(welcome.seed, welcome.calls_per_batch)
        self.last_error: Exception | None = None  # on the master
        self.ahead: list[list[Piece]] = []  # the master's first calls of the next steps, which are in no order
        self._payloads = functools.lru_cache(2)(functools.partial(PayloadLayout, layout))
        self._pool, self._lend = pool, lend
        self._callbacks = worker_callbacks(trainer)
        self._piece: Piece | None = None
        self._lease: Lease | None = None  # for the payload of the present order
        self._rows = 0
        self._largest_call = 0  # in samples, once a larger one has run out of memory
        if self._device.type == "cpu":
            heap.keep()
        self._run_queue = RunQueue()

    def close(self) -> None:
        self._run_queue.close()
        self.loaders.close()

    def payload_layout(self, context: Context) -> PayloadLayout:
        unsent = context.unsent if context.wants_gradients else tuple(range(len(self.layout.parameters)))
        return self._payloads(unsent, context.sections)

    def run(self, order: Order, loader: PartitionLoader, model: StepModel | None, spent: float = 0.0) -> None:
        """Answer the order exactly once, as dropped if there is no `model`. Loading that has taken `spent` seconds.

        A call that waits at a collective goes on with the next round's order, which is then answered too.
        """
        self._piece, self._order, self._spent = None, order, spent
        try:
            answer = self._answer(loader, model, spent)
        except _Superseded:
            return
        except Outdated:
            answer = self._dropped()
        except Exception as error:
            answer = failure(self._order, error, "error", self._device, self._piece, self._welcome.batch_size)
            if not self._rank:
                self.last_error = error if self.is_alone else _without_locals(error)
                if self._trainer.received_sigterm:  # which has most likely killed the loader's processes
                    answer = dropped(self._order)
        self._reply(answer)

    def _reply(self, answer: Answer) -> None:
        lease, self._lease = self._lease, None
        if lease is not None and not isinstance(answer, Submission):
            lease.release()
        self._send(answer, lease if isinstance(answer, Submission) else None)

    def _answer(self, loader: PartitionLoader, model: StepModel | None, spent: float) -> Answer:
        start, queued = time.perf_counter() - spent, self._run_queue.seconds()
        self._prefetch(loader, self._order, 0, None)
        self._before_order()
        if model is None or not model.intact:
            return self._dropped()
        if not self._order.pieces:
            with seeding.set_aside():
                return dataclasses.replace(dropped(self._order), check=self._check(loader, model))
        self._rows += 1
        with seeding.set_aside():
            for attempt in itertools.count():
                self._begin_payload()
                row = _Row(self._order, start, queued, self._calls(self._order.pieces, self._order))
                row.is_repeat = attempt > 0
                try:
                    if self._compute(row, loader, model) or not model.intact:
                        break
                except Exception as error:
                    if not is_out_of_memory(error) or not self._halve(row):
                        raise
                start, queued = time.perf_counter(), self._run_queue.seconds()
            answer = self._submission(row)
            if isinstance(answer, Submission) and (check := self._check(loader, model)) is not None:
                answer = dataclasses.replace(answer, report=dataclasses.replace(answer.report, check=check))
        return answer if model.intact else self._dropped()

    def _dropped(self) -> Report:
        first = self._order.pieces[0].size if self._order.pieces else 0
        return Report(self._order.step, self._order.number, {}, 0, 0.0, first, timing=self._timing())

    def _timing(self, samples: int = 0, loading: float = 0.0, copying: float = 0.0) -> Timing:
        before, self._awaited_before = self._awaited_before, self._awaited()
        return Timing(samples, loading, copying, self._awaited_before - before)

    def _calls(self, pieces: Sequence[Piece], order: Order) -> list[list[Piece]]:
        return calls(pieces, min(order.largest_call, self._largest_call or order.largest_call))

    def _halve(self, row: _Row) -> bool:
        """After a call has run out of memory. False if it cannot be made smaller."""
        if len(row.losses) == len(row.calls) or len(call := row.calls[len(row.losses)]) == 1:
            return False
        size = fused(call).size
        self._largest_call = max(size // 2, min(piece.size for piece in call))
        self.partitions.warn(
            f"Rank {self._rank} has run out of memory in a call of {size} samples, and now takes"
            f" {self._largest_call} at a time. The result stays the same."
        )
        return True

    def _check(self, loader: PartitionLoader, model: StepModel) -> Fingerprint | None:
        """None if the call fails or cannot run to its end here, which is no failure of the order."""
        order = self._order
        if not order.check or not model.intact or not self._mailbox.is_wanted(order):
            return None
        try:
            result = self.partitions.run_settled(loader, order.check, order.context, model, REPEAT)
        except Exception:
            return None
        return result.fingerprint(self._rank, in_detail=True) if model.intact and result.sketch is not None else None

    def _before_order(self) -> None:
        for callback in self._callbacks:
            callback._before_order(self._rank, self._order, functools.partial(self._mailbox.pause, self._order))

    def _begin_payload(self) -> None:
        layout = self.payload_layout(self._order.context)
        self._lease = self._lease or self._lend(layout.size) or self._pool.lease(layout.size)
        self._encoder = Encoder(layout, self._lease)

    def _submission(self, row: _Row) -> Answer:
        samples = sum(piece.size for call in row.calls[: len(row.losses)] for piece in call)
        order, timing = row.order, self._timing(samples if row.samples else 0, row.loading, self._spent)
        report = row.report(self._run_queue.seconds(), self.partitions.take_warnings(), self._largest_call, timing)
        if not self._mailbox.is_wanted(order) or not any(order.coefficients):
            return report
        size = self.payload_layout(order.context).size
        return Submission(report, order.coefficients, row.outcomes, size, kept=order.keep, was_rewritten=row.is_repeat)

    def _wait(self, row: _Row, own: Contribution) -> Sequence[bytes] | None:
        """Answer from the middle of a row's only call, and go on with it if the next order is for that same call."""
        (piece,), exchange = row.order.pieces, row.order.context.exchange
        scope, started = scopes.current(), time.perf_counter()
        assert exchange is not None
        assert scope is not None
        if "metrics" in scope.uses:  # the real call waits for what this one has put there
            return None

        def goes_on(order: Order) -> bool:
            other, pieces = order.context.exchange, order.pieces
            is_same = other is not None and other.number == exchange.number and any(order.coefficients)
            return (
                is_same and [x.partition for x in pieces] == [piece.partition] and len(pieces[0].results) > scope.passed
            )

        with scopes.left():
            sketch = sketch_of(own, piece)
            effects = Captured(collective=own, uses=scope.uses, readings=sketch.readings).encoded()
            row.fingerprints = {piece.partition: Fingerprint(self._rank, sketch=sketch.numbers)}
            row.losses, row.outcomes = {piece.partition: None}, {piece.partition: Outcome((), effects)}
            self._reply(self._submission(row))
            if (order := self._mailbox.take_if(goes_on)) is None:
                raise _Superseded
            self._order, row.order, row.losses, row.outcomes, row.fingerprints = order, order, {}, {}, {}
            self._before_order()
            self._begin_payload()
        row.waited += time.perf_counter() - started
        return order.pieces[0].results

    def _compute(self, row: _Row, loader: PartitionLoader, model: StepModel) -> bool:
        """Run partitions until the row is done or stale. Return False if it has to be begun again."""
        order, told, queued, unchecked = row.order, 0.0, None, False
        starts = itertools.accumulate(map(len, row.calls), initial=0)

        def has_gradient(position: int) -> bool:
            is_sent = row.order.context.wants_gradients and position not in order.context.unsent
            return is_sent and any(position not in x.unused for x in row.outcomes.values())

        try:
            for position, (call, done) in enumerate(zip(row.calls, starts, strict=False)):
                if not self._mailbox.is_wanted(order):
                    break
                queued = self._prefetch(loader, order, position, queued)
                if row.seconds - told > self._welcome.progress_seconds:
                    told = row.seconds
                    self._send(Progress(order.number, done), None)
                unchecked, model.is_checked = True, position in (0, len(row.calls) - 1)
                if not self._call(row, call, loader, model, done):
                    return False
                # The end of the row is not enough, since what two partitions do to a parameter may cancel out.
                if len(row.losses) == 1:
                    unchecked = False
                    if self.partitions.must_repeat(model, has_gradient):
                        return False
        finally:
            again = unchecked and self.partitions.must_repeat(model, has_gradient)
        return not again

    def _call(self, row: _Row, call: list[Piece], loader: PartitionLoader, model: StepModel, position: int) -> bool:
        """`position` is that of its first partition in the row. Return False if the row has to be begun again."""
        order, begun = row.order, time.perf_counter()
        piece, factor = fused(call), order.coefficients[position]
        self._piece = piece

        def is_wanted() -> bool:
            """A single partition or a call on trial is always finished, since that measures a straggler's speed."""
            return len(call) == 1 or not factor or self._mailbox.is_wanted(order)

        # The master's thread is in its own real call, and a manual step's rounds differ in more than their results.
        exchange = order.context.exchange if self._rank and order.context.replay is None else None
        wait = functools.partial(self._wait, row) if exchange and factor and len(order.pieces) == 1 else None
        buckets = self._buckets(row.order) if call is row.calls[-1] else None
        filling = functools.partial(self._filling, model.tensors.parameters, factor, piece.weight, buckets)
        options = CallOptions(is_wanted, in_detail=thinning.is_due(self._rows), wait=wait, in_backward=filling)
        run = functools.partial(self.partitions.run, loader, call, order.context, model)
        if (arrival := model.arrival) is None:
            result = run(options)
        else:
            result = self.early_start.call(run, options, model)
            row.start, begun = row.start + arrival.waited, begun + arrival.waited
        row.loading += self.partitions.loading
        if not model.intact or (buckets is not None and not buckets.were_final(result.gradients)):
            return False
        if not is_wanted():
            return True
        order, encoder, begun = row.order, self._encoder, begun + row.waited
        factor = order.coefficients[position]
        unused = encoder.add(result.gradients, factor * (piece.weight if result.weight is None else result.weight))
        section = encoder.buffers[(piece.batch_idx - order.context.batch_idx) % order.context.sections]
        self.partitions.buffers.add_to(section, factor * piece.weight)  # by samples, whatever the loss weighs
        row.outcomes[piece.partition] = Outcome(unused, result.effects, result.weight, result.form, result.traits)
        row.losses[piece.partition] = result.loss
        is_audited = self._rank in order.context.audited and not result.is_pending
        row.fingerprints[piece.partition] = result.fingerprint(self._rank, in_detail=is_audited)
        if result.is_pending:
            return True  # only whole calls tell of a speed
        del result
        for callback in self._callbacks:
            callback._after_partition(self._rank, order, piece, time.perf_counter() - begun)
        if order.largest_call:
            row.timed.append((piece.size / order.largest_call, time.perf_counter() - begun))
        row.samples, row.seconds = row.samples + effort(piece.size, order.largest_call), time.perf_counter() - row.start
        row.seconds -= row.waited
        if buckets is not None:
            buckets.finish()
        return True

    @contextlib.contextmanager
    def _filling(
        self,
        parameters: list[Tensor],
        coefficient: float,
        share: float,
        buckets: Buckets | None,
        weight: Reading | None,
    ) -> Iterator[Folds]:
        """Fill the payload during a backward pass. The call counts as its `share`, unless it has given a `weight`.

        A call with collectives may go on with another order, and a small model is not worth a wait for its device.
        """
        encoder, is_pending = self._encoder, weight is not None and weight.pending is not None
        large = encoder.layout.large if self._order.context.exchange is None else []
        if is_pending and large:
            codec.encode(weight)
        factor = coefficient * (share if weight is None else weight.value)
        if (is_pending and not large) or (weight is not None and not weight.value):
            yield {}
            return
        with (
            folding(parameters, large, functools.partial(encoder.absorb, factor)) as folds,
            contextlib.nullcontext() if buckets is None else buckets.filling(parameters, factor, folds),
        ):
            yield folds

    def _buckets(self, order: Order) -> Buckets | None:
        """None unless a sum may be waiting for this payload, or it takes long to leave its device."""
        is_slow = self._device.type != "cpu" and self._encoder.layout.size > bus.BUCKET
        is_awaited = (order.keep or is_slow) and any(order.coefficients) and order.context.exchange is None
        if self._kept is None or self._lease is None or not is_awaited:
            return None
        ready = functools.partial(self._kept(order.step, order.number).grow, self._lease)
        return Buckets(self._guesses, self._encoder, ready)

    def _prefetch(self, loader: PartitionLoader, order: Order, done: int, known: int | None) -> int:
        """Prefetch for this order, the queued ones and the next steps, unless `known` orders are still queued."""
        if not loader.prefetches:
            return 0
        queued = self._mailbox.queued()
        if len(queued) != known and self._mailbox.is_wanted(order):
            rows = (order.pieces, *(later.pieces for later in queued), order.upcoming)
            planned = [call for pieces in rows for call in self._calls(pieces, order)]
            checks = [list(order.check)] if order.check else []
            wanted = sorted([*filter(None, self.ahead), *planned[done:], *checks], key=lambda call: call[0].batch_idx)
            loader.plan(order.context.epoch, wanted)
        return len(queued)


def dropped(order: Order) -> Report:
    return Report(order.step, order.number, {}, 0, 0.0)


def _without_locals(error: Exception) -> Exception:
    """They hold the failed call's activations."""
    waiting: list[BaseException | None] = [error]
    seen = set()
    while waiting:
        if (each := waiting.pop()) is not None and id(each) not in seen:
            seen.add(id(each))
            traceback.clear_frames(each.__traceback__)
            waiting += [each.__cause__, each.__context__, *getattr(each, "exceptions", ())]
    return error
