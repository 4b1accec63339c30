"""Notices which attributes of the module and its data the master's hooks change, so that workers can follow.

Only changes are recorded. What ranks set up differently on purpose, such as a path on their host, stays as it is.
"""

import dataclasses
import functools
import operator
import types
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader
from torchmetrics import Metric, MetricCollection

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.adapter.trainer import LIGHTNING_FIELDS
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Changes, Path
from lightning_hetgc.runtime.protocol.messages import Change

DATA_ROOTS = ("data", "datamodule")

_WIDEST = 256  # longer containers and arrays are searched once an epoch, and otherwise only by their length
_DEEPEST = 6  # levels of objects below a module
_LARGEST_CHECKSUM = 16 << 20
_LARGEST_VALUE = 256 << 20
_SCALARS = frozenset({type(None), bool, int, float, str, bytes})
_FRAMEWORK_FIELDS = torch_private.MODULE_FIELDS | LIGHTNING_FIELDS
_CODE_TYPES = (type, types.ModuleType, types.FunctionType, types.MethodType, functools.partial)
_CLOSED_TYPES = (Metric, MetricCollection, DataLoader, torch.Tensor, *_CODE_TYPES)
_CLOSED_PACKAGES = (
    "lightning.",
    "pytorch_lightning.",
    "lightning_fabric.",
    "torch._",
    "torch.optim",
    "multiprocessing",
    "threading",
    "logging",
    "queue",
    "_io",
)
_OWNERS = (nn.Module, *packages.either("LightningDataModule"))
_DELETED = object()


def members(value: Any) -> Mapping[Any, Any] | None:
    """The live members of a container or an object, or None if it is treated as a whole."""
    if isinstance(value, dict):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, _CLOSED_TYPES):
        return None
    if isinstance(value, _OWNERS) or not type(value).__module__.startswith(_CLOSED_PACKAGES):
        found = getattr(value, "__dict__", None)
        if isinstance(found, dict):
            return found
        if dataclasses.is_dataclass(value):  # one with slots
            return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    return None


def describe(value: Any) -> str:
    """Tells apart objects that cannot stand in for each other."""
    if isinstance(value, list | tuple | dict):
        return f"{type(value).__name__} of {len(value)}"
    if isinstance(value, types.FunctionType | types.MethodType | types.BuiltinFunctionType):
        return f"function {value.__qualname__}"
    return type(value).__qualname__


class Watch:
    """Remembers an object and all that it holds, to tell later what has changed."""

    def __init__(self, value: Any, seen: set[int] | None = None, depth: int = 0, buffers: bool = False) -> None:
        self.value = value
        self._depth = 0 if isinstance(value, nn.Module) else depth
        self._ancestors = (seen or set()) | {id(value)}
        self._ignored = _FRAMEWORK_FIELDS if isinstance(value, _OWNERS) else frozenset()
        if buffers:
            # Those that exist now travel with the weights. One that a hook adds later travels like an attribute.
            self._ignored = frozenset(name for name, buffer in value.items() if buffer is not None)
        self._remember()

    def nodes(self) -> Iterator["Watch"]:
        yield self
        for child in self._children.values():
            yield from child.nodes()

    def differs(self) -> bool:
        """Whether this object itself has changed, whatever its members have done."""
        value, known = self.value, self._members
        if known is None:
            return bool(_mark(value) != self._mark)
        if self._live is not None:
            now: Any = self._live.values()
        else:
            now = value if isinstance(value, list | tuple) else (members(value) or {}).values()
        return len(now) != len(known) or not all(map(operator.is_, now, known.values()))

    def changes(self, path: Path = (), thorough: bool = False) -> Iterator[tuple[Path, Any, bool]]:
        """Yield (path, new value, whether it changed in place) for each change since the last call."""
        value = self.value
        if self._members is None:
            if self.differs() or (thorough and self._contents_changed()):
                self._remember()
                yield path, value, True
            return
        if self.differs():
            if isinstance(value, list) or (isinstance(value, dict) and len(value) > _WIDEST):
                self._remember()
                yield path, value, True
                return
            yield from self._member_changes(path)
        for key, child in self._children.items():
            yield from child.changes((*path, key), thorough)

    def _remember(self) -> None:
        value = self.value
        wide = isinstance(value, list | tuple | dict) and len(value) > _WIDEST
        found = None if wide or self._depth > _DEEPEST else members(value)
        self._members = None if found is None else dict(found)
        self._live = found if found is value or found is getattr(value, "__dict__", None) else None
        self._children: dict[Any, Watch] = {}
        if self._members is None:
            self._mark, self._contents = _mark(value), _contents(value)
        for key, member in (self._members or {}).items():
            self._adopt(key, member)

    def _adopt(self, key: Any, member: Any) -> None:
        self._children.pop(key, None)
        flat_tuple = type(member) is tuple and all(type(item) in _SCALARS for item in member)
        if type(member) in _SCALARS or flat_tuple or member is _DELETED or isinstance(member, nn.Parameter):
            return
        buffers = key == "_buffers" and isinstance(self.value, nn.Module)
        if key not in self._ignored and id(member) not in self._ancestors:
            self._children[key] = Watch(member, self._ancestors, self._depth + 1, buffers)

    def _member_changes(self, path: Path) -> Iterator[tuple[Path, Any, bool]]:
        before, now = self._members or {}, dict(members(self.value) or {})
        self._members = now
        for key in [*now, *(key for key in before if key not in now)]:
            member = now.get(key, _DELETED)
            if member is not before.get(key, _DELETED) and key not in self._ignored:
                self._adopt(key, member)
                yield (*path, key), member, False

    def _contents_changed(self) -> bool:
        now = _contents(self.value)
        return not all(map(operator.is_, now, self._contents)) if isinstance(now, list) else now != self._contents


