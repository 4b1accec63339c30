"""Refuses partitions that take different paths through the backward passes and optimizer steps of one batch."""

import zlib
from collections.abc import Iterable, Sequence

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects.capture import ReplayTrace
from lightning_hetgc.runtime.protocol.replays import ManualAction


def backward_with(flags: list[bool]) -> ManualAction:
    return "backward", zlib.crc32(bytes(flags))


def compare(real: Sequence[ManualAction], trails: Iterable[ReplayTrace], ended: bool) -> None:
    """`real` are the calls of the master's run, so far or until it has `ended`."""
    for trace in trails:
        # A replay that has read NaN for the gradients may leave out a step that they would have called for.
        ours, theirs = (
            [c for c in calls if c[0] == "backward" or not trace.read_gradients] for calls in (real, trace.calls)
        )
        common = min(len(ours), len(theirs))
        is_short = (trace.finished and len(theirs) < len(ours)) or (ended and len(ours) < len(theirs))
        if is_short or ours[:common] != theirs[:common]:
            raise UnsupportedError(
                f"Partitions of one batch take different paths through `training_step`: one {_told(real)}, and another"
                f" {_told(trace.calls)}{', with other parameters frozen' * (_told(real) == _told(trace.calls))}. Under"
                " HetGCStrategy each sees only its own samples and random numbers, and all must make the same calls."
                " Decide by `batch_idx` or `self.global_step`, or in `on_train_batch_start`, which runs only"
                " once." + " Gradients cannot decide it either, since only rank 0 has them." * trace.read_gradients
            )


def _told(calls: Sequence[ManualAction]) -> str:
    words = ["`manual_backward`" if kind == "backward" else f"`step` of optimizer {number}" for kind, number in calls]
    return f"calls {', then '.join(words)}" if words else "calls neither `manual_backward` nor `step`"
