"""Lightning's training loops, with the batches and the gradient coming from a driver instead of a local loader.

Everything else in them (hooks, accumulation, clipping, schedulers, validation, checkpoints) runs as it always does.
"""

import contextlib
import functools
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer
from typing_extensions import override

from lightning_hetgc.runtime.adapter import checkpoints, endings, evaluation, packages
from lightning_hetgc.runtime.adapter.fit import batch_hooks
from lightning_hetgc.runtime.adapter.fit.resume import Phase, Resumption, settle_progress

if TYPE_CHECKING:
    from lightning.pytorch.loops.fetchers import _DataFetcher, _DataLoaderIterDataFetcher
    from lightning.pytorch.loops.fit_loop import _FitLoop
    from lightning.pytorch.loops.optimization.automatic import ClosureResult, _AutomaticOptimization
    from lightning.pytorch.loops.optimization.manual import _ManualOptimization
    from lightning.pytorch.loops.training_epoch_loop import _TrainingEpochLoop
else:  # the classes here are mixins: see `packages`
    _FitLoop = _TrainingEpochLoop = _AutomaticOptimization = _ManualOptimization = _DataLoaderIterDataFetcher = object
    _DataFetcher = ClosureResult = Any


class NoBatch(Exception):
    """The collate function has returned None for all of a global batch, which Lightning skips."""


class Driver(Protocol):
    """What the master does for the loops."""

    def replayed_hooks(self, epoch: int | None) -> contextlib.AbstractContextManager[None]:
        """Around the hooks that workers run too: the start of training (None) or of an epoch."""

    def loaders_built(self) -> None: ...

    def epoch_ends(self) -> None: ...

    def training_ends(self) -> contextlib.AbstractContextManager[None]: ...

    def begin_epoch(self, epoch: int, skip: int) -> None: ...

    def next_batch(self) -> tuple[Any, bool]:
        """A stand-in for the batch, and whether it is the epoch's last. Raises StopIteration after that.

        The batch is None if that is known beforehand. Otherwise the step may still raise NoBatch.
        """

    def hook_arguments(self) -> batch_hooks.Arguments | None:
        """None if no batch hook looks at what it is given."""

    def batch_done(self) -> None: ...

    @property
    def is_within_series(self) -> bool:
        """Whether the next batch has been computed already, and shares a gradient with the last."""

    def settle(self) -> None:
        """End the series here, and give `.grad` what it lacks of the batches so far."""

    def forward(self) -> tuple[Tensor | None, dict[str, Any]]:
        """Run the step on the workers, and return its loss and extra outputs."""

    def backward(self) -> None:
        """Add the step's decoded gradient to `.grad`."""

    def step_manually(self) -> dict[str, Any]:
        """Run a step that optimizes by itself, in place of `forward` and `backward`, and return its outputs."""

    def before_checkpoint(self) -> None: ...

    def state_dict(self) -> dict[str, Any]: ...

    def loader_states(self) -> list[Any]:
        """The loaders' states after the last batch that was trained on. The loaders themselves have read further."""


class Role(evaluation.EvaluationRole, Protocol):
    """What this rank does in a call of the Trainer."""

    def run(self, fit: Callable[[], None]) -> None:
        """Run the ordinary loop `fit`, or something in its place."""

    def building_loaders(self) -> contextlib.AbstractContextManager[None]: ...


