"""A quick format for the usual sample: a tensor, or a tuple, list or dict of tensors and integers.

A stream's samples are small and many, and the general codec would spend most of its time on describing each. Here the
description is worked out once, and looked up from then on.
"""

import functools
import json
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

MARK = b"+"

_TYPES = {getattr(torch, name): name for name in ("float32", "float64", "int64", "int32", "int16", "uint8", "bool")}
_CONTAINERS: dict[str, Any] = {"tuple": tuple, "list": list, "dict": dict}
_MOST_FIELDS = 16

_Field = tuple[str, tuple[int, ...] | None]  # without a shape it is a Python integer


def pack(value: Any) -> bytes | None:
    """None if it is no such sample."""
    kind = type(value)
    if kind is not Tensor and (kind not in (tuple, list, dict) or len(value) > _MOST_FIELDS):
        return None
    keys = tuple(value) if kind is dict else ()
    if not all(type(key) is str for key in keys):
        return None
    fields, parts = list[_Field](), list[bytes]()
    for item in (value,) if kind is Tensor else value.values() if kind is dict else value:
        if type(item) is int and item.bit_length() < 64:
            fields.append(("int64", None))
            parts.append(np.int64(item).tobytes())
        elif type(item) is Tensor and item.dtype in _TYPES and item.is_cpu and item.layout is torch.strided:
            fields.append((_TYPES[item.dtype], tuple(item.shape)))
            parts.append(item.clone().numpy(force=True).tobytes())  # `numpy` forbids resizing a tensor
        else:
            return None
    return b"".join((_describe(kind.__name__, keys, tuple(fields)), *parts))


def unpack(data: bytes) -> Any:
    offset = data.index(b"\n") + 1
    kind, keys, fields = _read(data[:offset])
    items = []
    for dtype, shape, count in fields:
        array = np.frombuffer(data, dtype, count, offset)
        items.append(int(array[0]) if shape is None else torch.from_numpy(array.reshape(shape).copy()))
        offset += array.nbytes
    return (
        items[0] if kind == "Tensor" else _CONTAINERS[kind](zip(keys, items, strict=True) if kind == "dict" else items)
    )


@functools.lru_cache(4096)
def _describe(kind: str, keys: tuple[str, ...], fields: tuple[_Field, ...]) -> bytes:
    return MARK + json.dumps([kind, keys, fields], separators=(",", ":")).encode() + b"\n"


@functools.lru_cache(4096)
def _read(description: bytes) -> tuple[str, list[str], list[tuple[np.dtype[Any], list[int] | None, int]]]:
    kind, keys, fields = json.loads(description[len(MARK) :])
    return kind, keys, [(np.dtype(name), shape, math.prod(shape or ())) for name, shape in fields]
