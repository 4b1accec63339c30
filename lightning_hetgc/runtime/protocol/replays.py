"""What a rank needs to replay a `training_step` that optimizes manually, as far as one of its backward passes."""

from dataclasses import dataclass
from typing import Literal

from lightning_hetgc.runtime.protocol.codec import record

# A backward pass with a checksum of which parameters need a gradient, or a step with its optimizer's number.
ManualAction = tuple[Literal["backward", "step"], int]


@record
@dataclass(frozen=True)
class Update:
    """New values of some parameters, which lie one after another from this byte of the flat weights."""

    start: int
    positions: tuple[int, ...]


@record
@dataclass(frozen=True)
class ReplayEvent:
    """A point that the master's run has passed.

    "forward" is the first call of a module after a pass or a step, and "read" is where it lets other calls run.
    """

    kind: Literal["backward", "step", "closure", "forward", "read", "end"]
    update: Update | None = None  # what had changed by then
    exact: bool = True  # or else the changes show only at the next event


@record
@dataclass(frozen=True)
class Replay:
    target: int  # so many backward passes come before the one to compute. If there is none, the step runs to its end.
    events: tuple[ReplayEvent, ...]
    unsent: tuple[int, ...]  # positions of the parameters that have no place in the payload
    checks: bool = False  # whether what the step writes into parameters is what the master's run has
