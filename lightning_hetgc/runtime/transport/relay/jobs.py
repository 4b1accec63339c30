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
from lightning_hetgc.runtime.protocol.messages import Handle
from lightning_hetgc.runtime.protocol.relaying import (
    Address,
    Fetch,
    Gather,
    Locate,
    Pace,
    Pull,
    Spans,
    StreamKey,
    StreamKind,
    TransferProgress,
)
from lightning_hetgc.runtime.tensors.pools import Lease, Pool
from lightning_hetgc.runtime.tensors.spans import Chunk, cut
from lightning_hetgc.runtime.transport import shared_memory
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.relay.connections import PeerConnections
from lightning_hetgc.runtime.transport.relay.kept import KeptPayload
from lightning_hetgc.runtime.transport.relay.streams import OfferedBuffers
from lightning_hetgc.runtime.transport.shared_memory import Sharable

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
    payloads: Sequence[KeptPayload] = ()  # that it may be waiting for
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
        for payload in self.payloads:
            payload.wake()

    def read(self, payload: KeptPayload, end: int) -> Tensor:
        if (flat := payload.wait(end, self.cancelled)) is None:
            raise _Cancelled
        return flat


class Relay:
    """Each instruction starts a job in a thread of its own, and ends the last of its kind."""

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
        self._jobs: dict[StreamKind, _RelayTask] = {}
        self._sum: Sharable | None = None
        self._attached: dict[StreamKind, tuple[str, Tensor] | None] = {}

    def fetch(self, order: Fetch, held: int, buffer: Sharable, progress: Callable[[int], None]) -> None:
        """The buffer has the version `held`. `progress` is told up to which byte the new one is there."""

        def work(job: _RelayTask) -> None:
            # After a change of source it goes on from where it was.
            have = self.streams.ready(job.key)
            spans = tuple((max(start, have), end) for start, end in order.weights.since(held) if end > have)
            chunks = cut(spans, order.pace.chunk)
            arrivals = self._pull(job, order.source, spans, order.pace, order.near, buffer.flat)
            for position, ready in enumerate([*(chunk.start for chunk in chunks), order.weights.room]):
                if position:
                    next(arrivals)
                with job.still_wanted():
                    self.streams.offer(job.key, buffer, ready)
                progress(ready)

        self._start(_RelayTask(("weights", order.weights.version)), work)

    def fetch_frozen(self, position: int, flat: Tensor, pace: Pace, ended: Callable[[bool], None]) -> None:
        """`ended` is told whether rank 0's parameter is in `flat`."""

        def work(job: _RelayTask) -> None:
            try:
                for _ in self._pull(job, 0, ((0, len(flat)),), pace, (), flat):
                    pass
            finally:
                ended(not job.cancelled.is_set())

        self._start(_RelayTask(("frozen", position)), work)

    def gather(
        self, order: Gather, terms: Sequence[tuple[float, KeptPayload]], done: Callable[[Lease], None] | None = None
    ) -> None:
        """Add the weighted `terms` to the sources' sums. The result goes to `done`, or else to whoever pulls it."""

        def work(job: _RelayTask) -> None:
            with job.still_wanted():
                if done is None:
                    result = self._room_for_sum(order.size)
                else:
                    job.leases.append(self._pool.lease(order.size))
                    result = Sharable(job.leases[0].flat)
                more = [self._pool.lease(order.size) for _ in order.sources[1:]]
                job.leases += more
            flats = [result.flat[: order.size], *(lease.flat for lease in more)]
            whole = ((0, order.size),)
            pairs = zip(order.sources, flats, strict=False)
            arrivals = [self._pull(job, source, whole, order.pace, order.near, flat) for source, flat in pairs]
            total = flats[0].numpy().view(order.dtype)
            theirs = [(1.0, flat.numpy().view(order.dtype)) for flat in flats[1:]]
            for chunk in cut(whole, order.pace.chunk):
                # Its own first, so that it calls its sources only when they are likely to have something too.
                own = [(weight, job.read(payload, chunk.end).numpy().view(order.dtype)) for weight, payload in terms]
                for each in arrivals:
                    next(each)
                with job.still_wanted():
                    _add(total, theirs + own, chunk, overwrite=not order.sources)
                    self.streams.offer(job.key, result, chunk.end)
            with job.still_wanted():
                taken = None if done is None else job.leases.pop(0)
                while job.leases:
                    job.leases.pop().release()
            if done is not None and taken is not None:
                done(taken)

        self._start(_RelayTask(("sum", order.number), payloads=[payload for _, payload in terms]), work)

    def flow(self, key: StreamKey) -> TransferProgress:
        job, ready = self._jobs.get(key[0]), self.streams.ready(key)
        return (
            TransferProgress(key, ready, job.waiting_for, job.linked)
            if job is not None and job.key == key
            else TransferProgress(key, ready)
        )

    def cancel(self, *kinds: StreamKind) -> None:
        for job in filter(None, [self._jobs.pop(kind, None) for kind in kinds]):
            job.cancel()
            if job.key[0] == "sum":
                self.streams.withdraw("sum")
            while job.leases:
                job.leases.pop().release()

    def close(self) -> None:
        self.cancel(*self._jobs)
        self.pairs.close()

    def _start(self, job: _RelayTask, work: Callable[[_RelayTask], None]) -> None:
        self.cancel(kind := job.key[0])
        self._jobs[kind] = job
        self.pairs.start(functools.partial(self._run, work, job), kind)

    def _room_for_sum(self, size: int) -> Sharable:
        if self._sum is None or self._sum.flat.numel() < size:
            self._sum = Sharable.create(size)
        return self._sum

    def _attach(self, link: Link, kind: StreamKind, pace: Pace) -> tuple[str, Tensor] | None:
        """The name and the memory of a neighbour's streams, if it has any that can be attached."""
        link.send(Locate(kind))
        if not isinstance(handle := link.receive(pace.longest_wait), Handle):
            return None
        if (known := self._attached.get(kind)) is None or known[0] != handle.name:
            memory = shared_memory.attach(handle)
            self._attached[kind] = None if memory is None else (handle.name, memory)
        return self._attached[kind]

    def _run(self, work: Callable[[_RelayTask], None], job: _RelayTask) -> None:
        try:
            work(job)
        except _Cancelled:
            pass
        except Exception as error:
            self.failed(error)

    def _pull(
        self, job: _RelayTask, source: int, spans: Spans, pace: Pace, near: Sequence[int], flat: Tensor
    ) -> Iterator[None]:
        """Yield each time that a chunk is in `flat`. After a broken link it calls again: giving up is the master's."""
        left = deque(chunks := cut(spans, pace.chunk))
        for attempt in itertools.count():
            job.waiting_for, job.linked = source, False
            # The first link may be one that was kept, and has been closed since.
            if job.cancelled.wait(_BETWEEN_ATTEMPTS if attempt > 1 else 0):
                raise _Cancelled
            with contextlib.suppress(LinkClosed), self._calling(job, source) as link:
                name, memory = (source in near and self._attach(link, job.key[0], pace)) or (None, None)
                link.send(Pull(job.key, spans, pace.chunk, len(chunks) - len(left), name))
                window: deque[tuple[Tensor, object]] = deque()
                while left:
                    if len(window) < _WINDOW / 4:
                        wanted = itertools.islice(left, len(window), _WINDOW)
                        rooms = [chunk.room(flat) if memory is None else flat[:0] for chunk in wanted]
                        window.extend((room, link.start_receiving(room)) for room in rooms)
                    room, work = window.popleft()
                    job.waiting_for, job.linked = source, True
                    link.finish_receiving(work, pace.longest_wait)
                    job.waiting_for = None
                    with job.still_wanted():
                        if memory is None:
                            left.popleft().settle(room, flat)
                        else:
                            left.popleft().copy(memory, flat)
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
