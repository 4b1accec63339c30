"""Two habits of glibc's allocator that cost a rank on the CPU time or memory. Elsewhere this changes nothing."""

import ctypes
import sys

import torch

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def keep() -> None:
    """Stop it from giving each partition's memory back to the system, only to fault it in again for the next.

    It keeps up to twice the largest block under 32 MB that it has seen freed, and small partitions free none so large.
    """
    torch.empty((32 << 20) - (1 << 16), dtype=torch.uint8, device="cpu")


def give_back_holes() -> None:
    """It sets aside more than an aligned block needs, so a freed tensor's room may not fit the next of its size."""
    if _trim is not None:
        _trim(0)
