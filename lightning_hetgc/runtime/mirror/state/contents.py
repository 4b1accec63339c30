"""Digests of what is inside a tensor, an array, a long container or an opaque object, to notice writes in place."""

import contextlib
import copyreg
import itertools
import math
import mmap
import pickle
import types
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
import torch
import xxhash
from torch import Tensor, nn

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.memory import bytes_of, is_plain_memory
from lightning_hetgc.runtime.tensors import records

Span = tuple[int, int]

_BLOCK_ITEMS = 256
_BLOCK_BYTES = 1 << 16
_MOST_BLOCKS = 1024
_SMALL_BYTES, _BYTES_OF_AN_OBJECT = 1 << 16, 1 << 9
_UNREADABLE = object()
_HUGE = psutil.virtual_memory().total // 4


@dataclass
class Contents:
    """A digest for each block, so that a small write to a large value can be sent as such."""

    digests: dict[Span, int]
    form: object  # what must stay the same for the blocks to be comparable

    @classmethod
    def of(cls, value: Any) -> "Contents":
        if _is_file_backed(value):
            return cls({}, _UNREADABLE)
        flat = _flat(value)
        digests = _digests(flat, _spans(flat, 0))
        # An opaque object may pickle differently each time, and would then always seem changed.
        opaque = not isinstance(value, (Tensor, np.ndarray, dict, set, *objects.SEQUENCES))
        return (
            cls({}, _UNREADABLE) if opaque and _digests(flat, list(digests)) != digests else cls(digests, _form(value))
        )

    @property
    def length(self) -> int:
        return next(reversed(self.digests), (0, 0))[1]

    def extend(self, value: Any) -> None:
        """Take in the items that a container has gained, without looking at its earlier ones again."""
        if isinstance(value, list | dict) and len(value) > self.length:
            start = self.length
            if isinstance(self.form, list):
                self.form += itertools.islice(value, start, None)
            self.digests |= _digests(flat := _flat(value), _spans(flat, start))

    def update(self, value: Any) -> list[Span] | None:
        """The spans that have changed since the last time, or None if the change is not one of spans."""
        if self.form is _UNREADABLE or self._is_same_block(value):
            return []
        flat, old, old_form, length = _flat(value), self.digests, self.form, self.length
        now = _digests(flat, list(old))
        changed = [span for span in old if now[span] != old[span]]
        if not changed and len(flat) == length and old_form == _form(value) and not isinstance(flat, list | tuple):
            return []
        spans = _spans(flat, 0)
        self.digests = {span: now[span] for span in spans if span in now}
        self.digests |= _digests(flat, [span for span in spans if span not in now])
        self.digests, self.form = dict(sorted(self.digests.items())), _form(value)
        comparable = old_form == (self.form[:length] if isinstance(self.form, list) else self.form)
        return changed if comparable and (not changed or has_parts(value)) else None

    def _is_same_block(self, value: Any) -> bool:
        """Small tensors are read around every hook and evaluated batch, and nearly always found as they were."""
        is_one = len(self.digests) == 1 and is_plain_memory(value) and self.form == _form(value)
        return is_one and records.digest(value) in self.digests.values()


def has_parts(value: Any) -> bool:
    """Whether `part` and `set_part` work on it."""
    if isinstance(value, Tensor):
        return _is_dense(value) and value.is_contiguous()
    return isinstance(value, list | dict) or (isinstance(value, np.ndarray) and not value.dtype.hasobject)


def part(value: Any, start: int, stop: int | None) -> Any:
    if isinstance(value, dict):
        return [list(item) for item in itertools.islice(value.items(), start, stop)]
    if isinstance(value, np.ndarray):
        return np.asarray(value).flat[start:stop]
    if type(value) is list:
        return value[start:stop]
    return (
        value.detach().view(-1)[start:stop] if isinstance(value, Tensor) else list(itertools.islice(value, start, stop))
    )


def set_part(target: Any, start: int, stop: int | None, items: Any) -> None:
    """Without `stop`, a sequence ends with these items."""
    if isinstance(target, dict):
        for key, item in items:  # not `update`, to which a Counter gives another meaning
            target[key] = item
    elif isinstance(target, np.ndarray):
        target.flat[start:stop] = items
    elif isinstance(target, Tensor):
        target.detach().view(-1)[start:stop] = items
    elif isinstance(target, deque):
        while len(target) > start:
            target.pop()
        target.extend(items)
    else:
        target[start:stop] = items


def digest(value: Any) -> int:
    """A hash of everything that the value holds.

    Pickle only walks it here, which it does far faster than Python code.
    """
    hasher = xxhash.xxh3_64()
    # What cannot be walked to its end still has a digest of the part before.
    with contextlib.suppress(Exception):
        _Walker(hasher).dump(value)
    return hasher.intdigest()


def is_small(value: Any) -> bool:
    """Whether its digest takes next to no time. Finding out never takes longer than that."""
    try:
        _Measurer().dump(value)
    except _TooLargeError:
        return False
    except Exception:
        pass
    return True


