"""Memory on rank 0's GPU that the other ranks of its host map, so that weights and payloads stay off the host.

Rank 0 owns all of it and maps nobody else's, so neither a dead worker nor a broken device can take any away. Whatever
cannot be shared like this goes through host memory.
"""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass

import psutil
import torch
from torch import Tensor

from lightning_hetgc.runtime.protocol.relaying import DeviceHandle
from lightning_hetgc.runtime.tensors import cuda_ipc
from lightning_hetgc.runtime.transport import shared_memory

_HEADER = 256  # bytes, which keeps what follows aligned
_KEPT_FREE = 0.25  # of the device's memory, since rank 0's later steps may need more than its first ones did

_abandoned: list[tuple[psutil.Process, Sequence["DeviceSegment"]]] = []


@dataclass(frozen=True, eq=False)
class DeviceSegment:
    flat: Tensor
    handle: DeviceHandle

    @classmethod
    def create(cls, size: int, device: torch.device) -> "DeviceSegment | None":
        """None if this device's memory cannot be shared."""
        if not _is_enabled(device):
            return None
        try:
            (memory, handle), token = cuda_ipc.allocate(_HEADER + size, device), os.urandom(16)
        except RuntimeError:
            return None
        memory[: len(token)].copy_(torch.frombuffer(bytearray(token), dtype=torch.uint8))
        return cls(memory[_HEADER:], DeviceHandle(cuda_ipc.identity(device), handle, size, token))


def has_room(size: int, device: torch.device) -> bool:
    """Whether rank 0 can spare that much."""
    free, total = cuda_ipc.free_and_total(device)
    return free - size >= _KEPT_FREE * total


def reachable(device: torch.device) -> tuple[str, ...]:
    """The devices whose memory this one is to map."""
    with contextlib.suppress(RuntimeError):
        return cuda_ipc.neighbours(device) if _is_enabled(device) else ()
    return ()


def attach(handle: DeviceHandle, device: torch.device) -> Tensor | None:
    """The segment's `flat`, or None if it is out of reach or gone."""
    if handle.device not in reachable(device):
        return None
    try:
        memory = cuda_ipc.attach(handle.handle, _HEADER + handle.size, device)
    except RuntimeError:
        return None
    return memory[_HEADER:] if bytes(memory[: len(handle.token)].tolist()) == handle.token else None


def abandon(pid: int, segments: Sequence[DeviceSegment]) -> None:
    """Keep them until that process has gone. It may be frozen, and write to them when it thaws."""
    with contextlib.suppress(psutil.NoSuchProcess):
        _abandoned.append((psutil.Process(pid), segments))


def free_abandoned() -> None:
    for each in [each for each in _abandoned if not each[0].is_running()]:
        _abandoned.remove(each)


def _is_enabled(device: torch.device) -> bool:
    return cuda_ipc.is_possible(device) and shared_memory.is_enabled(on_device=True)
