"""Decides whether two fingerprints of the same work differ by more than rounding explains."""

import math
from dataclasses import dataclass
from typing import Literal

import torch

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.fingerprints import METRIC, Fingerprint
from lightning_hetgc.runtime.protocol.messages import Context, Piece
from lightning_hetgc.runtime.schedule.audit.norms import OUTLYING

OTHER_SAMPLES = "The ranks load different samples for the same indices."

# How closely to compare: as rounding allows, with room for rare events, or only for outliers.
Rigour = Literal["strict", "usual", "gross"]

# Times the tolerance for losses. Rounding can switch a ReLU on one machine and not another, and frequent checks meet
# rare roundings.
_GRADIENT_SLACK = {"strict": 3, "usual": 10}
FLOOR = 1e-2  # of the whole gradient's norm. Below that, a parameter's may be nothing but rounding.
_FORGETTING = 0.99


def tolerance_for(precision: str, device: torch.device, same_machine: bool = False) -> float:
    """How far, relatively, rounding alone may part two computations of a value. Several times what it is likely to."""
    if "16" in precision or torch.get_float32_matmul_precision() == "medium":
        return 3e-2
    if "64" in precision:
        return 1e-6 if same_machine else 1e-5
    if device.type != "cpu":
        return 5e-3  # GPUs may use TF32
    return 1e-4 if same_machine else 1e-3


class Comparison:
    def __init__(self, tolerance: float, hardware: str = "") -> None:
        """`hardware` is the model of the master's device."""
        self.is_repeatable = True  # until the master has disagreed with itself
        self._tolerance, self._hardware = tolerance, {0: hardware}
        # A loss or a gradient near zero may be the difference of large terms, so it is judged against recent ones.
        self._usual_loss = self._usual_norm = 0.0

    def agree(self, one: Fingerprint, other: Fingerprint, rigour: Rigour = "usual", strictness: float = 1.0) -> bool:
        """Whether they agree in all the parts that both have. `strictness` divides the tolerance for the loss."""
        if not (one.is_finite and other.is_finite):
            return one.is_finite == other.is_finite
        if rigour == "gross":
            return not are_far_apart(one, other, OUTLYING**0.5)
        if not self.losses_agree(one, other, strictness) or not self._values_agree(one, other):
            return False
        if one.gradients and other.gradients:
            return self.differing_parameter(one, other, rigour) is None
        return one.loss is None or not (one.sketch and other.sketch) or self._sketches_agree(one.sketch, other.sketch)

    def losses_agree(self, one: Fingerprint, other: Fingerprint, strictness: float = 1.0) -> bool:
        if one.loss is None or other.loss is None:
            return one.loss is other.loss
        return _are_close(one.loss, other.loss, self._tolerance / strictness, self._usual_loss)

    def differing_parameter(self, one: Fingerprint, other: Fingerprint, rigour: Rigour) -> int | None:
        """The position of a parameter whose gradients differ. Those that are not finite cannot be told apart."""
        ours, theirs = one.gradients, other.gradients
        if not ours or not theirs or rigour == "gross" or not all(map(math.isfinite, [*ours, *theirs])):
            return None
        floor, tolerance = FLOOR * math.hypot(*ours[::2]), _GRADIENT_SLACK[rigour] * self._tolerance
        for position, (first, second) in enumerate(zip(ours, theirs, strict=True)):
            if abs(first - second) > tolerance * (ours[position - position % 2] + floor):
                return position // 2
        return None

    def note_step(self) -> None:
        self._usual_loss, self._usual_norm = _FORGETTING * self._usual_loss, _FORGETTING * self._usual_norm

    def note_sizes(self, loss: float = 0.0, norm: float = 0.0) -> None:
        """Note a call's loss or norm, against which small values are judged."""
        self._usual_loss, self._usual_norm = max(self._usual_loss, abs(loss)), max(self._usual_norm, norm)

    def forget_losses(self) -> None:
        self._usual_loss = 0.0

    def models(self, first: int, second: int) -> str:
        """The models of two ranks' devices, if they differ."""
        one, other = self._hardware.get(first), self._hardware.get(second)
        return f"{one} and {other}" if one and other and one != other else ""

    def note_hardware(self, rank: int, hardware: str) -> str | None:
        """Return a warning if that is a new model of device."""
        is_new, self._hardware[rank] = hardware not in self._hardware.values(), hardware
        if not is_new or not self.models(0, rank):
            return None
        return (
            f"Rank 0 and rank {rank} have different devices, {self.models(0, rank)}. Those may draw different random"
            " numbers from one seed. With dropout the model then depends on who computed what, and the coded schemes"
            " stop with an error; `scheme='incremental'` trains correctly."
        )

    def _values_agree(self, ours: Fingerprint, theirs: Fingerprint) -> bool:
        """A worker may have more metrics, since on rank 0 a collection updates only one of each group."""
        if any(key[0] != METRIC for key in theirs.values.keys() - ours.values.keys()):
            return False
        pairs = ((value, theirs.values.get(key)) for key, value in ours.values.items())
        return all(other is not None and _are_close(value, other, self._tolerance) for value, other in pairs)

    def _sketches_agree(self, one: list[float], other: list[float]) -> bool:
        """Rounding can switch a ReLU, which moves single entries a long way."""
        slack = _GRADIENT_SLACK["usual"] * self._tolerance * max(one[0], other[0], FLOOR * self._usual_norm)
        if abs(one[0] - other[0]) > slack or len(one) != len(other):
            return False
        return (
            one == other or math.dist(one[1:], other[1:]) <= max(math.hypot(*x[1:]) for x in (one, other)) / 2 + slack
        )


def are_far_apart(one: Fingerprint, other: Fingerprint, factor: float) -> bool:
    """Whether the norm of one gradient is over `factor` times the other's."""
    if one.is_finite != other.is_finite:
        return True
    return max(one.norm, other.norm) > factor * min(one.norm, other.norm) and None not in (one.loss, other.loss)


def have_other_samples(one: Fingerprint, other: Fingerprint) -> bool:
    return None not in (one.batch, other.batch) and one.batch != other.batch


def _are_close(first: float, second: float, tolerance: float, usual: float = 0.0) -> bool:
    if not (math.isfinite(first) and math.isfinite(second)):
        return math.isfinite(first) == math.isfinite(second)
    return abs(first - second) <= tolerance * max(usual, abs(first), abs(second), 1e-3)


@dataclass(frozen=True)
class Disagreement:
    """Two ranks' different results for a partition, and the words for telling the user."""

    context: Context
    partition: int
    copies: tuple[Fingerprint, Fingerprint]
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
        if not have_other_samples(*self.copies):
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
