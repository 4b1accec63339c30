"""Runs one global batch under automatic optimization, and redoes it if its calls show that it was cut too finely."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.adapter.fit.loops import NoBatch
from lightning_hetgc.runtime.errors import ClusterError, UnsupportedError, WorkerError
from lightning_hetgc.runtime.mirror.effects import combining, parameters
from lightning_hetgc.runtime.mirror.effects.capture import Captured
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Piece
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, calls
from lightning_hetgc.runtime.roles.collectives import exchanges
from lightning_hetgc.runtime.roles.first_call import FirstCall
from lightning_hetgc.runtime.roles.partition import gradients_set_aside, sketch_of
from lightning_hetgc.runtime.roles.steps import Steps, Total
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.world.operations import Contribution


@dataclass(frozen=True)
class StepResult:
    loss: Tensor | None
    outputs: dict[str, Any]
    backward: Callable[[], None]  # adds the batch's gradient to `.grad`
    release: Callable[[], None]  # of the memory that holds it


class AutomaticSteps(Steps):
    """The master makes a first call only while recent steps have had effects. That changes no result."""

    _first: FirstCall | None = None
    _first_calls_left = 0
    _patience = 1  # steps without effects before the master stops making a first call. It grows with each surprise.

    def _run_batch(self) -> StepResult:
        """After `_begin`."""
        self._first = None
        try:
            while (total := self._attempt()) is None:
                pass
            return self._finish(total)
        finally:
            self._first = None

    def _attempt(self) -> Total | None:
        """None if the step has to be redone."""
        self._batch, cut, was_cut = self._follow_cut(), self._batches.feed.cut, self.cutting.is_cut
        self._own, is_real = self._own_call(self._batch)
        own = self._own
        is_made = self._first is not None and self._first.kept.is_real
        if not is_made:
            self._exchanges.begin()
        self._ask(wants_gradients=self._exchanges.may_be_over)
        try:
            if own and not is_made:
                self._first = None
                self._first = self._call_first(is_real)
                cut = self._batches.feed.cut if is_real else cut  # it may have met the run's first collective
            with gradients_set_aside(self._tensors):
                decoded = self._await_gradients()
        except Exception as error:
            is_final = isinstance(error, UnsupportedError | ClusterError) or self._trainer.received_sigterm
            if not was_cut or is_final or (is_real and not self._first):
                raise
            self._give_up_parts(error)
            return None
        own, call_result = self._own, self._first.result if self._own and self._first else None
        if not self._screen(
            self._round, self._batch, own, Fingerprint(0, call_result.loss, call_result.sketch) if call_result else None
        ):
            self._round.discard()
            return None
        total = self._add_up(self._round, own, call_result)
        has_effects = any(each.captured.needs_real_call for each in total.answers)
        if has_effects and not own:
            self._patience = thinning.next_after(self._patience)
        if has_effects:
            self._first_calls_left = self._patience
        if any(each.captured.collective for each in total.answers):
            if is_real:
                exchanges.check_ended([each.captured for each in total.answers[1:]])
            self.cutting.find_collectives()
        elif own or not has_effects or was_cut:  # otherwise a call may have stopped early
            self.cutting.review(total.answers, self._probe)
        if self._batches.feed.cut == cut and (own or not has_effects):
            self._check(total)
            if self.verification.verify(decoded, self._round.context):
                return total
        total.gradient.release()
        return None

    def _ask(self, wants_gradients: bool) -> None:
        """Order a round."""
        self._round = self._order(self._for_round(self.context, self._batch, wants_gradients), self._batch, self._own)

    def _await(self) -> list[Captured]:
        """The round's calls, in the order of their samples."""
        return [each.captured for _, each in sorted(self._answers(self._collect(self._round)).items())]

    def _await_gradients(self) -> Decoded:
        if not self._round.context.wants_gradients:  # this step has fewer collectives than the last
            self._ask_again(wants_gradients=True)
        return self._collect(self._round)

    def _ask_again(self, wants_gradients: bool) -> None:
        self._round.discard()
        self._ask(wants_gradients)

    def _exchange(self, own: Contribution) -> Sequence[bytes]:
        """At a collective of the real call."""
        if self._round.context.exchange is None:
            self._batch = self._cut_for_collectives(self._own)
            self._own = self._first_batch(self._batch)
            self._ask_again(wants_gradients=False)
        codec.encode((sketch := sketch_of(own, self._own[0])).readings)
        while True:
            others, result = self._await(), Fingerprint(0, sketch=sketch.numbers)
            if self._screen(self._round, self._batch, self._own, result):
                break
            self._ask_again(self._round.context.wants_gradients)
        results = self._exchanges.add(own, others)
        self._ask_again(wants_gradients=self._exchanges.may_be_over)
        return results

    def _own_call(self, batch: GlobalBatch) -> tuple[list[Piece], bool]:
        """The master's first call, if it is to make one, and whether that is on all of rank 0's batch."""
        cutting = self.cutting
        has_outlets = bool(self._runner.partitions.effects.outlets.held)
        if not (self._first_calls_left or has_outlets or self.verification.has_own_hooks or self._needs_whole_first):
            return [], False
        if not cutting.is_cut or cutting.findings.first:
            return self._first_batch(batch), True
        # All parts have the same effects, so any will do.
        with self._cluster.lock:
            row = self._cluster.coordinator.planned_row(0)
        held = [batch.pieces[j] for j in row if j in batch.pieces]
        return calls(held or batch.of_rank(0)[:1], batch.largest_call)[0], False

    @property
    def _needs_whole_first(self) -> bool:
        return self.cutting.findings.has_collectives or (self.cutting.is_cut and bool(self.cutting.findings.first))

    def _call_first(self, is_real: bool) -> FirstCall:
        def others() -> list[Any]:
            return [each.metrics for each in self._await()]

        parts = self._runner.partitions, self._loader, self._own, self._round.context, self._model, self._first_buffers
        first = FirstCall(*parts, is_real, others, self._exchange)
        self._time_first_call(self._own, self._batch, first.seconds)
        return first

    def _give_up_parts(self, error: Exception) -> None:
        """If whole batches fail too, the script's own error is raised then."""
        self._round.discard()
        self._cluster.handle(events.FailuresExcused())
        summary = str(error).strip().rpartition("\n")[2]
        kind = "" if isinstance(error, WorkerError) else f"{type(error).__name__}: "
        self.cutting.refuse_parts(f"it fails on a part of a batch ({kind}{summary[:160]})")

    def _check(self, total: Total) -> None:
        captured = [each.captured for each in total.answers]
        if total.real is not None and self._first is not None:
            captured[total.real].moves = self._first.moves
            _check_reads(total)
        parameters.check_moves(self.layout, [each.captured.moves for each in total.answers if each.form is not None])
        combining.check_settings(captured)

    def _finish(self, total: Total) -> StepResult:
        first, gradient = None if total.real is None else self._first, total.gradient
        self._first_calls_left = max(
            0, self._first_calls_left - (not any(x.captured.needs_real_call for x in total.answers))
        )
        own = None if first is None or total.real is None else total.answers[total.real].piece
        self._move_buffers(gradient.layout.buffers(gradient.payload)[0], own)
        if first is not None:
            first.keep()
        outputs = self._apply(total.answers, total.shares, total.real, first.kept.others.merged if first else set())
        self._recorder.note_step(None if first is None else first.result.edits.differences, self.cutting.own)
        self.give_warnings()
        if all(each.form is None for each in total.answers):
            gradient.release()
            raise NoBatch
        return StepResult(
            self._mean_loss(total.shares, gradient.layout.dtype), outputs, gradient.add_to_parameters, gradient.release
        )


def _check_reads(total: Total) -> None:
    """Only the real call has `.grad` and the metrics' totals. The others read NaN, which must not reach their loss."""
    assert total.real is not None
    real = total.answers[total.real]
    for each in total.answers:
        if each.captured.uses & {"gradients", "metrics"} and _kind(each.loss) != _kind(real.loss):
            raise UnsupportedError(
                "The loss of `training_step` depends on `.grad` or on a metric's `compute()`, which under HetGCStrategy"
                " only rank 0 has. Store the value in an attribute in `on_train_batch_end`, and read that."
            )


def _kind(loss: float | None) -> bool | None:
    return None if loss is None else math.isnan(loss)