class FitLoop(_FitLoop):
    role: Role | None = None
    driver: Driver | None = None
    seed = 0
    loaders_use_weights = False  # they have been built with the model's help
    compares_streams = True  # the ranks' first items should be the same
    loader_states: Sequence[Any] = ()  # like the next, of the user's loaders
    saved: dict[str, Any] | None = None  # the strategy's part of the checkpoint, until or after a driver has it
    resumption: Resumption | None = None

    @property
    def master(self) -> Driver:
        """The driver, in the parts of the loop that only the master runs."""
        assert self.driver is not None
        return self.driver

    @override
    def run(self) -> None:
        assert self.role is not None
        self.role.run(super().run)

    @override
    def setup_data(self) -> None:
        builds = self._combined_loader is None or self._should_reload_train_dl
        with self.role.building_loaders() if self.role is not None and builds else contextlib.nullcontext():
            super().setup_data()
        if self.driver is not None and self._combined_loader is not None:
            self.driver.loaders_built()

    @override
    def reset(self) -> None:
        super().reset()
        if self.resumption is not None and self.resumption.mid_epoch:
            self._restart_stage = packages.of(self.trainer).get("loops.fit_loop.RestartStage").RESTARTED_MID_EPOCH

    @override
    def on_run_start(self) -> None:
        with self.master.replayed_hooks(None):
            super().on_run_start()
        if self.resumption is not None:
            self.resumption.catch_up(self)

    @override
    def on_advance_start(self) -> None:
        with self.master.replayed_hooks(self.trainer.current_epoch):
            super().on_advance_start()

    @override
    def on_advance_end(self) -> None:
        self.master.epoch_ends()
        super().on_advance_end()

    @override
    def on_run_end(self) -> None:
        with self.master.training_ends():
            super().on_run_end()

    @override
    def on_save_checkpoint(self) -> dict[str, Any]:
        if self.driver is not None:
            self.driver.before_checkpoint()
        state = super().on_save_checkpoint()
        ours = self.saved if self.driver is None else self.driver.state_dict()
        if ours is not None:
            assert isinstance(self.epoch_loop, EpochLoop)
            state[checkpoints.KEY] = {**ours, "phase": self.epoch_loop.saved_phase}
        if states := self.loader_states if self.driver is None else self.driver.loader_states():
            state["combined_loader"] = list(states)
        return state

    @override
    def on_load_checkpoint(self, state_dict: dict[str, Any]) -> None:
        super().on_load_checkpoint(state_dict)
        self.saved = checkpoints.read(state_dict.get(checkpoints.KEY))
        self.loader_states, self._combined_loader_states_to_load = self._combined_loader_states_to_load, []

    @override
    def load_state_dict(self, state_dict: dict[str, Any], prefix: str = "") -> None:
        super().load_state_dict(state_dict, prefix)
        self.resumption = settle_progress(self, self.saved)


class _Batches(_DataLoaderIterDataFetcher):
    """Given this kind of fetcher, Lightning leaves the batch-transfer hooks to us, who run them on each partition."""

    def __init__(self, batch: Any, batch_idx: int, is_last: bool) -> None:
        super().__init__()
        self._batch, self._batch_idx, self.done = batch, batch_idx, is_last

    @override
    def __next__(self) -> Any:
        pass


@dataclass(frozen=True)
class _Skipped:
    """Given any other kind, Lightning skips a batch that is None."""

    done: bool

    def __next__(self) -> tuple[None, int, int]:
        return None, 0, 0


