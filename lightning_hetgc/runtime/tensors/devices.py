"""What the runtime asks of an accelerator: pinned memory for copies, its model's name, and whether it still works."""

import mmap
import weakref

import numpy as np
import torch
from torch import Tensor

from lightning_hetgc.runtime.errors import log

PAGE = mmap.PAGESIZE


def host_buffer(size: int, device: torch.device | None = None) -> Tensor:
    """Zeroed bytes in host memory, pinned if they will be copied to or from an accelerator."""
    # NumPy leaves the zeroing to the system, so this returns at once however large the model is.
    pages = torch.from_numpy(np.zeros(size + 2 * PAGE, np.uint8))
    start = -pages.data_ptr() % PAGE
    return pinned(pages[start : start + size], device)


def pinned(flat: Tensor, device: torch.device | None) -> Tensor:
    """Pin `flat` where it is, which shared memory needs, for as long as this very object lives. It starts a page."""
    backend = None if device is None or device.type == "cpu" else torch.get_device_module(device)
    if backend is not None and hasattr(backend, "cudart") and flat.numel():
        runtime, address = backend.cudart(), flat.data_ptr()
        if status := int(runtime.cudaHostRegister(address, flat.numel(), 0)):
            log.warning("hetgc: could not pin %d bytes (error %d), so copies will be slower", flat.numel(), status)
        else:
            # The storage goes along, so that the memory is unpinned before it is freed.
            weakref.finalize(flat, lambda _: runtime.cudaHostUnregister(address), flat.untyped_storage()).atexit = False
    return flat


def model_name(device: torch.device) -> str:
    if device.type == "cpu":
        return "CPU"
    return str(getattr(torch.get_device_module(device), "get_device_name", lambda _: device.type)(device))


def is_broken(device: torch.device) -> bool:
    """After some errors, such as an illegal access, every operation fails until the process ends."""
    try:
        torch.ones(1, device=device).cpu()
    except torch.OutOfMemoryError:
        return False
    except RuntimeError:
        return True
    return False
