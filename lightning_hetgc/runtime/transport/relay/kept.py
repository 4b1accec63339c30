"""A payload in a worker's host memory. Its beginning may leave while the rest is still being computed."""

import threading
from collections.abc import Callable

from torch import Tensor

from lightning_hetgc.runtime.tensors.bus import Download
from lightning_hetgc.runtime.tensors.pools import Lease


class KeptPayload:
    def __init__(self, room: Callable[[int], Lease]) -> None:
        """`room` lends the memory into which an accelerator's payload is copied."""
        self._room = room
        self._changed = threading.Condition()
        self._flat: Tensor | None = None  # in host memory
        self._ready = 0  # bytes
        self._download: Download | None = None
        self._leases: list[Lease] = []  # the one in host memory first
        self._is_released = False

    def grow(self, payload: Lease, ready: int) -> None:
        """The `payload` is final up to that byte, once the caller's stream has come so far."""
        with self._changed:
            if self._is_released:
                return
            if payload.flat.is_cpu:
                self._flat = payload.flat
            elif ready > self._ready or self._download is None:
                if self._download is None:
                    self._leases.append(self._room(payload.flat.numel()))
                    self._flat = self._leases[0].flat
                    self._download = Download(payload.flat, self._flat)
                self._download.start(self._ready, ready)
            self._ready = ready
            self._changed.notify_all()

    def finish(self, payload: Lease, was_rewritten: bool) -> None:
        """Take over the whole `payload`."""
        with self._changed:
            self._ready *= not was_rewritten
            self.grow(payload, payload.flat.numel())
            if self._is_released:
                payload.release()
            else:
                self._leases.append(payload)

    def wait(self, end: int, cancelled: threading.Event) -> Tensor | None:
        """The bytes, once they are final up to `end`. None if that is `cancelled`, which `wake` has to follow."""
        with self._changed:
            self._changed.wait_for(lambda: self._ready >= end or cancelled.is_set())
            flat, download = self._flat, self._download
        if download is not None:
            download.wait(end)
        return None if cancelled.is_set() else flat

    def wake(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def take(self) -> Lease | None:
        """Give up the finished payload to the caller. None if it has been released."""
        with self._changed:
            leases, self._leases, self._flat, self._is_released = self._leases, [], None, True
            download, self._download = self._download, None
        if download is not None:
            download.wait()
        for lease in leases[1:]:
            lease.release()
        return leases[0] if leases else None

    def release(self) -> None:
        if (lease := self.take()) is not None:
            lease.release()
