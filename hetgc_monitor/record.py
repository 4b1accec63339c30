"""What rank 0 keeps of a run in its log folder. It is one small file, which is replaced whole and never grows."""

import stat
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import msgspec

FORMAT = 1
NAME = "hetgc-run.json"
_LARGEST = 16 << 20  # bytes

Amount = Annotated[float, msgspec.Meta(ge=0, le=1e12)]
Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 53)]
State = Literal["running", "finished", "interrupted", "failed"]
Cause = Literal["loading", "compute", "link", "silent"]
EventKind = Literal["lost", "joined", "silent", "slow", "recovered", "rebuilt", "left out", "rescue"]


class RecordError(ValueError):
    """There is no record that could be shown. The message says why."""


@dataclass(frozen=True)
class Split:
    """Where a rank's time went, in seconds."""

    load: Amount = 0.0
    compute: Amount = 0.0
    transfer: Amount = 0.0
    wait: Amount = 0.0

    @property
    def total(self) -> float:
        return self.load + self.compute + self.transfer + self.wait


@dataclass(frozen=True)
class Worker:
    rank: Count
    host: str
    device: str
    status: str
    share: Amount  # of all the samples that were computed
    samples_per_second: Amount | None  # while it worked or was silent
    speed: Amount | None  # the same at present, apart from stalls
    seconds: Split  # in a step
    rows: Count
    left_behind: Count  # rows that the step was decoded without
    silent_steps: Count
    lost: Count
    link_mbps: Amount | None = None
    cause: Cause | None = None  # why it does less than the others


@dataclass(frozen=True)
class Event:
    time: Amount  # seconds since the run began, as all times here are
    step: Count
    kind: EventKind
    rank: Count | None
    text: str


@dataclass(frozen=True)
class Row:
    """A rank's work on one order. Its calls take turns at loading and computing, and each is given in one piece."""

    rank: Count
    end: Amount
    weights: Amount  # this and the next three are seconds, in the order in which they passed
    load: Amount
    compute: Amount
    payload: Amount
    samples: Count
    kind: Literal["row", "rescue", "late"]


@dataclass
class Step:
    """One of the optimizer's."""

    number: Count
    start: Amount
    end: Amount
    rows: list[Row] = field(default_factory=list)  # that were answered during it
    rescues: list[Event] = field(default_factory=list)


@dataclass(frozen=True)
class StepTimes:
    """In seconds. Only `mean` covers the whole run."""

    typical: Amount  # the median of the last steps
    mean: Amount
    ddp: Amount | None  # an estimate, for the present speeds
    limit: Amount | None


@dataclass(frozen=True)
class Record:
    format: int
    state: State
    started: Amount  # this and the next are seconds since 1970
    updated: Amount
    scheme: str
    epoch: Count
    step: Count
    steps_taken: Count  # in this run
    global_batch: Count
    covers: Count  # the workers' shares and seconds are of so many of the last steps
    step_seconds: StepTimes | None
    advice: str
    workers: list[Worker]
    events: list[Event]
    steps: list[Step]  # the last ones, and some earlier ones in which something happened
    error: str = ""

    def encoded(self) -> bytes:
        return msgspec.json.encode(self)


@dataclass(frozen=True)
class _Header:
    format: int


def read(path: Path) -> Record:
    """`path` is a run's log folder, or the file in it."""
    try:
        file = path / NAME if path.is_dir() else path
        if not file.exists():
            raise RecordError(_why_missing(path))
        if not stat.S_ISREG((status := file.stat()).st_mode) or status.st_size > _LARGEST:
            raise RecordError(
                f"{file} is not an ordinary file of up to {_LARGEST >> 20} MiB, so it is no run's record."
            )
        data = file.read_bytes().decode("utf-8-sig")
        if (found := msgspec.json.decode(data, type=_Header).format) > FORMAT:
            raise RecordError(
                f"{file} has format {found}, and this release reads up to {FORMAT}. Upgrade lightning_hetgc."
            )
        return msgspec.json.decode(data, type=Record)
    except OSError as error:
        raise RecordError(f"{path} cannot be read: {error.strerror}.") from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise RecordError(
            f"{file} is damaged, or is no run's record in UTF-8 ({error}). Copy it again from rank 0."
        ) from None


def _why_missing(path: Path) -> str:
    if not path.is_dir():
        return f"{path} does not exist. Pass the run's log folder, such as lightning_logs/version_0."
    if below := [*path.glob(f"*/{NAME}"), *path.glob(f"*/version_*/{NAME}")]:
        newest = max(below, key=lambda each: each.stat().st_mtime)
        return f"{path} holds runs. Name one of them, such as the newest: {newest.parent}"
    return (
        f"{path} has no {NAME}. Rank 0 writes that to `trainer.log_dir` from the first step of a fit on. The run may"
        " not have come so far, or may be of another strategy or an earlier release."
    )
