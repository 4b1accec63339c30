"""What the runtime asks of an accelerator: pinned memory for copies, its model's name, and whether it still works."""

import contextlib
import mmap
import weakref

import torch
from torch import Tensor

from lightning_hetgc.runtime.errors import log

PAGE = mmap.PAGESIZE


def host_buffer(size: int, device: torch.device | None = None, capacity: int = 0) -> Tensor:
    """Zeroed bytes in host memory, pinned if an accelerator copies them. `capacity` more follow, seldom touched."""
    # Pages of its own, which go back to the system. malloc would keep one buffer's worth for each thread that made one.
    pages = mmap.mmap(-1, max(1, size + capacity), access=mmap.ACCESS_COPY)
    with contextlib.suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pinned(torch.frombuffer(pages, dtype=torch.uint8)[: size + capacity], device, capacity)


def pinned(flat: Tensor, device: torch.device | None, capacity: int = 0) -> Tensor:
    """Pin `flat` where it is, which shared memory needs, for as long as this very object lives. It starts a page."""
    backend = None if device is None or device.type == "cpu" else torch.get_device_module(device)
    if backend is not None and hasattr(backend, "cudart") and (size := flat.numel() - capacity):
        runtime, address = backend.cudart(), flat.data_ptr()
        if status := int(runtime.cudaHostRegister(address, size, 0)):
            log.warning("hetgc: could not pin %d bytes (error %d), so copies will be slower", size, status)
        else:
            # The storage goes along, so that the memory is unpinned before it is freed.
            weakref.finalize(flat, lambda _: runtime.cudaHostUnregister(address), flat.untyped_storage()).atexit = False
    return flat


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
