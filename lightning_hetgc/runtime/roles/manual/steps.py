"""Runs one global batch under manual optimization: the real run on the master, and a round of replays for each pass."""

import dataclasses
import itertools
from typing import Any

from typing_extensions import override

from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.adapter import passes
from lightning_hetgc.runtime.adapter.fit.loops import NoBatch
from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.mirror.effects import combining
from lightning_hetgc.runtime.mirror.effects.capture import Captured
from lightning_hetgc.runtime.mirror.effects.shares import Share, Shares
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.partitions import fused
from lightning_hetgc.runtime.protocol.replays import Replay, ReplayEvent
from lightning_hetgc.runtime.roles.manual.real import PassResult, RealRun, Stage
from lightning_hetgc.runtime.roles.manual.replays import Replayer
from lightning_hetgc.runtime.roles.partition import CallResult, gradients_set_aside
from lightning_hetgc.runtime.roles.probing.cutting import CallAnswer
from lightning_hetgc.runtime.roles.rounds import OrderedRound
from lightning_hetgc.runtime.roles.steps import Steps
from lightning_hetgc.runtime.tensors.weights import ParameterRecord


class ManualSteps(Steps):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert isinstance(self._runner.partitions, Replayer)
        self._replayer, self._record = self._runner.partitions, ParameterRecord()
        self.used: set[int] = set()  # ids of the parameters whose present gradients an optimizer has stepped with
        self._sent: set[int] = set()  # positions of the parameters that have ever needed a gradient
        self._count, self._sets_gradients = 0, False
        self._real: RealRun | None = None

    @property
    def is_halfway(self) -> bool:
        """Whether an unfinished batch has made a backward pass or an optimizer step, which a resume would repeat."""
        return self._real is not None and (self._real.has_stepped or self._real.has_passed)

    def run_manually(self) -> dict[str, Any]:
        self._begin()
        self._batch, self._count = self._follow_cut(), self._count + 1
        self._own, self._checks = self._first_batch(self._batch), thinning.is_due(self._count)
        self._include(self._tensors.flags())
        self._ordered: OrderedRound | None = None  # ahead of the real run
        self._exchanges.begin()
        if not self._checks:
            # Most steps begin with a backward pass, and nobody need wait to see that.
            self._ordered = self._order_replays(0, (), self._exchanges.may_be_over)
        self._loader.enter_epoch(self.context.epoch)
        check = None if self._sets_gradients else self._check_gradients
        parts = self._model, self._for_round(self.context, self._batch, True), self._first_buffers, self._record
        stage = Stage(self._trainer, self._replayer, *parts, self.used, check, self._expect, self._exchanges.add)
        real = self._real = RealRun(stage, self._own, self._round, self._checks)
        try:
            with seeding.set_aside():
                batch = self._runner.partitions.load(self._loader, self._own, self.context)
                capture, last = real.run(batch, self._batches.loaders.collates, self._welcome.wants_outputs)
        finally:
            real.release()
        self._real, own = None, fused(self._own)
        capture.edits.redo()
        self._move_buffers(last.buffer_changes, own)

        captured = Captured.decoded(capture.captured.encoded(), self._device)
        answers = [CallAnswer(own, None, False, None if batch is None else 0, captured), *last.others]
        combining.check_settings([each.captured for each in answers])
        self.cutting.review(answers, None)
        shares = Shares([Share(each.piece.size, each.piece.weight, None) for each in answers], False)
        outputs = self._apply(answers, shares, 0, real.kept.others.merged)
        self._recorder.note_step(capture.edits.differences, self.cutting.own)
        self.give_warnings()
        if all(each.form is None for each in answers):
            raise NoBatch
        return outputs

    def _check_gradients(self) -> None:
        """A step that sets `.grad` is probed before its optimizer first steps with that, and then on the schedule."""
        self._sets_gradients = True
        self.cutting.check_own_state(self._probe)

    def _expect(self) -> None:
        """Before a round for a collective."""
        if not self.cutting.findings.has_collectives:
            self._cancel_order()
            self._batch = self._cut_for_collectives(self._own)

    def _cancel_order(self) -> None:
        if self._ordered is not None:
            self._ordered.discard()
            self._ordered = None

    def _include(self, flags: list[bool]) -> tuple[int, ...]:
        self._sent.update(itertools.compress(itertools.count(), flags))
        self._unsent = tuple(position for position in range(len(flags)) if position not in self._sent)
        return self._unsent

    def _order_replays(self, target: int, events: tuple[ReplayEvent, ...], wants_gradients: bool) -> OrderedRound:
        plan = Replay(target, events, self._unsent, self._checks)
        context = dataclasses.replace(self.context, replay=plan, loss_scale=passes.loss_scale(self._trainer))
        context = self._for_round(context, self._batch, wants_gradients)
        if updates := [event.update for event in events if event.update is not None]:
            self.weights.extend(self._replayer.updates(self._model).end_of(updates[-1]))
        return self._order(context, self._batch, self._own)

    def _round(self, target: int, events: tuple[ReplayEvent, ...], flags: list[bool], own: CallResult) -> PassResult:
        """Have every other call replayed as far as the real run has come."""
        assert self._real is not None
        unsent = self._unsent
        is_foreseen = self._include(flags) == unsent and not any(e.update or e.kind == "step" for e in events)
        with gradients_set_aside(self._tensors):
            if not is_foreseen or (
                own.loss is not None and self._ordered and not self._ordered.context.wants_gradients
            ):
                self._cancel_order()
            round_, self._ordered = self._ordered or self._order_replays(target, events, own.loss is not None), None
            if own.loss is not None:
                self._time_first_call(self._own, self._batch, self._real.seconds)
            result = None if own.loss is None else Fingerprint(0, own.loss, own.sketch)
            while not self._screen(round_, self._batch, self._own, result) or not (
                result is None or self.verification.verify(self._collect(round_), round_.context)
            ):
                round_.discard()
                round_ = self._order(round_.context, self._batch, self._own)
            total = self._add_up(round_, self._own, own)
        changes = round_.payload.buffers(total.gradient.payload)[0].clone()
        return PassResult(
            total.gradient, self._mean_loss(total.shares, round_.payload.dtype), changes, total.answers[1:]
        )

    @override
    def interrupt(self) -> None:
        if not self.is_halfway:
            super().interrupt()