class EpochLoop(_TrainingEpochLoop):
    phase: Phase = "between"
    _fetcher: Any = None  # of the present batch

    def drop_batch(self) -> None:
        """The batch's end hooks get None for it, as they do for a batch that Lightning has skipped itself."""
        self._fetcher._batch = None

    @property
    def _fit_loop(self) -> FitLoop:
        assert isinstance(self.trainer.fit_loop, FitLoop)
        return self.trainer.fit_loop

    @override
    def reset(self) -> None:
        resumption = self._fit_loop.resumption
        if resumption is None or not resumption.mid_epoch:
            super().reset()

    @override
    def on_run_start(self, data_fetcher: _DataFetcher) -> None:
        fit_loop = self._fit_loop
        resumption, fit_loop.resumption = fit_loop.resumption, None
        fit_loop.master.begin_epoch(self.trainer.current_epoch, self.batch_progress.current.ready)
        if resumption is not None and resumption.phase != "between":
            self.phase, self._skip_next_val = resumption.phase, resumption.phase == "validated"
            self.on_advance_end(data_fetcher)

    @override
    def advance(self, data_fetcher: _DataFetcher) -> None:
        driver = self._fit_loop.master
        batches = packages.mixed(_Batches, packages.of(self.trainer).get("loops.fetchers._DataLoaderIterDataFetcher"))
        try:
            batch, is_last = driver.next_batch()
            self._fetcher = _Skipped(is_last) if batch is None else batches(batch, self.batch_idx + 1, is_last)
            with batch_hooks.given(self.trainer, driver.hook_arguments()):
                super().advance(self._fetcher)
        except StopIteration:
            driver.batch_done()
            raise
        finally:
            self._fetcher = None
        self.phase, self.val_loop._has_run = "stepped", False
        driver.batch_done()

    @override
    def on_advance_end(self, data_fetcher: _DataFetcher) -> None:
        try:
            super().on_advance_end(data_fetcher)
        except BaseException as error:
            # The rest of a series only has its hooks left to run, which is quicker than to compute its beginning anew.
            if not (endings.is_sigterm(self.trainer, error) and self._fit_loop.master.is_within_series):
                raise
        self.phase = "between"

    @property
    def saved_phase(self) -> Phase:
        validated = self.val_loop._has_run and self.val_loop.batch_progress.is_last_batch
        return "validated" if self.phase == "stepped" and validated else self.phase

    @override
    def _should_check_val_fx(self, data_fetcher: _DataFetcher) -> bool:
        # Lightning would take ours for a `dataloader_iter` fetcher, which cannot tell when an epoch ends.
        if validates := super()._should_check_val_fx(_usual_fetcher(packages.of(self.trainer))):
            self._fit_loop.master.settle()
        return validates


@functools.cache
def _usual_fetcher(package: packages.Package) -> Any:
    return package.get("loops.fetchers._PrefetchDataFetcher")()


class Optimization(_AutomaticOptimization):
    @property
    def _driver(self) -> Driver:
        driver: Driver = self.trainer.fit_loop.driver  # type: ignore[attr-defined]
        return driver

    @override
    def run(self, optimizer: Optimizer, batch_idx: int, kwargs: OrderedDict[str, Any]) -> Any:
        return _unless_skipped(self.trainer, functools.partial(super().run, optimizer, batch_idx, kwargs))

    @override
    def _training_step(self, kwargs: OrderedDict[str, Any]) -> ClosureResult:
        loss, extra = self._driver.forward()
        result: type[ClosureResult] = packages.of(self.trainer).get("loops.optimization.automatic.ClosureResult")
        batches = self.trainer.accumulate_grad_batches
        return result(loss if loss is None or batches == 1 else loss / batches, extra=extra)

    @override
    def _make_backward_fn(self, optimizer: Optimizer) -> Callable[[Tensor], None] | None:
        return None if self._skip_backward else self._backward

    def _backward(self, loss: Tensor) -> None:
        plugin, module = self.trainer.precision_plugin, self.trainer.lightning_module
        loss = plugin.pre_backward(loss, module)
        self._driver.backward()
        plugin.post_backward(loss, module)


class ManualOptimization(_ManualOptimization):
    @override
    def advance(self, kwargs: OrderedDict[str, Any]) -> None:
        driver: Driver = self.trainer.fit_loop.driver  # type: ignore[attr-defined]
        self._output = _unless_skipped(self.trainer, driver.step_manually)


def _unless_skipped(trainer: Trainer, step: Callable[[], Any]) -> Any:
    try:
        return step()
    except NoBatch:
        assert isinstance(trainer.fit_loop.epoch_loop, EpochLoop)
        trainer.fit_loop.epoch_loop.drop_batch()
        return None


def install(trainer: Trainer) -> FitLoop:
    """Turn the Trainer's loops into ours. They keep their settings and their progress."""
    packages.extend(trainer.fit_loop.epoch_loop, EpochLoop)
    packages.extend(trainer.fit_loop.epoch_loop.automatic_optimization, Optimization)
    packages.extend(trainer.fit_loop.epoch_loop.manual_optimization, ManualOptimization)
    evaluation.install(trainer)
    return packages.extend(trainer.fit_loop, FitLoop)
