"""Which of Lightning's hooks the user has written, and how a worker runs them."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.adapter import trainer as internals

START = ("on_train_start", "on_train_epoch_start", "train_dataloader")
END = ("on_train_end", "on_fit_end", "teardown")
TRANSFER = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
# These can run between two steps of one epoch.
BATCH = (
    *("on_train_batch_start", "on_train_batch_end", "on_before_backward", "on_after_backward", "on_before_zero_grad"),
    *("on_before_optimizer_step", "optimizer_step", "optimizer_zero_grad", "configure_gradient_clipping"),
    *("lr_scheduler_step", "on_save_checkpoint"),
)
ALL = (*BATCH, "validation_step", *(name for name in {*dir(Callback), *dir(LightningModule)} if name[:3] == "on_"))

_own_packages: set[str] = set()


def owners(trainer: Trainer) -> list[Any]:
    found = [trainer.lightning_module, internals.datamodule(trainer), *internals.callbacks(trainer)]
    return [each for each in found if each is not None]


def has_any(trainer: Trainer, names: Iterable[str]) -> bool:
    return any(is_users(owner, name) for name, owner in itertools.product(names, owners(trainer)))


def run_within_epochs(trainer: Trainer) -> bool:
    """Whether any hook of the user's can run between two batches of one epoch."""
    interval = getattr(trainer, "val_check_interval", None)  # which it lacks if it validates by the clock
    validates = interval != 1.0 or isinstance(interval, int)
    return has_any(trainer, [*BATCH, *(name for name in ALL if validates and "validation" in name)])


def user_callbacks(trainer: Trainer) -> list[Callback]:
    return [callback for callback in internals.callbacks(trainer) if is_users_code(type(callback))]


def replays(trainer: Trainer, name: str) -> Iterator[Callable[[], None]]:
    """A hook of each of the user's callbacks and of the module. Lightning's own callbacks act on the master alone."""
    module = trainer.lightning_module

    def replay(hook: Callable[..., Any], *args: object) -> Callable[[], None]:
        def run() -> None:
            previous, module._current_fx_name = module._current_fx_name, name
            try:
                hook(*args)
            finally:
                module._current_fx_name = previous

        return run

    for callback in internals.callbacks(trainer):
        if is_users(callback, name):
            yield replay(getattr(callback, name), trainer, module)
    yield replay(getattr(module, name))


def is_users_code(code: Any) -> bool:
    return _is_users_module(str(getattr(code, "__module__", "")))


@functools.cache
def _is_users_module(module: str) -> bool:
    return not packages.is_lightning(module) and not module.startswith("lightning_hetgc.callbacks")


def adopt_packages(objects: Iterable[object]) -> None:
    """Take the packages that define these objects for the user's project, even if they are installed."""
    kinds = (base for owner in objects for base in type(owner).__mro__ if is_users_code(base))
    _own_packages.update({kind.__module__.partition(".")[0] for kind in kinds} - {"torch"})
    is_script_module.cache_clear()


def is_script_code(code: Any) -> bool:
    """Whether a class or function is of the user's project, and neither Python's nor an installed library's."""
    return is_users_code(code) and is_script_module(str(getattr(code, "__module__", "")))


def is_runtime(module: object) -> bool:
    """Whether that is the name of a module of the strategy's own, as opposed to the user's or a recipe's."""
    return str(module).startswith(("lightning_hetgc.runtime", "hetgc_monitor"))


@functools.cache
def is_script_module(name: str) -> bool:
    package = name.partition(".")[0]
    if package in sys.stdlib_module_names - {"__main__"} or is_runtime(name):
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return package in _own_packages or ("site-packages" not in file and "dist-packages" not in file)


def is_users(owner: object, name: str) -> bool:
    return callable(hook := getattr(owner, name, None)) and is_users_code(hook)
