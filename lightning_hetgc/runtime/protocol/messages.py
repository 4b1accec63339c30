"""Everything that the master and a worker say to each other over their link."""

from dataclasses import dataclass
from typing import Literal

from lightning_hetgc.runtime.protocol.codec import record

# Raise this with any change to these messages or to the keys in the store.
PROTOCOL = 2


@record
@dataclass(frozen=True)
class Piece:
    """The samples of one partition of one global batch."""

    epoch: int
    batch_idx: int
    partition: int
    size: int
    weight: float
    indices: tuple[list[object] | None, ...]  # one entry for each train loader; None where a loader has run out


@record
@dataclass(frozen=True)
class Context:
    """Where the master's Trainer stands."""

    epoch: int
    batch_idx: int
    total_batch_idx: int
    global_step: int
    is_last_batch: bool
    accumulate: int
    loss_scale: float
    learning_rates: tuple[float, ...]
    frozen: tuple[int, ...]  # positions of the parameters that need no gradient
    loader_epoch: int  # the epoch in which the train loaders were last built
    datasets: tuple[str, ...]
    monitored: dict[str, float]  # `callback_metrics`
    launching: bool = False  # the first step waits for the workers to answer this


@record
@dataclass(frozen=True)
class Change:
    """A new value for one attribute of the module or its data."""

    path: tuple[object, ...]
    serial: int
    kind: Literal["value", "contents", "object", "history", "deleted"]
    data: bytes  # the encoded value, or the description of an object
    replayed: bool  # made by a hook that the workers run too


@record
@dataclass(frozen=True)
class TensorSpec:
    name: str
    shape: tuple[int, ...]
    dtype: str


@record
@dataclass(frozen=True)
class Welcome:
    """What holds for the whole run. It precedes the first order on a link."""

    seed: int
    partitions: int
    parameters: tuple[TensorSpec, ...]
    buffers: tuple[TensorSpec, ...]
    first_epoch: int
    resumed_mid_epoch: bool
    selections: tuple[str, ...]  # what each train loader's sampler chose from at first
    wants_outputs: bool
    progress_seconds: float  # partitions that are quicker than this share a Progress


@record
@dataclass(frozen=True)
class Handle:
    """Where another process of the same host finds a segment of shared memory."""

    pid: int
    descriptor: int
    name: str


@record
@dataclass(frozen=True)
class Offer:
    """Shared memory for the weights and for this worker's payloads. A worker that cannot attach it says nothing."""

    weights: Handle
    slots: Handle


@record
@dataclass(frozen=True)
class Attached:
    """Takes up the Offer."""


@record
@dataclass(frozen=True)
class Waiting:
    """Newer weights wait for their turn. That makes every earlier order stale, and its payload not worth sending."""


@record
@dataclass(frozen=True)
class Weights:
    """Announces `size` bytes of weights, which make every earlier order stale."""

    size: int


@record
@dataclass(frozen=True)
class Order:
    """A row to compute. An empty row only keeps the worker in step, and a row of zeros only measures it."""

    step: int
    number: int
    context: Context
    pieces: tuple[Piece, ...] = ()
    coefficients: tuple[float, ...] = ()
    upcoming: tuple[Piece, ...] = ()
    changes: tuple[Change, ...] = ()
    in_shared_memory: bool = False  # its weights are in shared memory, and were not sent


@record
@dataclass(frozen=True)
class Heartbeat:
    """Tells an idle worker that its master lives."""


@record
@dataclass(frozen=True)
class Stop:
    """Ends a worker's part in the run. After "restart" a new process is welcome."""

    verdict: Literal["finished", "failed", "restart"]
    reason: str = ""
    with_weights: bool = False
    context: Context | None = None
    changes: tuple[Change, ...] = ()


@record
@dataclass(frozen=True)
class Progress:
    number: int
    done: int  # partitions finished


@record
@dataclass(frozen=True)
class Report:
    """How far an order got. Alone, it answers an order that yields no payload."""

    step: int
    number: int
    losses: dict[int, float | None]  # by finished partition; None where `training_step` returned None
    samples: int  # in the finished partitions
    seconds: float  # spent on them, loading included
    unfinished_samples: int = 0  # in a partition that was begun and dropped
    unfinished_seconds: float = 0.0


@record
@dataclass(frozen=True)
class Outcome:
    """What a partition yields besides its share of the payload."""

    unused: tuple[int, ...]  # positions of the trainable parameters that got no gradient
    effects: bytes


@record
@dataclass(frozen=True)
class Submission:
    """A finished row. `size` bytes of payload follow, unless they are in a slot of shared memory."""

    report: Report
    coefficients: tuple[float, ...]
    outcomes: dict[int, Outcome]
    size: int
    slot: int | None = None


@record
@dataclass(frozen=True)
class Failure:
    """An order raised: a plain "error", an "unsupported" script, or a worker that is "unfit" to take part."""

    step: int
    number: int
    kind: Literal["error", "unsupported", "unfit"]
    text: str
    partition: int | None = None

    @property
    def summary(self) -> str:
        """The last line of the traceback."""
        return self.text.rpartition("\n")[2]


@record
@dataclass(frozen=True)
class Goodbye:
    """Confirms that the worker's main thread saw the Stop."""


Answer = Progress | Report | Submission | Failure
