"""Applies the master's changes of state to a worker's module and data."""

from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import nn
from torchmetrics import Metric, MetricCollection

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state import describe, members
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path
from lightning_hetgc.runtime.protocol.messages import Change

_ABSENT = object()


class _UnavailableAttributeError(UnsupportedError, AttributeError):
    pass


class Unavailable(nn.Module):
    """Takes the place of an object that only the master has. It is harmless until something uses it."""

    def __init__(self, path: Path, what: str) -> None:
        super().__init__()
        self.explanation = (
            f"A hook that runs on rank 0 alone set `{_dotted(path)}` to a {what}, and a worker needs it. HetGCStrategy"
            " sends numbers, strings, tensors and containers of those to the workers, but no other objects. Create"
            " the object in `setup`, `on_train_start` or `on_train_epoch_start`, which run on every rank, and let the"
            " other hook set a flag that selects it."
        )

    def __getattr__(self, name: str) -> NoReturn:
        raise _UnavailableAttributeError(vars(self).get("explanation", name))

    def forward(self, *args: object, **kwargs: object) -> NoReturn:
        raise UnsupportedError(self.explanation)

    __len__ = __iter__ = __getitem__ = __contains__ = __float__ = __index__ = forward
    __add__ = __radd__ = __mul__ = __rmul__ = forward


class History(list[Any]):
    """Takes the place of a long list that the master's hooks keep growing. It can be added to but not read."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._name = _dotted(path)

    def _refuse(self, *args: object) -> NoReturn:
        raise UnsupportedError(
            f"A worker reads `{self._name}`, a long list that hooks on rank 0 keep adding to. HetGCStrategy does not"
            " send such a list again at every step. Keep what `training_step` needs of it in another attribute."
        )

    __len__ = __iter__ = __getitem__ = __contains__ = _refuse


def apply_changes(changes: Iterable[Change], roots: dict[str, Any], device: torch.device) -> set[object]:
    """Apply what can be applied, and return the roots that were touched."""
    touched = set()
    for change in changes:
        root, *keys = change.path
        if not keys:
            continue
        owner = roots.get(str(root), _ABSENT)
        for key in keys[:-1]:
            owner = _member(owner, key)
        # An owner that is missing here lies within something that is already marked as unavailable.
        if owner is not _ABSENT and not isinstance(owner, Unavailable | History) and members(owner) is not None:
            _apply(change, owner, keys[-1], device)
            touched.add(root)
    return touched


def _apply(change: Change, owner: Any, key: Any, device: torch.device) -> None:
    current = _member(owner, key)
    store = owner if isinstance(owner, dict | list | tuple) else getattr(owner, "__dict__", None)
    value: Any
    if change.kind == "deleted":
        if isinstance(store, dict):
            store.pop(key, None)
        return
    if change.kind == "history":
        value = History(change.path)
    elif change.kind == "object":
        what = change.data.decode()
        # The worker's own object will do if its hook made it too, or if the changes that follow fill it in.
        alike = current is not _ABSENT and not isinstance(current, History) and describe(current) == what
        if alike and (
            change.replayed
            or isinstance(current, nn.Parameter | Metric | MetricCollection)
            or members(current) is not None
        ):
            return
        value = Unavailable(change.path, what)
    else:
        value = codec.decode(change.data, device)
        if (change.kind == "contents" or isinstance(store, tuple)) and _overwrite(current, value):
            return
    if store is None:
        object.__setattr__(owner, key, value)  # it has slots
    elif isinstance(store, dict) or (isinstance(store, list) and key < len(store)):
        store[key] = value


def _overwrite(current: Any, value: Any) -> bool:
    """Change `current` in place, as the master did, so that other references to it follow."""
    if type(current) is not type(value):
        return False
    if isinstance(current, torch.Tensor | np.ndarray) and (current.shape, current.dtype) == (value.shape, value.dtype):
        (current.detach() if isinstance(current, torch.Tensor) else current)[...] = value
    elif isinstance(current, list):
        current[:] = value
    elif isinstance(current, dict | set):
        current.clear()
        current.update(value)
    else:
        return False
    return True


def _member(owner: Any, key: Any) -> Any:
    if owner is _ABSENT or isinstance(owner, Unavailable | History):
        return _ABSENT
    return (members(owner) or {}).get(key, _ABSENT)


def _dotted(path: Path) -> str:
    return ".".join(str(key) for key in path if key != "_modules")
