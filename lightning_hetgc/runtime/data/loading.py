"""Loads the partitions that a rank holds, with the user's collate function, loader processes and pinned memory."""

import contextlib
import copy
import itertools
import operator
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, default_collate, get_worker_info

from lightning_hetgc.runtime import thinning, torch_private
from lightning_hetgc.runtime.data import counters
from lightning_hetgc.runtime.data.generators import PrivateGenerators
from lightning_hetgc.runtime.data.loaders import TrainLoaders
from lightning_hetgc.runtime.data.sampling import GlobalLoader
from lightning_hetgc.runtime.data.seeding import seed, seeded
from lightning_hetgc.runtime.processes import die_with_parent, watch_starter
from lightning_hetgc.runtime.protocol.messages import Piece
from lightning_hetgc.runtime.protocol.partitions import in_drawn_order
from lightning_hetgc.runtime.tensors.draws import Draws

# Pieces that are collated into one batch: those of a call of `training_step`, or all of them for a hook.
Bundle = Sequence[Piece]


class PartitionLoader:
    def __init__(self, loaders: TrainLoaders, seed: int, pieces_per_batch: int = 1) -> None:
        self.loaders = loaders
        self.remembers = False  # the newest step's batches, so that they can be taken again without being loaded
        self._taken: dict[tuple[tuple[int, ...], ...], Any] = {}
        self._seed = seed
        self._sources = [_Source(loader, pieces_per_batch) for loader in loaders.flat]
        self._epoch: int | None = None
        self._prefetching = {i: source for i, source in enumerate(self._sources) if not source.is_direct}
        self.prefetches = bool(self._prefetching)
        self.has_processes = any(not each.is_stream and each.num_workers for each in loaders.flat)

    def enter_epoch(self, epoch: int) -> None:
        if epoch != self._epoch:
            self._epoch = epoch
            for source in self._sources:
                source.end_epoch()

    def plan(self, epoch: int, bundles: Sequence[Bundle], strides: Sequence[Sequence[int]] = ()) -> None:
        """Prefetch `bundles` in this order, and forget whatever else was planned. `strides` are as for `take`."""
        self.enter_epoch(epoch)
        pairs = itertools.zip_longest(bundles, strides, fillvalue=())
        wanted = [(bundle, each) for bundle, each in pairs if not self._taken or _name(bundle) not in self._taken]
        for position, source in self._prefetching.items():
            source.plan([request for bundle, each in wanted if (request := self._request(bundle, position, each))])

    def take(self, bundle: Bundle, strides: Sequence[int] = ()) -> Any:
        """Load a call's batch. Given the `strides` of their global batch, the samples come in the sampler's order."""
        if self.remembers and _name(bundle) in self._taken:
            return copy.deepcopy(self._taken[_name(bundle)])
        requests = [self._request(bundle, position, strides) for position in range(len(self._sources))]
        parts = [request and source.take(request) for source, request in zip(self._sources, requests, strict=True)]
        batch = self.loaders.assemble(parts)
        if self.remembers:
            name = _name(bundle)
            self._taken = {other: kept for other, kept in self._taken.items() if other[0][:2] == name[0][:2]}
            with contextlib.suppress(Exception):  # what cannot be copied is loaded again
                self._taken[name] = copy.deepcopy(batch)
        return batch

    def take_for_probe(self, parts: Bundle) -> tuple[list[Any], str]:
        """The batch of all these parts and then each one's, with the same draws. Also what would make that void."""
        requests = [self._request(parts, position, ()) for position in range(len(self._sources))]
        nothing = [None] * (1 + len(parts)), ""
        pairs = zip(self._sources, requests, strict=True)
        found = [source.take(replace(request, is_probe=True)) if request else nothing for source, request in pairs]
        batches = zip(*(each for each, _ in found), strict=True)
        return [self.loaders.assemble(list(each)) for each in batches], max(doubt for _, doubt in found)

    def close(self) -> None:
        """End the loader processes. The next `plan` starts new ones, which see the dataset as it is then."""
        for source in self._sources:
            source.close()

    def _request(self, bundle: Bundle, position: int, strides: Sequence[int]) -> "_Request | None":
        keys = tuple((self._seed, "load", p.epoch, p.batch_idx, p.place, position) for p in bundle)
        indices = [share for piece in bundle if (share := piece.indices[position]) is not None]
        return _Request(keys, indices, strides[position] if strides else 1) if indices else None


