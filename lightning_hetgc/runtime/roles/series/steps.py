"""Runs the batches of an accumulation as a series where that changes nothing, and one by one where it would.

A series has one gradient, which goes into `.grad` with its last batch. If anything needs that earlier, or changes what
the later batches would see, the series is *settled*: the batches so far are computed again, in the state that they had.
"""

import contextlib
import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_hetgc.runtime.adapter import manual
from lightning_hetgc.runtime.adapter.fit import progress
from lightning_hetgc.runtime.errors import ClusterError, UnsupportedError, log
from lightning_hetgc.runtime.mirror.effects.shares import Shares
from lightning_hetgc.runtime.mirror.isolation import scope as scopes
from lightning_hetgc.runtime.mirror.state.marks import Origin
from lightning_hetgc.runtime.protocol.messages import Context, Series
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, joined
from lightning_hetgc.runtime.roles.automatic import AutomaticSteps, StepResult
from lightning_hetgc.runtime.roles.partition import gradients_set_aside
from lightning_hetgc.runtime.roles.probing.cutting import CallAnswer
from lightning_hetgc.runtime.roles.rounds import OrderedRound
from lightning_hetgc.runtime.roles.series.hindrances import Hindrances
from lightning_hetgc.runtime.roles.series.pause import Pause
from lightning_hetgc.runtime.roles.steps import Gradient, Total
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.statistics import Statistics

_MOST_PARTITIONS = 4096  # in a series. A longer accumulation has several.


@dataclass(frozen=True)
class _Batch:
    batch: GlobalBatch
    answers: list[CallAnswer]
    shares: Shares
    moved: Tensor | None = None  # the buffers, from the beginning of the series to this batch's end


@dataclass
class _Computed:
    context: Context
    batches: list[_Batch]
    gradient: Gradient
    to_verify: Decoded | None  # if each batch is to be checked when its hooks have run
    begun: int = 0  # the batches that Lightning has had the loss of
    ended: int = 0  # and those whose backward pass it has called for


