"""Reads the user's DataLoader as a source of global batches of indices. Only the master draws from it."""

import contextlib
import copy
import functools
import itertools
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, Literal, cast

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    WeightedRandomSampler,
)

from lightning_hetgc.runtime.data import counters
from lightning_hetgc.runtime.data.parcels import Parcels
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.dealing import Dealing
from lightning_hetgc.runtime.protocol.partitions import Runs


class _Shuffled(DistributedSampler[int]):
    """All ranks' samples, in the order of the sampler that Lightning's DDP puts in place of a sequential one."""

    def __init__(self, sequential: SequentialSampler) -> None:
        self.data_source: Any = sequential.data_source
        super().__init__(cast(Any, self.data_source), 1, 0, seed=int(os.getenv("PL_GLOBAL_SEED", "0")))

    def __len__(self) -> int:
        return len(self.data_source)  # a hook may change it

    def __iter__(self) -> Iterator[int]:
        generator = torch.Generator("cpu").manual_seed(self.seed + self.epoch)
        return iter(
            torch.randperm(len(self), generator=generator, device="cpu").tolist() if self.shuffle else range(len(self))
        )


_TORCHS = (SequentialSampler, RandomSampler, DistributedSampler, _Shuffled)


class GlobalLoader:
    """Stands in for a train DataLoader, with the length and the batches of `workers` ranks taken together."""

    kind: Literal["indices", "samples", "batches"] = "indices"  # what the master draws from it
    mirrored: tuple[str, ...] = ("dataset", "collate_fn")  # what the workers use of it

    def __init__(self, loader: Any, workers: int, parcels: Parcels | None = None) -> None:
        self.loader = loader
        self._original, self._ddp_replaces_sampler = loader, False
        self._workers, self._parcels = workers, parcels or Parcels()
        self._plain = type(getattr(loader, "batch_sampler", None)) is BatchSampler
        self._collate = getattr(loader, "collate_fn", None)
        self._counters_at_first = [counters.of(owner) for owner in self._owners()]

    def __len__(self) -> int:
        return len(self._batch_sampler) if self._plain else -(-len(self._batch_sampler) // self._workers)

    def __iter__(self) -> Iterator[Any]:
        """Real global batches, for hooks that go through `trainer.train_dataloader`."""
        for runs in self.draw():
            yield self.loader.collate_fn(self.fetcher()([index for run in runs for index in run]))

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
    def original(self) -> Any:
        """The user's own loader, of which `loader` may be a copy."""
        return self._original

    def sample_as_ddp(self, shuffles: bool, undo: contextlib.ExitStack) -> None:
        """Lightning's DDP shuffles what a default sampler would leave in order, and its samplers have `set_epoch`."""
        if not isinstance(self.loader, DataLoader) or isinstance(self.loader.dataset, IterableDataset):
            return
        self._ddp_replaces_sampler, batches = True, self.loader.batch_sampler
        sampler = self.loader.sampler if batches is None else getattr(batches, "sampler", None)
        if type(sampler) is SequentialSampler and shuffles:
            self.loader, shuffled = copy.copy(self.loader), _Shuffled(sampler)
            if batches is not None:
                vars(batches := copy.copy(batches))["sampler"] = shuffled
            own = shuffled if sampler is self.loader.sampler else self.loader.sampler
            vars(self.loader).update(sampler=own, batch_sampler=batches, _iterator=None)
            self._counters_at_first = [counters.of(owner) for owner in self._owners()]
        elif hasattr(sampler, "__dict__") and not hasattr(sampler, "set_epoch"):
            undo.enter_context(replaced(sampler, set_epoch=_ignore_epoch))

    def keep_order(self) -> None:
        """Do not shuffle, since the run's checkpoint is from a release that did not."""
        for sampler in samplers_of(self.loader):
            if isinstance(sampler, _Shuffled):
                sampler.shuffle = False

    @property
    def dealing(self) -> Dealing:
        """A sampler of the user's that DDP leaves in place gives each rank consecutive samples, such as a class's."""
        if not self._plain:
            return "batches"
        sampler = self.loader.batch_sampler.sampler
        is_ordinary = type(sampler).__module__.startswith(("torch.", "builtins", "numpy"))
        return "strided" if is_ordinary or self._ddp_replaces_sampler or isinstance(sampler, _TORCHS) else "stretches"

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

    @property
    def is_stream(self) -> bool:
        return self.kind != "indices"

    @property
    def yields_batches(self) -> bool:
        return self.kind == "batches"

    @property
    def worker_count(self) -> int:
        return self._workers

    @property
    def draws_only_at_first(self) -> bool:
        """Whether it leaves the global generators alone after an epoch's first batch, as torch's own samplers do."""
        sampler = self.loader.batch_sampler.sampler if self._plain else None
        # `torch.manual_seed` returns the global generator, and some scripts pass that on.
        return type(sampler) in _TORCHS and getattr(sampler, "generator", None) is not torch.default_generator

    @property
    def is_fixed_at_first(self) -> bool:
        """Whether nothing can change an epoch's order once it has begun. A sampler of the user's may follow the run."""
        return self._plain and type(self.loader.batch_sampler.sampler) in (*_TORCHS, WeightedRandomSampler)

    def draw(self, singly: bool = False) -> Iterator[Runs]:
        """One epoch of global batches, or `singly` of the loader's own."""
        self._check_collate()
        draw_base_seed(self.loader)
        batches = map(self._sendable, self.loader.batch_sampler if singly and self._plain else self._batch_sampler)
        while runs := list(itertools.islice(batches, 1 if self._plain or singly else self._workers)):
            yield runs

    def fetcher(self) -> Callable[[list[object]], Any]:
        """It gives the samples for some of what `draw` has yielded, and can be sent to a loader process."""
        return functools.partial(_fetch, self.loader.dataset, self.loader.batch_sampler is not None, self._parcels)

    def _check_collate(self) -> None:
        if self.loader.collate_fn is not self._collate:
            raise UnsupportedError(
                "The train loader's `collate_fn` was replaced, which the workers' loaders would miss. Change an"
                " attribute of the collate object instead, or use `reload_dataloaders_every_n_epochs`."
            )

    def _sendable(self, batch: Any) -> list[object]:
        if self.loader.batch_sampler is None and not is_list_of_indices(batch):
            raise UnsupportedError(
                "The train loader has `batch_size=None` and a sampler that yields single indices, which did not show"
                " on a copy of it. Make the sampler one that `copy.deepcopy` can copy, or subclass the DataLoader."
            )
        indices, wrap = plain_indices(batch), functools.partial(self._parcels.wrap, "index")
        return [index if type(index) is int or _is_plain(index) else wrap(index) for index in indices]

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
        for sampler in samplers_of(self.loader):
            chosen = getattr(sampler, "indices", sampler)
            if isinstance(chosen, list | range | np.ndarray | torch.Tensor) and len(chosen):
                with contextlib.suppress(TypeError, ValueError):
                    return f"{len(chosen)} indices that add up to {int(np.asarray(chosen, dtype=np.int64).sum())}"
        return "the dataset"

    def sampler_state(self) -> bytes:
        """What the next epoch's order depends on besides the seed: generators, counters and `state_dict`s."""
        states = []
        for owner, at_first in zip(self._owners(), self._counters_at_first, strict=True):
            state = counters.state(owner, at_first)
            if self._has_own_state(owner):
                with contextlib.suppress(codec.NotPlainError):
                    state["state_dict"] = codec.encode(owner.state_dict())
            states.append(state)
        return codec.encode(states)

    def restore_sampler_state(self, data: bytes) -> None:
        for owner, state in zip(self._owners(), codec.decode(data), strict=False):
            counters.restore(owner, state)
            if "state_dict" in state and self._has_own_state(owner):
                owner.load_state_dict(codec.decode(state["state_dict"]))

    def _owners(self) -> list[Any]:
        return [self.loader, *samplers_of(self.loader)]

    def _has_own_state(self, owner: object) -> bool:
        return is_stateful(owner) and owner is not self.loader


def _fetch(dataset: Any, one_by_one: bool, parcels: Parcels, share: list[object]) -> Any:
    """Ask for the samples in the way that a DataLoader would."""
    indices = parcels.open(share)
    if not one_by_one:
        return dataset[indices]
    if getattr(dataset, "__getitems__", None):
        return dataset.__getitems__(indices)
    return [dataset[index] for index in indices]


def _ignore_epoch(epoch: int) -> None:
    """Its draws are seeded from the epoch already."""


def unshard(loader: object, undo: contextlib.ExitStack) -> None:
    """Make the loader's own DistributedSampler yield the whole dataset until `undo` closes."""
    for sampler in samplers_of(loader):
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


def sharded_in(owners: Iterable[object]) -> dict[str, DataLoader[Any]]:
    """The loaders with a DistributedSampler that these hold in attributes, such as one for a bank of features."""
    held = (pair for owner in owners for pair in getattr(owner, "__dict__", {}).items())
    loaders = ((name, value) for name, value in held if isinstance(value, DataLoader))
    return {name: x for name, x in loaders if any(type(each) is DistributedSampler for each in samplers_of(x))}


_SHARD_FIELDS = ("num_replicas", "rank", "num_samples", "total_size")


def samplers_of(loader: object) -> list[Any]:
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


def is_list_of_indices(batch: Any) -> bool:
    return bool(batch.ndim) if isinstance(batch, torch.Tensor | np.ndarray) else isinstance(batch, list | tuple | range)


def plain_indices(batch: Any) -> list[object]:
    indices = batch.tolist() if isinstance(batch, torch.Tensor | np.ndarray) else batch
    return [operator.index(index) if isinstance(index, np.integer) else index for index in indices]


def _is_plain(index: object) -> bool:
    try:
        codec.check(index)
    except codec.NotPlainError:
        return False
    return True


def is_stateful(owner: object) -> bool:
    return hasattr(owner, "state_dict") and hasattr(owner, "load_state_dict")
