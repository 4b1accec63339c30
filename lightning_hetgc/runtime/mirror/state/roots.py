"""The named objects from which all mirrored state is reached. Every rank finds the same ones."""

import inspect
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from types import FunctionType
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import combined_loaders, introspection, objects, user_hooks, walking
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.adapter.objects import ABSENT, Namespace
from lightning_hetgc.runtime.data.sampling import GlobalLoader, obstacle
from lightning_hetgc.runtime.protocol.changes import Path

CALLBACKS, CLASSES, DATA, GLOBALS, OPTIMIZERS = "callbacks", "classes", "data", "globals", "optimizers"
# The model seldom reads what is kept there. What cannot be sent is left as it is, and verification has the last word.
_PERIPHERAL = (OPTIMIZERS, CALLBACKS, CLASSES, GLOBALS)


def of(trainer: Trainer) -> dict[str, Any]:
    """An object that several roots reach is known by its path from the first."""
    module, seen = trainer.lightning_module, Counter[str]()
    callbacks = {}
    for callback in user_hooks.user_callbacks(trainer):
        seen[name := type(callback).__name__] += 1
        callbacks[name if seen[name] == 1 else f"{name}{seen[name]}"] = callback
    user_hooks.adopt_packages([module, internals.datamodule(trainer), *callbacks.values()])
    owners = [*module.modules(), internals.datamodule(trainer), *callbacks.values()]
    ordered = _script_classes(map(type, owners))
    return {
        "trainer": trainer,
        "module": module,
        "datamodule": internals.datamodule(trainer),
        OPTIMIZERS: _Optimizers(trainer),
        CALLBACKS: callbacks,
        CLASSES: {_name_of(kind): kind for kind in ordered},
        GLOBALS: _globals_of(ordered),
        DATA: _TrainData(trainer),
    }


def is_peripheral(path: Path) -> bool:
    return path[0] in _PERIPHERAL


class _Optimizers(Namespace):
    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer

    def members(self) -> dict[Any, Any]:
        optimizers, schedulers = internals.optimizers_and_schedulers(self._trainer)
        return {**dict(enumerate(optimizers)), **{f"scheduler{i}": each for i, each in enumerate(schedulers)}}

    def assign(self, key: Any, value: Any) -> None:
        if value is ABSENT or key not in self.members():
            return
        if isinstance(key, int):
            self._trainer.optimizers = [value if i == key else old for i, old in enumerate(self._trainer.optimizers)]
        else:
            self._trainer.lr_scheduler_configs[int(key.removeprefix("scheduler"))].scheduler = value


class _TrainData(Namespace):
    """The objects that decide what a sample is, in the train loaders as they are now, and the script's classes."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._searched = trainer, list[Any]()
        self._classes: dict[str, type] = {}

    def members(self) -> dict[Any, Any]:
        found = {key: getattr(x.loader, name) for key, (x, name) in self._places().items()}
        if list(map(id, found.values())) != list(map(id, self._searched)):
            self._searched = list(found.values())
            kinds = {type(visit.value) for visit in walking.walk(self._searched, _inside_data)}
            self._classes = {_name_of(kind): kind for kind in _script_classes(kinds)}
        return found | self._classes

    def assign(self, key: Any, value: Any) -> None:
        if value is not ABSENT and (place := self._places().get(key)) is not None:
            place[0].replace(place[1], value)

    def _places(self) -> dict[str, tuple[GlobalLoader, str]]:
        loaders = (
            each for each in combined_loaders.flat_loaders(self._trainer.fit_loop) if isinstance(each, GlobalLoader)
        )
        return {f"{name}{i or ''}": (x, name) for i, x in enumerate(loaders) for name in x.mirrored}


class LoaderData(Namespace):
    """The datasets and collate functions of some ordinary loaders, to be watched and not sent."""

    def __init__(self, loaders: Callable[[], list[Any]]) -> None:
        self._loaders = loaders

    def members(self) -> dict[Any, Any]:
        loaders = enumerate(filter(has_dataset, self._loaders()))
        return {f"{name}{i or ''}": getattr(x, name) for i, x in loaders for name in GlobalLoader.mirrored}

    def assign(self, key: Any, value: Any) -> None:
        raise TypeError(f"a loader's `{key}` is not put back")


def has_dataset(loader: object) -> bool:
    return obstacle(loader) is None


class _Globals(Namespace):
    def __init__(self, scope: dict[str, Any], names: Collection[str]) -> None:
        self._scope, self._names = scope, sorted(names)

    def members(self) -> dict[Any, Any]:
        found = {name: self._scope.get(name, ABSENT) for name in self._names}
        return {name: value for name, value in found.items() if value is not ABSENT}

    def assign(self, key: Any, value: Any) -> None:
        if value is not ABSENT:
            self._scope[key] = value


def _globals_of(kinds: list[type]) -> dict[str, _Globals]:
    """The globals that the methods of these classes name, and those of the functions beside them that they call."""
    waiting = [inspect.unwrap(f) for kind in kinds for f in vars(kind).values() if isinstance(f, FunctionType)]
    scopes: dict[str, tuple[dict[str, Any], set[str]]] = {}
    while waiting:
        if isinstance(function := waiting.pop(), FunctionType) and user_hooks.is_script_code(function):
            scope, names = scopes.setdefault(_module_of(function), (function.__globals__, set()))
            new = introspection.global_names(function) - names
            names |= new
            waiting += (scope[name] for name in new if getattr(scope.get(name), "__globals__", None) is scope)
    return {name: _Globals(*scopes[name]) for name in sorted(scopes)}


def _inside_data(value: Any) -> Mapping[Any, Any] | None:
    is_apart = objects.is_wide(value) or objects.is_closed(value) or isinstance(value, objects.OWNERS)
    return None if is_apart else objects.members(value)


def _script_classes(kinds: Iterable[type]) -> list[type]:
    return sorted({base for kind in kinds for base in kind.__mro__ if user_hooks.is_script_code(base)}, key=_name_of)


def _name_of(kind: type) -> str:
    return f"{_module_of(kind)}.{kind.__qualname__}"


def _module_of(code: Any) -> str:
    return str(code.__module__).replace("__mp_main__", "__main__")  # a spawned process has the script by this name
