"""Says how to look into an object of the user's, and which objects are not the user's state at all."""

import contextlib
import copyreg
import enum
import functools
import io
import numbers
import random
import re
import types
from collections import deque
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader, IterableDataset
from torch.utils.hooks import RemovableHandle
from torchmetrics import Metric, MetricCollection

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import packages, user_hooks
from lightning_hetgc.runtime.adapter.trainer import LIGHTNING_FIELDS

ABSENT: Any = type("Absent", (), {"__repr__": lambda _: "ABSENT", "__slots__": ()})()
SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes})
SEQUENCES = (list, tuple, deque)
GENERATORS = (torch.Generator, np.random.RandomState, np.random.Generator, random.Random)
METRICS = (Metric, MetricCollection)
OWNERS = (nn.Module, *packages.either("LightningDataModule"))

_WIDEST = 256
_ATTRIBUTE = "attribute of the dict"
_FRAMEWORK_FIELDS = (torch_private.MODULE_FIELDS | LIGHTNING_FIELDS) - torch_private.MODULE_CONTAINERS
_blank_metric = type("Blank", (Metric,), dict.fromkeys(["update", "compute"], lambda _: None))()
_METRICS_FIELDS = (
    _FRAMEWORK_FIELDS.union(vars(_blank_metric), vars(MetricCollection([_blank_metric])), ["forward", "reset"])
    - torch_private.MODULE_CONTAINERS
)
_CONSTANTS = (
    *(type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, enum.Enum, numbers.Number, np.generic),
    *(str, bytes, range, slice, frozenset, PurePath, re.Pattern, np.dtype, torch.dtype, torch.device, type(ABSENT)),
)
_LOCAL = (io.IOBase, RemovableHandle, np.memmap, *packages.either("Trainer", "loggers.Logger"))
# Threads, connections, displays and open files: what they hold means nothing in another process.
_LOCAL_PACKAGES = (
    *("_thread", "threading", "multiprocessing", "concurrent", "asyncio", "queue", "subprocess", "socket", "ssl"),
    *("http", "urllib3", "requests", "botocore", "fsspec", "sqlite3", "h5py", "tqdm", "rich", "wandb", "mlflow"),
    *("tensorboardX", "torch.utils.tensorboard", "torch.profiler", "torch.distributed", "lightning_hetgc.runtime"),
)
# They are sent when they are assigned, but not looked into: they have a mechanism of their own or never change.
_CLOSED = (DataLoader, IterableDataset, *GENERATORS)
_CLOSED_PACKAGES = ("torch._", "logging", "weakref", "pyarrow", "matplotlib", "IPython")


class Namespace:
    """Members that belong together without being one object's attributes, such as a script's globals."""

    def members(self) -> dict[Any, Any]:
        raise NotImplementedError

    def assign(self, key: Any, value: Any) -> None:
        raise NotImplementedError


def is_constant(value: Any) -> bool:
    kind: Any = type(value)
    if kind in SCALARS or issubclass(kind, _CONSTANTS):
        return not is_script_class(value)
    return issubclass(kind, tuple) and all(type(item) in SCALARS for item in value)


def is_container(value: Any) -> bool:
    return issubclass(type(value), (dict, *SEQUENCES))


def is_wide(value: Any) -> bool:
    """Whether it is a container so long that it holds data, and is not gone through item by item."""
    return is_container(value) and len(value) > _WIDEST


def is_script_class(value: Any) -> bool:
    """Scripts keep settings in class attributes, and hooks change them."""
    return issubclass(type(value), type) and not issubclass(value, enum.Enum) and user_hooks.is_script_code(value)


def is_plain_key(key: Any) -> bool:
    if type(key) in (tuple, torch.Size):
        return all(map(is_plain_key, key))
    if isinstance(key, enum.Enum):
        return "<locals>" not in type(key).__qualname__
    return key is None or type(key) in (bool, int, float, str, bytes) or isinstance(key, np.integer | np.str_)


def is_local(value: Any) -> bool:
    """Whether it belongs to this process, and must not be copied to another."""
    kind: Any = type(value)
    if issubclass(kind, (*OWNERS, Namespace, dict, enum.Enum, type)):
        return False
    return issubclass(kind, _LOCAL) or _from(kind, _LOCAL_PACKAGES) or packages.is_lightning(kind.__module__)


