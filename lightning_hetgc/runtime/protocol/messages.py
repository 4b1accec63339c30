"""Everything that the master and a worker say to each other over their link."""

from dataclasses import dataclass, field
from typing import Literal

from lightning_hetgc.runtime.protocol.codec import record
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.relaying import DeviceHandle, WeightsVersion
from lightning_hetgc.runtime.protocol.replays import Replay

# Raise this with any change to these messages, to those in `relaying` and `replays`, or to the keys in the store.
PROTOCOL = 18


@record
@dataclass
class Parcel:
    """Stands where a plain index would: for another kind of index, or for a sample or a whole batch of a stream."""

    kind: Literal["index", "sample", "batch"]
    data: bytes
    size: int = 1  # in samples

    def __post_init__(self) -> None:
        self.kept: list[object] = []  # on the master, which unpickles nothing: the value, unless it is plain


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
    run: int = 0  # pieces of different runs may not collate together
    rank: int = 0  # the logical rank whose batch it is a part of
    results: tuple[bytes, ...] = ()  # of the collectives that the step has passed, as that rank gets them
    offset: int = 0  # the partitions of the earlier batches in its series

    @property
    def place(self) -> int:
        """Its number within its own batch, from which its random numbers are seeded."""
        return self.partition - self.offset


@record
@dataclass(frozen=True)
class EvaluationRequest:
    """An evaluation. Each of its orders has one piece, which is a batch, and whose partition is its loader's number."""

    stage: Literal["validate", "test", "predict"]
    loader_epoch: float  # in which its loaders were last built
    lists: tuple[tuple[object, ...], ...]  # the paths of those in which the step collects outputs


@record
@dataclass(frozen=True)
class Exchange:
    """A round of a step that has collectives. A call ends, or waits, at the first whose result its piece lacks."""

    number: int  # the same for all rounds of one call of the master's
    ranks: int
    wants_gradients: bool  # or else the calls are expected to reach another collective


@record
@dataclass(frozen=True)
class Series:
    """Batches of one accumulation that are a single task. The context is that of the first."""

    batches: int
    ends_epoch: bool
    has_statistics: bool  # a payload then has each batch's changes to the buffers apart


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
    frozen: tuple[int, ...]  # positions of the parameters that need no gradient
    loader_epoch: int  # the epoch in which the train loaders were last built
    datasets: tuple[str, ...]
    monitored: dict[str, float]  # `callback_metrics`
    serial: int = 0  # of the newest change of state that belongs to this step
    epoch_step: int = 0  # the `global_step` at which the epoch began
    launching: bool = False  # the first step waits for the workers to answer this
    evaluation_request: EvaluationRequest | None = None
    replay: Replay | None = None
    has_gradients: bool = False  # `.grad` holds something on the master as the step begins
    audited: tuple[int, ...] = ()  # these ranks report fingerprints of their gradients
    is_cut: bool = False  # by a probe's permission, so that calls have to report their forms
    exchange: Exchange | None = None
    series: Series | None = None
    moment: int = 0  # the serial of `BATCH`, if anything has changed since this batch was due
    replaced: bytes = b""  # the model's tensors that the batch's start hooks have changed

    @property
    def sections(self) -> int:
        """How many times a payload has room for changes to the buffers."""
        return self.series.batches if self.series is not None and self.series.has_statistics else 1

    @property
    def wants_gradients(self) -> bool:
        return self.exchange is None or self.exchange.wants_gradients

    @property
    def unsent(self) -> tuple[int, ...]:
        """The parameters that have no place in a payload that has gradients."""
        return self.frozen if self.replay is None else self.replay.unsent


ChangeKind = Literal[
    "value",  # the path gets a new value
    "contents",  # the object at the path is overwritten in place
    "part",  # only a range of it is, which the path's last item gives
    "order",  # of the keys of the dict that the path leads to, before its last item
    "shell",  # the new value cannot be sent whole, so its members follow one by one
    "unavailable",  # it cannot be sent at all
    "own",  # the worker makes the value itself, and earlier changes to it are void
    "deleted",
    "moment",  # no change, but a named point whose state workers need again later
]


@record
@dataclass(frozen=True)
class Change:
    """A change to the user's state on the master."""

    path: tuple[object, ...]
    serial: int
    kind: ChangeKind
    data: bytes  # the packed value, or the description of one that is not sent
    replayed: bool  # made by a hook that the workers run too
    affects_data: bool  # what was prefetched before it is wrong

    @property
    def target(self) -> tuple[object, ...]:
        """The path of the value that it sets or changes."""
        return self.path[:-1] if self.kind in ("part", "order") else self.path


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
    calls_per_batch: int  # that a worker makes for `batch_size` samples
    batch_size: int
    parameters: tuple[TensorSpec, ...]
    buffers: tuple[TensorSpec, ...]
    first_epoch: int
    first_step: int
    resumed_mid_epoch: bool
    selections: tuple[str, ...]  # what each train loader's sampler chose from at first
    wants_outputs: bool
    has_start_hooks: bool  # workers run code of the user's as an epoch starts, and need the weights for that
    progress_seconds: float  # partitions that are quicker than this share a Progress
    first_items: int | None = None  # a checksum of the first batch of the streams, if workers are to compare theirs
    ranks: int = 1  # the logical ones
    first_batches: int | None = None  # a checksum of the beginnings of the evaluation's loaders, likewise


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

    pid: int = 0
    devices: tuple[str, ...] = ()  # whose memory the worker can map


