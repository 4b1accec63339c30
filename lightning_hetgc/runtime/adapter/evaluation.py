"""Lightning's loops for validation, test and predict, with batches whose step may have run on a worker.

The hooks, the progress and the logging run for every batch, in order, as they always do.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol

import torch
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from typing_extensions import override

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.adapter import trainer as internals

if TYPE_CHECKING:
    from lightning.pytorch.loops.evaluation_loop import _EvaluationLoop
else:  # the class here is a mixin: see `packages`
    _EvaluationLoop = object

Stage = Literal["validate", "test", "predict"]
# In their order. The first is all that has run before the loaders are built, and the last the loop over the batches.
Part = Literal["waiting", "building", "hooks", "loading", "step", "batches"]
HOOKS: dict[Stage, str] = {"validate": "validation", "test": "test", "predict": "predict"}  # as their names have it


@dataclass(frozen=True)
class BatchTurn:
    batch: Any
    is_real: bool  # or else a stand-in for hooks that do not look at it
    is_inert: bool  # nothing in it can change the mirrored state
    transferred: Callable[[Any], Any]  # it is given a real batch before the hooks are, and returns it
    step: Callable[[Callable[[Any], Any], Any], Any]  # from the user's step and its batch to that step's output


class SharedEvaluation(Protocol):
    """One evaluation in which workers may take part."""

    def starting(self) -> contextlib.AbstractContextManager[None]:
        """Around the start hooks."""

    def begin(self) -> bool:
        """They have run. Return whether it still takes the batches in hand."""

    def has_next(self, loader: int) -> bool:
        """A batch sampler may yield fewer batches than its length says."""

    def turn(self, loader: int, batch_idx: int) -> contextlib.AbstractContextManager[BatchTurn]: ...

    def close(self) -> None: ...


class EvaluationRole(Protocol):
    def evaluate(self, run: Callable[[], Any]) -> Any:
        """Run the ordinary loop `run`, or something in its place."""

    def building(self, is_users_hook: bool) -> contextlib.AbstractContextManager[None]:
        """Around the building of the loaders, and within that around the hook that returns them."""

    def loaders_ready(self, loop: "Evaluation") -> None: ...

    def share(self, loop: "Evaluation") -> SharedEvaluation | None: ...

    def evaluation_passes(self, loop: "Evaluation", what: Part) -> None:
        """This part has just run. A dataset may open files as it is read, and a model fill its caches."""


class _Blanks:
    """Stands in for a loader, so that Lightning counts its batches and loads none."""

    def __init__(self, loader: Any, has_next: Callable[[], bool]) -> None:
        self._has_next = has_next
        self.sampler, self.batch_sampler, self._length = loader.sampler, loader.batch_sampler, len(loader)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[bool]:
        return iter(self._has_next, False)


class Evaluation(_EvaluationLoop):
    """The predict loop has the same methods, apart from the name of its step."""

    _share: SharedEvaluation | None = None

    @property
    def stage(self) -> Stage:
        return "predict" if self.trainer.predicting else "test" if self.trainer.testing else "validate"

    @property
    def loaders(self) -> list[Any]:
        """Until they are built, those that were passed to the Trainer."""
        given: Any = self._combined_loader
        if given is None and not self._data_source.is_module():
            given = self._data_source.instance
        return [] if given is None else _flattened(given)

    @property
    def is_built(self) -> bool:
        return self._combined_loader is not None

    @property
    def has_data(self) -> bool:
        """Whether this stage has loaders of its own. With `overfit_batches` Lightning changes the loaders."""
        in_fit = self is _loops(self.trainer)["fit"]
        return self.trainer.enable_validation and not vars(self.trainer)["overfit_batches"] if in_fit else self.is_built

    def fresh_loaders(self) -> list[Any]:
        """The loaders, built anew by the user's hook if they come from one. The loop does not get them."""
        return _flattened(self._data_source.dataloader())

    @property
    def loader_epoch(self) -> float:
        return float(max(0, getattr(self, "_last_val_dl_reload_epoch", 0)))

    def obstacle(self) -> str | None:
        """Why its batches cannot be dealt, whatever its loaders are."""
        step = getattr(self.trainer.lightning_module, f"{HOOKS[self.stage]}_step")
        if "dataloader_iter" in inspect.signature(step).parameters:
            return "the step takes `dataloader_iter`"
        assert self._combined_loader is not None
        return None if self._combined_loader._mode == "sequential" else "its CombinedLoader is not sequential"

    @property
    def _role(self) -> EvaluationRole | None:
        role: EvaluationRole | None = self.trainer.fit_loop.role  # type: ignore[attr-defined]
        return role

    @override
    def run(self) -> Any:
        run = super().run

        def closing() -> Any:
            try:
                return run()
            finally:
                self._close()

        return run() if self._role is None else self._role.evaluate(closing)

    @override
    def setup_data(self) -> None:
        is_kept = self._combined_loader is not None and self is _loops(self.trainer)["fit"]
        if is_kept and not self._should_reload_val_dl:
            return super().setup_data()
        self._passes("waiting")
        if (role := self._role) is None:
            return super().setup_data()
        request = self._data_source.dataloader

        def in_users_hook() -> Any:
            with role.building(is_users_hook=True):
                return request()

        self._combined_loader = self._combined_loader if is_kept else None
        with role.building(is_users_hook=False), _once(self._data_source, "dataloader", in_users_hook):
            super().setup_data()
            self._count_global_batches()
        return self._passes("building")

    def _count_global_batches(self) -> None:
        """Under DDP a whole number limits each rank's batches."""
        limit = vars(self.trainer)[f"limit_{'val' if self.stage == 'validate' else self.stage}_batches"]
        if isinstance(limit, int) and limit and self.is_built:
            most, lengths = limit * internals.batch_workers(self.trainer), map(sized_len, self.loaders)
            counts = self.max_batches if self.stage == "predict" else self._max_batches
            counts[:] = [most if length is None else min(most, length) for length in lengths]

    @override
    def reset(self) -> None:
        if self._role is not None:
            self._role.loaders_ready(self)
        self._share = None if self._role is None else self._role.share(self)
        combined, loaders = self._combined_loader, self.loaders
        assert combined is not None
        if self._share is not None:
            combined.flattened = [_Blanks(x, functools.partial(self._share.has_next, i)) for i, x in enumerate(loaders)]
        try:
            super().reset()
        finally:
            combined.flattened = loaders

    @override
    def on_run_start(self) -> None:
        with contextlib.nullcontext() if self._share is None else self._share.starting():
            super().on_run_start()
        self._passes("hooks")
        if self._share is not None and not self._share.begin():
            self._close()
            with torch.random.fork_rng([]):  # a loader draws a number as it starts, which it does before those hooks
                super().reset()

    @override
    def on_run_end(self) -> Any:
        self._close()
        self._passes("batches")
        return super().on_run_end()

    @override
    def _evaluation_step(self, batch: Any, batch_idx: int, dataloader_idx: int, dataloader_iter: Any) -> None:
        self._take_turn(super()._evaluation_step, batch, batch_idx, dataloader_idx, dataloader_iter)

    def _predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int, dataloader_iter: Any) -> None:
        self._take_turn(super()._predict_step, batch, batch_idx, dataloader_idx, dataloader_iter)  # type: ignore[misc]

    def _take_turn(self, run: Callable[..., None], batch: Any, batch_idx: int, loader: int, iterator: Any) -> None:
        with contextlib.ExitStack() as stack:
            turn = None if self._share is None else stack.enter_context(self._share.turn(loader, batch_idx))
            if turn is None or turn.is_real:
                self._passes("loading")
            if turn is not None:
                batch, strategy, name = turn.batch, self.trainer.strategy, f"{HOOKS[self.stage]}_step"
                step, transfer = getattr(strategy, name), strategy.batch_to_device

                def stepping(batch: Any, *others: Any) -> Any:
                    return turn.step(lambda batch: step(batch, *others), batch)

                def transferring(*args: Any, **kwargs: Any) -> Any:
                    return turn.transferred(transfer(*args, **kwargs))

                stack.enter_context(_once(strategy, name, stepping))
                stack.enter_context(_once(strategy, "batch_to_device", transferring if turn.is_real else _unchanged))
                if not turn.is_real:
                    stack.enter_context(_once(self.trainer.lightning_module, "_on_before_batch_transfer", _unchanged))
            run(batch, batch_idx, loader, iterator)
            if turn is None or not turn.is_inert:
                self._passes("step")

    def _passes(self, what: Part) -> None:
        if self._role is not None:
            self._role.evaluation_passes(self, what)

    def _close(self) -> None:
        share, self._share = self._share, None
        if share is not None:
            share.close()

    # What follows is for workers.

    def build_loaders(self) -> None:
        self._combined_loader = None
        self.setup_data()

    def run_step(self, batch: Any, batch_idx: int, loader: int) -> Any:
        trainer, name = self.trainer, f"{HOOKS[self.stage]}_step"
        calls, module = packages.of(trainer).get("trainer.call"), trainer.lightning_module
        named = self._build_kwargs(batch, batch_idx, loader if self.num_dataloaders > 1 else None)
        before = module._current_fx_name
        try:
            return calls._call_strategy_hook(trainer, name, *self._build_step_args_from_hook_kwargs(named, name))
        finally:
            module._current_fx_name = before

    def without_gradients(self) -> contextlib.AbstractContextManager[Any]:
        return torch.inference_mode() if self.inference_mode else torch.no_grad()


