"""Gives the master's batch hooks the whole global batch, but only if one of them looks at it."""

import functools
import inspect
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import objects, packages, user_hooks
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.adapter.introspection import may_return_none, reads_argument
from lightning_hetgc.runtime.data import counters
from lightning_hetgc.runtime.data.loaders import TrainLoaders
from lightning_hetgc.runtime.data.loading import CurrentLoader, PartitionLoader
from lightning_hetgc.runtime.data.seeding import seeded
from lightning_hetgc.runtime.errors import UnsupportedError, log
from lightning_hetgc.runtime.mirror.effects.merging import Joining
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch

_DEEPEST = 6
_WRITERS_HOOKS = [package.get("callbacks.BasePredictionWriter").on_predict_batch_end for package in packages.PACKAGES]


class BatchHooks:
    def __init__(self, trainer: Trainer, seed: int) -> None:
        self._trainer, self._seed = trainer, seed
        self.want_outputs = bool(_readers(trainer, "on_train_batch_end", 0))
        readers = _readers(trainer, "on_train_batch_start", 0) + _readers(trainer, "on_train_batch_end", 1)
        self._loader = CurrentLoader(seed)
        self._given: tuple[Any, list[tuple[torch.Tensor, int]]] | None = None
        self.read_batch = bool(readers)
        self._has_start_hooks = user_hooks.has_any(trainer, ["on_train_batch_start"])
        self.has_seen_none = False  # from a collate function
        if readers:
            log.info("hetgc: rank 0 also loads each whole batch, because `%s` reads it", readers[0])

    def load(self, loaders: TrainLoaders) -> bool:
        """Whether rank 0 loads each batch for them. Lightning runs no start hook for a batch that is None."""
        return self.read_batch or (
            self._has_start_hooks and (self.has_seen_none or any(map(_may_drop, loaders.collates)))
        )

    def batch(self, loaders: TrainLoaders, version: int, batch: GlobalBatch, ahead: list[GlobalBatch]) -> Any:
        if not self.load(loaders):
            return _stand_in(batch.size)
        loader, epoch = self._loader.get(loaders, version), self._trainer.current_epoch
        batches = [] if loaders.yield_batches else [batch, *ahead]
        loader.plan(epoch, [list(each.pieces.values()) for each in batches], [each.strides for each in batches])
        with seeded(self._seed, "whole", epoch, batch.batch_idx):
            with counters.kept(loaders.collates):
                whole = _joined(loader, batch)
            if whole is None or not self.read_batch:
                return whole if whole is None else _stand_in(batch.size)
            whole = internals.to_device(self._trainer, whole)
        self._given = whole, [(tensor, torch_private.version(tensor)) for tensor in _tensors_in(whole)]
        return whole

    def check_unchanged(self) -> None:
        if self._given is None:
            return
        (whole, before), self._given = self._given, None
        now = [(id(tensor), torch_private.version(tensor)) for tensor in _tensors_in(whole)]
        if now != [(id(tensor), version) for tensor, version in before]:
            raise UnsupportedError(
                "`on_train_batch_start` changes the batch. Under HetGCStrategy that hook runs on rank 0 with a copy,"
                " while each worker loads its own partitions. Make the change in `on_after_batch_transfer`, which"
                " runs on every partition."
            )

    def close(self) -> None:
        self._loader.close()


def _may_drop(collate: Any) -> bool:
    return _returns_none(collate if inspect.isroutine(collate) else getattr(collate, "func", type(collate).__call__))


_returns_none = functools.lru_cache(16)(may_return_none)


@functools.lru_cache(4)
def _stand_in(samples: int) -> torch.Tensor:
    """`self.log` takes the batch size from it."""
    return torch.empty(samples, 0, device="cpu")


def _joined(loader: PartitionLoader, batch: GlobalBatch) -> Any:
    """Whole batches that cannot be joined, being padded differently say, are stood for by the first, as under DDP."""
    pieces = list(batch.pieces.values())
    if not loader.loaders.yield_batches:
        return loader.take(pieces, batch.strides)
    parts = [loader.take([piece]) for piece in pieces]
    whole = Joining([piece.size for piece in pieces]).concatenated(parts)
    return parts[0] if whole is None else whole


def _tensors_in(batch: Any, depth: int = 0) -> list[torch.Tensor]:
    if isinstance(batch, torch.Tensor):
        return [batch]
    inside = None if depth > _DEEPEST or objects.is_closed(batch) else objects.members(batch)
    return [tensor for member in (inside or {}).values() for tensor in _tensors_in(member, depth + 1)]


@dataclass(frozen=True)
class EvaluationHooks:
    """Which batch hooks there are around the step of an evaluation."""

    start: bool
    end: bool
    in_callbacks: bool  # of the user's, whose state may therefore change from batch to batch
    start_reads_batch: bool
    end_reads_batch: bool

    @classmethod
    def of(cls, trainer: Trainer, stage: str) -> "EvaluationHooks":
        """`stage` is as their names have it."""
        start, end = names = f"on_{stage}_batch_start", f"on_{stage}_batch_end"
        callbacks = user_hooks.user_callbacks(trainer)
        writes = any(_is_stock_writer(each, end) and vars(each)["interval"].on_batch for each in callbacks)
        in_callbacks = writes or any(user_hooks.is_users(each, name) for each in callbacks for name in names)
        exist = user_hooks.has_any(trainer, [start]), writes or user_hooks.has_any(trainer, [end])
        return cls(*exist, in_callbacks, bool(_readers(trainer, start, 0)), bool(_readers(trainer, end, 1)))


def _readers(trainer: Trainer, hook: str, position: int) -> list[str]:
    """The hooks that use their argument at `position`. A callback's hooks take two more before it."""
    owners = [(trainer.lightning_module, position), *((each, position + 2) for each in internals.callbacks(trainer))]
    return [f"{type(owner).__name__}.{hook}" for owner, at in owners if _reads(owner, hook, at)]


def _reads(owner: Any, hook: str, position: int) -> bool:
    if _is_stock_writer(owner, hook):  # it only passes the batch on, after its indices
        return reads_argument(owner.write_on_batch_end, position + 1)
    return reads_argument(getattr(owner, hook), position)


def _is_stock_writer(owner: object, hook: str) -> bool:
    """Whether it is a prediction writer, and this the hook in which Lightning calls it for each batch."""
    return getattr(getattr(owner, hook), "__func__", None) in _WRITERS_HOOKS
