"""Tells batches apart that a loss may treat differently, such as one with ignored labels and one without."""

import itertools
import zlib
from typing import Any

import torch
from torch import Tensor

from lightning_hetgc.runtime.adapter import walking
from lightning_hetgc.runtime.protocol.messages import BatchTraits

_MOST_TENSORS, _LARGEST_READ = 32, 1 << 14
_LABELS = (torch.int64, torch.int32, torch.int16, torch.int8)  # which are read at any size


def of(batch: Any, samples: int) -> BatchTraits:
    found = itertools.islice(walking.tensors_in(batch), _MOST_TENSORS)
    plain = [each for each in found if type(each) is Tensor and each.dim() and not (each.is_sparse or each.is_nested)]
    flags = bytes(flag for each in plain for flag in (len(each) < samples, *_gaps(each)))
    extent = sum(each.numel() // samples for each in plain if samples and samples in each.shape[:2])
    return BatchTraits(zlib.crc32(flags), extent)


def _gaps(values: Tensor) -> tuple[bool, ...]:
    is_read = 0 < values.numel() <= _LARGEST_READ or (values.numel() > 0 and values.dtype in _LABELS)
    if not values.is_cpu or not is_read or values.is_complex():
        return ()
    lowest = values.min().item()
    if values.is_floating_point():
        return (lowest != lowest,)
    if lowest >= 0:
        return (lowest is False or (lowest == 0 and values.dim() > 1),)
    ignored = (values < 0).reshape(len(values), -1).sum(1)
    return True, bool(ignored.min() != ignored.max())
