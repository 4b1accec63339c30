"""Checks that the copies of a partition agree. Decoding subtracts them, so a difference would become silent noise."""

import math
from collections import OrderedDict
from dataclasses import dataclass, field

import torch

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.messages import Context, Piece, Report
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.tensors import fingerprints

OTHER_SAMPLES = "The ranks load different samples for the same indices."
_REMEMBERED_STEPS, _REMEMBERED_BATCHES = 64, 4
_FORGETTING = 0.99
_GRADIENT_SLACK = 10  # times the tolerance for losses, for checks so frequent that they meet rare roundings


def tolerance_for(precision: str, device: torch.device, same_machine: bool = False) -> float:
    """How far, relatively, rounding alone may part two computations of a value. Several times what it is likely to."""
    if "16" in precision or torch.get_float32_matmul_precision() == "medium":
        return 3e-2
    if "64" in precision:
        return 1e-6 if same_machine else 1e-5
    if device.type != "cpu":
        return 5e-3  # GPUs may use TF32
    return 1e-4 if same_machine else 1e-3


@dataclass(frozen=True)
class Copy:
    rank: int
    loss: float | None
    batch: int | None = None  # a digest, if the rank took one
    gradient: list[float] | None = None  # a fingerprint, likewise
    sketch: list[float] | None = None

    @classmethod
    def of(cls, rank: int, report: Report, partition: int) -> "Copy":
        loss, batch = report.losses[partition], report.batches.get(partition)
        return cls(rank, loss, batch, report.gradients.get(partition), report.sketches.get(partition))

    @property
    def norm(self) -> float:
        return self.sketch[0] if self.sketch else 0.0

    @property
    def is_finite(self) -> bool:
        """Of a call that waits at a collective, the norm is its contribution's, and may be infinite as a mask is."""
        return not math.isnan(self.norm) if self.loss is None else math.isfinite(self.norm)


@dataclass(frozen=True)
class Disagreement:
    context: Context
    partition: int
    copies: tuple[Copy, Copy]
    models: str = ""  # of the two devices, if they differ
    piece: Piece | None = None

    @property
    def facts(self) -> str:
        first, second = self.copies
        return (
            f"in epoch {self.context.epoch}, batch {self.context.batch_idx}: its loss is {first.loss} on rank"
            f" {first.rank} and {second.loss} on rank {second.rank}."
        )

    @property
    def about_data(self) -> str:
        """The likeliest cause, if the ranks are known to have loaded different batches."""
        digests = {copy.batch for copy in self.copies}
        if None in digests or len(digests) == 1:
            return ""
        return (
            f"{OTHER_SAMPLES} If the script splits the data by rank, remove"
            " that: rank 0 draws the samples for all ranks, so each needs the whole dataset. "
        )

    def error(self) -> UnsupportedError:
        if self.models and not self.about_data:
            return UnsupportedError(
                f"The copies of partition {self.partition} disagree {self.facts} Those ranks have different devices,"
                f" {self.models}, which may draw different dropout masks from one seed. Decoding needs equal copies."
                " Use `scheme='incremental'`, which has none, or one model of device and version of torch."
            )
        return UnsupportedError(
            f"{self.about_data}The copies of partition {self.partition} disagree {self.facts} Decoding needs every rank"
            " to get the same result from the same samples. Look for a private random generator that is not an"
            " attribute of the model, the dataset or the collate function, a closure or a file that"
            " `training_step` or a hook changes, a loss that depends on the time, or data that differs between the"
            " ranks."
        )


@dataclass
class _Step:
    context: Context
    batch: GlobalBatch | None
    first: dict[int, Copy] = field(default_factory=dict)  # by partition