def _mark(value: Any) -> Any:
    """A cheap sign of change in something whose members are not watched one by one."""
    if isinstance(value, torch.Tensor):
        small = value.is_cpu and value.layout is torch.strided and value.numel() <= _WIDEST
        return torch_private.version(value), repr(value.tolist()) if small else None
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.size <= _WIDEST else None
    if isinstance(value, set) and len(value) <= _WIDEST:
        return frozenset(value)
    if isinstance(value, deque):
        return len(value), *(_Same(value[end]) for end in (0, -1) if value)
    return len(value) if isinstance(value, list | dict | set) else None


@dataclasses.dataclass(eq=False)
class _Same:
    """Compares by identity. It holds the object, whose id could otherwise pass to another."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _contents(value: Any) -> Any:
    if isinstance(value, list | dict):
        return list(value.values() if isinstance(value, dict) else value)
    if type(value) is np.ndarray and value.nbytes <= _LARGEST_CHECKSUM:
        return zlib.crc32(value.tobytes())
    return None


class Recorder:
    """Watches named roots on the master and keeps their changes."""

    def __init__(self) -> None:
        self.changes = Changes()
        self._roots: dict[str, Watch] = {}
        self._nodes: dict[str, list[Watch]] = {}  # each root's, flat, since most looks find nothing
        self._lengths: dict[Path, int] = {}  # of long lists, as last sent
        self._serial = 0
        self.data_version = 0  # grows with each change to a dataset or a collate function

    def watch(self, name: str, root: object) -> None:
        """Take `root` as it is now for what every rank starts from."""
        self._roots[name] = Watch(root)
        self._nodes[name] = list(self._roots[name].nodes())
        self._add((name,), "deleted", b"", False)

    def record(self, replayed: bool = False, thorough: bool = False) -> None:
        """Keep what has changed since the last look."""
        for name in self._roots:
            for path, value, in_place in self._look(name, thorough):
                self.data_version += name == "data"
                self._keep(path, value, in_place, replayed, set())

    def overlook(self, roots: Iterable[str] | None = None) -> None:
        """Pass over what the master's own loading and partitions have changed. Each worker's do the same there."""
        for name in self._roots.keys() & set(self._roots if roots is None else roots):
            self._look(name)

    def resend(self, paths: Iterable[Path]) -> None:
        """Keep the present values at `paths`, which an earlier `fit` changed without some worker's knowledge."""
        for path in paths:
            value = self._roots[path[0]].value
            for key in path[1:]:
                value = (members(value) or {}).get(key, _DELETED)
            self._keep(path, value, False, True, set())

    def _keep(self, path: Path, value: Any, in_place: bool, replayed: bool, ancestors: set[int]) -> None:
        try:
            codec.encode(path)
        except codec.NotPlainError:
            return
        if value is _DELETED:
            self._add(path, "deleted", b"", replayed)
            return
        long = isinstance(value, list | dict) and len(value) > _WIDEST
        if in_place and long and isinstance(value, list) and not replayed and self._keeps_growing(path, len(value)):
            # A record that grows at every step would cost more to send each time.
            if self.changes.kind_at(path) != "history":
                self._add(path, "history", b"", replayed)
            return
        if (data := _plain(value)) is not None:
            self._add(path, "contents" if in_place else "value", data, replayed)
            return
        self._add(path, "object", describe(value).encode(), replayed)
        if not long and id(value) not in ancestors and len(ancestors) < 4 * _DEEPEST:
            ignored = _FRAMEWORK_FIELDS if isinstance(value, _OWNERS) else ()
            for key, member in (members(value) or {}).items():
                if key not in ignored and key != "_buffers":
                    self._keep((*path, key), member, False, replayed, ancestors | {id(value)})

    def _keeps_growing(self, path: Path, length: int) -> bool:
        before, self._lengths[path] = self._lengths.get(path, length), length
        return length > before

    def _look(self, name: str, thorough: bool = False) -> list[tuple[Path, Any, bool]]:
        if not thorough and not any(map(Watch.differs, self._nodes[name])):
            return []
        found = list(self._roots[name].changes((name,), thorough))
        self._nodes[name] = list(self._roots[name].nodes())
        return found

    def _add(self, path: Path, kind: Any, data: bytes, replayed: bool) -> None:
        self._serial += 1
        self.changes.add(Change(path, self._serial, kind, data, replayed))


def _plain(value: Any) -> bytes | None:
    if _holds_parameters(value) or getattr(value, "nbytes", 0) > _LARGEST_VALUE:
        return None
    try:
        data = codec.encode(value)
    except codec.NotPlainError:
        return None
    return data if len(data) <= _LARGEST_VALUE else None


def _holds_parameters(value: Any) -> bool:
    """A copy of a parameter would be cut off from training."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, nn.Parameter) for item in items)
