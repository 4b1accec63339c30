"""The loaders of an evaluation: rank 0 draws the indices of their batches, and any rank loads them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from lightning.fabric.utilities.data import sized_len
from lightning.pytorch.utilities import CombinedLoader

from lightning_hetgc.runtime.data import sampling
from lightning_hetgc.runtime.data.loaders import TrainLoaders
from lightning_hetgc.runtime.data.loading import PartitionLoader
from lightning_hetgc.runtime.protocol.messages import Piece

_SHALLOWEST, _DEEPEST = 3, 16


def obstacle(loader: Any) -> str | None:
    if (problem := sampling.obstacle(loader)) is not None:
        return problem
    if loader.batch_sampler is None:
        return "a loader has `batch_size=None`"
    return "a loader has no length" if sized_len(loader) is None else None


class EvaluationData:
    def __init__(self, loaders: Sequence[Any], seed: int) -> None:
        self.loaders = loaders
        alone = (TrainLoaders(CombinedLoader(each), [sampling.GlobalLoader(each, 1)], 0, 0) for each in loaders)
        self._sources = [PartitionLoader(each, seed) for each in alone]
        # So many batches keep a rank's loader processes busy.
        self.depth = min(_DEEPEST, max(_SHALLOWEST, *(x.num_workers * (x.prefetch_factor or 0) + 1 for x in loaders)))

    def draw(self, limits: Sequence[float], epoch: int) -> Iterator[Piece]:
        """`epoch` is any number that the random augmentations are to differ by."""
        for position, (loader, limit) in enumerate(zip(self.loaders, limits, strict=True)):
            sampling.draw_base_seed(loader)
            for batch_idx, batch in enumerate(itertools.islice(loader.batch_sampler, int(limit))):
                indices = sampling.plain_indices(batch)
                yield Piece(epoch, batch_idx, position, len(indices), 1.0, (indices,))

    def take(self, piece: Piece, upcoming: Iterable[Piece]) -> Any:
        source = self._sources[piece.partition]
        source.plan(piece.epoch, [[each] for each in (piece, *upcoming) if each.partition == piece.partition])
        return source.take([piece])

    def rest(self) -> None:
        """End the loader processes, unless they are persistent."""
        for source in self._sources:
            source.enter_epoch(-1)

    def close(self) -> None:
        for source in self._sources:
            source.close()
