"""How much each partition counts in its step: as its samples, or as the `loss_weight` that `training_step` returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.codec import Reading
from lightning_hetgc.runtime.protocol.messages import Outcome, Piece

KEY = "loss_weight"


@dataclass(frozen=True)
class Share:
    size: int
    weight: float
    loss: float | None


@dataclass(frozen=True)
class Shares:
    each: list[Share]
    given: bool  # whether the weights are the user's
    divisor: float = 1.0  # of the sum of the payloads

    @classmethod
    def of(
        cls, pieces: Mapping[int, Piece], losses: Mapping[int, float | None], outcomes: Mapping[int, Outcome]
    ) -> "Shares":
        if all(outcomes[j].weight is None for j in pieces):
            samples = sum(piece.size for piece in pieces.values())
            # A batch that the collate function has dropped does not count.
            weights = {j: 0.0 if outcomes[j].form is None else piece.weight for j, piece in pieces.items()}
            each = [Share(piece.size, weights[j] * samples, losses[j]) for j, piece in pieces.items()]
            return cls(each, False, 1.0 if all(weights.values()) else sum(weights.values()))
        if any(outcomes[j].weight is None and losses[j] is not None for j in pieces):
            raise UnsupportedError(
                f"`training_step` returned `{KEY}` for some partitions of a batch and not for others, so they cannot be"
                " weighed against each other. Return it with every loss."
            )
        each = [Share(piece.size, outcomes[j].weight or 0.0, losses[j]) for j, piece in pieces.items()]
        return cls(each, True, sum(share.weight for share in each))

    @property
    def total(self) -> float:
        return sum(share.weight for share in self.each)

    @property
    def loss(self) -> float | None:
        """None if no partition has one."""
        total = self.total
        parts = [share.weight / total * share.loss for share in self.each if share.loss is not None]
        return sum(parts) if parts else None

    def check_finite(self, warn: Callable[[str], None]) -> None:
        finite = {share: math.isfinite(share.loss) for share in self.each if share.loss is not None}
        if any(finite.values()) and not all(finite.values()):
            bad = next(share for share in finite if not finite[share])
            warn(
                f"The loss of a partition of {bad.size} samples is {bad.loss}, and that of others in the same batch is"
                " finite. If the loss is a mean over tokens, a mask or one class, so small a partition may have had"
                f" none. Leave out `partitions`, or return `{{'loss': loss, '{KEY}': count}}` from `training_step`."
            )


def weight_in(outputs: Mapping[str, Any]) -> Reading | None:
    if (given := outputs.get(KEY)) is None:
        return None
    try:
        if not isinstance(given, str) and not getattr(given, "requires_grad", False):
            return Reading(given)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise _refusal(given)


def checked(weight: Reading) -> float:
    if not 0 <= weight.value < math.inf:
        raise _refusal(weight.value)
    return weight.value


def _refusal(given: object) -> UnsupportedError:
    return UnsupportedError(
        f"`training_step` returned `{KEY}={given!r}`. It must be one finite number of at least 0 that needs no"
        " gradient: what the loss's mean was divided by, such as the number of tokens."
    )
