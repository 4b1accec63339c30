"""Checks that no result depends on state which each of DDP's ranks would keep for itself. Only rank 0's is kept here.

Two batches are run from the step's state, and then one batch from the state that each of them has left. What is set
only once is not left again by later steps, so another batch's value of it is remembered.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Sized
from typing import Any

import numpy as np
from torch import Tensor

from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects import combining
from lightning_hetgc.runtime.mirror.effects.capture import BUFFERS, LOGS, STEPPED
from lightning_hetgc.runtime.mirror.effects.merging import Joining
from lightning_hetgc.runtime.mirror.hooks.code import HookCode, attribute_of
from lightning_hetgc.runtime.mirror.state.edits import Edits
from lightning_hetgc.runtime.mirror.state.graph import resolve
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute
from lightning_hetgc.runtime.protocol.messages import Piece
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.roles.partition import CallResult
from lightning_hetgc.runtime.roles.probing.comparison import gradient_gap, is_close
from lightning_hetgc.runtime.roles.probing.probe import Probe, as_one
from lightning_hetgc.runtime.world.group import NoRoomError

_WAY_OUT = (
    "Under DDP each rank has its own value, and HetGCStrategy keeps only rank 0's. Compute it from"
    " `self.all_gather`, so that all ranks have the same. A buffer will do too, under automatic optimization without"
    " accumulation: there DDP gives rank 0's to all ranks."
)


def is_own(key: Path, shares_buffers: bool) -> bool:
    """Whether DDP's ranks each keep what has this mark. DDP `shares_buffers` before each batch that follows a step."""
    return not shares_buffers if key == BUFFERS else key != STEPPED and key[0] != LOGS


class OwnState:
    def __init__(self) -> None:
        self._checked: set[Path] = set()  # while it held something
        self._others: dict[Path, Edits] = {}  # what another batch than rank 0's has put there
        self.sampled: set[Path] = set()  # these have differed between two batches of one size
        self._computed: tuple[set[str], set[str]] = set(), set()  # attributes, and what hooks compute from them

    def is_due(self, probe: Callable[[], Probe], keys: set[Path]) -> bool:
        """Whether the step finds something there for the first time."""
        return any(_is_carried(probe(), key) for key in keys - self._checked)

    def check(self, probe: Probe, batch: GlobalBatch, keys: set[Path], is_kept: Callable[[Path], bool]) -> set[str]:
        """Refuse a step whose loss depends on such state. Return the names of the logs that do, which are rank 0's.

        `keys` are those that are known, and `is_kept` tells of any whether each rank would keep it.
        """
        self._checked |= {key for key in keys if _is_carried(probe, key)}
        try:
            return self._check(probe, batch, is_kept)
        except NoRoomError:
            return set()  # the results that stand in for its collectives are of another step
        except UnsupportedError:
            raise
        except Exception:
            return set()  # if the script is at fault, the step itself raises that

    def check_hooks(self, hooks: HookCode, changed: Iterable[Path]) -> None:
        """Refuse a hook that has `changed` something which it computes from such state, and which the step reads."""
        if (own := {attribute_of(key) for key in self.sampled} - {""}) != self._computed[0]:
            self._computed = own, hooks.computed_from(own)
        if names := self._computed[1].intersection(map(attribute_of, changed)):
            raise UnsupportedError(
                f"A hook computes `self.{min(names)}`, which `training_step` reads, from what that keeps of its own"
                f" samples ({_named(sorted(self.sampled, key=repr))}). {_WAY_OUT}"
            )

    def _check(self, probe: Probe, batch: GlobalBatch, is_kept: Callable[[Path], bool]) -> set[str]:
        runner, tensors, earlier, buffers = probe.runner, probe.model.tensors, [], []
        last = max(piece.rank for piece in batch.pieces.values())
        pieces = _alike(as_one(batch.of_rank(0)), as_one(batch.of_rank(last)))
        for piece in pieces:
            earlier.append(probe.run([piece]))
            buffers.append(runner.copy_of_buffers(tensors))
        differing = combining.differing([probe.decoded(result) for result in earlier])
        if STEPPED in differing:
            raise UnsupportedError(
                "`training_step` sets `.grad` to something that depends on its own samples, so the optimizer would"
                " step with one rank's gradient. Call `self.manual_backward(loss)`, which gives all ranks' gradient,"
                " or return the loss under automatic optimization."
            )

        def compare(keys: list[Path]) -> set[str]:
            later, left_out = [], [key for key in differing if key not in keys]
            for result, left in zip(earlier, buffers, strict=True) if keys else ():
                with (
                    runner.effects.applied(result.edits.without(left_out)),
                    runner.starting_from(tensors, left) if BUFFERS in keys else contextlib.nullcontext(),
                ):
                    later.append(probe.run([pieces[0]]))
            return _compare(probe, later[0], later[1], keys) if later else set()

        own, logs = list(filter(is_kept, differing)), set[str]()
        if older := [key for key in self._others if key not in own and _is_carried(probe, key)]:
            with runner.effects.applied(sum((self._others[key] for key in older), Edits())):
                logs = _compare(probe, earlier[0], probe.run([pieces[0]]), older)
        self.sampled.update(own)
        self._others |= {key: earlier[1].edits.at(key) for key in own}
        carried = [key for key in own if _is_carried(probe, key)]
        if carried != own:
            with contextlib.suppress(UnsupportedError):  # what is blank now may be so at the start of every step
                return logs | compare(own)
        return logs | compare(carried)


