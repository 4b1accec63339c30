"""What the ranks say so that weights and sums can pass from host to host."""

from dataclasses import dataclass
from typing import Literal

from lightning_hetgc.runtime.protocol.codec import record

Spans = tuple[tuple[int, int], ...]  # ranges of bytes, in ascending order
StreamKind = Literal["weights", "sum"]
StreamKey = tuple[StreamKind, int]  # with the weights' version, or the Gather's number


@record
@dataclass(frozen=True)
class Pace:
    chunk: int  # bytes
    longest_wait: float  # seconds for one chunk, before its source is called again


@record
@dataclass(frozen=True)
class Fetch:
    """Take these spans of the weights from `source`. That makes every earlier order stale."""

    version: int
    size: int
    spans: Spans
    source: int
    pace: Pace
    capacity: int = 0  # as in `Weights`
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
    """Ends a Fetch or a Gather. Orders that wait for that Fetch are dropped, and later ones bring their weights."""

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
