"""Device memory that another process can map, through the CUDA driver.

torch's own sharing does not fit. It keeps a block for ever if a reader is killed, and opens a context on the owner's
device in every reader. All failures are RuntimeErrors.
"""

import contextlib
import ctypes
import functools
import os
import weakref
from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private

_LAZY_ENABLE_PEER_ACCESS = 1
_HAS_NATIVE_ATOMICS = 3  # an attribute of a pair of devices, which tells NVLink from PCIe


class _Handle(ctypes.Structure):
    _fields_ = (("data", ctypes.c_ubyte * 64),)


def is_possible(device: torch.device) -> bool:
    return device.type == "cuda" and torch.version.cuda is not None


def identity(device: torch.device) -> str:
    """A name that is the same in every process, whichever devices it sees."""
    return str(torch.cuda.get_device_properties(device).uuid)


def neighbours(device: torch.device) -> tuple[str, ...]:
    """The identities of this device and of those that it reaches over NVLink.

    Over PCIe, all ranks would read the weights through rank 0's one link, which is slower than reading host memory.
    """

    def is_linked(other: torch.device) -> bool:
        answer = ctypes.c_int()
        _call("cuDeviceGetP2PAttribute", ctypes.byref(answer), _HAS_NATIVE_ATOMICS, _ordinal(device), _ordinal(other))
        return bool(answer.value)

    every = (torch.device("cuda", index) for index in range(torch.cuda.device_count()))
    return tuple(identity(other) for other in every if other == device or is_linked(other))


def free_and_total(device: torch.device) -> tuple[int, int]:
    """In bytes. What torch's allocator keeps for later is not free."""
    return torch.cuda.mem_get_info(device)


def allocate(size: int, device: torch.device) -> tuple[Tensor, bytes]:
    """New memory, and the handle for `attach`. It is freed with its last view."""
    address, handle = ctypes.c_uint64(), _Handle()
    with _in_context(device):
        _call("cuMemAlloc_v2", ctypes.byref(address), ctypes.c_size_t(size))
        memory = _as_tensor(address, size, device, "cuMemFree_v2")
        _call("cuIpcGetMemHandle", ctypes.byref(handle), address)
    return memory, bytes(handle)


def attach(handle: bytes, size: int, device: torch.device) -> Tensor:
    """Another process's memory, as a tensor of `device`, wherever it lies. It is unmapped with its last view."""
    address = ctypes.c_uint64()
    with _in_context(device):
        _call(
            "cuIpcOpenMemHandle_v2", ctypes.byref(address), _Handle.from_buffer_copy(handle), _LAZY_ENABLE_PEER_ACCESS
        )
    return _as_tensor(address, size, device, "cuIpcCloseMemHandle")


def _as_tensor(address: ctypes.c_uint64, size: int, device: torch.device, release: str) -> Tensor:
    def let_go(owner: int) -> None:
        if owner == os.getpid():  # a loader's process has no context
            with contextlib.suppress(RuntimeError), _in_context(device):
                _call("cuCtxSynchronize")
                _call(release, address)

    storage = torch_private.storage_at(address.value, size, device)
    weakref.finalize(storage, let_go, os.getpid()).atexit = False
    with torch.inference_mode(False):
        return torch.empty(0, dtype=torch.uint8, device=device).set_(storage)


@contextlib.contextmanager
def _in_context(device: torch.device) -> Iterator[None]:
    """The one that torch uses for this device, which a new thread lacks."""
    context = ctypes.c_void_p()
    _call("cuDevicePrimaryCtxRetain", ctypes.byref(context), ordinal := _ordinal(device))
    with contextlib.ExitStack() as undo:
        undo.callback(_call, "cuDevicePrimaryCtxRelease_v2", ordinal)
        _call("cuCtxPushCurrent_v2", context)
        undo.callback(_call, "cuCtxPopCurrent_v2", ctypes.byref(context))
        yield


def _ordinal(device: torch.device) -> ctypes.c_int:
    _call("cuDeviceGet", ctypes.byref(ordinal := ctypes.c_int()), device.index or 0)
    return ordinal


def _call(name: str, *arguments: object) -> None:
    if status := getattr(_driver(), name)(*arguments):
        raise RuntimeError(f"{name} failed with CUDA error {status}")


@functools.cache
def _driver() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")  # torch has loaded it already
