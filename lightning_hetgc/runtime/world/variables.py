"""Makes the launchers' environment variables follow the view, since libraries shard streams by them.

Other threads must go on seeing their own views, so the variables themselves stay as they are. Instead `os.environ`
answers by the context that it is asked in, which a forked loader process inherits.
"""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from lightning_hetgc.runtime.world import views
from lightning_hetgc.runtime.world.views import Question

_NAMES: dict[Question, tuple[str, ...]] = {
    "world_size": ("WORLD_SIZE", "SLURM_NTASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE"),
    "local_size": ("LOCAL_WORLD_SIZE",),
    "nodes": ("GROUP_WORLD_SIZE", "NNODES", "SLURM_NNODES"),
    "global_rank": ("RANK", "GLOBAL_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "PMI_RANK"),
    "local_rank": ("LOCAL_RANK", "SLURM_LOCALID"),
    "node_rank": ("NODE_RANK", "GROUP_RANK"),
}
_QUESTIONS = {name: question for question, names in _NAMES.items() for name in names}
_ALONE = {name: "0" if question in views.RANKS else "1" for name, question in _QUESTIONS.items()}

_Environment: Any = type(os.environ)


class _Viewed(_Environment):  # type: ignore[misc]
    def __getitem__(self, name: str) -> Any:
        if name not in _QUESTIONS:
            return super().__getitem__(name)
        try:
            text = super().__getitem__(name)
        except KeyError:
            text = ""
        actual = int(text if text.isdigit() else _ALONE[name])
        answer = views.told(_QUESTIONS[name], actual)
        # Rank 0 lacks LOCAL_RANK, which every other rank has.
        return str(answer) if answer != actual and (text or name == "LOCAL_RANK") else super().__getitem__(name)


@contextlib.contextmanager
def following_views() -> Iterator[None]:
    """Follow the views during one call of the Trainer.

    Outside it there is only the process's own view, which the variables hold.
    """
    usual: Any = type(os.environ)
    if usual is _Environment:
        os.environ.__class__ = _Viewed
    try:
        yield
    finally:
        if type(os.environ) is _Viewed:
            os.environ.__class__ = usual


@contextlib.contextmanager
def for_spawned() -> Iterator[None]:
    """A world of one for spawned processes, which start from the C library's copy of the variables."""
    real = _of_many()
    for name in real:
        os.putenv(name, _ALONE[name])
    try:
        yield
    finally:
        for name, value in real.items():
            os.putenv(name, value)


def are_many() -> bool:
    """Whether a launcher has told this process of other ranks, so that any library may have split its data."""
    return bool(_of_many())


def _of_many() -> dict[str, str]:
    return {name: os.environ[name] for name, value in _ALONE.items() if os.environ.get(name, value) != value}
