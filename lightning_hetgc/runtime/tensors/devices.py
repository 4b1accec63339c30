"""What the runtime asks of an accelerator: pinned memory for copies, its model's name, and whether it still works."""

import contextlib
import mmap
import os
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from lightning_hetgc.runtime.errors import log

PAGE = mmap.PAGESIZE


_pins: dict[int, tuple[int, Any]] = {}  # by address: the size, and what unpins it


def host_buffer(size: int, device: torch.device | None = None, pinned: bool = True) -> Tensor:
    """Zeroed bytes in host memory, which take up room only once they are touched. A `device` may copy them."""
    # Pages of its own, which go back to the system. malloc would keep one buffer's worth for each thread that made one.
    pages = mmap.mmap(
        -1, max(1, size), access=mmap.ACCESS_COPY if device is None or device.type == "cpu" else mmap.ACCESS_WRITE
    )
    with contextlib.suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    pin(flat := torch.frombuffer(pages, dtype=torch.uint8)[:size], device, size * pinned)
    return flat


def pin(flat: Tensor, device: torch.device | None, size: int) -> None:
    """Pin the first `size` bytes where they are, for as long as this very object lives.

    They start a page, and are mapped as shared: a fork copies pinned pages that are private, for each loader process.
    """
    backend = None if device is None or device.type == "cpu" else torch.get_device_module(device)
    if backend is None or not hasattr(backend, "cudart") or size <= _pins.get(address := flat.data_ptr(), (0,))[0]:
        return

    def register() -> int:
        with backend.device(device):  # or else this would open a context on the host's first device
            return int(backend.cudart().cudaHostRegister(address, size, 0))

    def unregister(owner: int, storage: object) -> None:
        """The storage goes along, so that the memory is unpinned before it is freed."""
        if _pins.pop(address, None) and owner == os.getpid():
            with backend.device(device):
                backend.cudart().cudaHostUnregister(address)

    if address in _pins:
        _pins[address][1]()
    with ThreadPoolExecutor(1) as thread:  # a failure would be raised again by the next kernel of its thread
        status = thread.submit(register).result()
    if status:
        log.warning("hetgc: could not pin %d bytes (error %d), so copies will be slower", size, status)
        return
    _pins[address] = size, weakref.finalize(flat, unregister, os.getpid(), flat.untyped_storage())
    _pins[address][1].atexit = False


def is_out_of_memory(error: Exception) -> bool:
    """torch has no class of its own for a failure on the host."""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error)


def model_name(device: torch.device) -> str:
    """The device's model and the version of torch, which both decide what a seed draws."""
    name_of = getattr(torch.get_device_module(device), "get_device_name", lambda _: device.type.upper())
    return f"{name_of(device)} under torch {'.'.join(torch.__version__.split('.')[:2])}"


def is_broken(device: torch.device) -> bool:
    """After some errors, such as an illegal access, every operation fails until the process ends."""
    try:
        torch.ones(1, device=device).cpu()
    except torch.OutOfMemoryError:
        return False
    except RuntimeError:
        return True
    return False
