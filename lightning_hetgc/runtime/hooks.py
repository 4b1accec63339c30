"""Gives the master's batch hooks the whole global batch, but only if one of them looks at it."""

import dis
import inspect
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_hetgc.runtime.errors import UnsupportedError, log
from lightning_hetgc.runtime.internals import torch_names
from lightning_hetgc.runtime.internals import trainer as internals
from lightning_hetgc.runtime.loading import PartitionLoader
from lightning_hetgc.runtime.partitions import GlobalBatch
from lightning_hetgc.runtime.seeding import seeded


class BatchHooks:
    def __init__(self, trainer: Trainer, seed: int) -> None:
        self._trainer, self._seed = trainer, seed
        self.want_outputs = bool(_readers(trainer, "on_train_batch_end", 0))
        self._readers = _readers(trainer, "on_train_batch_start", 0) + _readers(trainer, "on_train_batch_end", 1)
        self._loader: PartitionLoader | None = None
        self._given: tuple[Any, list[tuple[torch.Tensor, int]]] | None = None
        if self._readers:
            log.info("hetgc: rank 0 also loads each whole batch, because `%s` reads it", self._readers[0])

    def batch(self, loaders: internals.TrainLoaders, epoch: int, batch: GlobalBatch, ahead: list[GlobalBatch]) -> Any:
        if not self._readers:
            return torch.empty(batch.size, 0)  # `self.log` takes the batch size from it
        if self._loader is None or self._loader.loaders is not loaders:
            self.close()
            self._loader = PartitionLoader(loaders, self._seed)
        bundles = [list(each.pieces.values()) for each in [batch, *ahead]]
        self._loader.plan(epoch, bundles)
        with seeded(self._seed, "whole", epoch, batch.batch_idx, device=self._trainer.strategy.root_device):
            whole = internals.to_device(self._trainer, self._loader.take(bundles[0]))
        self._given = whole, [(tensor, torch_names.version(tensor)) for tensor in internals.tensors_in(whole)]
        return whole

    def check_unchanged(self) -> None:
        if self._given is None:
            return
        (whole, before), self._given = self._given, None
        now = [(id(tensor), torch_names.version(tensor)) for tensor in internals.tensors_in(whole)]
        if now != [(id(tensor), version) for tensor, version in before]:
            raise UnsupportedError(
                "`on_train_batch_start` changes the batch. Under HetGCStrategy that hook runs on rank 0 with a copy,"
                " while each worker loads its own partitions. Make the change in `on_after_batch_transfer`, which"
                " runs on every partition."
            )

    def close(self) -> None:
        if self._loader is not None:
            self._loader.close()


def _readers(trainer: Trainer, hook: str, position: int) -> list[str]:
    """The hooks that use their argument at `position`. A callback's hooks take two more before it."""
    owners = [(trainer.lightning_module, position), *((each, position + 2) for each in internals.callbacks(trainer))]
    return [f"{type(owner).__name__}.{hook}" for owner, at in owners if reads_argument(getattr(owner, hook), at)]


def reads_argument(function: Callable[..., Any], position: int) -> bool:
    """Whether the function's code mentions its positional argument. When in doubt, it does."""
    position += inspect.ismethod(function)
    code = getattr(inspect.unwrap(getattr(function, "__func__", function)), "__code__", None)
    if code is None or "locals" in code.co_names:
        return True
    if position >= code.co_argcount and not code.co_flags & inspect.CO_VARARGS:
        return False
    name = code.co_varnames[position if position < code.co_argcount else code.co_argcount + code.co_kwonlyargcount]
    return name in code.co_cellvars or any(
        "LOAD_FAST" in step.opname and name in (step.argval if isinstance(step.argval, tuple) else [step.argval])
        for step in dis.get_instructions(code)
    )
