"""Seeding that makes every copy of a partition draw the same random numbers."""

import contextlib
import hashlib
import random
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch.utils.data import get_worker_info

from lightning_hetgc.runtime.protocol import codec

_device: ContextVar[torch.device | None] = ContextVar("device", default=None)
_aside: ContextVar[list[Any] | None] = ContextVar("aside", default=None)  # the states of the streams


@contextlib.contextmanager
def including(device: torch.device) -> Iterator[None]:
    """Within this block, seeding covers the generator of this rank's device too."""
    token = _device.set(None if device.type == "cpu" else device)
    try:
        yield
    finally:
        _device.reset(token)


def set_aside() -> contextlib.AbstractContextManager[None]:
    """Put the streams back after this block, which spares the `seeded` blocks directly within it that work."""
    return _put_back() if _aside.get() is None else contextlib.nullcontext()


@contextlib.contextmanager
def _put_back() -> Iterator[None]:
    token = _aside.set(states := _states())
    try:
        yield
    finally:
        _aside.reset(token)
        _restore(states)


@contextlib.contextmanager
def taken_up() -> Iterator[None]:
    """Draw from the streams that have been set aside, and keep where that leaves them."""
    if (states := _aside.get()) is None:
        yield
        return
    _restore(states)
    token = _aside.set(None)
    try:
        yield
    finally:
        _aside.reset(token)
        states[:] = _states()


@contextlib.contextmanager
def seeded(*key: int | str) -> Iterator[None]:
    """Seed torch, NumPy and `random` from `key` for this block, and leave their streams as they were."""
    states = _states() if _aside.get() is None else None
    token = _aside.set(None)
    try:
        seed(*key)
        yield
    finally:
        _aside.reset(token)
        if states is not None:
            _restore(states)


def seed(*key: int | str) -> None:
    """Within a `seeded` block: go on with the streams of another key."""
    digest = hashlib.blake2b(repr(key).encode(), digest_size=20).digest()
    torch_seed = int.from_bytes(digest[:8]) >> 1
    # Not torch.manual_seed: it visits every kind of accelerator, which costs more than a small partition.
    torch.default_generator.manual_seed(torch_seed)
    np.random.seed(int.from_bytes(digest[8:12]))
    random.seed(int.from_bytes(digest[12:]))
    if (device := _accelerator()) is not None:
        torch.get_device_module(device).manual_seed(torch_seed)


@contextlib.contextmanager
def watched() -> Iterator[list[bool]]:
    """The list gets an item if the block draws from the streams or seeds them, even with the seed that they have."""
    before, found = global_states(), list[bool]()
    torch.rand((), device="cpu"), np.random.random(), random.random()
    moved = codec.encode(global_states())
    yield found
    if codec.encode(global_states()) == moved:
        restore_global_states(before)
    else:
        found.append(True)


def device_state() -> torch.Tensor | None:
    device = _accelerator()
    return None if device is None else torch.get_device_module(device).get_rng_state(device)


def global_states() -> tuple[Any, ...]:
    """The three global streams, as plain values that `restore_global_states` takes in another process."""
    return torch.get_rng_state(), np.random.get_state(), random.getstate()


def restore_global_states(states: tuple[Any, ...]) -> None:
    torch.set_rng_state(states[0])
    np.random.set_state(states[1])
    random.setstate(states[2])


def _states() -> list[Any]:
    return [torch.default_generator.get_state(), np.random.get_state(legacy=False), random.getstate(), device_state()]


def _restore(states: list[Any]) -> None:
    torch.default_generator.set_state(states[0])
    np.random.set_state(states[1])
    random.setstate(states[2])
    if (device := _accelerator()) is not None:
        torch.get_device_module(device).set_rng_state(states[3], device)


def _accelerator() -> torch.device | None:
    """A forked loader process cannot use its parent's."""
    device = _device.get()
    return None if device is None or get_worker_info() is not None else device
