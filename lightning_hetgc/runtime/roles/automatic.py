"""Runs one global batch under automatic optimization, and redoes it if its calls show that it was cut too finely."""

import functools
import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.adapter.loops import NoBatch
from lightning_hetgc.runtime.errors import NoWorkersError, UnsupportedError, WorkerError
from lightning_hetgc.runtime.mirror.effects import combining, parameters
from lightning_hetgc.runtime.protocol.messages import Piece
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, calls
from lightning_hetgc.runtime.roles.first_call import FirstCall
from lightning_hetgc.runtime.roles.partition import gradients_set_aside
from lightning_hetgc.runtime.roles.steps import Gradient, Steps, Total
from lightning_hetgc.runtime.schedule.rounds import Decoded


@dataclass(frozen=True)
class StepResult:
    loss: Tensor | None
    outputs: dict[str, Any]
    gradient: Gradient


class AutomaticSteps(Steps):
    """The master makes a first call only while recent steps have had effects. That changes no result."""

    _first: FirstCall | None = None
    _first_calls_left = 0
    _patience = 1  # steps without effects before the master stops making a first call. It grows with each surprise.

    def run(self) -> StepResult:
        self._begin()
        self._first = None
        try:
            while (total := self._attempt()) is None:
                pass
            return self._finish(total)
        finally:
            self._first = None

    def _attempt(self) -> Total | None:
        """None if the step has to be redone."""
        batch, cut, was_cut = self._follow_cut(), self._batches.feed.cut, self.cutting.is_cut
        own, is_real = self._own_call(batch)
        payload, collect = self._order(self.context, batch, own), functools.cache(self._collect)
        try:
            if own and not (self._first is not None and self._first.kept.is_real):
                self._first = None
                self._first = self._call_first(own, batch, is_real, collect)
            with gradients_set_aside(self._tensors):
                decoded = collect()
        except Exception as error:
            if not was_cut or isinstance(error, UnsupportedError | NoWorkersError) or (is_real and not self._first):
                raise
            self._give_up_parts(error)
            return None
        total = self._add_up(decoded, payload, own, self._first.ran if own and self._first else None)
        has_effects = any(each.captured.needs_real_call for each in total.answers)
        if has_effects and not own:
            self._patience = thinning.next_after(self._patience)
        if has_effects:
            self._first_calls_left = self._patience
        if own or not has_effects or was_cut:  # otherwise a call may have stopped early
            self.cutting.review(total.answers, self._probe)
        if self._batches.feed.cut == cut and (own or not has_effects):
            self._check(total, decoded)
            return total
        total.gradient.release()
        return None

    def _own_call(self, batch: GlobalBatch) -> tuple[list[Piece], bool]:
        """The master's first call, if it is to make one, and whether that is on all of rank 0's batch."""
        cutting = self.cutting
        has_outlets = bool(self._runner.partitions.effects.outlets.held)
        if not (self._first_calls_left or has_outlets or self._verification.has_own_hooks or self._needs_whole_first):
            return [], False
        if not cutting.is_cut or cutting.findings.first:
            return self._first_batch(batch), True
        # All parts have the same effects, so any will do.
        with self._cluster.lock:
            held = [batch.pieces[j] for j in self._cluster.coordinator.planned_row(0) if j in batch.pieces]
        return calls(held or batch.of_rank(0)[:1], batch.largest_call)[0], False

    @property
    def _needs_whole_first(self) -> bool:
        return self.cutting.is_cut and bool(self.cutting.findings.first)

    def _call_first(self, own: list[Piece], batch: GlobalBatch, is_real: bool, collect: Any) -> FirstCall:
        def others() -> list[Any]:
            return [each.captured.metrics for _, each in sorted(self._answers(collect()).items())]

        runner, model = self._runner.partitions, self._model
        first = FirstCall(runner, self._loader, own, self.context, model, self._first_buffers, is_real, others)
        if not first.kept.others.merged:  # or else it has waited for the others
            self._time_first_call(own, batch, first.seconds)
        return first

    def _give_up_parts(self, error: Exception) -> None:
        """If whole batches fail too, the script's own error is raised then."""
        self._abandon()
        with self._cluster.lock:
            self._cluster.coordinator.forgive()
        summary = str(error).strip().rpartition("\n")[2]
        kind = "" if isinstance(error, WorkerError) else f"{type(error).__name__}: "
        self.cutting.refuse_parts(f"it fails on a part of a batch ({kind}{summary[:160]})")

    def _check(self, total: Total, decoded: Decoded) -> None:
        captured = [each.captured for each in total.answers]
        if total.real is not None and self._first is not None:
            captured[total.real].moves = self._first.moves
            _check_reads(total)
        parameters.check_moves(self.layout, [each.captured.moves for each in total.answers if each.form is not None])
        combining.check_settings(captured)
        self._verify(decoded, self.context)

    def _finish(self, total: Total) -> StepResult:
        first, gradient = None if total.real is None else self._first, total.gradient
        self._first_calls_left = max(
            0, self._first_calls_left - (not any(x.captured.needs_real_call for x in total.answers))
        )
        own = None if first is None or total.real is None else total.answers[total.real].piece
        self._move_buffers(gradient.layout.buffers(gradient.payload), own)
        if first is not None:
            first.keep()
        outputs = self._apply(total.answers, total.shares, total.real, first.kept.others.merged if first else set())
        self._recorder.note_step(None if first is None else first.ran.edits.differences, self.cutting.own)
        self.give_warnings()
        if all(each.form is None for each in total.answers):
            gradient.release()
            raise NoBatch
        return StepResult(self._mean_loss(total), outputs, gradient)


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
