"""Checks an evaluation's loaders for a split by rank: each worker compares their beginnings with the master's."""

import contextlib
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from lightning.fabric.utilities.data import sized_len
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import walking
from lightning_hetgc.runtime.adapter.evaluation import HOOKS, Evaluation
from lightning_hetgc.runtime.data import counters, sampling, splitting, streams
from lightning_hetgc.runtime.data.generators import PrivateGenerators
from lightning_hetgc.runtime.data.seeding import seeded
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol.changes import Path
from lightning_hetgc.runtime.world import views


def first_batches(loop: Evaluation, runs_script: bool) -> int | None:
    """On the master: a checksum for the workers, if a split is possible and the loaders can be read twice."""
    if not loop.has_data or not splitting.has_used_rank(loop.trainer, loop.loaders, runs_script):
        return None
    with contextlib.suppress(Exception):  # the evaluation itself will raise that
        return _checksum(loop.loaders if loop.is_built else loop.fresh_loaders(), views.ComparingView())
    return None


def compare(loop: Evaluation, theirs: int) -> None:
    """On a worker."""
    loaders: list[Any] = []

    def read(view: views.View) -> int | None:
        loaders[:] = loop.fresh_loaders()  # anew each time, since a hook may choose its samples at random
        return _checksum(loaders, view)

    splitting.compare(loop.trainer, f"{HOOKS[loop.stage]} data", loaders, read, theirs, lambda _: None)


def check_uncompared(loop: Evaluation) -> None:
    """On the master, if no worker has."""
    if splitting.seems_split(loop.trainer, loop.stage, loop.loaders):
        raise splitting.refusal(loop.trainer, f"{HOOKS[loop.stage]} data", loop.loaders, is_seen=False)


def _checksum(loaders: list[Any], view: views.View) -> int | None:
    if any(map(streams.is_used_up_by_reading, loaders)):
        return None
    with views.within(view):
        return contents.digest(list(_values_in([_beginning(loader) for loader in loaders])))


def _values_in(batches: Any) -> Iterator[int]:
    """Digests. Of an object only the tensors count, since its other members may be caches of this process."""
    plain: set[Path] = set()  # the containers that only containers lead to
    for path, _, value in walking.walk(batches, walking.inside_batch):
        is_plain = not path or path[:-1] in plain
        is_array = isinstance(value, np.ndarray | np.generic) and value.dtype != object
        if isinstance(value, Tensor) or (is_plain and is_array):
            yield contents.digest(value)
        elif is_plain and isinstance(value, str | bytes | int | float):
            yield zlib.crc32(repr(value).encode())
        elif is_plain and isinstance(value, Mapping | list | tuple):
            plain.add(path)


def _beginning(loader: Any) -> Any:
    """The loader is left as it was."""
    owners = [loader, getattr(loader, "dataset", None), *sampling.samplers_of(loader)]
    (generators := PrivateGenerators([*owners, getattr(loader, "generator", None)])).search()
    with contextlib.ExitStack() as undo:
        sampling.unshard(loader, undo)
        for sampler in (each for each in owners[2:] if type(getattr(each, "epoch", None)) is int):
            undo.enter_context(replaced(sampler, epoch=0))
        undo.callback(torch_private.stop_persistent_loader, loader)
        with counters.kept(owners), seeded("compared"), generators.seeded("compared"):
            return sized_len(loader), next(streams.in_a_world_of_one(loader), None)
