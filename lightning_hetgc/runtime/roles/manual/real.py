"""The master's real run of a `training_step` that optimizes manually, on the first batch.

Its backward passes give the whole batch's gradient, and its clipping, optimizers and schedulers act on that. It notes
each point at which the weights may have changed, for the replays. Those of the master itself run in the middle of it.
"""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.optim import Optimizer

from lightning_hetgc.runtime.adapter import manual, passes
from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.data.loading import Bundle
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects.capture import Capture, Captured, ReplayTrace
from lightning_hetgc.runtime.mirror.effects.merging import plain_outputs
from lightning_hetgc.runtime.mirror.effects.metrics import Entry, Others
from lightning_hetgc.runtime.mirror.isolation import scope as scopes
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.messages import Context
from lightning_hetgc.runtime.protocol.replays import ManualAction, ReplayEvent, Update
from lightning_hetgc.runtime.roles.collectives import exchanges
from lightning_hetgc.runtime.roles.manual import paths
from lightning_hetgc.runtime.roles.manual.losses import check_outputs, number_in, reading_of
from lightning_hetgc.runtime.roles.manual.replays import Replayer
from lightning_hetgc.runtime.roles.partition import (
    CallResult,
    FirstCallState,
    StepModel,
    gradients_set_aside,
    sketch_of,
    take_gradients,
)
from lightning_hetgc.runtime.roles.probing.cutting import CallAnswer
from lightning_hetgc.runtime.roles.steps import Gradient
from lightning_hetgc.runtime.tensors.buffers import BufferChanges
from lightning_hetgc.runtime.tensors.weights import ParameterRecord
from lightning_hetgc.runtime.world.operations import Contribution


@dataclass(frozen=True)
class Stage:
    """What a real run works on."""

    trainer: Trainer
    replayer: Replayer
    model: StepModel
    context: Context
    buffers: BufferChanges  # to keep its buffers in while replays run
    record: ParameterRecord
    used: set[int]  # ids of the parameters whose present gradients an optimizer has stepped with
    check_gradients: Callable[[], None] | None  # refuses a step that puts its own samples' into `.grad`
    expect_collectives: Callable[[], None]
    combine: Callable[[Contribution, Sequence[Captured]], Sequence[bytes]]


@dataclass(frozen=True)
class PassResult:
    """What the replays of one backward pass have given."""

    gradient: Gradient
    loss: Tensor | None
    buffer_changes: Tensor
    others: list[CallAnswer]  # all calls but the real run