def install(trainer: Trainer) -> None:
    for loop in _loops(trainer).values():
        packages.extend(loop, Evaluation)


def of_this_call(trainer: Trainer) -> Evaluation:
    loop: Evaluation = _loops(trainer)[getattr(trainer.state.fn, "value", "fit")]
    return loop


def _loops(trainer: Trainer) -> dict[str, Any]:
    others: dict[str, Any] = {name: getattr(trainer, f"{name}_loop") for name in HOOKS}
    return {"fit": trainer.fit_loop.epoch_loop.val_loop, **others}


@contextlib.contextmanager
def entered(trainer: Trainer, stage: Stage) -> Iterator[Evaluation]:
    """Make a worker's Trainer answer as one that is in this stage."""
    before, trainer.state.stage = trainer.state.stage, packages.of(trainer).get("trainer.states.RunningStage")(stage)
    try:
        loop: Any = trainer.predict_loop if stage == "predict" else trainer._evaluation_loop
        yield loop
    finally:
        trainer.state.stage = before


@contextlib.contextmanager
def loggers_replaced(trainer: Trainer, replace: Callable[[Any], Any]) -> Iterator[None]:
    loggers: Sequence[Any] = trainer._loggers
    trainer._loggers = [replace(logger) for logger in loggers]
    try:
        yield
    finally:
        trainer._loggers = list(loggers)


def _flattened(given: Any) -> list[Any]:
    return list((given if hasattr(given, "flattened") else CombinedLoader(given)).flattened)


def _unchanged(batch: Any, **_: Any) -> Any:
    return batch


@contextlib.contextmanager
def _once(owner: object, name: str, function: Callable[..., Any]) -> Iterator[None]:
    """Replace a method for its next call, which is Lightning's own."""
    before = {name: vars(owner)[name]} if name in vars(owner) else {}

    def restore() -> None:
        vars(owner).pop(name, None)
        vars(owner).update(before)

    def call(*args: Any, **kwargs: Any) -> Any:
        restore()
        return function(*args, **kwargs)

    vars(owner)[name] = call
    try:
        yield
    finally:
        restore()
