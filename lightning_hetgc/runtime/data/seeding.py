"""Seeding that makes every copy of a partition draw the same random numbers."""

import contextlib
import hashlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch


@contextlib.contextmanager
def seeded(*key: int | str, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch, NumPy and `random` from `key` for this block, and leave their streams as they were."""
    digest = hashlib.blake2b(repr(key).encode(), digest_size=20).digest()
    torch_seed = int.from_bytes(digest[:8]) >> 1
    with contextlib.ExitStack() as restore:
        restore.callback(restore_global_states, global_states())
        # Not torch.manual_seed: it visits every kind of accelerator, which costs more than a small partition.
        torch.default_generator.manual_seed(torch_seed)
        np.random.seed(int.from_bytes(digest[8:12]))
        random.seed(int.from_bytes(digest[12:]))
        if device is not None and device.type != "cpu":
            backend = torch.get_device_module(device)
            restore.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            backend.manual_seed(torch_seed)
        yield


def global_states() -> tuple[Any, ...]:
    """The three global streams, as plain values that `restore_global_states` takes in another process."""
    return torch.get_rng_state(), np.random.get_state(), random.getstate()


def restore_global_states(states: tuple[Any, ...]) -> None:
    torch.set_rng_state(states[0])
    np.random.set_state(states[1])
    random.setstate(states[2])
