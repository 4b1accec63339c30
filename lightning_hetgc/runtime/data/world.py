"""Shows a world of one to the code that reads a stream, since libraries shard streams by environment variables.

The rest of the process must go on seeing the real world, so the variables themselves stay as they are. Instead
`os.environ` answers by the context that it is asked in, which a forked loader process inherits.
"""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_SIZES = ("WORLD_SIZE", "LOCAL_WORLD_SIZE", "GROUP_WORLD_SIZE", "NNODES", "SLURM_NTASKS", "SLURM_NNODES")
_RANKS = ("RANK", "GLOBAL_RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID", "SLURM_LOCALID")
_ALONE = {
    **dict.fromkeys((*_SIZES, "OMPI_COMM_WORLD_SIZE", "PMI_SIZE"), "1"),
    **dict.fromkeys((*_RANKS, "OMPI_COMM_WORLD_RANK", "PMI_RANK"), "0"),
}

_is_alone: ContextVar[bool] = ContextVar("is_alone", default=False)
_Environment: Any = type(os.environ)


class _View(_Environment):  # type: ignore[misc]
    def __getitem__(self, name: str) -> str:
        value: str = super().__getitem__(name)
        return _ALONE.get(name, value) if _is_alone.get() else value


@contextlib.contextmanager
def of_one(alone: bool = True) -> Iterator[None]:
    """For this thread, and the processes that it forks."""
    if alone and type(os.environ) is _Environment:
        os.environ.__class__ = _View
    token = _is_alone.set(alone)
    try:
        yield
    finally:
        _is_alone.reset(token)


@contextlib.contextmanager
def of_one_for_spawned() -> Iterator[None]:
    """Also for spawned processes, which start from the C library's copy of the variables. For the main thread."""
    with of_one(False):
        real = {name: os.environ[name] for name, value in _ALONE.items() if os.environ.get(name, value) != value}
    for name in real:
        os.putenv(name, _ALONE[name])
    try:
        with of_one():
            yield
    finally:
        for name, value in real.items():
            os.putenv(name, value)


def are_many() -> bool:
    """Whether a launcher has told this process of other ranks, so that any library may have split its data."""
    return any(os.environ.get(name, value) != value for name, value in _ALONE.items())
