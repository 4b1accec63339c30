"""Turns plain values, tensors and messages into bytes and back, without pickle.

The bytes are a length, a JSON tree, and the raw contents of the tree's arrays. Decoding can build only the types
named here, so bytes from the network never choose code to run.
"""

import dataclasses
import enum
import functools
import json
import math
import struct
import sys
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from pathlib import Path, PurePath
from typing import Any, TypeVar

import numpy as np
import torch

from lightning_hetgc.runtime.memory import bytes_of

T = TypeVar("T")

_LENGTH = struct.Struct("<I")
_SCALARS = frozenset({type(None), bool, int, float, str})
_COLLECTIONS: dict[str, type] = {kind.__name__: kind for kind in (tuple, set, frozenset, torch.Size, dict, OrderedDict)}
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_RECORDS: dict[str, type] = {}


class NotPlainError(TypeError):
    """The value holds an object that only pickle could carry."""


def record(cls: type[T]) -> type[T]:
    """Let a dataclass cross the network."""
    _RECORDS[cls.__name__] = cls
    return cls


class Reading:
    """A number that may be on an accelerator. `encode` fetches it along with all tensors, and it arrives as a float."""

    def __init__(self, source: Any) -> None:
        self.pending, self.value = None, math.nan
        if not isinstance(source, torch.Tensor):
            self.value = float(source)
        elif source.is_cpu:
            self.value = float(source.item())
        else:
            self.pending = source.detach().reshape(()).clone()

    def __float__(self) -> float:
        return self.value


@dataclasses.dataclass(frozen=True)
class _Output:
    blobs: bytearray
    refer: Callable[[Any], object] | None
    distant: list[tuple[torch.Tensor, Callable[[torch.Tensor], None]]]  # bytes on a device, and who wants them


def encode(value: object, refer: Callable[[Any], object] | None = None) -> bytes:
    """`refer` may name an object that the receiver has too, and `decode` then has that name resolved."""
    out = _Output(bytearray(), refer, [])
    tree = _tree(value, out)
    if out.distant:
        # Each copy to the host waits for the device, so there is only one.
        parts, takers = zip(*out.distant, strict=True)
        fetched = torch.cat([part.to(parts[0].device) for part in parts]).cpu()
        for take, part in zip(takers, fetched.split([len(part) for part in parts]), strict=True):
            take(part)
    text = _to_json(tree).encode()
    return b"".join((_LENGTH.pack(len(text)), text, out.blobs))


def check(value: object, refer: Callable[[Any], object] | None = None) -> None:
    """Raise if `encode` would, without waiting for a device."""
    _tree(value, _Output(bytearray(), refer, []))


def decode(data: bytes, device: torch.device | None = None, resolve: Callable[[Any], Any] | None = None) -> Any:
    """Rebuild a value. Tensors that were on the sender's accelerator go to `device`. Bad bytes raise ValueError."""
    try:
        end = _LENGTH.size + _LENGTH.unpack_from(data)[0]
        source = _Input(memoryview(data)[end:], device)
        decoder = json.JSONDecoder(object_hook=functools.partial(_rebuild, source, resolve))
        return decoder.decode(str(data[_LENGTH.size : end], "utf-8"))
    except Exception as error:
        raise ValueError(f"malformed message ({error!r})") from error


@dataclasses.dataclass
class _Input:
    blobs: memoryview
    device: torch.device | None
    _uploaded: torch.Tensor | None = None

    def tensor(self, name: str, shape: list[int], accelerated: bool, span: list[int]) -> torch.Tensor:
        dtype, device = vars(torch)[name], self.device if accelerated and self.device else torch.device("cpu")
        if span[0] == span[1]:
            return torch.empty(0, dtype=dtype, device=device).reshape(shape)
        if device.type == "cpu":
            return torch.frombuffer(bytearray(self.blobs[slice(*span)]), dtype=dtype).clone().reshape(shape)
        if self._uploaded is None:
            self._uploaded = torch.frombuffer(bytearray(self.blobs), dtype=torch.uint8).to(device)
        return self._uploaded[slice(*span)].clone().view(dtype).reshape(shape)


def _tree(value: Any, out: _Output) -> Any:
    try:
        return _flatten(value, out)
    except RecursionError:
        raise NotPlainError("a container that holds itself") from None


