"""Gives the master's batch hooks rank 0's batch and outputs, or the whole ones. It loads only what a hook looks at."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import passes, user_hooks, walking
from lightning_hetgc.runtime.adapter.introspection import may_return_none
from lightning_hetgc.runtime.data import counters
from lightning_hetgc.runtime.data.loaders import TrainLoaders
from lightning_hetgc.runtime.data.loading import CurrentLoader, PartitionLoader
from lightning_hetgc.runtime.data.seeding import seeded
from lightning_hetgc.runtime.errors import UnsupportedError, log
from lightning_hetgc.runtime.mirror.effects.merging import Joining
from lightning_hetgc.runtime.mirror.hooks.code import HookCode
from lightning_hetgc.runtime.mirror.hooks.hook import END, START
from lightning_hetgc.runtime.mirror.hooks.readers import readers
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.tensors.records import TensorRecord


class BatchHooks:
    def __init__(self, trainer: Trainer, seed: int, code: HookCode) -> None:
        self._trainer, self._seed, self._code = trainer, seed, code
        self._want_outputs = readers(trainer, END, 0)
        self._readers = [(owner, name) for at, name in enumerate((START, END)) for owner in readers(trainer, name, at)]
        self.want_outputs, self.read_anything = bool(self._want_outputs), bool(self._want_outputs or self._readers)
        self.first_outputs: Callable[[], dict[str, Any]] = dict  # of the newest step
        self.has_seen_none = False  # from a collate function
        self._loader = CurrentLoader(seed)
        self._has_start_hooks = user_hooks.has_any(trainer, [START])
        self._batches: dict[bool, Any] = {}  # by whether it is the whole
        self._given: tuple[list[torch.Tensor], TensorRecord] | None = None  # to the start hooks

    def load(self, loaders: TrainLoaders) -> bool:
        """Whether rank 0 loads each batch for them. Lightning runs no start hook for a batch that is None."""
        return bool(self._readers) or (
            self._has_start_hooks and (self.has_seen_none or any(map(_may_drop, loaders.collates)))
        )

    def advance(self, loaders: TrainLoaders, version: int, batch: GlobalBatch, ahead: list[GlobalBatch]) -> Any:
        """Return a stand-in for Lightning's loop, or None if that is to skip the batch."""
        wanted = self._wanted
        self._batches = {False: _stand_in(batch.first.size), True: _stand_in(batch.size)}
        if not self.load(loaders):
            return self._batches[False]
        loader, epoch = self._loader.get(loaders, version), self._trainer.current_epoch
        planned = [each if is_whole else each.first for each in (batch, *ahead) for is_whole in wanted or [False]]
        planned = [] if loaders.yield_batches else planned
        loader.plan(epoch, [list(each.pieces.values()) for each in planned], [each.strides for each in planned])
        stand_in = self._batches[False]
        with seeded(self._seed, "whole", epoch, batch.batch_idx):
            for is_whole in wanted or [False]:
                loaded = None if is_whole else _loaded(loader, batch.first)
                if loaded is None and (loaded := _loaded(loader, batch)) is None:
                    return None
                if wanted:
                    self._batches[is_whole] = passes.to_device(self._trainer, loaded)
        tensors = list(walking.tensors_in(self._batches))
        self._given = tensors, TensorRecord(budget=0).take(tensors)
        return stand_in

    def arguments(self, owner: object, name: str, outputs: Any) -> tuple[Any, Any]:
        """The batch and the outputs for this hook. `outputs` are those of the whole batch."""
        is_whole = self._code.is_whole(owner, name)
        if name == END and not is_whole and isinstance(outputs, dict) and owner in self._want_outputs:
            outputs = self.first_outputs() | {key: outputs[key] for key in outputs.keys() & {"loss"}}
        return self._batches[is_whole], outputs

    def check_unchanged(self) -> None:
        if self._given is None:
            return
        (tensors, record), self._given = self._given, None
        if record.has_changed() or list(map(id, tensors)) != list(map(id, walking.tensors_in(self._batches))):
            raise UnsupportedError(
                "`on_train_batch_start` changes the batch. Under HetGCStrategy that hook runs on rank 0 with a copy,"
                " while each worker loads its own partitions. Make the change in `on_after_batch_transfer`, which"
                " runs on every partition."
            )

    def close(self) -> None:
        self._loader.close()

    @functools.cached_property
    def _wanted(self) -> list[bool]:
        """The keys of `_batches` that some hook reads."""
        self._code.want_first_outputs = not all(self._code.is_whole(owner, END) for owner in self._want_outputs)
        kinds = {self._code.is_whole(owner, name): f"{type(owner).__name__}.{name}" for owner, name in self._readers}
        if True in kinds:
            log.info("hetgc: rank 0 also loads each whole batch, because `%s` needs all ranks' samples", kinds[True])
        return sorted(kinds)


def _may_drop(collate: Any) -> bool:
    return _returns_none(collate if inspect.isroutine(collate) else getattr(collate, "func", type(collate).__call__))


_returns_none = functools.lru_cache(16)(may_return_none)


@functools.lru_cache(4)
def _stand_in(samples: int) -> torch.Tensor:
    """`self.log` takes the batch size from it."""
    return torch.empty(samples, 0, device="cpu")


def _loaded(loader: PartitionLoader, batch: GlobalBatch) -> Any:
    """Whole batches that cannot be joined, being padded differently say, are stood for by the first, as under DDP."""
    pieces = list(batch.pieces.values())
    with counters.kept(loader.loaders.collates):
        if not loader.loaders.yield_batches:
            return loader.take(pieces, batch.strides)
        parts = [loader.take([piece]) for piece in pieces]
    whole = Joining([piece.size for piece in pieces]).concatenated(parts) if len(parts) > 1 else None
    return parts[0] if whole is None else whole
