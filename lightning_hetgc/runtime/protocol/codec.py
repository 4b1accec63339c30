"""Turns plain values, tensors and messages into bytes and back, without pickle.

The bytes are a length, a JSON tree, and the raw contents of the tree's arrays. Decoding can build only the types
named here, so bytes from the network never choose code to run.
"""

import dataclasses
import enum
import functools
import json
import struct
import sys
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from pathlib import Path, PurePath
from typing import Any, TypeVar

import numpy as np
import torch

T = TypeVar("T")

_LENGTH = struct.Struct("<I")
_SCALARS = frozenset({type(None), bool, int, float, str})
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_RECORDS: dict[str, type] = {}


class NotPlainError(TypeError):
    """The value holds an object that only pickle could carry."""


def record(cls: type[T]) -> type[T]:
    """Let a dataclass cross the network."""
    _RECORDS[cls.__name__] = cls
    return cls


@dataclasses.dataclass(frozen=True)
class _Output:
    blobs: bytearray
    refer: Callable[[Any], object] | None


def encode(value: object, refer: Callable[[Any], object] | None = None) -> bytes:
    """`refer` may name an object that the receiver has too, and `decode` then has that name resolved."""
    blobs = bytearray()
    try:
        tree = json.dumps(_flatten(value, _Output(blobs, refer)), separators=(",", ":")).encode()
    except RecursionError:
        raise NotPlainError("a container that holds itself") from None
    return b"".join((_LENGTH.pack(len(tree)), tree, blobs))


def decode(data: bytes, device: torch.device | None = None, resolve: Callable[[Any], Any] | None = None) -> Any:
    """Rebuild a value. Tensors that were on the sender's accelerator go to `device`. Bad bytes raise ValueError."""
    try:
        end = _LENGTH.size + _LENGTH.unpack_from(data)[0]
        rebuild = functools.partial(_rebuild, blobs=memoryview(data)[end:], device=device, resolve=resolve)
        return json.loads(data[_LENGTH.size : end], object_hook=rebuild)
    except Exception as error:
        raise ValueError(f"malformed message ({error!r})") from error


def _flatten(value: Any, out: _Output) -> Any:
    kind = type(value)
    if kind in _SCALARS:
        return value
    if out.refer is not None and (name := out.refer(value)) is not None:
        return {"reference": _flatten(name, _Output(out.blobs, None))}
    if kind is list:
        return _items(value, out)
    if kind in (tuple, set, frozenset, torch.Size):
        return {"tuple" if kind is torch.Size else kind.__name__: _items(value, out)}
    if kind is deque:
        return {"deque": [_items(value, out), value.maxlen]}
    if kind in (dict, OrderedDict):
        return {"dict": [[_flatten(key, out), _flatten(item, out)] for key, item in value.items()]}
    if _RECORDS.get(kind.__name__) is kind:
        return {kind.__name__: _flatten([getattr(value, field.name) for field in dataclasses.fields(value)], out)}
    if kind is bytes:
        return {"bytes": _append(value, out.blobs)}
    if isinstance(value, torch.Tensor) and value.layout is torch.strided and not value.is_quantized:
        flat = torch.empty(value.numel(), dtype=value.dtype).copy_(value.detach().reshape(-1))
        span = _append(flat.view(torch.uint8).numpy().tobytes(), out.blobs)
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


def _items(values: Iterable[Any], out: _Output) -> list[Any]:
    return [item if type(item) in _SCALARS else _flatten(item, out) for item in values]


def _append(data: bytes, blobs: bytearray) -> list[int]:
    blobs += data
    return [len(blobs) - len(data), len(blobs)]


def _rebuild(
    node: dict[str, Any], blobs: memoryview, device: torch.device | None, resolve: Callable[[Any], Any] | None
) -> Any:
    ((tag, body),) = node.items()
    if tag in _RECORDS:
        return _RECORDS[tag](*body)
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](body)
    if tag == "reference" and resolve is not None:
        return resolve(body)
    if tag == "dict":
        return dict(body)
    if tag == "deque":
        return deque(*body)
    if tag == "bytes":
        return bytes(blobs[slice(*body)])
    if tag == "tensor":
        name, shape, accelerated, span = body
        raw = bytearray(blobs[slice(*span)])
        dtype = vars(torch)[name]
        tensor = (torch.frombuffer(raw, dtype=dtype).clone() if raw else torch.empty(0, dtype=dtype)).reshape(shape)
        return tensor.to(device) if accelerated and device is not None else tensor
    if tag == "array":
        name, shape, scalar, span = body
        array = np.frombuffer(blobs[slice(*span)], dtype=name).reshape(shape).copy()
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