def overwrite(current: Any, value: Any) -> bool:
    """Change `current` in place, so that other references to it follow. Return whether that was possible."""
    if isinstance(current, Tensor | np.ndarray):
        if (current.shape, current.dtype) != (getattr(value, "shape", None), getattr(value, "dtype", None)):
            return False
        with torch.inference_mode(isinstance(current, Tensor) and current.is_inference()):
            (current.detach() if isinstance(current, Tensor) else current)[...] = value
    elif isinstance(current, list | bytearray):
        current[:] = value
    elif isinstance(current, dict):
        current.clear()
        for key, item in value.items() if isinstance(value, dict) else value:
            current[key] = item
    elif isinstance(current, set | deque):
        current.clear()
        (current.update if isinstance(current, set) else current.extend)(value)
    else:
        return False
    return True


class _Sink:
    def __init__(self, hasher: Any) -> None:
        self.write = hasher.update


class _Walker(pickle.Pickler):
    def __init__(self, hasher: Any) -> None:
        super().__init__(_Sink(hasher), 5, buffer_callback=lambda buffer: hasher.update(buffer.raw()))
        self.plain_records: set[type] = set()  # a dataset may hold millions of one such class

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind in self.plain_records:
            return tuple, (), value.__dict__
        if kind is Tensor and is_plain_memory(value) and value.nbytes <= _HUGE:
            return tuple, ((records.digest(value), *value.shape),)
        if value is tuple:
            return NotImplemented
        if isinstance(value, type | types.FunctionType | nn.Parameter):
            return tuple, ((id(value),),)
        # Arrow's arrays are what a DataFrame holds. Its tables may be files of any size.
        is_column = type(value).__module__.startswith("pyarrow") and not hasattr(value, "schema")
        if (objects.is_closed(value) and not is_column) or _is_file_backed(value):
            return tuple, ((type(value).__qualname__,),)
        if isinstance(value, Tensor) and _is_dense(value):
            return tuple, ((records.digest(value), *value.shape),)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return tuple, ((xxhash.xxh3_64_intdigest(_bytes(_flat(value))), *value.shape),)
        if not isinstance(value, (dict, *objects.SEQUENCES)) and (found := objects.members(value)) is not None:
            ignored = objects.ignored_fields(value)
            if not ignored and found is getattr(value, "__dict__", None):
                self.plain_records.add(kind)
                return tuple, (), found
            return tuple, (), {key: member for key, member in found.items() if key not in ignored}
        try:
            return copyreg.dispatch_table.get(type(value), lambda x: x.__reduce_ex__(5))(value)
        except Exception:
            return tuple, ((type(value).__qualname__,),)


class _TooLargeError(Exception):
    pass


class _Measurer(_Walker):
    """Stands in for its own hasher, and only counts."""

    def __init__(self) -> None:
        self._left = _SMALL_BYTES
        super().__init__(self)

    def update(self, data: Any) -> None:
        self._spend(memoryview(data).nbytes)

    def reducer_override(self, value: Any) -> Any:
        is_array = isinstance(value, np.ndarray) or (isinstance(value, Tensor) and not objects.is_closed(value))
        self._spend(_BYTES_OF_AN_OBJECT + (math.prod(value.shape) if is_array else 0))
        return (tuple, ()) if is_array else super().reducer_override(value)

    def _spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise _TooLargeError


def _is_file_backed(value: Any) -> bool:
    """Reading a mapped file could take hours. A tensor does not always tell, so a huge one is taken for such a file."""
    if isinstance(value, Tensor):
        return _is_dense(value) and value.is_cpu and value.numel() * value.dtype.itemsize > _HUGE
    while isinstance(value, np.ndarray | memoryview):
        value = value.obj if isinstance(value, memoryview) else value.base
    return isinstance(value, mmap.mmap)


def _is_dense(tensor: Tensor) -> bool:
    return tensor.layout is torch.strided and not (tensor.is_quantized or tensor.is_meta or tensor.is_nested)


def _flat(value: Any) -> Any:
    """Something with a length and slices."""
    if isinstance(value, Tensor) and _is_dense(value):
        return bytes_of(value).view(f"V{value.dtype.itemsize}")
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return np.asarray(value).ravel()
    if isinstance(value, dict):
        return list(value.values())
    return list(value) if isinstance(value, deque) else value if isinstance(value, list | tuple) else [value]


def _bytes(flat: Any) -> Any:
    return flat.view(np.uint8) if flat.dtype.itemsize else b""


def _spans(flat: Any, start: int) -> list[Span]:
    block = _BLOCK_ITEMS
    if isinstance(flat, np.ndarray):
        block = max(_BLOCK_BYTES // max(1, flat.dtype.itemsize), len(flat) // _MOST_BLOCKS, 1)
    return [(first, min(first + block, len(flat))) for first in range(start, len(flat), block)]


def _digests(flat: Any, spans: list[Span]) -> dict[Span, int]:
    if isinstance(flat, np.ndarray):
        raw, size = _bytes(flat), flat.dtype.itemsize
        return {(a, b): xxhash.xxh3_64_intdigest(raw[a * size : b * size]) for a, b in spans}
    return {(a, b): digest(flat[a:b]) for a, b in spans}


def _form(value: Any) -> object:
    if isinstance(value, Tensor | np.ndarray):
        return value.shape, value.dtype
    return list(value) if isinstance(value, dict) else None