def _compare(probe: Probe, first: CallResult, second: CallResult, keys: list[Path]) -> set[str]:
    one, other, tolerance = probe.decoded(first), probe.decoded(second), probe.tolerance
    if tolerance < gradient_gap(first.gradients, [(1.0, second.gradients)]) < np.inf:
        raise _refusal(keys, "the loss")
    unlike = [a for a, b in zip(one.logs, other.logs, strict=False) if not is_close(a.value, b.value, tolerance)]
    if synchronised := [call.name for call in unlike if call.scope == "all"]:
        raise _refusal(keys, f"the value {synchronised[0]!r}, logged with `sync_dist=True`,")
    ours, theirs = (probe.runner.effects.metrics.totals_of([each.metrics], Joining([1])) for each in (one, other))
    if not is_close(ours, theirs, tolerance):
        raise _refusal(keys, "a metric")
    return {call.name for call in unlike}


def _is_carried(probe: Probe, key: Path) -> bool:
    """Whether the step finds anything there. It does not in a list that a hook empties after each batch."""
    return key == BUFFERS or not _is_blank(resolve(probe.runner.effects.graph.roots, key))


def _is_blank(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return not value.any()
    return value is None or value is ABSENT or (isinstance(value, Sized | int | float) and not value)


def _alike(one: Piece, other: Piece) -> list[Piece]:
    """Pieces that are the same but for their samples and their ranks.

    A count of samples must come out the same for both.
    """
    pairs = list(zip(one.indices, other.indices, strict=True))
    firsts = tuple(a and b and a[: len(b)] for a, b in pairs)
    seconds = tuple(a and b and b[: len(a)] for a, b in pairs)
    one = dataclasses.replace(one, size=min(one.size, other.size))
    return [dataclasses.replace(one, indices=firsts, rank=1), dataclasses.replace(one, indices=seconds, rank=2)]


def _named(paths: list[Path]) -> str:
    return " and ".join("a buffer" if path == BUFFERS else f"`{as_attribute(path)}`" for path in paths[:3])


def _refusal(paths: list[Path], what: str) -> UnsupportedError:
    return UnsupportedError(
        f"`training_step` keeps {_named(paths)}, which depends on its samples, and {what} of a later step depends on"
        f" that. {_WAY_OUT}"
    )
