"""Replays a `training_step` on a partition, to compute one of its backward passes.

Earlier optimizer steps load the weights that the master's run got from them. Backward passes whose gradients are not
wanted are skipped, unless the step may notice that.
After its pass a replay coasts to the end for the sake of its logs, and stops if it would need the weights for that.
"""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from typing_extensions import override

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import manual
from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.data.loading import Bundle, PartitionLoader
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects.capture import Captured, ReplayTrace
from lightning_hetgc.runtime.mirror.effects.merging import plain_outputs
from lightning_hetgc.runtime.mirror.isolation.scope import Scope, Stopped
from lightning_hetgc.runtime.protocol.codec import Reading
from lightning_hetgc.runtime.protocol.messages import Context, Piece, Welcome
from lightning_hetgc.runtime.protocol.replays import Update
from lightning_hetgc.runtime.roles.manual import paths
from lightning_hetgc.runtime.roles.manual.gradients import WithoutGradients
from lightning_hetgc.runtime.roles.manual.losses import check_outputs, number_in, reading_of
from lightning_hetgc.runtime.roles.manual.rehearsal import Rehearsal
from lightning_hetgc.runtime.roles.partition import (
    CallOptions,
    CallResult,
    PartitionRunner,
    PendingResult,
    StepModel,
    take_gradients,
)
from lightning_hetgc.runtime.tensors.updates import Updates
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors

_ABOUT_GRADIENTS = (
    "Under HetGCStrategy only rank 0's own run of `training_step` has the gradients, and its other runs read NaN for"
    " them. Check them in `on_before_optimizer_step`, or clip them with `self.clip_gradients`."
)


class _Enough(BaseException):
    """Ends a replay. The user's `except Exception` lets it pass."""


class _SkippedTooMuch(Exception):
    """The step may have needed something of a backward pass that the replay has skipped."""


class Replayer(PartitionRunner):
    def __init__(self, trainer: Trainer, welcome: Welcome, layout: Layout) -> None:
        super().__init__(trainer, welcome, layout)
        self.runs_every_pass = False  # the step needs more of them than the parameters' gradients
        self._updates: Updates | None = None
        self._is_armed = self._writes = self._is_spoiled = False

    def updates(self, model: StepModel) -> Updates:
        if self._updates is None or self._updates.weights is not model.weights.flat:
            self._updates = Updates(model.weights.flat)
        return self._updates

    @override
    def run(
        self, loader: PartitionLoader, call: Bundle, context: Context, model: StepModel, options: CallOptions
    ) -> CallResult:
        """Without a replay in the `context`, it rehearses the whole step for a probe."""
        loader.remembers |= context.replay is not None and context.replay.target > 0
        try:
            return super().run(loader, call, context, model, options)
        except Exception as error:
            if not model.intact:
                return CallResult(None, None, [None] * len(model.tensors.parameters))
            if not isinstance(error, _SkippedTooMuch):
                raise
        self.runs_every_pass = True
        return self.run(loader, call, context, model, options)

    @override
    def must_repeat(self, model: StepModel, has_gradient: Callable[[int], bool]) -> bool:
        self.settle(model)
        spoiled, self._is_spoiled = self._is_spoiled, False
        return spoiled

    def settle(self, model: StepModel) -> None:
        """Put the weights back if replays have written to them. From then on that is checked after each one."""
        is_armed, self._is_armed = self._is_armed, False
        if is_armed and self._record.has_changed():
            self._is_spoiled, self._writes = not self._writes, True
            self._reload(model)

    def _reload(self, model: StepModel) -> None:
        (updates := self.updates(model)).load([updates.first], model.tensors)
        model.intact &= model.weights.is_valid()
        self._is_armed = False

    @override
    def _once(
        self,
        batch: Any,
        scope: Scope,
        collates: list[Any],
        piece: Piece,
        context: Context,
        model: StepModel,
        options: CallOptions,
    ) -> PendingResult:
        trainer, tensors = self._trainer, model.tensors
        flags, outputs = tensors.flags(), dict[str, Any]()
        if not self._is_armed:
            self._is_armed = True
            self._record.of(tensors)
        is_rehearsal = context.replay is None
        run = Rehearsal(tensors) if is_rehearsal else _Replay(self, context, model, self.key(piece), options, scope)

        def step() -> dict[str, Any]:
            moved = None if batch is None else self.transfer(batch, piece, context)
            return {} if moved is None else manual.training_step(trainer, moved, piece.batch_idx)

        try:
            with (
                self.effects.capture(scope, collates) as capture,
                self.isolated(piece),
                manual.rehearsed(trainer, context.global_step),
                manual.intercepted(trainer, run, lambda: self.in_backward(scope)),
                contextlib.suppress(Stopped),
                options.around(),
            ):
                outputs = run.play(step)
        finally:
            self._layout.follow_rebinding(tensors)
            if is_rehearsal:
                self.buffers.note(tensors)
            self.buffers.restore(tensors)
            take_gradients(tensors)
            tensors.set_flags(flags)
            if run.has_loaded:
                self._reload(model)
            elif self._writes or options.is_repeat:
                self.settle(model)
            gradients, run.gradients = run.gradients, None  # `run` lives on until the garbage is collected
        check_outputs(outputs)
        if not run.trace.finished:
            capture.captured = Captured(metrics=capture.captured.metrics, uses=scope.uses, collective=scope.pending)
        elif self._welcome.wants_outputs:
            capture.captured.outputs.update(plain_outputs(outputs))
        captured, run.trace.read_gradients = capture.captured, run.trace.read_gradients or "gradients" in scope.uses
        captured.trace, captured.readings = run.trace, [] if run.loss is None else [run.loss]
        if isinstance(run, Rehearsal):
            captured.marks, captured.buffers = captured.marks | run.marks, self._moved_buffers(tensors)
        drew = trainer.strategy.root_device.type != "cpu"
        return PendingResult(capture, run.loss, None, gradients or [None] * len(flags), drew)

    def follow_rebinding(self, tensors: Tensors) -> bool:
        return self._layout.follow_rebinding(tensors)

    def name_of(self, position: int) -> str:
        return self._layout.parameters[position].name