def _name(bundle: Bundle) -> tuple[tuple[int, ...], ...]:
    return tuple((piece.epoch, piece.batch_idx, piece.place, piece.rank, piece.size) for piece in bundle)


class CurrentLoader:
    """Keeps a PartitionLoader that serves the data as it is now, and nothing that was prefetched before a change."""

    def __init__(self, seed: int, pieces_per_batch: int = 1) -> None:
        self._seed, self._pieces_per_batch = seed, pieces_per_batch
        self._loader: PartitionLoader | None = None
        self._version = 0

    def get(self, loaders: TrainLoaders, version: int) -> PartitionLoader:
        if self._loader is None or self._loader.loaders is not loaders or self._version != version:
            self.close()
            self._loader, self._version = PartitionLoader(loaders, self._seed, self._pieces_per_batch), version
        return self._loader

    def close(self) -> None:
        if self._loader is not None:
            self._loader.close()


@dataclass(frozen=True)
class _Request:
    keys: tuple[tuple[int | str, ...], ...]
    indices: list[list[object]] = field(hash=False)  # they differ for one key when a batch is cut anew
    stride: int = 1
    is_probe: bool = False

    def ordered(self, items: list[Any]) -> list[Any]:
        return items if self.stride == 1 else [items[each] for each in in_drawn_order(len(items), self.stride)]


class _Reader(Dataset[Any]):
    """Turns a request into a batch, in this process or in a loader process."""

    def __init__(self, loader: GlobalLoader) -> None:
        self.dataset: Any = None if loader.is_stream else loader.dataset
        self.initialise: Any = None if loader.is_stream else loader.worker_init_fn
        self._fetch = loader.fetcher()
        self._collate = operator.itemgetter(0) if loader.yields_batches else loader.collate_fn
        self._generators = PrivateGenerators((self.dataset, self._collate))
        self._is_joinable, self._loads = not loader.yields_batches and loader.batch_sampler is not None, 0

    def __getitem__(self, request: _Request) -> Any:
        self._loads += 1
        if self._loads == 1:
            self._generators.search()
        if request.is_probe:
            return self._load_for_probe(request)
        batch = self._load(request)
        # A generator that was made on first use has just drawn without our seed.
        return self._load(request) if thinning.is_due(self._loads) and self._generators.search() else batch

    def _load(self, request: _Request) -> Any:
        first = request.keys[0]
        with seeded(*first):
            if len(request.keys) > 1 and self._is_joinable and (samples := self._samples(request)) is not None:
                first = (*first, "collate")
                seed(*first)
                with self._generators.seeded(*first):
                    return self._collate(request.ordered(samples))
            indices = request.ordered([index for share in request.indices for index in share])
            with self._generators.seeded(*first):
                return self._collate(self._fetch(indices))

    def _load_for_probe(self, request: _Request) -> tuple[list[Any], str]:
        parts = [_Request((key,), [share]) for key, share in zip(request.keys, request.indices, strict=True)]
        with seeded(*request.keys[0]):
            samples = self._samples(request) if self._is_joinable and self._collate is not default_collate else None
            edges = [0, *itertools.accumulate(map(len, request.indices))]
            draws, batches = Draws(edges[-1]), []
            for each, (start, stop) in zip(
                [request, *parts], [(0, edges[-1]), *itertools.pairwise(edges)], strict=True
            ):
                with counters.kept([self._collate]):
                    if samples is None:
                        batches.append(self._load(each))
                        continue
                    own = copy.deepcopy(samples[start:stop])  # a collate function may write into them
                    with self._generators.seeded(*each.keys[0]), draws.of(range(start, stop)):
                        batches.append(self._collate(own))
        return batches, draws.doubt

    def _samples(self, request: _Request) -> list[Any] | None:
        """Each piece with its own seed. None if the dataset answers with a batch, since those cannot be joined."""
        samples = []
        for position, (key, indices) in enumerate(zip(request.keys, request.indices, strict=True)):
            if position:
                seed(*key)
            with self._generators.seeded(*key):
                part = self._fetch(indices)
            if not isinstance(part, list) or len(part) != len(indices):
                self._is_joinable = False
                seed(*request.keys[0])
                return None
            samples += part
        return samples