class SeriesSteps(AutomaticSteps):
    _series: _Computed | None = None
    _pause: Pause | None = None
    _left_over: Gradient | None = None  # of a batch whose series was settled just before its backward pass
    _hooks_verified: int | None = None  # the `global_step` of the last series that was checked after its hooks
    _reads_callbacks = False  # the calls of the newest series

    @functools.cached_property
    def _hindrances(self) -> Hindrances:
        return Hindrances(lambda: self._trainer.global_step)

    @property
    def is_within_series(self) -> bool:
        return self._series is not None

    def run(self) -> StepResult:
        if (pause := self._pause) is not None:
            pause.end()
            if self._is_out_of_turn() or pause.changed_objects() or pause.has_changed_tensors() or not self._verify():
                self.step_in()
            self._pause = None
        if self._series is None:
            series = self._foresee()
            is_in_doubt = self._begin(series)
            self._series = None if series is None else self._compute(series, is_in_doubt)
        return self._run_alone() if self._series is None else self._play(self._series)

    def before_start_hooks(self) -> None:
        """What has changed so far is about to be published, apart from what those hooks will change."""
        if self._pause is not None and self._pause.changed_objects():
            self.step_in()

    def settle(self) -> None:
        """Give up the rest of the series, and put the gradient of its batches so far into `.grad`."""
        (series, self._series), (pause, self._pause) = (self._series, None), (self._pause, None)
        if pause is not None:
            pause.end()
        if series is None or pause is None:
            return
        series.gradient.release()
        try:
            with self._set_back(pause) as excluded:
                if series.ended:
                    _add(self._compute_again(series, series.batches[: series.ended], excluded))
                if series.begun > series.ended:
                    self._left_over = self._compute_again(series, series.batches[series.ended : series.begun], excluded)
        except BaseException:
            log.warning("hetgc: a checkpoint from now lacks the gradient of the last %d batches", series.begun)
            raise

    def _is_out_of_turn(self) -> bool:
        """Lightning has skipped a batch or a backward pass, or accumulates another number of them now."""
        if (series := self._series) is None:
            return False
        now = self._trainer.fit_loop.batch_idx, self._trainer.accumulate_grad_batches
        return now != (series.context.batch_idx + series.ended, series.context.accumulate)

    def _verify(self) -> bool:
        """False if a rank has turned out to be faulty."""
        if (series := self._series) is None or series.to_verify is None:
            return True
        batch_idx, before = self._trainer.fit_loop.batch_idx, self._hooks_verified
        try:
            is_right = self.verification.verify_after_hooks(series.to_verify, series.context, batch_idx)
        except UnsupportedError as error:
            since = "never been checked" if before is None else f"last been checked at step {before}"
            error.args = (f"{error} What hooks change within an accumulation had {since}.",)
            raise
        finally:
            if (moved := series.batches[series.ended - 1].moved) is not None:  # a call leaves them as the series began
                self._move_buffers(moved, None)
        self._recorder.note(Origin.OWN_WORK)
        if series.ended + 1 == len(series.batches):
            self._hooks_verified = series.context.global_step
        return is_right

    def step_in(self) -> None:
        """A hook has done what a series does not allow, or is about to."""
        if self._pause is not None:
            self._hindrances.postpone(was_in_vain=self.is_within_series)
        self.settle()

    def _foresee(self) -> Series | None:
        """The series that could begin with the present batch."""
        trainer, feed = self._trainer, self._batches.feed
        if not self._hindrances.allow_series or (count := progress.batches_in_a_row(trainer)) == 1:
            return None
        tensors = self.layout.tensors(trainer.lightning_module)
        is_watchable = all(nn.Parameter in type(each).__mro__ for each in tensors.parameters)
        if not any(self._cluster.coordinator.live) or not is_watchable or self._own_call(feed.current)[0]:
            return None
        if (statistics := Statistics.of(tensors)) is None:
            return None
        self._statistics = statistics
        most = self._most_sections if statistics.layers else count
        later, ends_epoch = feed.following(min(count, most, max(1, _MOST_PARTITIONS // feed.cut.partitions)) - 1)
        return Series(1 + len(later), ends_epoch, bool(statistics.layers)) if later else None

    @functools.cached_property
    def _most_sections(self) -> int:
        return PayloadLayout(self.layout, ()).most_sections

    def _compute(self, series: Series, is_in_doubt: bool) -> _Computed | None:
        """None if the batches have to go one by one. Whatever a call has raised is then raised in its turn."""
        plain = self.context
        try:
            while self._hindrances.allow_series and not self._own_call(self._batches.feed.current)[0]:
                self.context = dataclasses.replace(plain, series=series)
                if (computed := self._attempt_series(series, is_in_doubt)) is not None:
                    return computed
            return None
        finally:
            self.context = dataclasses.replace(self.context, series=None)

    def _attempt_series(self, series: Series, is_in_doubt: bool) -> _Computed | None:
        """None if it has to be redone, or has been postponed."""
        feed = self._batches.feed
        batches = [self._follow_cut(series.batches), *feed.following(series.batches - 1)[0]]
        cut, next_ones = feed.cut, feed.following(2 * series.batches - 1)[0] if feed.prefetches else []
        upcoming = [joined(rest, cut.partitions)] if (rest := next_ones[series.batches - 1 :]) else []
        context = self.context
        round_ = self._order(context, joined(batches, cut.partitions), [], upcoming)
        try:
            with gradients_set_aside(self._tensors):
                decoded = self._collect(round_)
        except Exception as error:
            if isinstance(error, ClusterError) or self._trainer.received_sigterm:
                raise
            round_.discard()
            self._cluster.handle(events.FailuresExcused())
            self._hindrances.postpone(was_in_vain=True)
            return None
        if not self._screen(round_, round_.batch, [], None):
            round_.discard()
            return None
        answered = self._by_batch(batches, decoded)
        answers = [answer for each in answered for answer in each.answers]
        self._hindrances.review(answers, are_series=True)
        if not self._hindrances.allow_series:
            round_.discard()
            return None
        gradient = self._gradient_of(round_, decoded)
        for each in answered:
            if feed.cut == cut:
                self.cutting.review(each.answers, self._probe, each.batch)
        if series.has_statistics:
            moved = self._statistics.in_turn(gradient.layout.buffers(gradient.payload), self._runner.partitions.buffers)
            answered = [dataclasses.replace(x, moved=change) for x, change in zip(answered, moved, strict=True)]
            self._hindrances.check_statistics(self._probe, self._statistics, moved[-1], decoded, is_in_doubt)
        if feed.cut == cut and self._hindrances.allow_series and self.verification.verify(decoded, context):
            self._reads_callbacks = any("callbacks" in each.captured.reads for each in answers)
            is_checked = self._recorder.has_batch_hooks and (context.audited or self.verification.checks_all)
            return _Computed(context, answered, gradient, decoded if is_checked else None)
        gradient.release()
        return None

    def _by_batch(self, batches: Sequence[GlobalBatch], decoded: Decoded) -> list[_Batch]:
        answers: defaultdict[int, dict[int, CallAnswer]] = defaultdict(dict)
        for j, answer in sorted(self._answers(decoded).items()):
            answers[answer.piece.batch_idx][j] = answer
        return [
            _Batch(batch, [*own.values()], Shares.of({j: own[j].piece for j in own}, decoded.losses, decoded.outcomes))
            for batch in batches
            for own in [answers[batch.batch_idx]]
        ]

    def _gradient_of(self, round_: OrderedRound, decoded: Decoded) -> Gradient:
        unused = set.intersection(*(set(outcome.unused) for outcome in decoded.outcomes.values()))
        total = decoded.add_up(round_.payload, self._cluster.pool)
        return Gradient(round_.payload, total, self._tensors.parameters, unused)

    def _play(self, series: _Computed) -> StepResult:
        """Apply the effects of the next batch."""
        batch = series.batches[series.begun]
        series.begun += 1
        if batch.moved is not None:
            self._move_buffers(batch.moved, None)
        outputs = self._apply(batch.answers, batch.shares, None, set())
        self._recorder.note_step(None, self.cutting.own)
        self.give_warnings()
        if series.begun == 1:
            self._runner.partitions.effects.remember(in_detail=self._recorder.has_batch_hooks)
        pause = self._begin_pause()
        if series.ended:
            pause.watch_gradients(self.step_in)
        loss = self._mean_loss(batch.shares, series.gradient.layout.dtype)
        return StepResult(loss, outputs, self._backward, lambda: None)

    def _backward(self) -> None:
        if (series := self._series) is None or self._pause is None:
            left_over, self._left_over = self._left_over, None
            assert left_over is not None
            _add(left_over)
            return
        series.ended += 1
        self._pause.end()
        if series.ended < len(series.batches):
            self._pause.watch_gradients(self.step_in)
        else:
            self._series = self._pause = None
            _add(series.gradient)

    def _run_alone(self) -> StepResult:
        """While series are postponed, whatever would have hindered one postpones them further."""
        result, trainer = self._run_batch(), self._trainer
        if not self._hindrances.may_pass or trainer.is_last_batch or progress.batches_in_a_row(trainer) == 1:
            return result
        pause = self._begin_pause()

        def backward() -> None:
            result.backward()
            pause.watch_gradients(self.step_in)

        return dataclasses.replace(result, backward=backward)

    def _check(self, total: Total) -> None:
        super()._check(total)
        if self.context.accumulate > 1:
            self._hindrances.review(total.answers, are_series=False)

    def _begin_pause(self) -> Pause:
        self._pause = Pause(self.layout, self._tensors, self._recorder, self._reads_callbacks)
        return self._pause

    @contextlib.contextmanager
    def _set_back(self, pause: Pause) -> Iterator[frozenset[int]]:
        """Go back to the state of the series, wherever the hook is. Yield the ranks that cannot.

        The workers always can, since they have not been told of any change yet.
        """
        with (
            scopes.left(),
            manual.as_if_outside(self._trainer, torch.get_default_dtype()),
            torch.inference_mode(False),
            self._runner.partitions.effects.set_back(pause.changed_objects()) as is_undone,
            pause.tensors_set_back(self.weights.reload) as self._tensors,
        ):
            vars(self).pop("_model", None)
            yield frozenset(() if is_undone else [0])
        self._recorder.note(Origin.OWN_WORK)

    def _compute_again(self, series: _Computed, batches: Sequence[_Batch], excluded: frozenset[int]) -> Gradient:
        """SIGTERM does not interrupt it, since the checkpoint that follows needs it."""
        self._follow_cut(len(batches))
        batch = joined([each.batch for each in batches], self._batches.feed.cut.partitions)
        task = Task(series.context, batch, (), payload := series.gradient.layout, excluded=excluded)
        while True:
            round_ = OrderedRound(task, batch, payload, self._cluster, self._runner, self._loader)
            with gradients_set_aside(self._tensors):
                decoded = round_.collect(lambda: self._model, lambda: None)
            if excluded or self._screen(round_, batch, [], None):  # rank 0 would have to repeat calls
                return self._gradient_of(round_, decoded)
            round_.discard()


def _add(gradient: Gradient) -> None:
    gradient.add_to_parameters()
    gradient.release()
