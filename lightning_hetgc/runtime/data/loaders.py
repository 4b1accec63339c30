"""All of a Trainer's train loaders, taken together."""

import functools
import itertools
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader

from lightning_hetgc.runtime.adapter import combined_loaders
from lightning_hetgc.runtime.adapter.fit import progress
from lightning_hetgc.runtime.data.parcels import checkable
from lightning_hetgc.runtime.data.sampling import GlobalLoader
from lightning_hetgc.runtime.data.streams import BatchStream, Stream
from lightning_hetgc.runtime.protocol.partitions import Runs


@dataclass(frozen=True)
class Drawn:
    """A global batch as the loaders gave it."""

    # One share from each loader: once for the whole, or for each worker if a loader yields whole batches.
    parts: list[list[Runs | None]]
    states: list[Any]  # of the loaders that have a `state_dict`, after it

    @property
    def items(self) -> Iterator[object]:
        return (item for part in self.parts for runs in part for run in runs or () for item in run)

    @property
    def checksum(self) -> int:
        return zlib.crc32(repr(checkable(self.items)).encode())


@dataclass(frozen=True, eq=False)
class TrainLoaders:
    """The train loaders as Lightning last built them."""

    combined: CombinedLoader
    flat: list[GlobalLoader]
    epoch: int
    reload_every: int

    @functools.cached_property
    def streams(self) -> list[Stream]:
        return [loader for loader in self.flat if isinstance(loader, Stream)]

    @property
    def stateful(self) -> list[BatchStream]:
        return [loader for loader in self.flat if isinstance(loader, BatchStream) and loader.is_stateful]

    @functools.cached_property
    def yield_batches(self) -> bool:
        """If one of them does, each of them gives a partition one of its own batches."""
        return any(loader.yields_batches for loader in self.flat)

    @property
    def have_own_batches(self) -> bool:
        """Whether the ranks' batches are made by a batch sampler or a stream, and not dealt from a global one."""
        return self.yield_batches or any(each.dealing == "batches" for each in self.flat)

    @property
    def collates(self) -> list[Any]:
        """The collate functions that run where a partition is loaded."""
        return [loader.collate_fn for loader in self.flat if not loader.yields_batches]

    def would_reload(self, built_in: int, epoch: int) -> bool:
        return 0 < self.reload_every <= epoch - built_in

    def length(self) -> int | None:
        """The number of global batches, if it is known or limited."""
        lengths = [sized_len(loader) for loader in self.flat]
        limits = self.combined.limits or [math.inf] * len(lengths)
        each = (
            min(math.inf if length is None else length, limit) for length, limit in zip(lengths, limits, strict=True)
        )
        is_shortest = combined_loaders.combining_mode(self.combined) == "min_size" and None not in lengths
        count = min(each) if is_shortest else max(each)
        return None if count == math.inf else int(count)

    def draw(self, start: int = 0) -> Iterator[Drawn]:
        """One epoch, combined as the user's CombinedLoader would. The loaders stand after `start` global batches."""
        singly, count, stateful = self.yield_batches, self.length(), self.stateful
        drawing = CombinedLoader([_Runs(x, singly) for x in self.flat], combined_loaders.combining_mode(self.combined))
        iter(drawing)
        shares = (drawn for drawn, _, _ in iter(lambda: next(drawing), None))
        for _ in itertools.count() if count is None else range(start, count):
            if not (parts := list(itertools.islice(shares, self.flat[0].worker_count if singly else 1))):
                return
            yield Drawn(parts, [loader.loader_state() for loader in stateful])

    def assemble(self, batches: list[Any]) -> Any:
        return combined_loaders.combine(self.combined, batches)


@dataclass(frozen=True)
class _Runs:
    loader: GlobalLoader
    singly: bool

    def __iter__(self) -> Iterator[Runs]:
        return self.loader.draw(self.singly)


def train_loaders(trainer: Trainer, known: TrainLoaders | None) -> TrainLoaders:
    """The current train loaders: `known` itself unless they have been built anew."""
    combined, epoch = combined_loaders.combined_loader(trainer), progress.loader_epoch(trainer)
    assert combined is not None
    assert epoch is not None
    if known is not None and known.combined is combined and known.epoch == epoch:
        return known
    for stream in () if known is None else known.streams:
        stream.close()
    loaders = TrainLoaders(
        combined, list(combined.flattened), epoch, vars(trainer)["reload_dataloaders_every_n_epochs"]
    )
    for stream in loaders.streams:
        stream.be_ready()
    return loaders


def unwrap_train_loaders(trainer: Trainer) -> None:
    """Lightning puts our stand-ins into the user's own CombinedLoader, which may be used again elsewhere."""
    if (combined := combined_loaders.combined_loader(trainer)) is not None:
        for stream in (x for x in combined.flattened if isinstance(x, Stream)):
            stream.close()
        combined.flattened = [x.original if isinstance(x, GlobalLoader) else x for x in combined.flattened]
