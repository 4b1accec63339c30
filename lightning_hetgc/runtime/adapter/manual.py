"""Intercepts the calls with which a `training_step` optimizes manually, and runs one such step within another."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import packages, passes
from lightning_hetgc.runtime.adapter.fit import progress
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.patching import replaced

Closure = Callable[[], Any]


class Run(Protocol):
    """One call of `training_step`."""

    def backward(self, loss: Tensor, compute: Callable[[Tensor], None]) -> None:
        """`compute` runs the pass locally on the tensor that it is given, without Lightning's hooks."""

    def step(self, optimizer: int, closure: Closure | None, take: Callable[[Closure | None], Any]) -> Any:
        """`take` makes the real step."""


@contextlib.contextmanager
def intercepted(trainer: Trainer, run: Run, around_pass: Callable[[], AbstractContextManager[None]]) -> Iterator[None]:
    strategy, optimizers = trainer.strategy, list(trainer.optimizers)
    nothing, stepping = packages.of(trainer).get("core.optimizer.do_nothing_closure"), False

    def backward(loss: Tensor, optimizer: object, *args: Any, **kwargs: Any) -> Tensor:
        def compute(scaled: Tensor) -> None:
            with around_pass():
                passes.backward(trainer, scaled, *args, **kwargs)

        run.backward(loss, compute)
        return loss.detach()

    def step(number: int, real: Callable[..., Any], closure: Closure | None = None, **kwargs: Any) -> Any:
        """Lightning's step calls the optimizer's, and the user may call either."""
        nonlocal stepping
        if stepping:
            return real(**kwargs) if closure is None else real(closure=closure, **kwargs)
        stepping = True
        try:
            given = None if closure is nothing else closure
            return run.step(number, given, lambda each: step(number, real, each or closure, **kwargs))
        finally:
            stepping = False

    def lightning_step(optimizer: Optimizer, closure: Closure, **kwargs: Any) -> Any:
        number = next(position for position, each in enumerate(optimizers) if each is optimizer)
        return step(number, functools.partial(type(strategy).optimizer_step, strategy, optimizer), closure, **kwargs)

    with contextlib.ExitStack() as undo:
        undo.enter_context(
            replaced(
                strategy,
                backward=functools.partial(_eagerly, backward),
                optimizer_step=functools.partial(_eagerly, lightning_step),
            )
        )
        for number, optimizer in enumerate(optimizers):
            for each in with_inner([optimizer]):
                own = functools.wraps(each.step)(functools.partial(step, number, each.step))
                undo.enter_context(replaced(each, step=own))
        yield


def with_inner(optimizers: Sequence[Optimizer]) -> list[Optimizer]:
    """These optimizers and those that they wrap, as SAM and Lookahead do."""
    inner = (each for optimizer in optimizers for each in vars(optimizer).values() if isinstance(each, Optimizer))
    return list({id(each): each for each in (*optimizers, *inner)}.values())


@contextlib.contextmanager
def rehearsed(trainer: Trainer, global_step: int) -> Iterator[None]:
    """For a replay: the optimizers are left alone, and the steps are counted only until the block ends."""
    before, module = trainer.global_step, trainer.lightning_module

    def count() -> None:
        progress.set_global_step(trainer, trainer.global_step + 1)

    with contextlib.ExitStack() as undo:
        undo.callback(progress.set_global_step, trainer, before)
        progress.set_global_step(trainer, global_step)
        undo.enter_context(register_optimizer_step_pre_hook(_refuse_unknown_optimizer))
        undo.enter_context(replaced(trainer.precision_plugin, clip_gradients=_do_nothing))
        undo.enter_context(replaced(module, _param_requires_grad_state={}))
        for wrapper in trainer.strategy._lightning_optimizers:
            torch_private.mark_as_stepped(wrapper.optimizer)
            undo.enter_context(
                replaced(wrapper, _on_before_step=_do_nothing, _on_after_step=count, zero_grad=_do_nothing)
            )
        for optimizer in with_inner(trainer.optimizers):
            undo.enter_context(replaced(optimizer, zero_grad=_do_nothing))
        yield


@contextlib.contextmanager
def as_if_outside(trainer: Trainer, default_dtype: torch.dtype) -> Iterator[None]:
    """In the middle of a `training_step`: set aside what Lightning and the user have switched on around it."""
    with contextlib.ExitStack() as undo:
        undo.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(default_dtype)
        undo.enter_context(torch.autocast(trainer.strategy.root_device.type, enabled=False))
        undo.callback(torch.clear_autocast_cache)
        torch.clear_autocast_cache()
        undo.enter_context(replaced(trainer, profiler=packages.of(trainer).get("profilers.PassThroughProfiler")()))
        yield


def training_step(trainer: Trainer, batch: Any, batch_idx: int) -> dict[str, Any]:
    """Return the outputs, as the hooks would get them."""
    output = passes.call_training_step(trainer, batch, batch_idx)
    result = packages.of(trainer).get("loops.optimization.manual.ManualResult").from_training_step_output(output)
    return dict(result.extra)


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _eagerly(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)


def _do_nothing(*args: object, **kwargs: object) -> None:
    pass


def _refuse_unknown_optimizer(optimizer: Optimizer, *_: object) -> None:
    raise UnsupportedError(
        f"`training_step` steps a {type(optimizer).__name__} that `configure_optimizers` has not returned. Under"
        " HetGCStrategy only rank 0 may step an optimizer, and it must know them all. Return it from there."
    )
