"""A few numbers that stand for the result of a piece of work, so that two ranks' can be compared without sending it."""

import math
from dataclasses import dataclass, field

from lightning_hetgc.runtime.protocol.codec import record

METRIC = "metric"  # begins the keys of a metric's `values`

Values = dict[tuple[object, ...], float]


@record
@dataclass(frozen=True)
class Fingerprint:
    """The parts that cost more are there only if the work was ordered as a check."""

    rank: int
    loss: float | None = None
    sketch: list[float] | None = None  # the gradient's norm, and a few of its entries
    batch: int | None = None  # a digest of the samples
    gradients: list[float] | None = None  # two numbers for each parameter, of which the first is its gradient's norm
    values: Values = field(default_factory=dict)  # what an evaluation step logs and returns

    @property
    def norm(self) -> float:
        return self.sketch[0] if self.sketch else 0.0

    @property
    def is_finite(self) -> bool:
        """Whether the gradient is finite. A contribution to a collective may be infinite, as a mask is."""
        return not math.isnan(self.norm) if self.loss is None else math.isfinite(self.norm)