class _Replay:
    def __init__(
        self,
        owner: Replayer,
        context: Context,
        model: StepModel,
        key: tuple[int | str, ...],
        options: CallOptions,
        scope: Scope,
    ) -> None:
        assert context.replay is not None
        self.trace = ReplayTrace()
        self.loss: Reading | None = None
        self.gradients: list[Tensor | None] | None = None
        self.has_loaded = False
        self._owner, self._plan, self._scale, self._key = owner, context.replay, context.loss_scale, key
        self._model, self._tensors, self._options, self._scope = model, model.tensors, options, scope
        self._has_collectives = context.exchange is not None  # which are counted, also within backward passes
        self._mode = WithoutGradients(model.tensors, self._use)
        self._undo = contextlib.ExitStack()
        self._passes = self._passed = self._loaded = 0  # backward passes, events, and events whose weights it has
        self._coasts = self._has_touched = self._has_mode = self._has_skipped = False
        self._hook: Any = None
        self._known_hooks = 0  # those from before the step, and ours

    def play(self, step: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        self._known_hooks = torch_private.hooks_registered()
        try:
            outputs = self._play(step)
        except Exception as error:
            if self._has_skipped and (self._mode.has_read_other_gradients or not isinstance(error, UnsupportedError)):
                raise _SkippedTooMuch from error
            raise
        if self._has_skipped and self._mode.has_read_other_gradients:
            raise _SkippedTooMuch
        return outputs

    def _play(self, step: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        try:
            with self._undo:
                outputs = step()
                self._mode.is_on = False
                if not self._coasts:
                    self._reach("end")
                    self._note_buffers()
                elif self._owner.follow_rebinding(self._tensors):
                    return {}
        except _Enough:
            return {}
        except Exception as error:
            if self._has_read_nan and not isinstance(error, UnsupportedError):
                error.add_note(_ABOUT_GRADIENTS)
            raise
        finally:
            self.trace.read_gradients = self._mode.has_given_nan
        self.trace.finished = True
        return outputs

    def backward(self, loss: Tensor, compute: Callable[[Tensor], None]) -> None:
        self._mode.is_on = False
        flags = self._tensors.flags()
        self.trace.calls.append(paths.backward_with(flags))
        if self._coasts:
            raise _Enough
        self._reach("backward")
        is_target, self._passes = self._passes == self._plan.target, self._passes + 1
        if is_target:
            self.loss, self._coasts = reading_of(loss), True
            self._note_buffers()
        is_wanted = is_target and self._options.backward()
        if is_wanted or not self._may_skip():
            compute(loss if self._scale == 1 else loss * self._scale)
            gradients = take_gradients(self._tensors)
            self.gradients = gradients if is_wanted else None
        else:
            self._has_skipped = True
        self._mode.expect(list(itertools.compress(self._tensors.parameters, flags)))
        self._go_on()

    def step(self, optimizer: int, closure: manual.Closure | None, take: object) -> Any:
        result = None
        if closure is not None:
            with torch.enable_grad():
                self._reach("closure")
                result = closure()
                while not self._coasts and self._next_is("closure"):
                    self._reach("closure")
                    result = closure()
            if self._coasts and self.trace.returned is None and (value := number_in(result)) is not None:
                self.trace.returned = Reading(value)
        self.trace.calls.append(("step", optimizer))
        if not self._coasts and not self._reach("step"):
            self._coasts = True  # the master's run has not come so far, or has gone another way
            self._note_buffers()
        self._go_on()
        return result

    @property
    def _has_read_nan(self) -> bool:
        return self._mode.has_given_nan or "gradients" in self._scope.uses

    def _may_skip(self) -> bool:
        """A repeat skips nothing. Verification then finds what the others have missed."""
        has_hooks = torch_private.hooks_registered() != self._known_hooks
        return not (self._options.is_repeat or self._owner.runs_every_pass or has_hooks or self._has_collectives)

    def _go_on(self) -> None:
        """After a backward pass or a step."""
        if not self._coasts:
            seeding.seed(*self._key, self._passes, len(self.trace.calls))
        if not self._has_mode:
            self._has_mode = True
            self._mode.__enter__()  # type: ignore[no-untyped-call]
            self._undo.callback(torch_private.remove_mode, self._mode)
        self._mode.is_on = True
        if not self._coasts and self._hook is None:
            self._hook = self._undo.enter_context(register_module_forward_pre_hook(self._forward))
            self._known_hooks += 1

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _forward(self, *_: object) -> None:
        self._hook = self._hook.remove()
        if not self._coasts:
            self._mode.is_on = False
            self._reach("forward")

    def _use(self) -> None:
        if self._coasts:
            raise _Enough
        self._has_touched = True

    def _next_is(self, kind: str) -> bool:
        rest = (event.kind for event in self._plan.events[self._passed :] if event.kind not in ("forward", "read"))
        return next(rest, None) == kind

    def _reach(self, kind: str) -> bool:
        """Take the weights that the master's run had at its next such event. False if it has had none in this pass."""
        events, was_on = self._plan.events, self._mode.is_on
        for position in range(self._passed, len(events)):
            if events[position].kind == "read":
                continue
            if events[position].kind == kind:
                self._passed = position + 1
                known = next((i for i in range(position, len(events)) if events[i].exact), position)
                self._mode.is_on = False
                self._load(known + 1, self._plan.checks and kind not in ("step", "closure"))
                self._mode.is_on = was_on
                return True
            # NaN may have made it leave out a step. The master finds any other difference from the `trace`.
            if events[position].kind == "backward" or (kind == "forward" and not self._has_read_nan):
                break
        return False

    def _load(self, count: int, checks: bool) -> None:
        updates, count = self._owner.updates(self._model), max(count, self._loaded)
        if checks and not self._has_read_nan:
            self._check(updates, self._updates(0, self._loaded), self._updates(0, count))
        wanted = [updates.first, *self._updates(0, count)] if self._has_touched else self._updates(self._loaded, count)
        updates.load(wanted, self._tensors)
        self.has_loaded, self._loaded, self._has_touched = self.has_loaded or bool(wanted), count, False

    def _updates(self, start: int, end: int) -> list[Update]:
        return [event.update for event in self._plan.events[start:end] if event.update is not None]

    @torch.no_grad()
    def _check(self, updates: Updates, before: list[Update], after: list[Update]) -> None:
        now = updates.on_host(self._tensors, after)
        values = zip(now, now.values(), updates.values(before, now), updates.values(after, now), strict=True)
        for position, ours, old, theirs in values:
            if torch.equal(ours, old) or not self._model.weights.is_valid():
                continue
            slack = (
                1e-3 * (theirs - old).abs().max() + 4 * torch.finfo(old.dtype).eps * old.abs().max()
                if old.is_floating_point()
                else 0
            )
            if (ours - theirs).abs().max() > slack:
                raise UnsupportedError(
                    f"`training_step` writes into the parameter `{self._owner.name_of(position)}`, and what it writes"
                    " differs between the ranks' batches. Under DDP the ranks would drift apart, so that"
                    " has no single result. Make the change in `on_train_batch_end`, which runs only once."
                )

    def _note_buffers(self) -> None:
        self._owner.follow_rebinding(self._tensors)
        self._owner.buffers.note(self._tensors)
