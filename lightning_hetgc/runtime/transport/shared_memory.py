"""Memory that the ranks of one host share, so that weights and payloads need not cross a socket.

It is anonymous, so it takes no room in /dev/shm and is gone with the last process that maps it, however that ends.
"""

import os
import threading
import uuid
import weakref
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_hetgc.runtime.protocol.messages import Handle, Offer
from lightning_hetgc.runtime.tensors.devices import PAGE, host_buffer, pin
from lightning_hetgc.runtime.tensors.pools import Lease

_PREFIX = "hetgc-"
_HEADER = PAGE  # what follows is pinned apart from it
_SLOTS = 3  # the master may hold two of a worker's payloads in running sums while it fills a third


def is_enabled() -> bool:
    return hasattr(os, "memfd_create") and os.environ.get("HETGC_SHARED_MEMORY") != "0"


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


class PayloadSlots:
    """Room for one worker's payloads. The worker takes a free slot, and whoever holds the lease last frees it."""

    def __init__(self, memory: Tensor, device: torch.device | None = None) -> None:
        self._device, self._flats = device, dict[int, tuple[Tensor, Any]]()  # by slot, each with its views
        self._taken = memory[:_SLOTS].numpy().data
        self._slots = list(memory[_HEADER:].view(_SLOTS, -1))
        self._taking = threading.Lock()

    @staticmethod
    def size_for(payload: int) -> int:
        return _HEADER + _SLOTS * (payload // _HEADER + 1) * _HEADER

    def lease(self, size: int) -> Lease | None:
        """On the worker: the first free slot, so that the others are mostly never touched."""
        with self._taking:
            for slot in range(_SLOTS):
                if not self._taken[slot]:
                    self._taken[slot] = True
                    return self._lease(slot, size)
        return None

    def take_over(self, slot: int, size: int) -> Lease:
        """On the master: the slot that a submission names."""
        if slot not in range(_SLOTS) or not self._taken[slot]:
            raise ValueError(f"slot {slot} holds no payload")
        return self._lease(slot, size)

    def slot_of(self, flat: Tensor) -> int:
        return (int(flat.storage_offset()) - _HEADER) // len(self._slots[0])

    def give_back(self, lease: Lease) -> None:
        self._taken[self.slot_of(lease.flat)] = False

    def _lease(self, slot: int, size: int) -> Lease:
        if slot not in self._flats or self._flats[slot][0].numel() != size:
            pin(self._slots[slot], self._device, size)
            self._flats[slot] = self._slots[slot][:size], weakref.WeakKeyDictionary()
        return Lease(self._flats[slot][0], self, self._flats[slot][1])


class OfferedMemory:
    """On the master: the shared memory that one worker has been offered, and whether it has taken it up."""

    def __init__(self, weights: Handle, segment: Segment, device: torch.device) -> None:
        self.offer, self.slots = Offer(weights, segment.handle), PayloadSlots(segment.memory, device)
        self.accepted = False
        self._segment = segment

    @classmethod
    def create(cls, weights: Handle | None, largest_payload: int, device: torch.device) -> "OfferedMemory | None":
        if weights is None or (segment := Segment.create(PayloadSlots.size_for(largest_payload))) is None:
            return None
        return cls(weights, segment, device)

    def accept(self) -> None:
        self.accepted = True
        self._segment.close()


def _map(descriptor: int) -> Tensor:
    # Unlike Python's mmap, torch's keeps no descriptor open.
    size = os.fstat(descriptor).st_size
    return torch.from_file(f"/proc/self/fd/{descriptor}", shared=True, size=size, dtype=torch.uint8, device="cpu")
