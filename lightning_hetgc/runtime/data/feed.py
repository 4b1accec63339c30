"""The master's stream of global batches: drawn ahead for prefetching, and resumable at any batch."""

import base64
import itertools
import zlib
from collections import deque
from collections.abc import Iterator
from typing import Any

from lightning.pytorch.utilities.rank_zero import rank_zero_warn

from lightning_hetgc.runtime.data.loaders import TrainLoaders
from lightning_hetgc.runtime.data.seeding import seeded
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, Runs, cut, default_partitions

_FURTHEST_AHEAD = 8


class Feed:
    def __init__(
        self, seed: int, workers: int, partitions: int | None, saved: dict[str, Any] | None, fuse: bool = False
    ) -> None:
        self._seed, self._workers, self._partitions, self._fuse = seed, workers, partitions, fuse
        self._saved = saved
        self._loaders: TrainLoaders | None = None
        self._epoch = -1
        self._source: Iterator[list[Runs | None]] = iter(())
        self._drawn = 0
        self._ahead: deque[GlobalBatch] = deque()
        self._lookahead = 0
        self._at_epoch_start: list[bytes] = []
        self._checksums = deque([0], maxlen=2)  # of the epoch's batches so far, without and with the newest
        self._taken = 0
        self._launched = False
        self.batch_size = 0

    @property
    def partitions(self) -> int:
        assert self._partitions is not None, "known once a batch has been drawn"
        return self._partitions

    @property
    def upcoming(self) -> list[GlobalBatch]:
        return list(itertools.islice(self._ahead, self._lookahead))

    @property
    def exhausted(self) -> bool:
        return not self._ahead

    def begin_epoch(self, loaders: TrainLoaders, epoch: int, skip: int) -> None:
        """Start drawing `epoch`, past the `skip` batches that were trained on before the checkpoint."""
        saved, self._saved = self._saved, None
        if saved is not None and (saved["epoch"] == epoch or not loaders.would_reload(saved["loader_epoch"], epoch)):
            states = saved["samplers_at_start" if saved["epoch"] == epoch else "samplers_now"]
            for loader, state in zip(loaders.flat, states, strict=False):
                loader.restore_sampler_state(base64.b64decode(state))
        if loaders is not self._loaders:
            self.batch_size = 0
        self._loaders, self._epoch, self._drawn, self._taken = loaders, epoch, 0, 0
        self._at_epoch_start = [loader.sampler_state() for loader in loaders.flat]
        self._source = loaders.draw()
        self._lookahead = min(_FURTHEST_AHEAD, max(x.num_workers * (x.prefetch_factor or 0) for x in loaders.flat))
        self._ahead.clear()
        self._checksums = deque([0], maxlen=2)
        self._fill()
        while self._taken < skip and not self.exhausted:
            self.take()
        if saved is not None and saved["epoch"] == epoch and skip and self._checksums[-1] not in saved["checksums"]:
            rank_zero_warn(
                f"The first {skip} batches of epoch {epoch} differ from those that the checkpoint was trained on, so"
                " some samples of this epoch will be repeated and others left out. The data, the batch size or the"
                " number of workers has changed, or the sampler keeps state that it does not save in a `state_dict`."
            )

    def take(self) -> GlobalBatch:
        batch = self._ahead.popleft()
        self._taken += 1
        by_loader = zip(*(piece.indices for piece in batch.pieces.values()), strict=True)
        indices = repr([[index for share in shares for index in share or ()] for shares in by_loader])
        self._checksums.append(zlib.crc32(indices.encode(), self._checksums[-1]))
        self._fill()
        return batch

    def state_dict(self) -> dict[str, Any] | None:
        if self._loaders is None:
            return self._saved
        return {
            "epoch": self._epoch,
            "loader_epoch": self._loaders.epoch,
            # The newest batch may or may not have been trained on when the checkpoint is written.
            "checksums": list(self._checksums),
            "samplers_at_start": [base64.b64encode(state).decode() for state in self._at_epoch_start],
            "samplers_now": [base64.b64encode(loader.sampler_state()).decode() for loader in self._loaders.flat],
        }

    def _fill(self) -> None:
        # One batch more than is taken tells whether that one is the last.
        while len(self._ahead) < max(1, self._lookahead):
            with seeded(self._seed, "sampler", self._epoch, self._drawn):
                drawn = next(self._source, None)
            if drawn is None:
                return
            if not self.batch_size:
                self._settle_sizes(drawn)
            whole, fusing = self.batch_size * self._workers, self._workers if self._fuse else 0
            batch = cut(self._epoch, self._drawn, drawn, self.partitions, whole, fusing)
            if len(drawn) > 1 and len(batch.pieces) < min(
                self._workers, self.partitions, batch.size // self.batch_size
            ):
                rank_zero_warn(
                    "The combined train loaders gave batches whose sizes have no large common divisor. To weigh them"
                    " exactly, that step has few partitions, each larger than `batch_size`. If memory is tight, set"
                    " `drop_last=True`."
                )
            self._ahead.append(batch)
            self._drawn += 1

    def _settle_sizes(self, first: list[Runs | None]) -> None:
        assert self._loaders is not None
        at_launch, self._launched = not self._launched, True
        self.batch_size = min(
            loader.declared_batch_size or max(1, *map(len, runs or [[]]))
            for loader, runs in zip(self._loaders.flat, first, strict=True)
        )
        whole = self.batch_size * self._workers
        if self._partitions is None:
            self._partitions = default_partitions(self._workers, self.batch_size, self._fuse)
        elif self._partitions > whole and at_launch:
            raise ValueError(
                f"`partitions={self._partitions}` is more than the {whole} samples of a global batch (batch_size"
                f" {self.batch_size} × {self._workers} workers). Use at most {whole} partitions, or a larger batch."
            )
