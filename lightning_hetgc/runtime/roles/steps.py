"""What all of the master's steps have in common: they publish the state, order rows, and apply what comes back."""

import dataclasses
import functools
import itertools
import operator
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime.adapter import endings, passes, reporting
from lightning_hetgc.runtime.data import splitting
from lightning_hetgc.runtime.data.loading import Bundle, PartitionLoader
from lightning_hetgc.runtime.errors import OnceOnly, UnsupportedError
from lightning_hetgc.runtime.mirror.effects import combining
from lightning_hetgc.runtime.mirror.effects.capture import Captured
from lightning_hetgc.runtime.mirror.effects.shares import Shares
from lightning_hetgc.runtime.mirror.state.recorder import Recorder
from lightning_hetgc.runtime.protocol.changes import Path
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Context, Order, Outcome, Piece, Report, Series, Timing, Welcome
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, calls, effort, fused
from lightning_hetgc.runtime.roles.batches import Batches
from lightning_hetgc.runtime.roles.checks.faults import FaultFinder
from lightning_hetgc.runtime.roles.checks.spares import SpareCheckpoints
from lightning_hetgc.runtime.roles.checks.verification import FirstResult, Verification
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.collectives.exchanges import Exchanges
from lightning_hetgc.runtime.roles.compute import RowRunner, worker_callbacks
from lightning_hetgc.runtime.roles.partition import REPEAT, CallResult, StepModel, WeightSource, gradients_set_aside
from lightning_hetgc.runtime.roles.probing.cutting import CallAnswer, Cutting
from lightning_hetgc.runtime.roles.probing.probe import Probe, as_one
from lightning_hetgc.runtime.roles.publishing import WeightPublisher
from lightning_hetgc.runtime.roles.rounds import OrderedRound
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.tensors.buffers import BufferChanges
from lightning_hetgc.runtime.tensors.payloads import Encoder, PayloadLayout
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors
from lightning_hetgc.runtime.torch_private import RAW_GRADIENT

_SIGTERM_SECONDS = 10.0  # a pre-empted host has about 30, and must yet save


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
class Total:
    """All calls of a step, in the order of their samples."""

    gradient: Gradient
    shares: Shares
    answers: list[CallAnswer]
    real: int | None  # the position of the master's first call


