"""One rank's part in the relay. It decides nothing: it pulls what it is told to, until it is told otherwise."""

import contextlib
import functools
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.relaying import (
    Address,
    Fetch,
    Gather,
    Pace,
    Pull,
    Spans,
    StreamKey,
    TransferProgress,
)
from lightning_hetgc.runtime.tensors.pools import Lease, Pool
from lightning_hetgc.runtime.tensors.spans import Chunk, cut
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.relay.connections import PeerConnections
from lightning_hetgc.runtime.transport.relay.streams import OfferedBuffers

_WINDOW = 64  # chunks that are asked for at a time, since each request wakes the source
_BETWEEN_ATTEMPTS = 0.1  # seconds


class _Cancelled(Exception):
    pass


@dataclass(eq=False)
class _RelayTask:
    key: StreamKey
    waiting_for: int | None = None
    linked: bool = True
    links: set[Link] = field(default_factory=set)
    leases: list[Lease] = field(default_factory=list)
    cancelled: threading.Event = field(default_factory=threading.Event)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @contextlib.contextmanager
    def still_wanted(self) -> Iterator[None]:
        """Around every write to a buffer, since the next job may have the same one."""
        with self._lock:
            if self.cancelled.is_set():
                raise _Cancelled
            yield

    def let_go(self, link: Link) -> None:
        with self._lock:
            if not self.cancelled.is_set():
                self.links.discard(link)

    def cancel(self) -> None:
        """Nothing is written once this returns. Gloo cannot take back a receive, so a link in use is closed."""
        with self._lock:
            self.cancelled.set()
        for link in self.links:
            link.close()


class Relay:
    """One thread gives it instructions. Each starts a job in a thread of its own, and ends the job before."""

    def __init__(
        self,
        rank: int,
        secret: Secret,
        own_address: Callable[[int], str],
        send: Callable[[Address], None],
        pool: Pool,
        failed: Callable[[Exception], None],
    ) -> None:
        self.streams = OfferedBuffers()
        self.pairs = PeerConnections(rank, secret, own_address, send, self.streams.serve)
        self._pool, self.failed = pool, failed
        self._job: _RelayTask | None = None

    def fetch(self, order: Fetch, flat: Tensor, done: Callable[[], None]) -> None:
        def work(job: _RelayTask) -> None:
            # After a change of source it goes on from where it was.
            have = self.streams.ready(job.key)
            spans = tuple((max(start, have), end) for start, end in order.spans if end > have)
            chunks = cut(spans, order.pace.chunk)
            arrivals = self._pull(job, order.source, spans, order.pace, flat)
            for position, ready in enumerate([*(chunk.start for chunk in chunks), order.size + order.capacity]):
                if position:
                    next(arrivals)
                with job.still_wanted():
                    self.streams.offer(job.key, flat, ready)
            done()

        self._start(("weights", order.version), work)

    def gather(
        self, order: Gather, terms: Sequence[tuple[float, Tensor]], done: Callable[[Lease], None] | None = None
    ) -> None:
        """Add the weighted `terms` to the sources' sums. The result goes to `done`, or else to whoever pulls it."""

        def work(job: _RelayTask) -> None:
            with job.still_wanted():
                job.leases += [self._pool.lease(order.size) for _ in order.sources or [None]]
                flats = [lease.flat for lease in job.leases]
            whole = ((0, order.size),)
            pairs = zip(order.sources, flats, strict=False)
            arrivals = [self._pull(job, source, whole, order.pace, flat) for source, flat in pairs]
            total = flats[0].numpy().view(order.dtype)
            addends = [*((1.0, flat) for flat in flats[1:]), *terms]
            parts = [(weight, flat.numpy().view(order.dtype)) for weight, flat in addends]
            for chunk in cut(whole, order.pace.chunk):
                for each in arrivals:
                    next(each)
                with job.still_wanted():
                    _add(total, parts, chunk, overwrite=not order.sources)
                    self.streams.offer(job.key, flats[0], chunk.end)
            with job.still_wanted():
                while len(job.leases) > 1:
                    job.leases.pop().release()
                result = job.leases.pop() if done is not None else None
            if done is not None and result is not None:
                done(result)

        self._start(("sum", order.number), work)

    def flow(self, key: StreamKey) -> TransferProgress:
        job, ready = self._job, self.streams.ready(key)
        return (
            TransferProgress(key, ready, job.waiting_for, job.linked)
            if job is not None and job.key == key
            else TransferProgress(key, ready)
        )

    def cancel(self, kind: str | None = None) -> None:
        """End the job, if it is of that `kind`."""
        if (job := self._job) is not None and kind in (None, job.key[0]):
            self._job = None
            job.cancel()
            self.streams.withdraw("sum")
            while job.leases:
                job.leases.pop().release()

    def close(self) -> None:
        self.cancel()
        self.pairs.close()

    def _start(self, key: StreamKey, work: Callable[[_RelayTask], None]) -> None:
        self.cancel()
        self._job = _RelayTask(key)
        self.pairs.start(functools.partial(self._run, work, self._job), key[0])

    def _run(self, work: Callable[[_RelayTask], None], job: _RelayTask) -> None:
        try:
            work(job)
        except _Cancelled:
            pass
        except Exception as error:
            self.failed(error)

    def _pull(self, job: _RelayTask, source: int, spans: Spans, pace: Pace, flat: Tensor) -> Iterator[None]:
        """Yield each time that a chunk is in `flat`. After a broken link it calls again: giving up is the master's."""
        left = deque(chunks := cut(spans, pace.chunk))
        for attempt in itertools.count():
            job.waiting_for, job.linked = source, False
            # The first link may be one that was kept, and has been closed since.
            if job.cancelled.wait(_BETWEEN_ATTEMPTS if attempt > 1 else 0):
                raise _Cancelled
            with contextlib.suppress(LinkClosed), self._calling(job, source) as link:
                link.send(Pull(job.key, spans, pace.chunk, len(chunks) - len(left)))
                window: deque[tuple[Tensor, object]] = deque()
                while left:
                    if len(window) < _WINDOW / 4:
                        rooms = [chunk.room(flat) for chunk in itertools.islice(left, len(window), _WINDOW)]
                        window.extend((room, link.start_receiving(room)) for room in rooms)
                    room, work = window.popleft()
                    job.waiting_for, job.linked = source, True
                    link.finish_receiving(work, pace.longest_wait)
                    job.waiting_for = None
                    with job.still_wanted():
                        left.popleft().settle(room, flat)
                    if left:
                        yield
                link.send_receipt()
            if not left:
                break
        yield  # only now, since nobody asks for more after the last chunk

    @contextlib.contextmanager
    def _calling(self, job: _RelayTask, source: int) -> Iterator[Link]:
        link = self.pairs.take(source)
        try:
            with job.still_wanted():
                job.links.add(link)
        except _Cancelled:
            self.pairs.give_back(source, link)
            raise
        try:
            yield link
        finally:
            job.let_go(link)
        if not job.cancelled.is_set():
            self.pairs.give_back(source, link)


def _add(total: np.ndarray, parts: Sequence[tuple[float, np.ndarray]], chunk: Chunk, overwrite: bool) -> None:
    """Add in NumPy, because torch would start a pool of threads for each of ours."""
    span = slice(chunk.start // total.itemsize, chunk.end // total.itemsize)
    with np.errstate(all="ignore"):  # a scaled loss may overflow, which the master's scaler has to see
        for weight, values in parts:
            if overwrite:
                np.multiply(values[span], weight, out=total[span])
            else:
                total[span] += values[span] if weight == 1 else values[span] * weight
            overwrite = False
