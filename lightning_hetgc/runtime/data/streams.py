"""Stands in for a train loader whose samples have no index that another rank could load them by."""

import contextlib
import copy
import functools
import inspect
import itertools
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from lightning.fabric.utilities.data import sized_len
from torch import Tensor, nn
from torch.utils import data
from torch.utils.data import BatchSampler, DataLoader, IterableDataset
from typing_extensions import override

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import objects, packages, walking
from lightning_hetgc.runtime.data import counters, seeding
from lightning_hetgc.runtime.data.parcels import Parcels, wrap_plain_samples
from lightning_hetgc.runtime.data.sampling import GlobalLoader, is_list_of_indices, is_stateful, obstacle
from lightning_hetgc.runtime.processes import watch_starter
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.dealing import Dealing
from lightning_hetgc.runtime.protocol.messages import Parcel
from lightning_hetgc.runtime.protocol.partitions import Runs
from lightning_hetgc.runtime.world import variables, views

_END = object()
_SINGLE_INDICES = (data.SequentialSampler, data.RandomSampler, data.WeightedRandomSampler, data.DistributedSampler)
_OPTIONS = (
    *("num_workers", "drop_last", "timeout", "worker_init_fn", "multiprocessing_context", "generator"),
    *("prefetch_factor", "persistent_workers", "in_order"),
)


def stand_in(loader: Any, workers: int, parcels: Parcels) -> GlobalLoader:
    if isinstance(loader, GlobalLoader):
        loader = loader.original
    if obstacle(loader) is None and not _has_ready_made_batches(loader):
        return GlobalLoader(loader, workers, parcels)
    return (SampleStream if _has_single_samples(loader) else BatchStream)(loader, workers, parcels)


class Stream(GlobalLoader):
    def __init__(self, loader: Any, workers: int, parcels: Parcels) -> None:
        super().__init__(loader, workers, parcels)
        self._is_ready = False
        self._at_first = {path: counters.of(owner) for path, owner in counters.owners_within(self.source).items()}

    def be_ready(self) -> None:
        """Until then it yields nothing. Lightning takes a first batch on every rank, which would be lost."""
        self._is_ready = True

    @override
    def __iter__(self) -> Iterator[Any]:
        """The loader's own batches, for hooks that go through `trainer.train_dataloader`."""
        if self._is_ready:
            yield from in_a_world_of_one(self.loader)

    @override
    def __len__(self) -> int:
        with _alone():
            length = len(self.loader)
        return length // self._workers if self._drops_last else -(-length // self._workers)

    @property
    def _drops_last(self) -> bool:
        return getattr(self.loader, "drop_last", False) is True

    @property
    @override
    def declared_batch_size(self) -> int | None:
        size = getattr(self.loader, "batch_size", None)
        return size if isinstance(size, int) else None

    @property
    def source(self) -> Any:
        return getattr(self.loader, "dataset", self.loader)

    @property
    def may_use_the_model(self) -> bool:
        """Whether the stream can reach the model, as that of a policy's own experience does."""
        visits = walking.walk([self.source, self.loader], _held_by)
        return any(_may_lead_to_weights(visit.value) for visit in visits)

    @override
    def fetcher(self) -> Callable[[list[object]], Any]:
        return self._parcels.open

    @override
    def describe(self) -> str:
        return "a stream"

    @override
    def describe_selection(self) -> str:
        return "a stream"

    @override
    def sampler_state(self) -> bytes:
        """The state includes the epoch that a hook has set, since that hook does not run again in mid-epoch."""
        epoch = getattr(self.source, "epoch", None) if hasattr(self.source, "set_epoch") else None
        owners = counters.owners_within(self.source).items()
        within = {path: state for path, each in owners if (state := counters.state(each, self._at_first.get(path, {})))}
        return codec.encode([super().sampler_state(), within, epoch if isinstance(epoch, int) else None])

    @override
    def restore_sampler_state(self, data: bytes) -> None:
        samplers, within, epoch = codec.decode(data)
        super().restore_sampler_state(samplers)
        for path, owner in counters.owners_within(self.source).items():
            counters.restore(owner, within.get(path, {}))
        if epoch is not None and hasattr(self.source, "set_epoch"):
            self.source.set_epoch(epoch)

    def close(self) -> None:
        """End persistent loader processes."""
        torch_private.stop_persistent_loader(self.loader)


