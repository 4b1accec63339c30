"""Memory that the ranks of one host share, so that weights and payloads need not cross a socket.

It is anonymous, so it takes no room in /dev/shm and is gone with the last process that maps it, however that ends.
"""

import os
import uuid
import weakref
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_hetgc.runtime.protocol.messages import Handle
from lightning_hetgc.runtime.tensors.devices import PAGE, host_buffer

_PREFIX = "hetgc-"
_HEADER = PAGE  # what follows is pinned apart from it


def is_enabled(on_device: bool = False) -> bool:
    choice = os.environ.get("HETGC_SHARED_MEMORY")
    return hasattr(os, "memfd_create") and choice != "0" and not (on_device and choice == "host")


class Segment:
    """Zeroed bytes that take up memory only once they are touched. Other processes can attach until `close`."""

    def __init__(self, size: int) -> None:
        name = _PREFIX + uuid.uuid4().hex
        descriptor = os.memfd_create(name)
        self.close = weakref.finalize(self, os.close, descriptor)
        os.ftruncate(descriptor, size)
        self.handle, self.memory = Handle(os.getpid(), descriptor, name), _map(descriptor)

    @classmethod
    def create(cls, size: int) -> "Segment | None":
        try:
            return cls(size) if is_enabled() else None
        except (OSError, RuntimeError):
            return None


@dataclass(frozen=True)
class Sharable:
    """Bytes in host memory, which have a `segment` unless memory cannot be shared here."""

    flat: Tensor
    segment: Segment | None = None

    @classmethod
    def create(cls, size: int) -> "Sharable":
        segment = Segment.create(size)
        return cls(host_buffer(size) if segment is None else segment.memory, segment)


def attach(handle: Handle) -> Tensor | None:
    """Another process's segment, or None if that is on another host, in another container or another user's."""
    path, expected = f"/proc/{handle.pid:d}/fd/{handle.descriptor:d}", f"/memfd:{handle.name} (deleted)"
    try:
        # Looked at before, so that nothing else is ever opened, and after, since the number may have been used again.
        if not handle.name.startswith(_PREFIX) or os.readlink(path) != expected:
            return None
        with open(path, "r+b", buffering=0) as file:
            return _map(file.fileno()) if os.readlink(f"/proc/self/fd/{file.fileno()}") == expected else None
    except (OSError, RuntimeError):
        return None


class SharedWeights:
    """The master's flat weights. The master never waits for a reader, which instead checks `holds` after copying."""

    def __init__(self, memory: Tensor) -> None:
        self.flat = memory[_HEADER:]
        self._invalid_up_to, self._ready = (memory[start : start + 8].numpy().data.cast("q") for start in (0, 8))

    @property
    def ready(self) -> int:
        """The byte up to which they have come from the master's device."""
        return self._ready[0]

    @ready.setter
    def ready(self, end: int) -> None:
        self._ready[0] = end

    @staticmethod
    def size_for(weights: int) -> int:
        return _HEADER + weights

    def invalidate(self, step: int) -> None:
        """Call this before overwriting the weights of `step`."""
        self._invalid_up_to[0] = step

    def holds(self, step: int) -> bool:
        return self._invalid_up_to[0] < step


def _map(descriptor: int) -> Tensor:
    # Unlike Python's mmap, torch's keeps no descriptor open.
    size = os.fstat(descriptor).st_size
    return torch.from_file(f"/proc/self/fd/{descriptor}", shared=True, size=size, dtype=torch.uint8, device="cpu")