def is_closed(value: Any) -> bool:
    kind: Any = type(value)
    if issubclass(kind, type):
        return not is_script_class(value)
    if kind is types.MethodType:
        return isinstance(value.__self__, (*OWNERS, type))  # the owner is followed in its own right
    if issubclass(kind, torch.Tensor) and (isinstance(value, nn.Parameter) or nn.parameter.is_lazy(value)):
        return True
    if issubclass(kind, _CLOSED) or is_local(value):
        return True
    return kind.__module__.startswith(_CLOSED_PACKAGES) and not issubclass(kind, nn.Module)


def is_frozen(value: Any) -> bool:
    """Whether its members cannot be assigned."""
    return isinstance(value, tuple | functools.partial | types.MethodType)


def members(value: Any) -> Mapping[Any, Any] | None:
    """All that a container or an object holds, or None if some of that is out of sight."""
    kind: Any = type(value)
    if issubclass(kind, Namespace):
        return dict(value.members())
    if issubclass(kind, dict):
        found: dict[Any, Any] = value
        if kind is dict or not is_script_class(kind) or getattr(value, "__dict__", value) is value:
            return found
        return {**found, **{(_ATTRIBUTE, name): item for name, item in vars(value).items()}}
    if issubclass(kind, type):
        entries = vars(value).items() if is_script_class(value) else ()
        return {name: item for name, item in entries if name[:2] != "__" and not hasattr(type(item), "__get__")}
    if issubclass(kind, SEQUENCES):
        return dict(enumerate(value))
    if issubclass(kind, Optimizer):
        return {"param_groups": value.param_groups}  # its state is the master's alone
    if issubclass(kind, functools.partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if kind is types.MethodType:
        return {"__self__": value.__self__}
    if not _is_pure_python(kind):
        return None
    fields = getattr(value, "__dict__", None)
    if slots := _slots(kind):
        return {**(fields or {}), **{name: v for name in slots if (v := getattr(value, name, ABSENT)) is not ABSENT}}
    return fields if isinstance(fields, dict) else None


def closure_of(function: Any) -> dict[str, Any]:
    """The variables that a function has captured. Any other object has none."""
    found = {}
    if isinstance(function, types.FunctionType):
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # it is still empty
                found[name] = cell.cell_contents
    return found


def ignored_fields(value: Any) -> frozenset[str]:
    """A metric's states have a mechanism of their own. Its settings are like any module's."""
    if not isinstance(value, OWNERS):
        return frozenset()
    is_metric = isinstance(value, METRICS)
    return _METRICS_FIELDS.union(vars(value).get("_defaults", ())) if is_metric else _FRAMEWORK_FIELDS


def member(owner: Any, key: Any) -> Any:
    if isinstance(owner, SEQUENCES):
        return owner[key] if type(key) is int and key < len(owner) else ABSENT
    return (members(owner) or {}).get(key, ABSENT)


def assign(owner: Any, key: Any, value: Any) -> None:
    """Set a member, or remove it with ABSENT, past any `__setattr__` of the owner's."""
    if isinstance(owner, Namespace):
        owner.assign(key, value)
    elif isinstance(owner, type):
        if value is not ABSENT:
            setattr(owner, key, value)
        elif key in vars(owner):
            delattr(owner, key)
    elif isinstance(owner, dict) and type(key) is tuple and key[:1] == (_ATTRIBUTE,):
        assign(vars(owner), key[1], value)
    elif isinstance(owner, list | deque):
        if value is not ABSENT and key < len(owner):
            owner[key] = value
    elif key in _slots(type(owner)) and not isinstance(owner, dict):
        if value is not ABSENT:
            object.__setattr__(owner, key, value)
        elif hasattr(owner, key):
            object.__delattr__(owner, key)
    elif value is ABSENT:
        (owner if isinstance(owner, dict) else vars(owner)).pop(key, None)
    else:
        (owner if isinstance(owner, dict) else vars(owner))[key] = value


@functools.lru_cache(4096)
def _from(kind: type, names: tuple[str, ...]) -> bool:
    return f"{kind.__module__}.".startswith(tuple(f"{name}." for name in names))


def _slots(kind: type) -> list[str]:
    names: list[str] = copyreg._slotnames(kind)  # type: ignore[attr-defined]
    return names


@functools.lru_cache(4096)
def _is_pure_python(kind: type) -> bool:
    """Whether no base class is written in C, where it could keep state of its own."""
    if _from(kind, ("pandas",)):  # only its own methods keep its caches and its data consistent
        return False
    makers = (vars(base).get("__new__") for base in kind.__mro__[:-1] if base is not types.SimpleNamespace)
    return not any(isinstance(maker, types.BuiltinFunctionType) for maker in makers)
