"""Lets each of training's batch hooks get a batch and outputs of its own. Lightning gives all of them the same."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.patching import replaced

# From a hook's owner, its name and the step's outputs to that hook's batch and outputs.
Arguments = Callable[[object, str, Any], tuple[Any, Any]]
_HOOKS = ("on_train_batch_start", "on_train_batch_end")


def given(trainer: Trainer, arguments: Arguments | None) -> contextlib.AbstractContextManager[None]:
    if arguments is None:
        return contextlib.nullcontext()
    loop = sys.modules[packages.of(trainer).get("loops._TrainingEpochLoop").__module__]
    return replaced(loop, call=_Calls(loop.call, arguments))


class _Calls:
    """Stands for Lightning's module `call`."""

    def __init__(self, usual: Any, arguments: Arguments) -> None:
        self._usual, self._arguments = usual, arguments

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual, name)

    def _call_lightning_module_hook(self, trainer: Trainer, name: str, *args: Any, **kwargs: Any) -> Any:
        own = self._for(trainer, trainer.lightning_module, name, args) if name in _HOOKS else args
        return self._usual._call_lightning_module_hook(trainer, name, *own, **kwargs)

    def _call_callback_hooks(self, trainer: Trainer, name: str, *args: Any, **kwargs: Any) -> None:
        if name not in _HOOKS:
            self._usual._call_callback_hooks(trainer, name, *args, **kwargs)
            return
        module = trainer.lightning_module
        with replaced(module, _current_fx_name=name):
            for callback in internals.callbacks(trainer):
                if callable(hook := getattr(callback, name)):
                    with vars(trainer)["profiler"].profile(f"[Callback]{callback.state_key}.{name}"):
                        hook(trainer, module, *self._for(trainer, callback, name, args))

    def _for(self, trainer: Trainer, owner: object, name: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
        *outputs, stand_in, batch_idx = args
        if stand_in is None:  # the batch has been skipped
            return args
        batch, own = self._arguments(owner, name, outputs[0] if outputs else None)
        results = trainer.fit_loop.epoch_loop._results
        results.batch, results.batch_size = batch, None  # `self.log` weighs by it
        return *[own][: len(outputs)], batch, batch_idx
