"""Wraps what the master has read, so that any rank can train on it, any number of times."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
import xxhash
from torch import Tensor

from lightning_hetgc.runtime.adapter import values
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol import codec, flat_samples
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.messages import Parcel

_EXACT = frozenset({list, tuple, dict, bytes, Tensor, np.ndarray})  # the codec would simplify their subclasses
_WHAT = {
    "index": "The sampler yields an index",
    "sample": "The stream yields a sample",
    "batch": "The loader yields a batch",
}


@dataclass(frozen=True)
class Parcels:
    secret: Secret = field(default_factory=Secret.random)
    device: torch.device = torch.device("cpu")  # noqa: RUF009
    has_workers: bool = True

    def wrap(self, kind: Literal["index", "sample", "batch"], value: Any, size: int = 1) -> Parcel:
        """Later changes to `value`, such as a loader's filling its buffer again, do not reach the parcel."""
        if (data := _plainly(value)) is not None:
            return Parcel(kind, data, size)
        try:
            parcel = Parcel(kind, values.pickled(value, self.secret) if self.has_workers else b"", size)
            parcel.kept.append(copy.deepcopy(value))
        except (values.UnsendableError, TypeError, RuntimeError) as error:
            raise UnsupportedError(
                f"{_WHAT[kind]} (a {values.describe(value)}) that HetGCStrategy cannot send from rank 0 to the workers:"
                f" {error}. Tensors, arrays, numbers, strings, and lists, tuples or dicts of them can always be sent."
            ) from None
        return parcel

    def open(self, share: list[object]) -> list[Any]:
        """New copies of the parcels' values. Plain indices stay as they are."""
        return [self._open(item) if isinstance(item, Parcel) else item for item in share]

    def _open(self, parcel: Parcel) -> Any:
        if parcel.data[:1] == flat_samples.MARK:
            return flat_samples.unpack(parcel.data)
        return copy.deepcopy(parcel.kept[0]) if parcel.kept else values.unpack(parcel.data, self.secret, self.device)


def wrap_plain_samples(samples: list[Any]) -> list[Any]:
    """A collate function. In a loader process it spares each tensor a segment of shared memory and a descriptor."""
    return [sample if (data := _plainly(sample)) is None else Parcel("sample", data) for sample in samples]


def checkable(items: Iterable[object]) -> list[object]:
    """What stands for indices or parcels in a checksum."""
    return [xxhash.xxh3_64_intdigest(values.unsigned(x.data)) if isinstance(x, Parcel) else x for x in items]


def _plainly(value: Any) -> bytes | None:
    try:
        return flat_samples.pack(value) or values.PLAIN + codec.encode(value, _refuse_inexact)
    except codec.NotPlainError:
        return None


def _refuse_inexact(value: Any) -> None:
    if type(value) not in _EXACT and not isinstance(value, np.generic):
        raise codec.NotPlainError
