"""Lightning ships twice, as `lightning.pytorch` and as `pytorch_lightning`, with the same code and unrelated classes.

What we add to one of its classes is therefore written as a mixin, and joined with the class of either package. For
the type checker, a mixin derives from the class in `lightning.pytorch`.
"""

import functools
import pkgutil
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import lightning.pytorch
import pytorch_lightning

T = TypeVar("T")


@dataclass(frozen=True)
class Package:
    name: str
    ours: str  # the module that has our classes for it

    def get(self, path: str) -> Any:
        """An object of the package, such as "loops.fit_loop.RestartStage"."""
        return _resolve(f"{self.name}.{path}")


LIGHTNING = Package("lightning.pytorch", "lightning_hetgc")
PYTORCH_LIGHTNING = Package("pytorch_lightning", "lightning_hetgc.pytorch_lightning")
PACKAGES = (LIGHTNING, PYTORCH_LIGHTNING)

_resolve = functools.cache(pkgutil.resolve_name)
_mixed: dict[tuple[type, type], type] = {}


if TYPE_CHECKING:
    Callback = lightning.pytorch.Callback
else:

    class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):
        """A callback for both packages. A Trainer would reject one of the other before we could explain why."""


def of(trainer: object) -> Package:
    return PYTORCH_LIGHTNING if isinstance(trainer, pytorch_lightning.Trainer) else LIGHTNING


def either(*paths: str) -> tuple[type, ...]:
    """These classes from both packages, for `isinstance`."""
    return tuple(package.get(path) for path in paths for package in PACKAGES)


def is_lightning(module_name: object) -> bool:
    return str(module_name).partition(".")[0] in ("lightning", "pytorch_lightning", "lightning_fabric")


def extend(instance: Any, mixin: type[T]) -> T:
    """Put `mixin` in front of the class of `instance`, which keeps its state."""
    if not isinstance(instance, mixin):
        instance.__class__ = mixed(mixin, type(instance))
    extended: T = instance
    return extended


def mixed(mixin: type[T], base: type) -> type[T]:
    # Pickle cannot find such a class by name, and `spawn` pickles the Trainer with its loops.
    def reduce(self: Any) -> tuple[Any, ...]:
        return _blank, (mixin, base), self.__getstate__()

    if (mixin, base) not in _mixed:
        _mixed[mixin, base] = type(
            mixin.__name__, (mixin, base), {"__reduce__": reduce, "__module__": mixin.__module__}
        )
    return _mixed[mixin, base]


def _blank(mixin: type, base: type) -> object:
    return object.__new__(mixed(mixin, base))
