"""A payload that stays with its worker. A sum may take its beginning while the rest is still being computed."""

import threading

from torch import Tensor

from lightning_hetgc.runtime.tensors.pools import Lease, Pool


class KeptPayload:
    def __init__(self, staging: Pool) -> None:
        self._staging = staging
        self._changed = threading.Condition()
        self._flat: Tensor | None = None  # in host memory
        self._ready = 0  # bytes
        self._owned: Lease | None = None
        self._is_released = False

    def grow(self, payload: Lease, ready: int) -> None:
        """The `payload` is final up to that byte. An accelerator's is copied as far as that."""
        with self._changed:
            if self._is_released:
                return
            if payload.flat.is_cpu:
                self._flat = payload.flat
            elif ready > self._ready:
                self._owned = self._owned or self._staging.lease(payload.flat.numel())
                self._flat = self._owned.flat
                self._flat[self._ready : ready].copy_(payload.flat[self._ready : ready])
            self._ready = ready
            self._changed.notify_all()

    def finish(self, payload: Lease, was_rewritten: bool) -> None:
        """Take over the whole `payload`."""
        with self._changed:
            self._ready *= not was_rewritten
            self.grow(payload, payload.flat.numel())
            if payload.flat.is_cpu and not self._is_released:
                self._owned = payload
            else:
                payload.release()

    def wait(self, end: int, cancelled: threading.Event) -> Tensor | None:
        """The bytes, once they are final up to `end`. None if that is `cancelled`, which `wake` has to follow."""
        with self._changed:
            self._changed.wait_for(lambda: self._ready >= end or cancelled.is_set())
            return None if cancelled.is_set() else self._flat

    def wake(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def release(self) -> None:
        with self._changed:
            owned, self._owned, self._flat, self._is_released = self._owned, None, None, True
        if owned is not None:
            owned.release()