class SampleStream(Stream):
    """A DataLoader over an IterableDataset. The master reads it as one device would, and the workers collate."""

    kind = "samples"
    mirrored = ("collate_fn",)
    _reader: DataLoader[Any] | None = None

    @property
    @override
    def dealing(self) -> Dealing:
        return "strided"

    @override
    def draw(self, singly: bool = False) -> Iterator[Runs]:
        self._check_collate()
        if self._reader is None or not self._reader.persistent_workers:
            options = {name: getattr(self.loader, name) for name in _OPTIONS}
            options["worker_init_fn"] = functools.partial(_start_process, self.loader.worker_init_fn)
            size = self.loader.batch_size * (1 if singly else self._workers)
            self._reader = DataLoader(self.loader.dataset, size, collate_fn=wrap_plain_samples, **options)
        for samples in in_a_world_of_one(self._reader):
            yield [[each if isinstance(each, Parcel) else self._parcels.wrap("sample", each) for each in samples]]

    @override
    def close(self) -> None:
        torch_private.stop_persistent_loader(self._reader)


class BatchStream(Stream):
    """Any other iterable. Each of its batches is a partition."""

    kind = "batches"
    mirrored = ()
    _taken = 0  # from an iterator, which goes on in the next epoch where it has stopped
    _is_restored = _may_be_spent = False
    _resumed: Iterator[Any] | None = None  # the pass that has gone on from a restored state

    @property
    def is_stateful(self) -> bool:
        return is_stateful(self.loader)

    def loader_state(self) -> Any:
        with _alone():
            return copy.deepcopy(self.loader.state_dict())

    def restore_loader_state(self, state: Any, ended_epoch: bool) -> None:
        with _alone():
            self.loader.load_state_dict(copy.deepcopy(state))
        self._is_restored, self._may_be_spent = True, ended_epoch

    @override
    def sampler_state(self) -> bytes:
        return codec.encode([None if self.is_stateful else super().sampler_state(), self._taken])

    @override
    def restore_sampler_state(self, data: bytes) -> None:
        state, taken = codec.decode(data)
        if state is not None and not self.is_stateful:
            self._taken += sum(1 for _ in itertools.islice(in_a_world_of_one(self.loader), max(0, taken - self._taken)))
            super().restore_sampler_state(state)

    @override
    def close(self) -> None:
        self._resumed = None
        super().close()

    @override
    def draw(self, singly: bool = True) -> Iterator[Runs]:
        with _alone():
            length = sized_len(self.loader)  # it may go on beyond that
        parcels = map(self._wrap, itertools.islice(self._batches(), length))
        while group := list(itertools.islice(parcels, self._workers if self._drops_last else 1)):
            if self._drops_last and len(group) < self._workers:
                return
            for parcel in group:
                yield [[parcel]]

    def _batches(self) -> Iterator[Any]:
        self._finish_resumed_pass()
        may_be_spent, states, batches = self._may_be_spent, seeding.global_states(), in_a_world_of_one(self.loader)
        self._resumed = batches if self._is_restored else None
        self._is_restored = self._may_be_spent = False
        if (first := next(batches, _END)) is not _END:
            return itertools.chain([first], batches)
        if not may_be_spent:
            return batches
        # The restored loader has only finished the checkpoint's epoch.
        seeding.restore_global_states(states)
        return in_a_world_of_one(self.loader)

    def _finish_resumed_pass(self) -> None:
        """An epoch ends at the loader's length. Some, such as litdata's, go on resuming until they have run out."""
        resumed, self._resumed = self._resumed, None
        if resumed is not None and sized_len(self.loader) is not None:
            state = self.loader_state()
            with seeding.set_aside():
                if next(resumed, _END) is not _END:
                    self.restore_loader_state(state, ended_epoch=False)

    def _wrap(self, batch: Any) -> Parcel:
        self._taken += isinstance(self.loader, Iterator)
        return self._parcels.wrap("batch", batch, _size_of(batch, self.declared_batch_size))


