"""Buffers of bytes that are lent out and taken back, so that steps allocate nothing."""

import threading
from dataclasses import dataclass, field
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from lightning_hetgc.runtime.tensors.devices import host_buffer


class Lender(Protocol):
    def give_back(self, lease: "Lease") -> None: ...


@dataclass(frozen=True, eq=False)
class Lease:
    flat: Tensor
    pool: Lender
    # Views of `flat`, by whoever has made them. They live as long as the lender keeps that memory, and no longer.
    views: "WeakKeyDictionary[Any, Any]" = field(default_factory=WeakKeyDictionary)

    def release(self) -> None:
        self.pool.give_back(self)


class Pool:
    """It grows to its peak use. Its buffers are on `device`, or else `on_host` for copies to and from that."""

    def __init__(self, device: torch.device, on_host: bool = False) -> None:
        self._device, self._on_host = device, on_host or device.type == "cpu"
        self._free: list[Lease] = []
        self._lock = threading.Lock()

    def lease(self, size: int) -> Lease:
        with self._lock:
            while self._free:
                # The size changes only when layers are frozen or unfrozen, or with the length of a series.
                if (free := self._free.pop()).flat.numel() == size:
                    return free
        if self._on_host:
            return Lease(host_buffer(size, self._device), self)
        return Lease(torch.empty(size, dtype=torch.uint8, device=self._device), self)

    def give_back(self, lease: Lease) -> None:
        with self._lock:
            self._free.append(lease)

    def fetch(self, lease: Lease) -> Lease:
        """Exchange it for a copy on this pool's side of the bus, unless it is there. If that fails, it stays valid."""
        if lease.flat.is_cpu == self._on_host:
            return lease
        fetched = self.lease(lease.flat.numel())
        fetched.flat.copy_(lease.flat)
        lease.release()
        return fetched
