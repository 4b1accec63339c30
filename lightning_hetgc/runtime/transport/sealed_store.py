"""Encrypts the job's store, keys too. Anyone who reaches its port can write to it, so an unsealed value is absent."""

import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from lightning_hetgc.runtime.protocol.authentication import Secret

_ABSENT = b"absent"
_LONGEST_POLL = 0.1


def put(store: dist.Store, secret: Secret, key: str, data: bytes) -> None:
    store.set(secret.disguise(key), secret.seal(key, data))  # type: ignore[arg-type]


def peek(store: dist.Store, secret: Secret, key: str) -> bytes | None:
    # Unlike `get`, this never waits. For a missing key it returns the expected value, which is not sealed.
    return secret.unseal(key, store.compare_set(secret.disguise(key), _ABSENT, _ABSENT))  # type: ignore[arg-type]


def delete(store: dist.Store, secret: Secret, *keys: str) -> None:
    for key in keys:
        store.delete_key(secret.disguise(key))


def poll(done: Callable[[], bool], unless: Callable[[], bool]) -> bool:
    """Wait until `done()` and return True, or until `unless()` holds without it and return False."""
    pause = 0.002
    while not done():
        if unless():
            return done()
        time.sleep(pause)
        pause = min(1.5 * pause, _LONGEST_POLL)
    return True


class LinkStore(dist.Store):
    """Where the two ends of a link tell Gloo their addresses. Sealed, so that nobody can put itself between them."""

    def __init__(self, store: dist.Store, secret: Secret, seconds: float) -> None:
        super().__init__()
        self.secret, self._store, self._seconds = secret, store, seconds

    def set(self, key: str, value: Any) -> None:
        put(self._store, self.secret, key, value)

    def get(self, key: str) -> bytes:
        self.wait([key])
        if (value := peek(self._store, self.secret, key)) is None:
            raise RuntimeError("the other end of the link has withdrawn its address")
        return value

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        deadline = time.monotonic() + self._seconds
        if not poll(lambda: self.check(keys), lambda: time.monotonic() > deadline):
            raise RuntimeError("the other end of the link did not give its address in time")

    def check(self, keys: list[str]) -> bool:
        return all(peek(self._store, self.secret, key) is not None for key in keys)

    def close(self) -> None:
        """Drop the connection, which Gloo would otherwise keep for as long as the link."""
        self._store = dist.HashStore()
