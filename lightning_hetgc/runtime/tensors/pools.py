"""Buffers of bytes that are lent out and taken back, so that steps allocate nothing."""

import contextlib
import functools
import threading
from dataclasses import dataclass, field
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors import bus
from lightning_hetgc.runtime.tensors.devices import host_buffer


class Lender(Protocol):
    def give_back(self, lease: "Lease") -> None: ...


@dataclass(eq=False)
class Lease:
    flat: Tensor
    pool: Lender
    # Views of `flat`, by whoever has made them. They live as long as the lender keeps that memory, and no longer.
    views: "WeakKeyDictionary[Any, Any]" = field(default_factory=WeakKeyDictionary)

    free_after: bus.Mark = None  # on an accelerator: its last use before it was lent
    uses: int = 0  # of its memory, before it was last given away

    @property
    def is_own(self) -> bool:
        """Whether no other process has this memory."""
        return isinstance(self.pool, Pool)

    def give_away(self) -> None:
        """The caller is about to hand out aliases. It is not lent again while any of those lives."""
        self.uses = torch_private.uses_of_memory(self.flat)

    def release(self) -> None:
        self.pool.give_back(self)


class Pool:
    """It grows to its peak use. Its buffers are on `device`, or else `on_host` for copies to and from that."""

    def __init__(self, device: torch.device, on_host: bool = False) -> None:
        self._device, self._on_host = device, on_host or device.type == "cpu"
        self._free: list[Lease] = []
        self._given: list[Lease] = []
        self._lock, self._stream = threading.Lock(), bus.current_stream(device)

    def in_turn(self) -> contextlib.AbstractContextManager[object]:
        """Have another thread work on the stream of the one that made this pool."""
        return bus.on_stream(self._device, self._stream)

    def lease(self, size: int) -> Lease:
        with self._lock:
            for lease in [each for each in self._given if torch_private.uses_of_memory(each.flat) <= each.uses]:
                self._given.remove(lease)
                self._free.append(lease)
            while self._free:
                # The size changes only when layers are frozen or unfrozen, or with the length of a series.
                if (free := self._free.pop()).flat.numel() == size:
                    free.uses = 0
                    return free
        if self._on_host:
            return Lease(host_buffer(size, self._device), self)
        return Lease(torch.empty(size, dtype=torch.uint8, device=self._device), self, free_after=bus.mark(self._device))

    def give_back(self, lease: Lease) -> None:
        with self._lock:
            if not lease.uses:
                lease.free_after = None if self._on_host or self._stream is None else self._stream.record_event()
                self._free.append(lease)
            elif self._on_host:  # an accelerator's allocator keeps it, and may have a better use for it meanwhile
                self._given = [*self._given[-1:], lease]

    def fetch(self, lease: Lease) -> Lease:
        """Exchange it for a copy on this pool's device, unless it is there. If that fails, it stays valid."""
        if lease.flat.is_cpu == self._on_host:
            return lease
        fetched = self.lease(lease.flat.numel())
        bus.wait(bus.aside(self._device, "up", fetched.free_after, functools.partial(fetched.flat.copy_, lease.flat)))
        lease.release()
        return fetched
