"""The master's sequence of global batches: drawn ahead for prefetching, and resumable at any batch."""

import base64
import dataclasses
import itertools
import zlib
from collections import deque
from typing import Any

from lightning.pytorch.utilities.rank_zero import rank_zero_warn

from lightning_hetgc.runtime.data.loaders import Drawn, TrainLoaders
from lightning_hetgc.runtime.data.parcels import checkable
from lightning_hetgc.runtime.data.reading import TrainReader
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.dealing import Cut, deal, padded, side_by_side
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, cut, default_partitions, samples_in
from lightning_hetgc.runtime.protocol.settings import Partitions

_FURTHEST_AHEAD = 8


@dataclasses.dataclass
class _Entry:
    position: int
    drawn: Drawn
    batch: GlobalBatch


class Feed:
    def __init__(
        self,
        reader: TrainReader,
        workers: int,
        partitions: Partitions,
        fuse: bool,
        saved: dict[str, Any] | None,
        loader_states: list[Any],
        keeps_order: bool = False,
    ) -> None:
        """`saved` is a checkpoint's `state_dict`, and `loader_states` are those of the user's loaders there."""
        self._reader, self._workers, self._partitions, self._fuse = reader, workers, partitions, fuse
        self._saved, self._keeps_order = saved, keeps_order
        self._cut: Cut | None = None
        self._current: _Entry | None = None
        self._loaders: TrainLoaders | None = None
        self._epoch = -1
        self._ahead: deque[_Entry] = deque()
        self._lookahead = 0
        self._has_ended = False  # the reader, in this epoch
        self._at_epoch_start: list[bytes] = []
        self._checksums = deque([0], maxlen=2)  # of the epoch's batches so far, without and with the newest
        self._states = deque([loader_states], maxlen=2)  # likewise
        self._taken = 0
        self._heads: list[list[object]] = []  # each loader's first samples of the epoch
        self._length: int | None = None  # of an epoch of streams, which then need not be read ahead to find its end
        self.batch_size = 0
        self.first_items: int | None = None  # a checksum of the first batch of a run that reads streams from the start

    @property
    def cut(self) -> Cut:
        """At first the finest that the settings allow."""
        assert self._cut is not None, "known once a batch has been drawn"
        return self._cut

    @cut.setter
    def cut(self, cut: Cut) -> None:
        self._cut = cut
        for entry in filter(None, (self._current, *self._ahead)):
            entry.batch = self._batch_of(entry.position, entry.drawn)

    @property
    def current(self) -> GlobalBatch:
        """The batch that was last taken, as it is cut now."""
        assert self._current is not None
        return self._current.batch

    @property
    def has_own_batches(self) -> bool:
        assert self._loaders is not None
        return self._loaders.have_own_batches

    @property
    def upcoming(self) -> list[GlobalBatch]:
        return [entry.batch for entry in itertools.islice(self._ahead, self._lookahead)]

    @property
    def exhausted(self) -> bool:
        return not self._ahead if self._length is None else self._taken >= self._length

    @property
    def prefetches(self) -> bool:
        return self._lookahead > 0

    def following(self, count: int) -> tuple[list[GlobalBatch], bool]:
        """Up to so many batches after the current one, and whether the epoch ends with the last of them.

        They are drawn early only where that cannot change them.
        """
        if self._reader.may_read_ahead:
            self._fill(depth=count + 1)
        # Of the newest batch it is not known yet whether it is the epoch's last.
        known = len(self._ahead) - (self._length is None and not self._has_ended)
        batches = [entry.batch for entry in itertools.islice(self._ahead, min(count, known))]
        ends = len(batches) == len(self._ahead) if self._length is None else self._taken + len(batches) >= self._length
        return batches, ends

    def resume_between_epochs(self, loaders: TrainLoaders, epoch: int) -> None:
        """Before `set_epoch` and the start hooks, which must have the last word as they do in an uninterrupted run."""
        saved = self._saved
        if saved is not None and saved["epoch"] != epoch and not loaders.would_reload(saved["loader_epoch"], epoch):
            self._restore(loaders, _samplers(loaders, saved, "samplers_now"), 0, True)

    def begin_epoch(self, loaders: TrainLoaders, epoch: int, skip: int) -> None:
        """Start drawing `epoch`, past the `skip` batches that were trained on before the checkpoint."""
        self._reader.close()
        saved, self._saved, self._current = self._saved, None, None
        for loader in loaders.flat if self._keeps_order else ():
            loader.keep_order()
        resumed = saved if saved is not None and saved["epoch"] == epoch else {}
        has_ended = bool(resumed.get("exhausted")) and resumed["taken"] == skip
        restores = self._loaders is None and (resumed or saved is None)
        start = (
            self._restore(loaders, _samplers(loaders, resumed, "samplers_at_start"), skip, has_ended) if restores else 0
        )
        if loaders is not self._loaders:
            self.batch_size = 0
        self._loaders, self._epoch, self._taken = loaders, epoch, start
        self._at_epoch_start = [loader.sampler_state() for loader in loaders.flat]
        depths = [0] if loaders.streams else [x.num_workers * (x.prefetch_factor or 0) for x in loaders.flat]
        self._lookahead = min(_FURTHEST_AHEAD, max(depths))
        self._length = start if start and has_ended else loaders.length() if loaders.streams else None
        self._ahead.clear()
        self._heads, self._has_ended = [], False
        so_far = resumed["checksums"][-1 if resumed["taken"] == start else 0] if start and "taken" in resumed else 0
        self._checksums = deque([so_far], maxlen=2)
        self._reader.begin(loaders, epoch, start)
        if self._length is None:
            self._fill()
        while self._taken < skip and self.take(timed=False) is not None:
            pass
        if resumed and skip and self._checksums[-1] not in resumed["checksums"]:
            rank_zero_warn(
                f"The first {skip} batches of epoch {epoch} differ from those that the checkpoint was trained on, so"
                " some samples of this epoch will be repeated and others left out. The data, the batch size or the"
                " number of workers has changed, a stream is not seeded, or the sampler keeps state that it does not"
                " save in a `state_dict`."
            )

    def take(self, timed: bool = True) -> GlobalBatch | None:
        """None at the end of the epoch."""
        if not self.exhausted and not self._ahead:
            self._fill(timed)
        if not self._ahead:
            return None
        entry = self._current = self._ahead.popleft()
        self._taken += 1
        by_loader = ([run for runs in each for run in runs or ()] for each in zip(*entry.drawn.parts, strict=True))
        indices = repr([checkable(itertools.chain(*runs)) for runs in by_loader])
        self._checksums.append(zlib.crc32(indices.encode(), self._checksums[-1]))
        self._states.append(entry.drawn.states)
        if self._length is None:
            self._fill(timed)
        return entry.batch

    def close(self) -> None:
        self._reader.close()

    def state_dict(self) -> dict[str, Any] | None:
        if self._loaders is None:
            return self._saved
        return {
            "epoch": self._epoch,
            "loader_epoch": self._loaders.epoch,
            # The newest batch may or may not have been trained on when the checkpoint is written.
            "checksums": list(self._checksums),
            "taken": self._taken,
            "batch_size": self.batch_size,
            "kinds": [loader.kind for loader in self._loaders.flat],
            "exhausted": self.exhausted,
            "samplers_at_start": [base64.b64encode(state).decode() for state in self._at_epoch_start],
            "samplers_now": [base64.b64encode(loader.sampler_state()).decode() for loader in self._loaders.flat],
        }

    def loader_states(self, trained: int) -> list[Any]:
        """The `state_dict` of each loader that has one, as after `trained` batches however far it has read."""
        return self._states[0 if trained == self._taken - 1 else -1]

    def _restore(self, loaders: TrainLoaders, samplers: list[str], skip: int, has_ended: bool) -> int:
        """Put the loaders back. Return how many batches of the epoch they are past."""
        for loader, state in zip(loaders.flat, samplers, strict=False):
            loader.restore_sampler_state(base64.b64decode(state))
        # Loaders that are combined can only skip together.
        if len(self._states[-1]) != len(loaders.stateful) or (skip and loaders.stateful != loaders.flat):
            return 0
        for stream, state in zip(loaders.stateful, self._states[-1], strict=True):
            stream.restore_loader_state(state, has_ended or not skip or skip == loaders.length())
        return skip

    def _fill(self, timed: bool = True, depth: int = 1) -> None:
        # One batch more than is taken tells whether that one is the last.
        while len(self._ahead) < max(depth, self._lookahead):
            position = self._reader.position
            if (drawn := self._reader.read(timed)) is None:
                self._has_ended = True
                return
            assert self._loaders is not None
            if self._loaders.streams and not self._epoch and not position:
                self.first_items = drawn.checksum
            self._heads = self._heads or [runs[0][: self._workers] if runs else [] for runs in drawn.parts[0]]
            if not self.batch_size:
                self._settle_sizes(self._loaders, drawn)
            self._ahead.append(_Entry(position, drawn, self._batch_of(position, drawn)))

    def _batch_of(self, position: int, drawn: Drawn) -> GlobalBatch:
        assert self._loaders is not None
        if self._loaders.yield_batches:
            return side_by_side(self._epoch, position, drawn.parts, self.cut)
        (shares,), ranks, partitions = drawn.parts, self._workers, self.cut.partitions
        ways = [loader.dealing for loader in self._loaders.flat]
        if self.cut.has_collectives:
            triples = zip(shares, self._heads, ways, strict=True)
            shares = [padded(x, head, partitions) if x and way != "batches" else x for x, head, way in triples]
        if self.cut.is_given and not self.cut.has_collectives:
            batch = cut(self._epoch, position, shares, partitions, self.batch_size * ranks, ranks * self._fuse, ranks)
        else:
            batch = deal(self._epoch, position, shares, ways, self.cut, self.batch_size)
        if len(shares) > 1 and len(batch.pieces) < min(ranks, partitions, batch.size // self.batch_size):
            rank_zero_warn(
                "The combined train loaders gave batches whose sizes have no large common divisor. To weigh them"
                " exactly, that step has few partitions, each larger than `batch_size`. If memory is tight, set"
                " `drop_last=True`."
            )
        return batch

    def _settle_sizes(self, loaders: TrainLoaders, first: Drawn) -> None:
        self.batch_size = min(
            loader.declared_batch_size or max(1, *map(samples_in, runs or [[]]))
            for loader, runs in zip(loaders.flat, first.parts[0], strict=True)
        )
        cause = f"The train loader yields whole batches, so each of the {self._workers} workers gets one partition"
        if self._cut is not None:
            if loaders.yield_batches and self._cut.partitions < self._workers:
                raise UnsupportedError(f"{cause}, but this run has only {self._cut.partitions}. Raise `partitions`.")
            return
        asked, whole = self._partitions, self.batch_size * self._workers
        if loaders.yield_batches and isinstance(asked, int) and asked != self._workers:
            rank_zero_warn(
                f"{cause}, and `partitions={asked}` has no effect. A plain DataLoader with a `batch_size` can be cut"
                " more finely."
            )
        if loaders.yield_batches or asked == "whole":
            count = self._workers
        elif not isinstance(asked, int):
            count = default_partitions(self._workers, self.batch_size, self._fuse)
        elif (count := asked) > whole:
            raise ValueError(
                f"`partitions={asked}` is more than the {whole} samples of a global batch (batch_size"
                f" {self.batch_size} × {self._workers} workers). Use at most {whole} partitions, or a larger batch."
            )
        self._cut = Cut(self._workers, count, self._fuse, is_given=asked not in (None, "whole"))


def _samplers(loaders: TrainLoaders, saved: dict[str, Any], key: str) -> list[str]:
    """None are restored if the script has since changed to another kind of loader. Release 0.1.0 had only one."""
    kinds = saved.get("kinds") or itertools.repeat("indices")
    return saved.get(key, []) if all(x.kind == kind for x, kind in zip(loaders.flat, kinds, strict=False)) else []
