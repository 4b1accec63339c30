"""What the runtime asks of an accelerator: pinned memory for copies, its model's name, and whether it still works."""

import contextlib
import mmap
import weakref

import torch
from torch import Tensor

from lightning_hetgc.runtime.errors import log

PAGE = mmap.PAGESIZE


def host_buffer(size: int, device: torch.device | None = None, room: int = 0) -> Tensor:
    """Zeroed bytes in host memory, pinned if an accelerator copies them. `room` follows them, and is seldom touched."""
    # Pages of its own, which go back to the system. malloc would keep one buffer's worth for each thread that made one.
    pages = mmap.mmap(-1, max(1, size + room), access=mmap.ACCESS_COPY)
    with contextlib.suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pinned(torch.frombuffer(pages, dtype=torch.uint8)[: size + room], device, room)


def pinned(flat: Tensor, device: torch.device | None, room: int = 0) -> Tensor:
    """Pin `flat` where it is, which shared memory needs, for as long as this very object lives. It starts a page."""
    backend = None if device is None or device.type == "cpu" else torch.get_device_module(device)
    if backend is not None and hasattr(backend, "cudart") and (size := flat.numel() - room):
        runtime, address = backend.cudart(), flat.data_ptr()
        if status := int(runtime.cudaHostRegister(address, size, 0)):
            log.warning("hetgc: could not pin %d bytes (error %d), so copies will be slower", size, status)
        else:
            # The storage goes along, so that the memory is unpinned before it is freed.
            weakref.finalize(flat, lambda _: runtime.cudaHostUnregister(address), flat.untyped_storage()).atexit = False
    return flat


def model_name(device: torch.device) -> str:
    """With the version of torch, since that too decides what a seed draws: 2.6 and 2.14 differ even on one CPU."""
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
