"""Reads an epoch's global batches on the master, ahead and in a thread where that cannot change what is read.

The global generators belong to the whole process, and the model's weights and what hooks set to one moment. So a stream
that may use any of them is read in the main thread, exactly when one device would read it.
"""

import operator
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import torch

from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.data.loaders import Drawn, TrainLoaders
from lightning_hetgc.runtime.errors import OnceOnly, UnsupportedError
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.messages import Parcel

WATCHED_READS = 3
MOST_AHEAD, _MOST_BYTES = 4, 1 << 28  # global batches that wait in the thread's queue; one always may
_JUDGED_READS, _LIMITING, _NOTICEABLE = 10, 0.25, 0.005  # a share of the time, and seconds a step
_CLOSING_SECONDS = 5.0


class TrainReader:
    """Reads the train data in all the epochs of a fit.

    `is_mirrored` tells whether an object is looked at for changes.
    """

    def __init__(self, seed: int, is_mirrored: Callable[[object], bool], has_hooks: bool = False) -> None:
        """`has_hooks` tells whether any of the user's run in the middle of an epoch."""
        self._seed, self._is_mirrored, self._has_hooks = seed, is_mirrored, has_hooks
        self._source: Iterator[Drawn] = iter(())
        self._ahead: _Background | None = None
        self._stream: Any = None
        self._needs_seeds = True  # also after the first read of an epoch
        self._is_fixed = False  # the order of the whole epoch, by its first read
        self._attributes: list[Any] | None = None  # the stream's, after the newest read
        self._obstacle = ""  # to reading in the background
        self._epoch = self._start = self.position = 0
        self._clock = deque[tuple[float, float]](maxlen=_JUDGED_READS)  # when each read ended, and how long it took
        self._warn = OnceOnly()

    def begin(self, loaders: TrainLoaders, epoch: int, start: int) -> None:
        self.close()
        self._source, self._epoch, self._attributes = loaders.draw(start), epoch, None
        self._start = self.position = start
        self._stream = next(iter(loaders.streams), None)
        self._is_fixed = self._stream is None and all(loader.is_fixed_at_first for loader in loaders.flat)
        # One of several loaders may begin anew in the middle of the epoch.
        self._needs_seeds = self._stream is not None or len(loaders.flat) > 1 or not loaders.flat[0].draws_only_at_first
        if self._stream is None or self._obstacle:
            return
        if len(loaders.flat) > 1:
            self._obstacle = "it is one of several loaders"
        elif self._stream.may_use_the_model:
            self._obstacle = "it can reach the model or the Trainer"
        elif self._is_mirrored(self._stream.source):
            self._obstacle = "it is a part of the mirrored state"
        elif getattr(self._stream.loader, "num_workers", 0):
            return  # loader processes have copies of it, which nothing that happens here can change
        elif self._has_hooks:
            self._obstacle = "a hook could change it between two batches"
        elif any(map(self._is_mirrored, self._present_attributes())):
            self._obstacle = "it holds a part of the mirrored state"

    @property
    def may_read_ahead(self) -> bool:
        """Whether the next batches are the same whatever happens before their turn."""
        return self._ahead is not None or self._is_fixed

    def read(self, timed: bool = True) -> Drawn | None:
        started = time.perf_counter()
        drawn = None if self._ahead is None else self._ahead.take()
        if drawn is None:
            self._end_thread()
            drawn = self._read_here()
        self.position += drawn is not None
        if self._stream is not None and drawn is not None and timed and self.position - self._start > 1:
            self._judge(started)
            if not self._obstacle and self._ahead is None and self.position - self._start >= WATCHED_READS:
                self._ahead = _Background(self._read_there)
        return drawn

    def close(self) -> None:
        self._end_thread()
        self._source = iter(())  # which ends the loader processes of an unfinished epoch

    def _end_thread(self) -> None:
        if self._ahead is not None:
            self._ahead.close()
            self._ahead = None

    def _read_here(self) -> Drawn | None:
        if not self._needs_seeds and self.position > self._start:
            return next(self._source, None)
        key = (self._seed, "sampler", self._epoch, self.position)
        with seeding.seeded(*key):
            if self._stream is None or self._has_been_changed():
                return next(self._source, None)
            # A DataLoader draws one number as it starts, whatever its dataset does.
            untouched = [codec.encode(seeding.global_states())]
            torch.empty((), dtype=torch.int64, device="cpu").random_()
            untouched += [codec.encode(seeding.global_states())] * (self.position == self._start)
            seeding.seed(*key)
            drawn = self._next()
            if codec.encode(seeding.global_states()) not in untouched:
                self._obstacle = "it draws from a global random generator"
            return drawn

    def _read_there(self) -> Drawn | None:
        if self._has_been_changed() and not getattr(self._stream.loader, "num_workers", 0):
            raise UnsupportedError(
                "Something other than a hook has changed the train stream in the middle of an epoch, when rank 0 had"
                f" read up to {MOST_AHEAD} batches ahead. Make the change in `on_train_batch_end`."
            )
        return self._next()

    def _next(self) -> Drawn | None:
        drawn = next(self._source, None)
        self._attributes = self._present_attributes()
        return drawn

    def _has_been_changed(self) -> bool:
        before, now = self._attributes, self._present_attributes()
        if not self._obstacle and before is not None and not all(map(operator.is_, before, now)):
            self._obstacle = "it is changed between two batches"
        return bool(self._obstacle)

    def _present_attributes(self) -> list[Any]:
        return list(getattr(self._stream.source, "__dict__", {}).values())

    def _judge(self, started: float) -> None:
        now = time.perf_counter()
        self._clock.append((now, now - started))
        if len(self._clock) < _JUDGED_READS:
            return
        waited, passed = sum(took for _, took in list(self._clock)[1:]), now - self._clock[0][0]
        if waited > max(_LIMITING * passed, _NOTICEABLE * _JUDGED_READS):
            why = f" It is not read in the background, because {self._obstacle}." if self._obstacle else ""
            self._warn(
                f"Rank 0's reading of the train stream limits the step: the cluster waited for it {waited / passed:.0%}"
                f" of the time.{why} Raise the loader's `num_workers`, or move work from the dataset into `collate_fn`"
                " or `on_after_batch_transfer`, which the workers run.",
                "slow",
            )


class _Background:
    """Calls `read` in a thread until that gives None, as far ahead as there is room."""

    def __init__(self, read: Callable[[], Drawn | None]) -> None:
        self._read, self._changed = read, threading.Condition()
        self._queue: deque[tuple[Drawn | BaseException | None, int]] = deque()
        self._closed = False
        self._thread = threading.Thread(target=self._fill, name="hetgc-stream", daemon=True)
        self._thread.start()

    def take(self) -> Drawn | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue)
            item, _ = self._queue.popleft()
            self._changed.notify_all()
        if isinstance(item, BaseException):
            raise item
        return item

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._thread.join(_CLOSING_SECONDS)  # a stream that blocks must not hold up the end of the run

    def _has_room(self) -> bool:
        return self._closed or (len(self._queue) < MOST_AHEAD and sum(size for _, size in self._queue) < _MOST_BYTES)

    def _fill(self) -> None:
        while not self._closed:
            item: Drawn | BaseException | None
            try:
                item = self._read()
            except BaseException as error:
                item = error
            parcels = item.items if isinstance(item, Drawn) else ()
            size = sum(len(each.data) for each in parcels if isinstance(each, Parcel))
            with self._changed:
                self._queue.append((item, size))
                self._changed.notify_all()
                if not isinstance(item, Drawn):
                    return
                self._changed.wait_for(self._has_room)
