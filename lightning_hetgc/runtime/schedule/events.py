"""What can happen to the coordinator."""

from dataclasses import dataclass, field

from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Answer, Context, Piece, Report
from lightning_hetgc.runtime.protocol.relaying import Notice, WeightsVersion
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.tensors.pools import Lease


class Event:
    pass


# From the transport's threads.


@dataclass(frozen=True)
class Joined(Event):
    """A link to a rank has opened."""

    rank: int
    host: int | None = None  # None is the master's
    hardware: str = ""
    process: str = ""  # tells one of a rank's processes from another
    hostname: str = ""


@dataclass(frozen=True)
class Refused(Event):
    """A rank's request to join has been refused."""

    rank: int
    reason: str


@dataclass(frozen=True)
class Closed(Event):
    """A rank's link has closed."""

    rank: int
    reason: str


@dataclass(frozen=True)
class Answered(Event):
    """A rank has answered an order. The lease of its payload passes to the coordinator."""

    rank: int
    answer: Answer
    lease: Lease | None = None


@dataclass(frozen=True)
class RelayNoticed(Event):
    rank: int
    notice: Notice


@dataclass(frozen=True)
class SumArrived(Event):
    """The relay has brought the sum of the payloads that workers keep."""

    number: int
    lease: Lease


@dataclass(frozen=True)
class Failed(Event):
    """One of the master's own threads has failed."""

    error: Exception


@dataclass(frozen=True)
class Tick(Event):
    """Time has passed."""


# From the master's main thread.


@dataclass(frozen=True)
class TaskBegun(Event):
    task: Task
    weights_version: WeightsVersion = field(default_factory=WeightsVersion)


@dataclass(frozen=True)
class TaskAbandoned(Event):
    """The open task is not wanted any more, whether or not it has decoded."""


@dataclass(frozen=True)
class FailuresExcused(Event):
    """The last task has failed because of how it was cut, which is no worker's fault."""


@dataclass(frozen=True)
class LaunchEnded(Event):
    """The ranks are ready, so that their start no longer disturbs the measuring of links."""


@dataclass(frozen=True)
class OwnCallMade(Event):
    """The master has made a call that is in no row."""

    report: Report


@dataclass(frozen=True)
class FoundFaulty(Event):
    """A rank computes wrongly, which a restart would not mend."""

    rank: int
    reason: str


@dataclass(frozen=True)
class EvaluationBegun(Event):
    """It is the open task until that is abandoned. A worker holds `depth` of its batches at most."""

    context: Context
    weights_version: WeightsVersion
    depth: int


@dataclass(frozen=True)
class BatchOffered(Event):
    piece: Piece


@dataclass(frozen=True)
class BatchDue(Event):
    """The evaluation's loop has come to this batch. The coordinator's `turn` then says what to do."""

    piece: Piece


@dataclass(frozen=True)
class BatchRun(Event):
    """The master has evaluated a batch itself. Of a loader's first it has a `fingerprint`."""

    piece: Piece
    seconds: float
    fingerprint: Fingerprint | None = None