@record
@dataclass(frozen=True)
class DeviceSlot:
    """One more slot for this worker's payloads, on rank 0's GPU. A worker that cannot map it does not use it."""

    slot: int
    memory: DeviceHandle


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
    weights: WeightsVersion | None = None  # unless its step was over before it left
    keep: bool = False  # the payload stays with the worker, for a Gather
    largest_call: int = 0  # adjacent pieces are fused up to so many samples
    check: tuple[Piece, ...] = ()  # one more call, whose result is only compared

    @property
    def has_work(self) -> bool:
        return bool(self.pieces or self.check)


@record
@dataclass(frozen=True)
class Cancel:
    """This order is not needed any more. It is still answered."""

    number: int


@record
@dataclass(frozen=True)
class Activity:
    """What a thread is in the middle of."""

    kind: Literal["loading", "compute", "link", "hooks"]
    line: str = ""  # the innermost of the user's


@record
@dataclass(frozen=True)
class Heartbeat:
    """Tells an idle worker that its master lives. A worker sends one only as an echo."""

    wants_echo: bool = False
    activity: Activity | None = None  # of the worker's main thread


@record
@dataclass(frozen=True)
class Stop:
    """Ends a worker's part in the run. After "restart" a new process is welcome, and "raised" is an exception."""

    verdict: Literal["finished", "raised", "failed", "restart"]
    reason: str = ""
    weights: WeightsVersion | None = None  # the final ones, if the worker is to take them
    context: Context | None = None
    changes: tuple[Change, ...] = ()

    @property
    def script_goes_on(self) -> bool:
        return self.verdict in ("finished", "raised")


def stop_for(error: BaseException) -> Stop:
    """When the master's call ends with this."""
    if isinstance(error, KeyboardInterrupt | SystemExit):  # Lightning raises the latter for SIGTERM
        return Stop("failed", "the run was interrupted")
    return Stop("raised" if isinstance(error, Exception) else "failed", "the master stopped with an error")


@record
@dataclass(frozen=True)
class Progress:
    number: int
    done: int  # partitions finished


@record
@dataclass(frozen=True)
class Timing:
    """Where an order's time went, in seconds. Each call ends by waiting for its device, so the host can tell."""

    samples: int = 0  # in the finished calls
    loading: float = 0.0  # this and the next are a part of the report's seconds
    copying: float = 0.0  # the weights into the model
    awaiting: float = 0.0  # the weights
    sending: float = 0.0  # the payload, as the master has timed it


@record
@dataclass(frozen=True)
class Report:
    """How far an order got. Alone, it answers an order that yields no payload."""

    step: int
    number: int
    losses: dict[int, float | None]  # by the first partition of each finished call; None if that gave no loss
    samples: float  # in the finished partitions; for fused ones, their `effort`
    seconds: float  # spent on them, loading included
    unfinished_samples: float = 0  # in a partition that was begun and dropped
    unfinished_seconds: float = 0.0
    warnings: tuple[str, ...] = ()  # about the user's code, for the master to give
    queued_seconds: float = 0.0  # of all those, the time for which the rank was ready to run and had no core
    calls: tuple[tuple[float, float], ...] = ()  # if fused: the finished ones' shares of the largest size, and seconds
    fingerprints: dict[int, Fingerprint] = field(default_factory=dict)  # with the same keys as `losses`
    check: Fingerprint | None = None  # of the order's `check`
    largest_call: int = 0  # if the rank has fused fewer samples than it was ordered to, for lack of memory
    timing: Timing = Timing()

    def fingerprint(self, rank: int, partition: int) -> Fingerprint:
        """The fingerprint of a finished call. `rank` has sent this report."""
        return self.fingerprints.get(partition) or Fingerprint(rank, self.losses[partition])

    @property
    def fill(self) -> float:
        return sum(share for share, _ in self.calls) / len(self.calls) if self.calls else 1.0


@record
@dataclass(frozen=True)
class BatchTraits:
    """What tells batches apart that a loss may treat differently."""

    flags: int = 0  # a checksum of whether samples seem to have been dropped from each tensor, or values to be masked
    extent: int = 0  # elements for each sample, which padding changes


@record
@dataclass(frozen=True)
class Outcome:
    """What a partition yields besides its share of the payload."""

    unused: tuple[int, ...]  # positions of the trainable parameters that got no gradient
    effects: bytes
    weight: float | None = None  # its `loss_weight`
    form: int | None = 0  # differs between calls whose graphs or batches are of other kinds. None if it had no batch.
    traits: BatchTraits = BatchTraits()  # if batches are cut


@record
@dataclass(frozen=True)
class Submission:
    """A finished row. `size` bytes of payload follow, unless they are in a slot of shared memory, or kept."""

    report: Report
    coefficients: tuple[float, ...]
    outcomes: dict[int, Outcome]
    size: int
    slot: int | None = None
    kept: bool = False
    was_rewritten: bool = False  # after an early Gather may have taken a part of it


@record
@dataclass(frozen=True)
class Evaluated:
    """Answers an order of an EvaluationRequest."""

    step: int
    number: int
    seconds: float
    effects: bytes  # empty if the step did not finish
    obstacle: str = ""  # why rank 0 has to run this batch itself
    fingerprint: Fingerprint | None = None  # of a loader's first batch, if the step finished


@record
@dataclass(frozen=True)
class Failure:
    """An order raised: a plain "error", an "unsupported" script, an "unfit" worker or a "broken" device."""

    step: int
    number: int
    kind: Literal["error", "unsupported", "unfit", "broken"]
    text: str
    partition: int | None = None
    classes: tuple[str, ...] = ()  # of the exception and its bases
    cause: str = ""  # the likely one, where the exception itself would mislead

    @property
    def summary(self) -> str:
        """The last line of the traceback."""
        return self.text.rpartition("\n")[2]


@record
@dataclass(frozen=True)
class Goodbye:
    """Confirms that the worker's main thread saw the Stop."""


Answer = Progress | Report | Submission | Evaluated | Failure