class Steps:
    """It exists from the first step on, when the start hooks have run and the model's tensors are fixed."""

    def __init__(
        self,
        trainer: Trainer,
        cluster: Cluster,
        weights: WeightPublisher,
        batches: Batches,
        recorder: Recorder,
        welcome: Welcome,
        layout: Layout,
        cutting: Cutting,
        spares: SpareCheckpoints,
    ) -> None:
        self._trainer, self._cluster, self._batches, self._recorder = trainer, cluster, batches, recorder
        self._runner = RowRunner(trainer, welcome, layout, cluster.pool, cluster.mailbox, cluster.answer)
        self.weights = weights
        self.layout, self.cutting, self._device = layout, cutting, trainer.strategy.root_device
        self._welcome, self._first_buffers = welcome, BufferChanges(layout, self._device)
        self.verification = Verification(cluster, FaultFinder(cluster, layout, self, spares.secure), recorder.has_hooks)
        self._first_step = trainer.global_step
        self._sigterm_seen: float | None = None
        self._warn, self._exchanges = OnceOnly(), Exchanges()
        self._calls_for_check = False  # what has changed since the last step
        self._changed: set[Path] = set()
        self._changed_before: set[Path] = set()  # for that step
        self.first_seconds = 0.0  # that the newest step's first call took
        tensors = self.layout.tensors(trainer.lightning_module)
        recorder.leave_to_weights(tensors.every)
        self.context = self._describe(tensors)  # of the newest step

    def prepare(self) -> Tensors:
        """Make the present state and weights the ones that go with the next orders."""
        vars(self).pop("_model", None)
        news = self._recorder.publish()
        self._changed.update(news.paths)
        self._calls_for_check |= self.verification.expect(news, self._trainer.current_epoch)
        tensors = self.layout.tensors(self._trainer.lightning_module)
        self.context = self._describe(tensors)
        self.weights.publish(tensors)
        if self._trainer.global_step > self._first_step:  # by now the optimizer's state has its memory
            self._cluster.offer_device_slots()
        return tensors

    @property
    def payload_size(self) -> int:
        """The bytes of a step's gradient."""
        return self._runner.payload_layout(self.context).size

    def give_warnings(self) -> None:
        """Each once, whichever ranks have found cause for it."""
        with self._cluster.lock:
            found = self._cluster.coordinator.take_warnings()
        for text in (*found, *self._runner.partitions.take_warnings()):
            self._warn(text)

    def close(self) -> None:
        self._runner.close()

    def _begin(self, series: Series | None = None) -> bool:
        """Prepare a step of training, and probe it if that is due. Return whether anything calls for more checks."""
        self._tensors, self.first_seconds = self.prepare(), 0.0
        self._loader: PartitionLoader = self._runner.loaders.get(self._batches.loaders, self._recorder.data_version)
        if (start_hooks := self._recorder.start_hooks).is_open:
            self._runner.partitions.since_due = start_hooks.edits(loads_here=not self._loader.has_processes)
            self.context = dataclasses.replace(self.context, replaced=start_hooks.replaced_tensors())
        may_be_kept, has_news = endings.may_be_kept(self._trainer, series), not self._changed <= self._changed_before
        is_due = may_be_kept or self._calls_for_check
        self.cutting.before_step(self._probe, self.context, is_due, has_news)
        self.cutting.check_hooks(self._changed)
        self._calls_for_check, self._changed, self._changed_before = False, set(), self._changed
        partitions = self._batches.feed.cut.partitions * (1 if series is None else series.batches)
        audited = self.verification.begin_step(self.context, partitions, may_be_kept)
        self.context = dataclasses.replace(self.context, audited=audited)
        return is_due or has_news

    @functools.cached_property
    def _model(self) -> StepModel:
        """Made when it is first needed, which is mostly after the orders have left."""
        reload = functools.partial(self.weights.reload, self._tensors)
        return self._runner.partitions.model(self._tensors, WeightSource(self.weights.flat, reload))

    def _probe(self) -> Probe:
        context = dataclasses.replace(self.context, loss_scale=1.0, is_cut=True)
        return Probe(
            self._runner.partitions, self._loader, context, self._model, self._trainer, self._exchanges.of_rank(1)
        )

    def _follow_cut(self, depth: int = 1) -> GlobalBatch:
        """The present batch, after the planner and the context have taken up its cut. A task has `depth` batches."""
        cut, is_cut = self._batches.feed.cut, self.cutting.is_cut
        with self._cluster.lock:
            self._cluster.balancer.recut(cut.partitions, cut.fuses, depth)
        if is_cut != self.context.is_cut:
            self.context = dataclasses.replace(self.context, is_cut=is_cut)
        return self._batches.feed.current

    def _cut_for_collectives(self, own: Bundle) -> GlobalBatch:
        """Cut the batch anew, since the real call on the samples of `own` has met the run's first collective."""
        self.cutting.find_collectives()
        batch = self._follow_cut()
        if (
            as_one(self._first_batch(batch)).indices != as_one(list(own)).indices
            or len(batch.pieces) != self._welcome.ranks
        ):
            raise UnsupportedError(
                f"`training_step` first calls a collective at step {self.context.global_step}, after it has been told"
                " of other ranks than those that would take part. Leave out `partitions`, or set `drop_last=True`."
            )
        return batch

    def _for_round(self, context: Context, batch: GlobalBatch, wants_gradients: bool) -> Context:
        has_collectives = self.cutting.findings.has_collectives
        return self._exchanges.described(context, batch, wants_gradients) if has_collectives else context

    def _first_batch(self, batch: GlobalBatch) -> list[Piece]:
        """Rank 0's, as one call. Of partitions that the user has chosen, it is the first call."""
        if self._batches.feed.cut.is_given:
            return calls(list(batch.pieces.values())[: self._batches.feed.cut.parts or 1], batch.largest_call)[0]
        return batch.of_rank(0)

    def _order(
        self, context: Context, batch: GlobalBatch, own: Bundle, upcoming: list[GlobalBatch] | None = None
    ) -> OrderedRound:
        """Order a round for all of the batch that is not in the master's `own` call."""
        payload = self._runner.payload_layout(context)
        upcoming = self._batches.feed.upcoming if upcoming is None else upcoming
        rest = self._exchanges.given_to(batch.without(own) if own else batch)
        self._runner.ahead = []
        if own:
            self._runner.ahead = [[x.pieces[p.partition] for p in own if p.partition in x.pieces] for x in upcoming]
            upcoming = [each.without(own) for each in upcoming]
        check = self.verification.common_call(rest) if context.wants_gradients else ()
        task = Task(context, rest, upcoming, payload, check)
        return OrderedRound(task, rest, payload, self._cluster, self._runner, self._loader)

    def _collect(self, round_: OrderedRound) -> Decoded:
        return round_.collect(lambda: self._model, self.interrupt)

    def _answers(self, decoded: Decoded) -> dict[int, CallAnswer]:
        return {
            j: CallAnswer(
                fused(call),
                decoded.losses[j],
                x.weight is not None,
                x.form,
                Captured.decoded(x.effects, self._device),
                x.traits,
            )
            for j, call in decoded.calls.items()
            for x in [decoded.outcomes[j]]
        }

    def _add_up(self, round_: OrderedRound, own: Bundle, call_result: CallResult | None) -> Total:
        """`call_result` is the master's `own` call. Its changes to buffers are left out."""
        decoded, payload = self._collect(round_), round_.payload
        answers, losses, outcomes = self._answers(decoded), dict(decoded.losses), dict(decoded.outcomes)
        total = decoded.add_up(payload, self._cluster.pool) if answers else self._cluster.pool.lease(payload.size)
        if call_result is not None:
            piece, encoder = fused(own), Encoder(payload, total, is_empty=not answers)
            unused = encoder.add(
                call_result.gradients, piece.weight if call_result.weight is None else call_result.weight
            )
            losses[piece.partition], outcomes[piece.partition] = (
                call_result.loss,
                Outcome(unused, b"", call_result.weight, call_result.form),
            )
            captured = Captured.decoded(call_result.effects, self._device)
            answers[piece.partition] = CallAnswer(
                piece, call_result.loss, call_result.weight is not None, call_result.form, captured, call_result.traits
            )
        order = sorted(answers)
        shares = Shares.of({j: answers[j].piece for j in order}, losses, outcomes)
        if shares.divisor not in (0, 1):
            payload.gradients(total).div_(shares.divisor)
        never_used = set.intersection(*(set(outcomes[j].unused) for j in order))
        gradient = Gradient(payload, total, self._tensors.parameters, never_used)
        return Total(
            gradient,
            shares,
            [answers[j] for j in order],
            None if call_result is None else order.index(own[0].partition),
        )

    def _screen(self, round_: OrderedRound, batch: GlobalBatch, own: Bundle, result: Fingerprint | None) -> bool:
        """False if the round must be ordered again, without a faulty rank. `result` is that of the `own` call."""
        pieces = self._exchanges.given_to(batch).pieces if result else {}
        first = FirstResult([pieces.get(each.partition, each) for each in own], result) if result else None
        return self.verification.screen(self._collect(round_), round_.task, first)

    def repeat(self, call: Bundle, context: Context) -> CallResult:
        with gradients_set_aside(self._tensors):
            return self._runner.partitions.run_settled(self._loader, call, context, self._model, REPEAT)

    def may_be_split(self) -> bool:
        return splitting.seems_split(self._trainer, "train", self._batches.loaders.flat)

    def _time_first_call(self, call: Bundle, batch: GlobalBatch, seconds: float) -> None:
        """It counts as the master's work, for emulated speeds and for the measured ones."""
        piece, started = fused(call), time.perf_counter() - seconds
        order = Order(0, 0, self.context, tuple(call), largest_call=batch.largest_call)
        for callback in worker_callbacks(self._trainer):
            callback._after_partition(0, order, piece, seconds)
        self.first_seconds = seconds = time.perf_counter() - started
        timed = ((piece.size / batch.largest_call, seconds),) if batch.largest_call else ()
        timing = Timing(piece.size, min(seconds, self._runner.partitions.loading))
        report = Report(0, 0, {}, effort(piece.size, batch.largest_call), seconds, calls=timed, timing=timing)
        self._cluster.handle(events.OwnCallMade(report))

    def _move_buffers(self, changes: Tensor, own: Piece | None) -> None:
        """Move the buffers by the other calls' `changes` and by those of the `own` call, whose values mostly stand."""
        tensors = self._model.tensors
        if own is not None:
            self._first_buffers.add_to(changes, own.weight)
        self._runner.partitions.buffers.apply(changes, tensors)
        if own is not None and not self.cutting.rules.averages_buffers:
            self._first_buffers.put_back(tensors, tensors.unusual)

    def _apply(
        self, answers: Sequence[CallAnswer], shares: Shares, real: int | None, merged: set[str]
    ) -> dict[str, Any]:
        """Combine logs, metrics, lists and outputs, and return the last."""
        stride = self._batches.feed.current.stride
        together = combining.Calls([each.captured for each in answers], shares, real, stride)
        self._batches.hooks.first_outputs = functools.partial(
            together.outputs_of, [each.piece.rank == 0 for each in answers], self.cutting.rules.by_samples
        )
        return combining.apply(self._trainer, self._runner.partitions.effects, together, self.cutting.rules, merged)

    def _mean_loss(self, shares: Shares, dtype: torch.dtype) -> Tensor | None:
        if self._batches.feed.cut.is_given:
            shares.check_finite(functools.partial(self._warn, topic="not finite"))
        loss = shares.loss
        return None if loss is None else torch.full((), loss, dtype=dtype, device=self._device)

    def interrupt(self) -> None:
        """After SIGTERM the batch is finished if that can be done soon. Otherwise the run is saved from before it."""
        if self._trainer.received_sigterm:
            self._sigterm_seen = self._sigterm_seen or time.monotonic()
            is_hopeless = self._runner.last_error is not None or not self._cluster.coordinator.live
            if is_hopeless or time.monotonic() - self._sigterm_seen > _SIGTERM_SECONDS:
                endings.raise_on_sigterm(self._trainer)

    def _describe(self, tensors: Tensors) -> Context:
        trainer, flags = self._trainer, tensors.flags()
        return Context(
            epoch=trainer.current_epoch,
            batch_idx=trainer.fit_loop.batch_idx,
            total_batch_idx=trainer.fit_loop.total_batch_idx,
            global_step=trainer.global_step,
            is_last_batch=trainer.is_last_batch,
            accumulate=trainer.accumulate_grad_batches,
            loss_scale=passes.loss_scale(trainer),
            frozen=tuple(itertools.compress(itertools.count(), map(operator.not_, flags))),
            loader_epoch=self._batches.loaders.epoch,
            datasets=self._batches.datasets,
            monitored=reporting.monitored(trainer),
            serial=self._recorder.serial,
            epoch_step=self._batches.epoch_step,
            has_gradients=any(RAW_GRADIENT.__get__(tensors.parameters[i]) is not None for i in tensors.carried),
            is_cut=self.cutting.is_cut,
            moment=self._recorder.moment,
        )
