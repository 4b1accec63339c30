"""All of a Trainer's train loaders, taken together."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data.sampling import GlobalLoader
from lightning_hetgc.runtime.protocol.partitions import Runs


@dataclass(frozen=True, eq=False)
class TrainLoaders:
    """The train loaders as Lightning last built them."""

    combined: CombinedLoader
    flat: list[GlobalLoader]
    epoch: int
    reload_every: int

    def would_reload(self, built_in: int, epoch: int) -> bool:
        return 0 < self.reload_every <= epoch - built_in

    def draw(self) -> Iterator[list[Runs | None]]:
        """One epoch of indices from every loader, combined as the user's CombinedLoader would combine batches."""
        drawing = CombinedLoader([_Indices(loader) for loader in self.flat], internals.combining_mode(self.combined))
        drawing.limits = self.combined.limits
        iter(drawing)
        length = sized_len(drawing) if all(sized_len(loader) is not None for loader in self.flat) else None
        limit = max(self.combined.limits or [0])
        count = length if length is not None else None if limit == float("inf") else int(limit)
        for drawn, _, _ in itertools.islice(iter(lambda: next(drawing), None), count):
            yield drawn

    def assemble(self, batches: list[Any]) -> Any:
        return internals.combine(self.combined, batches)


@dataclass(frozen=True)
class _Indices:
    loader: GlobalLoader

    def __iter__(self) -> Iterator[Runs]:
        return self.loader.draw()

    def __len__(self) -> int:
        return len(self.loader)


def train_loaders(trainer: Trainer, known: TrainLoaders | None) -> TrainLoaders:
    """The current train loaders: `known` itself unless they have been built anew."""
    combined, epoch = internals.combined_loader(trainer), internals.loader_epoch(trainer)
    assert combined is not None
    assert epoch is not None
    if known is not None and known.combined is combined and known.epoch == epoch:
        return known
    return TrainLoaders(combined, list(combined.flattened), epoch, vars(trainer)["reload_dataloaders_every_n_epochs"])


def unwrap_train_loaders(trainer: Trainer) -> None:
    """Lightning puts our stand-ins into the user's own CombinedLoader, which may be used again elsewhere."""
    if (combined := internals.combined_loader(trainer)) is not None:
        combined.flattened = [x.loader if isinstance(x, GlobalLoader) else x for x in combined.flattened]
