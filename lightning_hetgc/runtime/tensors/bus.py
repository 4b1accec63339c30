"""Copies between the host and an accelerator on side streams, so that they run while the device computes.

A copy waits for a *mark*, which is a point in the stream that has made or last used its memory. An accelerator
without streams copies at once.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

BUCKET = 32 << 20  # bytes. Anything smaller crosses in about a millisecond, and in one piece.

Mark = Any  # an event, or None if there is nothing to wait for


def current_stream(device: torch.device) -> Any:
    backend = torch.get_device_module(device)
    return backend.current_stream(device) if device.type != "cpu" and hasattr(backend, "Stream") else None


def on_stream(device: torch.device, stream: Any) -> contextlib.AbstractContextManager[object]:
    return contextlib.nullcontext() if stream is None else torch.get_device_module(device).stream(stream)


def mark(device: torch.device) -> Mark:
    """The end of what this thread has given the device to do so far."""
    return None if (stream := current_stream(device)) is None else stream.record_event()


def wait(done: Mark) -> None:
    if done is not None:
        done.synchronize()


def aside(device: torch.device, way: Literal["up", "down"], after: Mark, copy: Callable[[bool], object]) -> Mark:
    """Start `copy`, which gets the value for `non_blocking`. Its tensors must live until the result is waited for."""
    if after is None:
        copy(False)
        return None
    with on_stream(device, stream := _side_stream(device, way)):
        stream.wait_event(after)
        copy(True)
        return stream.record_event()


class Download:
    """Copies a device's flat buffer elsewhere, range by range. One thread starts them, and any may wait."""

    def __init__(self, source: Tensor, target: Tensor) -> None:
        self._source, self._target = source, target
        self._started: list[tuple[int, Mark]] = []  # by their ends

    def start(self, start: int, end: int) -> None:
        """As soon as the caller's stream has come to this point. A range may be started again."""
        device, target, source = self._source.device, self._target[start:end], self._source[start:end]
        done = aside(device, "down", mark(device), functools.partial(target.copy_, source))
        self._started = [*(each for each in self._started if each[0] <= start), (end, done)]

    def wait(self, end: int | None = None) -> None:
        """Until the target has all up to that byte, or all that has been started."""
        if started := self._started:
            wait(next((done for reach, done in started if end is not None and reach >= end), started[-1][1]))


@functools.cache
def _side_stream(device: torch.device, way: str) -> Any:
    return torch.get_device_module(device).Stream(device)