class CopyCheck:
    def __init__(self, tolerance: float, hardware: str = "", compares: bool = True) -> None:
        """`hardware` is the model of the master's device. Fused partitions have no losses that one `compares`."""
        self.tolerance, self._compares, self.hardware = tolerance, compares, {0: hardware}
        self.is_repeatable = True  # until the master has disagreed with itself
        self._steps: OrderedDict[int, _Step] = OrderedDict()
        # A loss near zero may be the difference of large terms, so it is judged against the recent ones.
        self._scale = self._usual_norm = 0.0
        self._disputes: dict[frozenset[int], Disagreement] = {}  # the newest of each pair of ranks
        self._vouched: dict[int, int] = {}

    @property
    def for_gradients(self) -> float:
        return _GRADIENT_SLACK * self.tolerance

    def begin(self, step: int, context: Context, batch: GlobalBatch | None) -> None:
        self._steps[step] = _Step(context, batch)
        self._scale, self._usual_norm = _FORGETTING * self._scale, _FORGETTING * self._usual_norm
        if (old := self._steps.get(step - _REMEMBERED_BATCHES)) is not None:
            old.batch = None  # a stream's holds its samples
        if len(self._steps) > _REMEMBERED_STEPS:
            self._steps.popitem(last=False)

    def compare(self, rank: int, report: Report) -> frozenset[int]:
        """Return the ranks of two copies that differ. Late rows count too: they are often the only second copy."""
        step = self._steps.get(report.step)
        for partition, loss in report.losses.items() if step else ():
            assert step is not None
            if loss is not None and math.isfinite(loss):
                self._scale = max(self._scale, abs(loss))
            if not self._compares:
                continue
            other = step.first.setdefault(partition, copy := Copy.of(rank, report, partition))
            if other.rank == rank:
                continue
            if not self.match(other, copy):
                pair, piece = frozenset([other.rank, rank]), step.batch.pieces.get(partition) if step.batch else None
                models = self.models(other.rank, rank)
                self._disputes[pair] = Disagreement(step.context, partition, (other, copy), models, piece)
                return pair
            if loss is not None and copy.is_finite:
                self._usual_norm = max(self._usual_norm, copy.norm / step.context.loss_scale)
                self._vouched[rank] = self._vouched[other.rank] = step.context.total_batch_idx
        return frozenset()

    def take_findings(self) -> tuple[list[Disagreement], dict[int, int]]:
        """The disagreements since the last call, and by rank the batch in which a copy of it was last agreed with."""
        disputes, vouched, self._disputes, self._vouched = self._disputes, self._vouched, {}, {}
        return list(disputes.values()), {x: batch for x, batch in vouched.items() if all(x not in y for y in disputes)}

    def forget(self, rank: int) -> None:
        """A faulty rank's results."""
        self._scale = 0.0
        self._disputes = {pair: each for pair, each in self._disputes.items() if rank not in pair}
        for step in self._steps.values():
            step.first = {partition: copy for partition, copy in step.first.items() if copy.rank != rank}

    def match(self, first: Copy, second: Copy) -> bool:
        if not self.agree(first.loss, second.loss) or first.is_finite != second.is_finite:
            return False
        if first.sketch == second.sketch or not (first.sketch and second.sketch and first.is_finite):
            return True
        return first.loss is None or fingerprints.are_alike(
            first.sketch, second.sketch, self.for_gradients, self._usual_norm
        )

    def models(self, first: int, second: int) -> str:
        """Of two ranks' devices, if they differ."""
        one, other = self.hardware.get(first), self.hardware.get(second)
        return f"{one} and {other}" if one and other and one != other else ""

    def joined(self, rank: int, hardware: str) -> str | None:
        """Return a warning if that is a new model of device."""
        is_new, self.hardware[rank] = hardware not in self.hardware.values(), hardware
        if not is_new or not self.models(0, rank):
            return None
        return (
            f"Rank 0 and rank {rank} have different devices, {self.models(0, rank)}. Those may draw different random"
            " numbers from one seed. With dropout the model then depends on who computed what, and the coded schemes"
            " stop with an error; `scheme='incremental'` trains correctly."
        )

    def agree(
        self, first: float | None, second: float | None, strictness: float = 1.0, scale: float | None = None
    ) -> bool:
        """Without a `scale`, they are losses of training."""
        if first is None or second is None:
            return first is second
        if not (math.isfinite(first) and math.isfinite(second)):
            return math.isfinite(first) == math.isfinite(second)
        return abs(first - second) <= self.tolerance / strictness * max(
            self._scale if scale is None else scale, abs(first), abs(second), 1e-3
        )
