"""Gives each of two ranks a core, and takes half of one away."""

import contextlib
import multiprocessing
import os
from collections.abc import Iterator

from lightning_hetgc.runtime.processes import become_child


def two_cores() -> list[int]:
    available = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    if len(available) < 2:
        raise ValueError("it needs two cores that processes can be pinned to")
    return available


def pin_to(cores: list[int], rank: int) -> None:
    os.sched_setaffinity(0, {cores[rank]})


@contextlib.contextmanager
def busy(core: int) -> Iterator[None]:
    def spin(parent: int) -> None:
        become_child(parent)
        os.sched_setaffinity(0, {core})
        while True:
            pass

    process = multiprocessing.get_context("fork").Process(target=spin, args=(os.getpid(),))
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()
