"""The master's real run of a `training_step` that optimizes manually, on one call's worth of samples.

Its backward passes give the whole batch's gradient, and its clipping, optimizers and schedulers act on that. It notes
each point at which the weights may have changed, for the replays. Those of the master itself run in the middle of it.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.optim import Optimizer

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import manual
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.data.loading import Bundle
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects.capture import Captured
from lightning_hetgc.runtime.mirror.effects.merging import plain_outputs
from lightning_hetgc.runtime.mirror.effects.tripwire import Tripwire
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol.replays import Call, Event, Update
from lightning_hetgc.runtime.roles.manual import paths
from lightning_hetgc.runtime.roles.manual.losses import check_outputs, number_in, reading_of
from lightning_hetgc.runtime.roles.manual.replays import Replayer
from lightning_hetgc.runtime.roles.partition import Ran, StepModel, take_gradients
from lightning_hetgc.runtime.roles.steps import Gradient, gradients_set_aside
from lightning_hetgc.runtime.tensors.buffers import BufferChanges


@dataclass(frozen=True)
class Stage:
    """What a real run works on."""

    trainer: Trainer
    replayer: Replayer
    model: StepModel
    buffers: BufferChanges  # to keep its buffers in while replays run
    tripwire: Tripwire
    used: set[int]  # ids of the parameters whose present gradients an optimizer has stepped with


@dataclass(frozen=True)
class Round:
    """What the replays of one backward pass have given."""

    gradient: Gradient
    loss: Tensor | None
    buffer_changes: Tensor
    captured: dict[int, Captured]  # this and the next are by call, without the real run's
    sizes: dict[int, int]


class RealRun:
    def __init__(
        self, stage: Stage, call: Bundle, replay: Callable[[int, tuple[Event, ...], list[bool]], Round], checks: bool
    ) -> None:
        """`replay` takes the number of a backward pass, the events up to it, and which parameters need a gradient."""
        self._stage, self._call, self._replay, self._checks = stage, call, replay, checks
        self._trainer, self._tensors = stage.trainer, stage.model.tensors
        self._updates = stage.replayer.updates(stage.model)
        self._flags, self._dtype = self._tensors.flags(), torch.get_default_dtype()
        self._events: list[Event] = []
        self._calls: list[Call] = []
        self._passes = 0
        self._last: Round | None = None
        self._is_outdated = False  # the last round's replays have coasted past something that they could not know of
        self._own: Ran | None = None  # the present pass, for the master's row
        self._digest: int | None = None
        self._aside: contextlib.ExitStack | None = None
        self._hook: Any = None
        self._is_ours = False  # the present call of autograd
        self._spent, self._since = 0.0, time.perf_counter()  # in what a replay would have to do as well
        self._error: Exception | None = None

    @property
    def has_stepped(self) -> bool:
        return any(kind == "step" for kind, _ in self._calls)

    def run(self, batch: Any, wants_outputs: bool) -> tuple[Captured, Round]:
        trainer, replayer, piece = self._trainer, self._stage.replayer, self._call[0]
        self._digest = contents.digest(batch) if self._checks else None
        self._stage.tripwire.arm(self._tensors)
        with (
            replayer.effects.capture_real(self._checks) as captured,
            replayer.isolated(piece),
            manual.intercepted(trainer, self),
            replaced(replayer, stand_in=self._stand_in),
            replaced(torch.autograd, backward=self._guarded(torch.autograd.backward)),
        ):
            batch = internals.to_device(trainer, batch)
            outputs = {} if batch is None else manual.training_step(trainer, batch, piece.batch_idx)
            if self._error is not None:
                raise self._error  # the step has caught it
            check_outputs(outputs)
            self._end()
        if wants_outputs:
            captured.outputs.update(plain_outputs(outputs))
        assert self._last is not None
        return Captured.decoded(captured.encoded(), trainer.strategy.root_device), self._last

    def release(self) -> None:
        if self._hook is not None:
            self._hook = self._hook.remove()

    def backward(self, loss: Tensor, compute: Callable[[Tensor], None]) -> None:
        plugin, module, tensors = self._trainer.precision_plugin, self._trainer.lightning_module, self._tensors
        self._add_call(paths.backward_with(flags := tensors.flags()))
        self._note("backward")
        scale = internals.loss_scale(self._trainer)
        with self._ours():
            with gradients_set_aside(tensors):
                compute(loss if scale == 1 else loss * scale)
                gradients = take_gradients(tensors)
            self._spent += time.perf_counter() - self._since
            self._own = Ran(float(reading_of(loss.cpu())), None, gradients, b"", self._digest, False, self._spent)
            del gradients
            done = self._round(flags)
        self._passes += 1
        try:
            assert done.loss is not None
            mean = plugin.pre_backward(done.loss, module)
            done.gradient.add_to_parameters()
        finally:
            done.gradient.release()
        layout = done.gradient.layout
        self._stage.used.difference_update(
            id(tensors.parameters[i]) for i in layout.trainable if i not in done.gradient.unused
        )
        plugin.post_backward(mean, module)
        self._go_on()

    def step(self, optimizer: int, closure: manual.Closure | None, take: Callable[[manual.Closure | None], Any]) -> Any:
        rounds_before = self._passes

        def noted() -> Any:
            assert closure is not None
            self._is_outdated |= self._passes > rounds_before  # replays call it only once beyond what they are told
            self._note("closure")
            passes, result = self._passes, closure()
            return self._for_all(result, self._trainer.optimizers[optimizer], has_passed=self._passes > passes)

        if closure is None:
            self._add_call(("step", optimizer))  # first, so that a refusal leaves the weights as they are
        self._spent += time.perf_counter() - self._since
        self.release()
        result = take(None if closure is None else noted)
        if closure is not None:
            self._add_call(("step", optimizer))
        groups = self._trainer.optimizers[optimizer].param_groups
        self._stage.used.update(id(parameter) for group in groups for parameter in group["params"])
        # Most steps are the last thing that a batch does, so the weights are read only if something follows.
        if self._checks:
            self._note("step")
        else:
            self._events.append(Event("step", exact=False))
        self._go_on()
        return result

    def _for_all(self, result: Any, optimizer: Optimizer, has_passed: bool) -> Any:
        """The whole batch's value of what a closure has returned. An optimizer may decide by it."""
        if number_in(result) is None:
            return result
        last = self._last if has_passed else None
        trails = {} if last is None else {j: each.trail for j, each in last.captured.items() if each.trail is not None}
        theirs = [] if last is None else [(trail.returned, last.sizes[j]) for j, trail in trails.items()]
        if last is None or any(value is None for value, _ in theirs):
            if isinstance(optimizer, torch.optim.LBFGS):
                raise UnsupportedError(
                    "LBFGS decides by the loss that its closure returns, which HetGCStrategy gets from the workers"
                    " along with the gradient. Let the closure call `self.manual_backward` each time, and return at"
                    " once."
                )
            return result
        own = sum(piece.size for piece in self._call)
        total, value = own + sum(size for _, size in theirs), result.detach() if isinstance(result, Tensor) else result
        others = sum(float(each or 0.0) * size for each, size in theirs)
        return value * (own / total) + others / total

    def _end(self) -> None:
        """The replays' effects are the step's only if they have all run to the end."""
        self.release()
        trails = self._trails()
        if (
            self._last is None
            or self._is_outdated
            or not all(trail.finished for trail in trails)
            or self._owes_buffers()
        ):
            self._note("end")
            self._own = Ran(None, None, [None] * len(self._flags), b"", None, False, self._spent)
            with self._ours():
                self._round(self._flags).gradient.release()
        paths.compare(self._calls, self._trails(), ended=True)

    def _owes_buffers(self) -> bool:
        """Without other calls, no replay shows whether buffers have changed since the last pass."""
        assert self._last is not None
        return not self._last.captured and bool(self._tensors.buffers)

    def _round(self, flags: list[bool]) -> Round:
        try:
            self._last, self._is_outdated = self._replay(self._passes, tuple(self._events), flags), False
        except Exception as error:
            self._error = error
            raise
        finally:
            self._own = None
            self._come_back()
        self._compare()
        return self._last

    def _trails(self) -> list[Any]:
        return [] if self._last is None or self._is_outdated else [each.trail for each in self._last.captured.values()]

    def _add_call(self, call: Call) -> None:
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
        self.release()
        wire = self._stage.tripwire
        is_early = not self._checks and not self._passes and not self.has_stepped and not self._earlier()
        is_unchanged = is_early and not wire.is_tripped(()) and not bool(wire.alarm(self._tensors))
        self._events.append(Event(kind, None if is_unchanged else self._updates.append(self._earlier(), self._tensors)))

    def _earlier(self) -> list[Update]:
        return [event.update for event in self._events if event.update is not None]

    def _go_on(self) -> None:
        """After a pass or a step, whose hooks may have drawn random numbers that a replay does not."""
        seeding.seed(*self._stage.replayer.key(self._call[0]), self._passes, len(self._calls))
        self.release()
        self._hook = register_module_forward_pre_hook(self._forward)
        self._since = time.perf_counter()

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _forward(self, *_: object) -> None:
        self._note("forward")

    def _stand_in(self, call: Bundle, with_backward: bool) -> Ran | None:
        if self._own is None or not with_backward or list(call) != list(self._call):
            self._make_way()
            return None
        self._come_back()
        self._stage.replayer.follow_rebinding(self._tensors)
        self._stage.replayer.buffers.note(self._tensors)
        return self._own

    def _make_way(self) -> None:
        """Put everything back to the step's start, until `_come_back`."""
        if self._aside is not None:
            return
        stage, tensors, updates = self._stage, self._tensors, self._earlier()
        stage.replayer.follow_rebinding(tensors)
        with contextlib.ExitStack() as back:
            back.enter_context(manual.as_if_outside(self._trainer, self._dtype))
            back.enter_context(torch_private.versions_kept(tensors.every))
            back.enter_context(stage.replayer.effects.set_aside())
            back.callback(tensors.set_flags, tensors.flags())
            tensors.set_flags(self._flags)
            stage.buffers.begin_step(tensors)
            back.callback(stage.buffers.restore, tensors)
            stage.replayer.buffers.restore(tensors)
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
        self._is_ours = True
        try:
            yield
        finally:
            self._is_ours = False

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