def _start_process(worker_id: int) -> None:
    die_with_parent()
    watch_starter()
    info: Any = get_worker_info()
    reader = info.dataset
    # The user's `worker_init_fn` and dataset expect to find their own dataset there.
    object.__setattr__(info, "dataset", reader.dataset)
    if reader.initialise is not None:
        reader.initialise(worker_id)


def _unchanged(batch: Any) -> Any:
    return batch


class _Requests(Iterator[_Request]):
    """A sampler that runs dry and fills up again. A DataLoader returns batches in the order of `issued`."""

    def __init__(self) -> None:
        self.waiting: deque[_Request] = deque()
        self.issued: deque[_Request] = deque()

    def __next__(self) -> _Request:
        if not self.waiting:
            raise StopIteration
        self.issued.append(self.waiting.popleft())
        return self.issued[-1]


class _Source:
    """One of the user's loaders, driven by requests."""

    def __init__(self, stand_in: GlobalLoader, pieces_per_batch: int) -> None:
        # A stream's processes are the master's, and have done their work when a partition arrives.
        pins = getattr(stand_in, "pin_memory", False) is True
        loader = DataLoader(Dataset[Any](), pin_memory=pins) if stand_in.is_stream else stand_in.loader
        self._requests = _Requests()
        self._planned: list[_Request] = []
        self._ready: dict[_Request, Any] = {}
        self._iterator: Any = None
        self._persistent = loader.persistent_workers
        # The user's prefetch depth is in batches, and a batch is several partitions.
        depth = (loader.prefetch_factor or 0) * pieces_per_batch
        self._capacity = depth * loader.num_workers
        self._reader, self.is_direct = _Reader(stand_in), not loader.num_workers and not loader.pin_memory
        self._loader = DataLoader(
            self._reader,
            batch_size=None,
            sampler=self._requests,
            collate_fn=_unchanged,
            num_workers=loader.num_workers,
            prefetch_factor=depth or None,
            pin_memory=loader.pin_memory,
            timeout=loader.timeout,
            worker_init_fn=_start_process,
            multiprocessing_context=loader.multiprocessing_context,
            generator=torch.Generator("cpu"),
        )

    def plan(self, requests: list[_Request]) -> None:
        self._planned = requests
        self._ready = {request: self._ready[request] for request in requests if request in self._ready}
        under_way = {*self._ready, *self._requests.issued}
        self._requests.waiting = deque(request for request in requests if request not in under_way)
        self._pump()

    def take(self, request: _Request) -> Any:
        if self.is_direct:
            return self._reader[request]
        issued = self._requests.issued
        while request not in self._ready:
            if request not in issued and request not in self._requests.waiting:
                self._requests.waiting.appendleft(request)
            self._pump()
            try:
                batch = next(self._iterator)
            except Exception:
                # The processes may be broken. Another request's error is raised again when its turn comes.
                failed = issued[0] if issued else request
                self.close()
                if failed == request:
                    raise
            else:
                if (loaded := issued.popleft()) == request or loaded in self._planned:
                    self._ready[loaded] = batch
        return self._ready.pop(request)

    def end_epoch(self) -> None:
        if not self._persistent:
            self.close()

    def close(self) -> None:
        if self._iterator is not None:
            torch_private.stop_loader(self._iterator)
        self._iterator = None
        self._requests.waiting.clear()
        self._requests.issued.clear()
        self._ready.clear()

    def _pump(self) -> None:
        if self._iterator is None and self._requests.waiting:
            with torch.device("cpu"):  # where its generator is, whatever the script's default
                self._iterator = iter(self._loader)
        for _ in range(min(len(self._requests.waiting), self._capacity - len(self._requests.issued))):
            torch_private.prefetch_one(self._iterator)
