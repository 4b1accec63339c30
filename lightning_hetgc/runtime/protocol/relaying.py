"""What the ranks say so that weights and sums can pass from host to host."""

import itertools
from dataclasses import dataclass
from typing import Literal

from lightning_hetgc.runtime.protocol.codec import record

Spans = tuple[tuple[int, int], ...]  # ranges of bytes, in ascending order
StreamKind = Literal["weights", "sum", "frozen"]
StreamKey = tuple[StreamKind, int]  # with the weights' version, the Gather's number or the parameter's position


@record
@dataclass(frozen=True)
class DeviceHandle:
    """Where another process of rank 0's host finds memory on rank 0's GPU."""

    device: str
    handle: bytes
    size: int
    token: bytes  # which lies before the memory, and shows that the right one has been mapped


@record
@dataclass(frozen=True)
class WeightsVersion:
    """Describes the master's flat weights.

    A worker *holds* version v if it has every tensor that has not changed since. That stays true when the master
    overwrites the weights under a transfer: whatever is torn has changed, and is sent again.
    """

    version: int = 0  # which every worker holds from its start
    runs: tuple[tuple[int, int, int], ...] = ()  # a range of bytes, and the version in which it last changed
    room: int = 0  # the size of their buffer, which takes up memory only as far as it is used
    updates: tuple[tuple[int, int, int], ...] = ()  # runs after the weights, for the updates within a step
    static: bytes = b""  # the positions and digests of the frozen parameters that are not in the buffer
    on_device: DeviceHandle | None = None  # the same bytes, from when the first of them have come to the host

    @property
    def size(self) -> int:
        return self.runs[-1][1] if self.runs else 0

    def size_since(self, version: int) -> int:
        return sum([end - start for start, end, changed in self.runs + self.updates if changed > version])

    def since(self, version: int) -> Spans:
        groups = itertools.groupby(self.runs + self.updates, lambda run: run[2] > version)
        return tuple((runs[0][0], runs[-1][1]) for runs in (list(runs) for is_new, runs in groups if is_new))


@record
@dataclass(frozen=True)
class Pace:
    chunk: int  # bytes
    longest_wait: float  # seconds for one chunk, before its source is called again


@record
@dataclass(frozen=True)
class Fetch:
    """Take what is lacking of the weights from `source`, and not from rank 0. That makes every earlier order stale."""

    weights: WeightsVersion
    source: int
    pace: Pace
    near: tuple[int, ...] = ()  # the source, if it is on the same host


@record
@dataclass(frozen=True)
class Holding:
    """The worker has this version of the weights."""

    version: int


@record
@dataclass(frozen=True)
class Gather:
    """Add up the sums of `sources` and some kept payloads, for whoever pulls the result."""

    number: int
    terms: tuple[tuple[int, float], ...]  # an order's number, and the decoding weight of its payload
    sources: tuple[int, ...]
    size: int
    dtype: str
    pace: Pace
    near: tuple[int, ...] = ()  # the sources on the same host
    step: int = 0
    is_early: bool = False  # it comes with the rows, and takes each payload while that is being computed


@record
@dataclass(frozen=True)
class Withdraw:
    """Ends a Fetch or a Gather. Orders that wait for that Fetch are dropped, and later ones have theirs from rank 0."""

    kind: StreamKind


@record
@dataclass(frozen=True)
class Locate:
    """Asks the other end of a relay link for the Handle of the memory in which it has such streams, or None."""

    kind: StreamKind


@record
@dataclass(frozen=True)
class Pull:
    """Asks the other end of a relay link for a stream's chunks, from the `first` on."""

    key: StreamKey
    spans: Spans
    chunk: int
    first: int
    attached: str | None = None  # the name of the stream's memory. Each chunk is then only announced.


@record
@dataclass(frozen=True)
class Poll:
    key: StreamKey


@record
@dataclass(frozen=True)
class TransferProgress:
    """Answers a Poll."""

    key: StreamKey
    ready: int  # up to this offset the stream can be passed on
    waiting_for: int | None = None  # the rank whose next chunk has yet to come
    linked: bool = True  # to that rank


@record
@dataclass(frozen=True)
class Address:
    """One end of a new relay link, for the other. It travels through the master."""

    sender: int
    receiver: int
    token: str
    calling: bool
    key: str
    value: bytes


@record
@dataclass(frozen=True)
class LinkProbe:
    """Time `size` bytes between the master and this worker."""

    size: int
    upward: bool


@record
@dataclass(frozen=True)
class Filler:
    """Announces the bytes of a Probe."""

    size: int


@record
@dataclass(frozen=True)
class Timed:
    probe: LinkProbe
    seconds: float


RelayOrder = Fetch | Gather | Withdraw | Poll | LinkProbe
Notice = Holding | TransferProgress | Timed
