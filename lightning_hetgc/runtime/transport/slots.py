"""The shared memory in which a worker on rank 0's host leaves its payloads, on the host or on rank 0's GPU.

A slot is the master's from its submission until the master frees it. A worker that has no free one uses its socket.
"""

import contextlib
import threading
import weakref
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_hetgc.runtime.protocol.messages import Attached, DeviceSlot, Handle, Offer
from lightning_hetgc.runtime.tensors import bus, cuda_ipc
from lightning_hetgc.runtime.tensors.devices import PAGE, pin
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.transport import device_memory
from lightning_hetgc.runtime.transport.device_memory import DeviceSegment
from lightning_hetgc.runtime.transport.shared_memory import Segment

_HEADER = PAGE  # what follows is pinned apart from it
_ON_HOST = 3  # the master may hold two of a worker's payloads in running sums while it fills a third
_ON_DEVICE = 4  # one for each time that payloads grow. None is replaced, since the worker may be filling it.


@dataclass
class _Slot:
    room: Tensor
    stream: Any = None  # on which the master uses one on its device
    flat: Tensor | None = None  # as much of it as was last lent
    views: "weakref.WeakKeyDictionary[Any, Any]" = field(default_factory=weakref.WeakKeyDictionary)


class PayloadSlots:
    """Room for one worker's payloads. The worker takes a free slot, and whoever holds the lease last frees it."""

    def __init__(self, memory: Tensor, device: torch.device | None = None) -> None:
        self._device, self._taken = device, memory[: _ON_HOST + _ON_DEVICE].numpy().data
        self._slots = dict(enumerate(map(_Slot, memory[_HEADER:].view(_ON_HOST, -1))))  # in the order of preference
        self._taking = threading.Lock()
        self.largest = 0  # of the payloads that have been lent

    @staticmethod
    def size_for(payload: int) -> int:
        return _HEADER + _ON_HOST * (payload // _HEADER + 1) * _HEADER

    def add(self, slot: int, room: Tensor, stream: Any = None) -> None:
        """One on rank 0's device."""
        self._slots = {slot: _Slot(room, stream), **self._slots}

    def lease(self, size: int) -> Lease | None:
        """On the worker: the first free slot, so that the others are mostly never touched."""
        with self._taking:
            for slot, each in self._slots.items():
                if not self._taken[slot] and size <= len(each.room):
                    self._taken[slot] = True
                    return self._lease(self._slots[slot], size)
        return None

    def take_over(self, slot: int, size: int) -> Lease:
        """On the master: the slot that a submission names."""
        if slot not in self._slots or not self._taken[slot] or size > len(self._slots[slot].room):
            raise ValueError(f"slot {slot} holds no payload")
        return self._lease(self._slots[slot], size)

    def slot_of(self, flat: Tensor) -> int:
        return next(slot for slot, each in self._slots.items() if each.flat is flat)

    def give_back(self, lease: Lease) -> None:
        if (stream := self._slots[slot := self.slot_of(lease.flat)].stream) is None:
            self._taken[slot] = False
        else:
            threading.Thread(target=self._free_after, args=(slot, stream.record_event()), name="hetgc-slot").start()

    def _free_after(self, slot: int, last_use: bus.Mark) -> None:
        with contextlib.suppress(RuntimeError):  # the main thread will hear of a broken device too
            bus.wait(last_use)
            self._taken[slot] = False

    def _lease(self, slot: _Slot, size: int) -> Lease:
        if slot.flat is None or len(slot.flat) != size:
            if slot.room.is_cpu:
                pin(slot.room, self._device, size)
            slot.flat, slot.views, self.largest = slot.room[:size], weakref.WeakKeyDictionary(), max(self.largest, size)
        return Lease(slot.flat, self, slot.views)


class OfferedMemory:
    """On the master: the shared memory that one worker has been offered, and whether it has taken it up."""

    def __init__(self, weights: Handle, segment: Segment, device: torch.device) -> None:
        self.offer, self.slots = Offer(weights, segment.handle), PayloadSlots(segment.memory, device)
        self.accepted: Attached | None = None
        self._segment, self._device = segment, device
        self._on_device: list[DeviceSegment] = []
        self._considered = 0  # the largest payload that a slot on the device has been made or refused for

    @classmethod
    def create(cls, weights: Handle | None, largest_payload: int, device: torch.device) -> "OfferedMemory | None":
        if weights is None or (segment := Segment.create(PayloadSlots.size_for(largest_payload))) is None:
            return None
        return cls(weights, segment, device)

    def accept(self, answer: Attached) -> None:
        self.accepted = answer
        self._segment.close()

    def add_device_slot(self) -> DeviceSlot | None:
        """In the main thread: a new slot, if the worker's payloads have outgrown the last and there is room."""
        size, device = self.slots.largest, self._device
        if self.accepted is None or size <= self._considered or len(self._on_device) == _ON_DEVICE:
            return None
        self._considered = size
        if not cuda_ipc.is_possible(device) or cuda_ipc.identity(device) not in self.accepted.devices:
            return None
        device_memory.free_abandoned()
        if not device_memory.has_room(size, device) or (segment := DeviceSegment.create(size, device)) is None:
            return None
        self.slots.add(slot := _ON_HOST + len(self._on_device), segment.flat, bus.current_stream(device))
        self._on_device.append(segment)
        return DeviceSlot(slot, segment.handle)

    def abandon(self) -> None:
        """The link has closed without the worker's goodbye."""
        if self.accepted is not None and self._on_device:
            device_memory.abandon(self.accepted.pid, self._on_device)
