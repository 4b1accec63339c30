"""The losses that a step hands to `manual_backward`, to an optimizer and to Lightning."""

from typing import Any

from torch import Tensor

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects import shares
from lightning_hetgc.runtime.protocol.codec import Reading


def reading_of(loss: Tensor) -> Reading:
    """A pass may start from many values, with a `gradient` for them."""
    return Reading(loss if loss.numel() == 1 else loss.detach().mean())


def number_in(result: Any) -> Any:
    """What a closure has returned, if that is a loss."""
    return result if isinstance(result, float) or (isinstance(result, Tensor) and result.numel() == 1) else None


def check_outputs(outputs: dict[str, Any]) -> None:
    if shares.KEY in outputs:
        raise UnsupportedError(
            f"`training_step` returns `{shares.KEY}`, which comes too late under manual optimization: its gradients"
            " have been used by then. Remove it, or use automatic optimization."
        )
