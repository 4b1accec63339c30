"""Reads the user's DataLoader as a source of global batches of indices. Only the master draws from it."""

import contextlib
import itertools
import operator
import random
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np
import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset, SequentialSampler, Subset

from lightning_hetgc.runtime.data import generators
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.partitions import Runs


class GlobalLoader:
    """Stands in for a train DataLoader, with the length and the batches of `workers` ranks taken together."""

    def __init__(self, loader: object, workers: int) -> None:
        self.loader = _checked(loader)
        self._workers = workers
        self._plain = type(self.loader.batch_sampler) is BatchSampler
        self._collate = self.loader.collate_fn
        self._counters_at_first = [_counters(owner) for owner in self._owners()]

    def __len__(self) -> int:
        return len(self._batch_sampler) if self._plain else -(-len(self._batch_sampler) // self._workers)

    def __iter__(self) -> Iterator[Any]:
        """Real global batches, for hooks that go through `trainer.train_dataloader`."""
        for runs in self.draw():
            indices = [index for run in runs for index in run]
            yield self.loader.collate_fn(fetch(self.loader.dataset, indices, self.loader.batch_sampler is not None))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("loader", "state_dict", "load_state_dict"):
            raise AttributeError(name)
        return getattr(self.loader, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or name == "loader":
            super().__setattr__(name, value)
        else:
            setattr(self.loader, name, value)

    @property
    def _batch_sampler(self) -> Any:
        own: Any = self.loader.sampler if self.loader.batch_sampler is None else self.loader.batch_sampler
        return BatchSampler(own.sampler, own.batch_size * self._workers, own.drop_last) if self._plain else own

    @property
    def declared_batch_size(self) -> int | None:
        """The per-worker batch size, if the loader or its batch sampler states one."""
        size = getattr(self._batch_sampler, "batch_size", None)
        if not isinstance(size, int):
            return None
        return size // self._workers if self._plain else size

    def draw(self) -> Iterator[Runs]:
        """One epoch of global batches."""
        if self.loader.collate_fn is not self._collate:
            raise UnsupportedError(
                "The train loader's `collate_fn` was replaced, which the workers' loaders would miss. Change an"
                " attribute of the collate object instead, or use `reload_dataloaders_every_n_epochs`."
            )
        draw_base_seed(self.loader)
        batches = map(_plain_indices, self._batch_sampler)
        while runs := list(itertools.islice(batches, 1 if self._plain else self._workers)):
            yield runs

    def replace(self, name: str, value: Any) -> None:
        """On a worker: take the master's dataset or collate function, which a DataLoader would not allow."""
        vars(self.loader)[name] = value
        self._collate = self.loader.collate_fn

    def describe(self) -> str:
        """What must be the same about the dataset on every rank, in words."""
        dataset = self.loader.dataset
        text = f"{len(dataset)} samples" if isinstance(dataset, Sized) else "no length"
        while isinstance(dataset, Subset):
            indices = np.asarray(dataset.indices)
            if indices.dtype.kind in "iu":
                text += f", a subset with checksum {int((indices * np.arange(1, len(indices) + 1)).sum()) % 99991}"
            dataset = dataset.dataset
        return text

    def describe_selection(self) -> str:
        """Which samples the sampler chooses from, as far as that shows without drawing. Ranks must not shard by it."""
        for sampler in _samplers(self.loader):
            chosen = getattr(sampler, "indices", sampler)
            if isinstance(chosen, list | range | np.ndarray | torch.Tensor) and len(chosen):
                with contextlib.suppress(TypeError, ValueError):
                    return f"{len(chosen)} indices that add up to {int(np.asarray(chosen, dtype=np.int64).sum())}"
        return "the dataset"

    def sampler_state(self) -> bytes:
        """What the next epoch's order depends on besides the seed: generators, counters and `state_dict`s."""
        states = []
        for owner, at_first in zip(self._owners(), self._counters_at_first, strict=True):
            state: dict[str, Any] = {name: n for name, n in _counters(owner).items() if n != at_first.get(name)}
            for name, value in getattr(owner, "__dict__", {}).items():
                if _is_generator(value):
                    state[name] = generators.get_state(value)
            if _is_stateful(owner):
                with contextlib.suppress(codec.NotPlainError):
                    state["state_dict"] = codec.encode(owner.state_dict())
            states.append(state)
        return codec.encode(states)

    def restore_sampler_state(self, data: bytes) -> None:
        for owner, state in zip(self._owners(), codec.decode(data), strict=False):
            for name, value in state.items():
                current = getattr(owner, name, None)
                if name == "state_dict" and _is_stateful(owner):
                    owner.load_state_dict(codec.decode(value))
                elif _is_generator(current):
                    generators.set_state(current, value)
                elif type(current) is int and type(value) is int:
                    setattr(owner, name, value)

    def _owners(self) -> list[Any]:
        return [self.loader, *_samplers(self.loader)]


def fetch(dataset: Any, indices: list[object], one_by_one: bool) -> Any:
    """The samples at `indices`, asked for in the way that a DataLoader would."""
    if not one_by_one:
        return dataset[indices]
    if getattr(dataset, "__getitems__", None):
        return dataset.__getitems__(indices)
    return [dataset[index] for index in indices]


def has_fixed_order(loader: DataLoader[Any]) -> bool:
    own = loader.batch_sampler
    return type(own) is BatchSampler and isinstance(own.sampler, SequentialSampler | range | list)


def unshard(loader: object, undo: contextlib.ExitStack) -> bool:
    """Make the loader's own DistributedSampler yield the whole dataset until `undo` closes. Tell if it has one."""
    for sampler in _samplers(loader):
        shards = next((n for a in ("num_replicas", "world_size") if isinstance(n := getattr(sampler, a, None), int)), 1)
        if shards <= 1:
            continue
        if isinstance(sampler, DistributedSampler) and isinstance(sampler.dataset, Sized):
            whole = len(sampler.dataset)
            undo.callback(vars(sampler).update, {name: vars(sampler).get(name) for name in _SHARD_FIELDS})
            vars(sampler).update(zip(_SHARD_FIELDS, (1, 0, whole, whole), strict=True))
            if type(sampler) is DistributedSampler or len(sampler) == sum(1 for _ in sampler) == whole:
                continue
        raise UnsupportedError(
            f"The sampler {type(sampler).__name__} yields one of {shards} shards, but under HetGCStrategy rank 0 draws"
            " the samples for all ranks. Build it for a single replica (rank 0 of 1), or use a plain sampler."
        )
    return any(isinstance(sampler, DistributedSampler) for sampler in _samplers(loader))


_SHARD_FIELDS = ("num_replicas", "rank", "num_samples", "total_size")


def _samplers(loader: object) -> list[Any]:
    """The loader's sampler and batch sampler, and the samplers that those wrap."""
    found: list[Any] = []
    owners = [loader]
    while owners:
        owner = owners.pop()
        for name in ("batch_sampler", "sampler"):
            sampler = getattr(owner, name, None)
            if sampler is not None and all(sampler is not known for known in found):
                found.append(sampler)
                owners.append(sampler)
    return found


def obstacle(loader: object) -> str | None:
    """Why another rank could not load its samples by their indices."""
    if not isinstance(loader, DataLoader):
        return f"the loader is a {type(loader).__name__}"
    if isinstance(loader.dataset, IterableDataset):
        return f"{type(loader.dataset).__name__} is an IterableDataset"
    if type(loader).__iter__ is not DataLoader.__iter__:
        return f"{type(loader).__name__} has its own `__iter__`, which would be bypassed"
    return None


def draw_base_seed(loader: DataLoader[Any]) -> None:
    """A DataLoader takes one number from its generator before its sampler does. The order must be the same here."""
    generator = loader.generator
    torch.empty((), dtype=torch.int64, device=generator and generator.device).random_(generator=generator)


def _checked(loader: object) -> DataLoader[Any]:
    if isinstance(loader, GlobalLoader):
        return loader.loader
    if (problem := obstacle(loader)) is None:
        assert isinstance(loader, DataLoader)
        return loader
    raise UnsupportedError(
        f"HetGCStrategy lets any worker load any sample by its index, but {problem}. Train from a"
        " torch.utils.data.DataLoader over a map-style dataset (one with `__getitem__`)."
    )


def _plain_indices(batch: Any) -> list[object]:
    if isinstance(batch, torch.Tensor | np.ndarray) and batch.ndim:
        batch = batch.tolist()
    if not isinstance(batch, list | tuple | range):
        raise UnsupportedError(
            "The train loader has `batch_size=None` and a dataset of ready-made batches, which HetGCStrategy can"
            " neither cut into partitions nor weigh. Let the dataset return single samples and set `batch_size`."
        )
    indices = [operator.index(index) if isinstance(index, np.integer) else index for index in batch]
    if any(type(index) is not int for index in indices):
        try:
            codec.encode(indices)
        except codec.NotPlainError as error:
            raise UnsupportedError(
                f"The sampler yields {error} as an index. HetGCStrategy sends indices to the workers without pickle,"
                " so make them numbers, strings or tuples of those."
            ) from None
    return indices


def _counters(owner: object) -> dict[str, int]:
    return {name: value for name, value in getattr(owner, "__dict__", {}).items() if type(value) is int}


def _is_stateful(owner: object) -> bool:
    return not isinstance(owner, DataLoader) and hasattr(owner, "state_dict") and hasattr(owner, "load_state_dict")


def _is_generator(value: Any) -> bool:
    return (
        isinstance(value, torch.Generator | np.random.RandomState | np.random.Generator) or type(value) is random.Random
    )