def _flatten(value: Any, out: _Output) -> Any:
    kind = type(value)
    if kind in _SCALARS:
        return value
    if out.refer is not None and (name := out.refer(value)) is not None:
        return {"reference": _flatten(name, dataclasses.replace(out, refer=None))}
    if kind is list:
        return _items(value, out)
    if _RECORDS.get(kind.__name__) is kind:
        return {kind.__name__: _items(map(value.__getattribute__, _fields(kind.__name__)), out)}
    if kind in (tuple, set, frozenset, torch.Size):
        return {kind.__name__: _items(value, out)}
    if kind is deque:
        return {"deque": [_items(value, out), value.maxlen]}
    if kind in (dict, OrderedDict):
        return {kind.__name__: [[_flatten(key, out), _flatten(item, out)] for key, item in value.items()]}
    if kind is Reading:
        return _reading(value, out)
    if kind is bytes:
        return {"bytes": _append(value, out.blobs)}
    if isinstance(value, torch.Tensor) and value.layout is torch.strided and not value.is_quantized:
        span = _append_tensor(value, out)
        return {"tensor": [str(value.dtype).removeprefix("torch."), list(value.shape), not value.is_cpu, span]}
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufcUS":
        return {
            "array": [value.dtype.str, list(value.shape), kind is not np.ndarray, _append(value.tobytes(), out.blobs)]
        }
    if isinstance(value, enum.Enum) and "<locals>" not in kind.__qualname__:
        return {"enum": [kind.__module__, kind.__qualname__, value.name]}
    if isinstance(value, PurePath):
        return {"path": str(value)}
    raise NotPlainError(f"a {kind.__qualname__}")


@functools.cache
def _fields(name: str) -> list[str]:
    return [field.name for field in dataclasses.fields(_RECORDS[name])]


def _items(values: Iterable[Any], out: _Output) -> list[Any]:
    return [item if type(item) in _SCALARS else _flatten(item, out) for item in values]


def _append(data: bytes | memoryview, blobs: bytearray) -> list[int]:
    blobs += data
    return [len(blobs) - len(data), len(blobs)]


def _raw(tensor: torch.Tensor) -> torch.Tensor:
    flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device=tensor.device)
    return flat.copy_(tensor.detach().reshape(-1)).view(torch.uint8)


def _append_tensor(tensor: torch.Tensor, out: _Output) -> list[int]:
    if tensor.is_cpu:
        return _append(bytes_of(tensor).data, out.blobs)
    raw = _raw(tensor)
    span = _append(bytes(len(raw)), out.blobs)
    out.distant.append((raw, lambda fetched: out.blobs.__setitem__(slice(*span), fetched.numpy().tobytes())))
    return span


def _reading(reading: Reading, out: _Output) -> dict[str, float]:
    node = {"reading": reading.value}
    if (pending := reading.pending) is not None:

        def take(fetched: torch.Tensor) -> None:
            node["reading"] = reading.value = float(fetched.clone().view(pending.dtype))

        out.distant.append((_raw(pending), take))
    return node


def _rebuild(source: _Input, resolve: Callable[[Any], Any] | None, node: dict[str, Any]) -> Any:
    ((tag, body),) = node.items()
    if tag in _RECORDS:
        return _RECORDS[tag](*body)
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](body)
    if tag == "reference" and resolve is not None:
        return resolve(body)
    if tag == "deque":
        return deque(*body)
    if tag == "bytes":
        return bytes(source.blobs[slice(*body)])
    if tag == "tensor":
        return source.tensor(*body)
    if tag == "reading":
        return float(body)
    if tag == "array":
        name, shape, scalar, span = body
        array = np.frombuffer(source.blobs[slice(*span)], dtype=name).reshape(shape).copy()
        return array[()] if scalar else array
    if tag == "enum":
        module, qualname, member = body
        # Only classes that are already loaded are looked up; a spawned process knows the script by another name.
        owner: Any = sys.modules["__main__" if module == "__mp_main__" else module]
        for name in qualname.split("."):
            owner = vars(owner)[name]
        if issubclass(owner, enum.Enum):
            return owner[member]
    if tag == "path":
        return Path(body)
    raise ValueError(f"unknown tag {tag!r}")