class RealRun:
    def __init__(
        self,
        stage: Stage,
        call: Bundle,
        replay: Callable[[int, tuple[ReplayEvent, ...], list[bool], CallResult], PassResult],
        checks: bool,
    ) -> None:
        """`replay` takes a pass's number, the events up to it, the parameters' flags, and this run's result."""
        self._stage, self._call, self._replay, self._checks = stage, call, replay, checks
        self._trainer, self._tensors = stage.trainer, stage.model.tensors
        self._updates = stage.replayer.updates(stage.model)
        self._flags, self.kept = (
            self._tensors.flags(),
            FirstCallState(True, Others(self._others_metrics), stage.buffers),
        )
        self._scope = stage.replayer.scope(call[0], stage.context, self.kept, self._exchange)
        self._events: list[ReplayEvent] = []
        self._calls: list[ManualAction] = []
        self._passes = 0
        self._last: PassResult | None = None
        self._is_outdated = False  # the last round's replays have coasted past something that they could not know of
        self._aside: contextlib.ExitStack | None = None
        self._hook: Any = None
        self._is_ours = False  # the present call of autograd
        self.seconds, self._since = 0.0, time.perf_counter()  # in what a replay would have to do as well
        self._error: Exception | None = None
        self._check = stage.check_gradients

    @property
    def has_stepped(self) -> bool:
        return any(kind == "step" for kind, _ in self._calls)

    @property
    def has_passed(self) -> bool:
        return self._passes > 0

    def run(self, batch: Any, collates: list[Any], wants_outputs: bool) -> tuple[Capture, PassResult]:
        """What it has done to the user's objects is undone afterwards, until the capture's edits are made again."""
        trainer, replayer, piece = self._trainer, self._stage.replayer, self._call[0]
        self._stage.record.of(self._tensors)
        self.kept.buffers.begin_step(self._tensors)
        with (
            replayer.effects.capture(self._scope, collates, self.kept.others) as self.kept.capture,
            replayer.isolated(piece),
            manual.intercepted(trainer, self, lambda: replayer.in_backward(self._scope)),
            replaced(replayer, make_way=self._make_way),
            replaced(torch.autograd, backward=self._guarded(torch.autograd.backward)),
        ):
            batch = None if batch is None else replayer.transfer(batch, piece, self._stage.context)
            outputs = {} if batch is None else manual.training_step(trainer, batch, piece.batch_idx)
            if self._error is not None:
                raise self._error  # the step has caught it
            check_outputs(outputs)
            self._end()
        replayer.follow_rebinding(self._tensors)
        self.kept.buffers.note(self._tensors)
        if wants_outputs:
            self.kept.capture.captured.outputs.update(plain_outputs(outputs))
        assert self._last is not None
        return self.kept.capture, self._last

    def release(self) -> None:
        if self._hook is not None:
            self._hook = self._hook.remove()

    def backward(self, loss: Tensor, compute: Callable[[Tensor], None]) -> None:
        plugin, module, tensors = self._trainer.precision_plugin, self._trainer.lightning_module, self._tensors
        self._add_call(paths.backward_with(flags := tensors.flags()))
        self._note("backward")
        scale = passes.loss_scale(self._trainer)
        with self._ours():
            with gradients_set_aside(tensors):
                compute(loss if scale == 1 else loss * scale)
                gradients = take_gradients(tensors)
            self.seconds += time.perf_counter() - self._since
            reading, sketch = reading_of(loss), sketch_of(gradients, self._call[0])
            codec.encode([reading, *sketch.readings])  # one wait for a device
            done = self._round(flags, CallResult(float(reading), None, gradients, sketch=sketch.numbers))
            del gradients
        self._passes += 1
        try:
            exchanges.check_ended([each.captured for each in done.others if each.loss is None])
            assert done.loss is not None
            with scopes.left():
                mean = plugin.pre_backward(done.loss, module)
                done.gradient.add_to_parameters()
        finally:
            done.gradient.release()
        layout = done.gradient.layout
        self._stage.used.difference_update(
            id(tensors.parameters[i]) for i in layout.trainable if i not in done.gradient.unused
        )
        with scopes.left():
            plugin.post_backward(mean, module)
        self._go_on()

    def step(self, optimizer: int, closure: manual.Closure | None, take: Callable[[manual.Closure | None], Any]) -> Any:
        rounds_before = self._passes

        def noted() -> Any:
            assert closure is not None
            self._is_outdated |= self._passes > rounds_before  # replays call it only once beyond what they are told
            self._note("closure")
            with self._scope.entered():
                passes, result = self._passes, closure()
            self._check_gradients()
            return self._for_all(result, self._trainer.optimizers[optimizer], has_passed=self._passes > passes)

        if closure is None:
            self._add_call(("step", optimizer))  # first, so that a refusal leaves the weights as they are
        self._check_gradients()
        self.seconds += time.perf_counter() - self._since
        self.release()
        with scopes.left():
            result = take(None if closure is None else noted)
        if closure is not None:
            self._add_call(("step", optimizer))
        groups = self._trainer.optimizers[optimizer].param_groups
        self._stage.used.update(id(parameter) for group in groups for parameter in group["params"])
        # Most steps are the last thing that a batch does, so the weights are read only if something follows.
        if self._checks:
            self._note("step")
        else:
            self._events.append(ReplayEvent("step", exact=False))
        self._go_on()
        return result

    def _for_all(self, result: Any, optimizer: Optimizer, has_passed: bool) -> Any:
        """The whole batch's value of what a closure has returned. An optimizer may decide by it."""
        if number_in(result) is None:
            return result
        last = self._last if has_passed else None
        others = [] if last is None else last.others
        theirs = [(each.captured.trace and each.captured.trace.returned, each.piece.weight) for each in others]
        if last is None or any(value is None for value, _ in theirs):
            if isinstance(optimizer, torch.optim.LBFGS):
                raise UnsupportedError(
                    "LBFGS decides by the loss that its closure returns, which HetGCStrategy gets from the workers"
                    " along with the gradient. Let the closure call `self.manual_backward` each time, and return at"
                    " once."
                )
            return result
        value = result.detach() if isinstance(result, Tensor) else result
        own = sum(piece.weight for piece in self._call)
        return value * own + sum(float(each or 0.0) * weight for each, weight in theirs)

    def _check_gradients(self) -> None:
        if "assigning" in self._scope.uses and (check := self._check) is not None:
            self._check = None
            self._note("read")
            with self._ours(), gradients_set_aside(self._tensors), self._as_others():
                check()

    def _others_metrics(self) -> list[list[Entry]]:
        """The replays must have come as far as the call that asks for them."""
        if not self._have_read_metrics():
            self._note("read")
            self._round_without_pass()
        if not self._have_read_metrics():
            raise UnsupportedError(
                "`training_step` computes a metric that the other ranks' batches have not reached. Call `compute()`"
                " after the last backward pass, or log the metric itself."
            )
        return [each.metrics for each in self._others()]

    def _exchange(self, own: Contribution) -> Sequence[bytes]:
        """At a collective: replay the others as far as that."""
        self._note("read")
        self.seconds += time.perf_counter() - self._since
        with self._as_others():
            self._stage.expect_collectives()
        self._round_without_pass()
        with self._as_others():
            results = self._stage.combine(own, self._others())
        self._is_outdated, self._since = True, time.perf_counter()
        return results

    def _others(self) -> list[Captured]:
        return [] if self._last is None else [each.captured for each in self._last.others]

    def _end(self) -> None:
        """The replays' effects are the step's only if they have all run to the end."""
        self.release()
        if not self._have_finished():
            self._note("end")
            self._round_without_pass()
        exchanges.check_ended(self._others())
        paths.compare(self._calls, self._trails(), ended=True)

    def _have_read_metrics(self) -> bool:
        has_read = self._last is not None and all("metrics" in each.uses for each in self._others())
        return has_read or self._have_finished()

    def _have_finished(self) -> bool:
        return self._last is not None and not self._is_outdated and all(trace.finished for trace in self._trails())

    def _round_without_pass(self) -> None:
        with self._ours():
            self._round(self._flags, CallResult(None, None, [None] * len(self._flags))).gradient.release()

    def _round(self, flags: list[bool], own: CallResult) -> PassResult:
        with self._as_others():
            self._last, self._is_outdated = self._replay(self._passes, tuple(self._events), flags, own), False
        self._compare()
        return self._last

    @contextlib.contextmanager
    def _as_others(self) -> Iterator[None]:
        """Other calls may run within this block. An error there ends the run even if the step catches it."""
        try:
            with scopes.left():
                try:
                    yield
                finally:
                    self._come_back()
        except Exception as error:
            self._error = error
            raise

    def _trails(self) -> list[ReplayTrace]:
        others = [] if self._last is None or self._is_outdated else self._last.others
        return [each.captured.trace for each in others if each.captured.trace is not None]

    def _add_call(self, call: ManualAction) -> None:
        self._calls.append(call)
        self._compare()

    def _compare(self) -> None:
        try:
            paths.compare(self._calls, self._trails(), ended=False)
        except UnsupportedError as error:
            self._error = error
            raise

    def _note(self, kind: Any) -> None:
        """Before its first pass or step, only `training_step` itself can have written to the parameters."""
        if kind != "read":
            self.release()
        is_early = not self._checks and not self.has_passed and not self.has_stepped and not self._earlier()
        is_unchanged = is_early and not self._stage.record.has_changed()
        self._events.append(
            ReplayEvent(kind, None if is_unchanged else self._updates.append(self._earlier(), self._tensors))
        )

    def _earlier(self) -> list[Update]:
        return [event.update for event in self._events if event.update is not None]

    def _go_on(self) -> None:
        """After a pass or a step, whose hooks may have drawn random numbers that a replay does not."""
        seeding.seed(*self._stage.replayer.key(self._call[0]), self._passes, len(self._calls))
        self.release()
        self._watch_forward()
        self._since = time.perf_counter()

    def _watch_forward(self) -> None:
        self._hook = register_module_forward_pre_hook(self._forward)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _forward(self, *_: object) -> None:
        self._note("forward")

    def _make_way(self) -> None:
        """Put everything back to the step's start, until `_come_back`."""
        if self._aside is not None:
            return
        stage, tensors, updates = self._stage, self._tensors, self._earlier()
        with contextlib.ExitStack() as back:
            if self._hook is not None:  # other calls' modules are not this run's
                self.release()
                back.callback(self._watch_forward)
            back.enter_context(stage.replayer.set_aside(tensors, self.kept))
            back.callback(tensors.set_flags, tensors.flags())
            tensors.set_flags(self._flags)
            back.callback(self._updates.load, updates, tensors)
            self._updates.load([self._updates.first] if updates else [], tensors)
            self._aside = back.pop_all()

    def _come_back(self) -> None:
        aside, self._aside = self._aside, None
        if aside is not None:
            self._stage.replayer.settle(self._stage.model)
            aside.close()

    @contextlib.contextmanager
    def _ours(self) -> Iterator[None]:
        before, self._is_ours = self._is_ours, True
        try:
            yield
        finally:
            self._is_ours = before

    def _guarded(self, backward: Callable[..., None]) -> Callable[..., None]:
        def guarded(*args: Any, **kwargs: Any) -> None:
            inputs = kwargs.get("inputs")
            given = [inputs] if isinstance(inputs, Tensor) else inputs
            if not self._is_ours and (
                not given or not set(map(id, self._tensors.parameters)).isdisjoint(map(id, given))
            ):
                self._error = UnsupportedError(
                    "`training_step` calls `backward` on a tensor, which under HetGCStrategy would give the gradient of"
                    " one partition only. Call `self.manual_backward(loss)`. For the gradient of an input, use"
                    " `torch.autograd.grad`."
                )
                raise self._error
            backward(*args, **kwargs)

        return guarded