def _alone() -> contextlib.AbstractContextManager[None]:
    """A check for a split by rank has a view of its own."""
    return views.within(view if isinstance(view := views.current(), views.ComparingView) else views.View())


def _start_process(initialise: Callable[[int], None] | None, worker_id: int) -> None:
    watch_starter()
    if initialise is not None:
        initialise(worker_id)


def in_a_world_of_one(loader: Any) -> Iterator[Any]:
    with _alone(), variables.for_spawned():
        items = iter(loader)
        item = next(items, _END)
    while item is not _END:
        yield item
        with _alone():
            item = next(items, _END)


def is_used_up_by_reading(loader: Any) -> bool:
    source = getattr(loader, "dataset", loader)
    return any(isinstance(each, Iterator) for each in (loader, source, *getattr(source, "__dict__", {}).values()))


def _has_single_samples(loader: Any) -> bool:
    return (
        isinstance(loader, DataLoader)
        and isinstance(loader.dataset, IterableDataset)
        and loader.batch_size is not None
        and torch_private.iterates_as_usual(loader)
        and not is_stateful(loader)
    )


def _has_ready_made_batches(loader: DataLoader[Any]) -> bool:
    """Without `batch_size` a sampler yields either lists of indices, or the index of a whole batch."""
    if loader.batch_sampler is not None or type(loader.sampler) is BatchSampler:
        return False
    if type(loader.sampler) in _SINGLE_INDICES:
        return True
    try:
        with seeding.set_aside():
            sampler = copy.deepcopy(loader.sampler, {id(loader.dataset): loader.dataset})
            return not is_list_of_indices(next(iter(sampler)))
    except Exception:
        return False


def _size_of(batch: Any, declared: int | None) -> int:
    """The samples in a batch. Where that does not show, batches weigh alike, as ranks do under DDP."""
    parts = (visit.value for visit in walking.walk(batch, lambda x: None if _length(x) else walking.inside_batch(x)))
    lengths = {length for part in parts for length in _length(part)}
    if len(lengths) == 1 and (length := lengths.pop()) <= (declared or length):
        return max(1, length)
    return declared or 1


def _length(part: Any) -> tuple[int, ...]:
    """The length of a part of a batch, if it has an entry for each sample."""
    if isinstance(part, Tensor | np.ndarray):
        return tuple(part.shape[:1])
    is_column = isinstance(part, list) and part and all(type(each) in objects.SCALARS for each in part)
    return (len(part),) if is_column else ()


def _held_by(owner: Any) -> Mapping[Any, Any] | None:
    if isinstance(owner, types.GeneratorType):
        return inspect.getgeneratorlocals(owner)
    if objects.is_wide(owner):
        return dict(itertools.islice(owner.items() if isinstance(owner, dict) else enumerate(owner), 1))
    if objects.is_constant(owner) or objects.is_local(owner) or isinstance(owner, type):
        return objects.closure_of(owner)
    return objects.members(owner)


def _may_lead_to_weights(value: Any) -> bool:
    if issubclass(type(value), Iterator) and not objects.is_local(value) and _held_by(value) is None:
        return not hasattr(value, "__length_hint__")  # one like `map`, whose function is out of sight
    if issubclass(type(value), nn.Module):
        return next(value.parameters(), None) is not None  # image transforms are modules too
    return issubclass(type(value), packages.either("Trainer"))
