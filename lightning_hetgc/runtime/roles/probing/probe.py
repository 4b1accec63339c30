"""Runs `training_step` on rank 0 only to see what it does. Every such call is undone, and reaches no logger or file."""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import passes
from lightning_hetgc.runtime.data.loading import Bundle, PartitionLoader
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects.capture import Captured
from lightning_hetgc.runtime.mirror.effects.combining import Calls
from lightning_hetgc.runtime.mirror.effects.shares import Shares
from lightning_hetgc.runtime.protocol.messages import Context, Outcome, Piece
from lightning_hetgc.runtime.protocol.partitions import fused
from lightning_hetgc.runtime.roles.partition import (
    CallOptions,
    CallResult,
    PartitionRunner,
    StepModel,
    gradients_set_aside,
)
from lightning_hetgc.runtime.roles.probing import comparison, kinks
from lightning_hetgc.runtime.roles.probing.comparison import CutComparison
from lightning_hetgc.runtime.roles.probing.traces import Trace
from lightning_hetgc.runtime.schedule.audit.comparison import tolerance_for
from lightning_hetgc.runtime.tensors.draws import Draws

_PLAIN = CallOptions()
_ODD_SIZES = (3, 5, 7, 2, 11)


@dataclasses.dataclass(frozen=True)
class Probe:
    """Makes the calls that show whether the batches of one step may be cut."""

    runner: PartitionRunner
    loader: PartitionLoader
    context: Context
    model: StepModel
    trainer: Trainer
    results: tuple[bytes, ...] = ()  # of the newest collectives, which stand in for those of any batch

    @property
    def tolerance(self) -> float:
        return self._tolerance_for(str(self.trainer.precision))

    def _tolerance_for(self, precision: str) -> float:
        return tolerance_for(precision, self.trainer.strategy.root_device, same_machine=True)

    def compare_cut(self, pieces: list[Piece]) -> CutComparison:
        """Run the samples of these pieces as one batch, and in two parts.

        Mixed precision would hide a weak coupling in its rounding. It is used only if the step fails without it.
        """
        usual, precision = self.tolerance, str(self.trainer.precision)
        with passes.full_precision(self.trainer):
            strict = self._tolerance_for("32-true" if precision.endswith("mixed") else precision)
            found = self._compare_cut(pieces, strict)
        return self._compare_cut(pieces, usual) if found.has_failed and strict < usual else found

    def _compare_cut(self, pieces: list[Piece], tolerance: float) -> CutComparison:
        whole, size = as_one(pieces), sum(piece.size for piece in pieces)
        if self.loader.loaders.yield_batches:
            sizes = _odd_share(size), size - _odd_share(size)
            one, other = (dataclasses.replace(whole, size=each, weight=each / size) for each in sizes)
        else:
            one, other = _in_two(whole)
        if not other.size:
            return CutComparison(is_void=True)
        calls, parts = [[one, other], [one], [other]], [range(size), range(one.size), range(one.size, size)]
        draws, traces, call_results, changes = Draws(size), [Trace() for _ in calls], [], []
        try:
            self.loader.enter_epoch(self.context.epoch)
            if self.loader.loaders.yield_batches:
                batches, doubt = [_slices(size, part, self.loader.take([whole])) for part in parts], ""
            else:
                batches, doubt = self.loader.take_for_probe(calls[0])
            for call, part, batch, trace in zip(calls, parts, batches, traces, strict=True):
                load, around = functools.partial(copy.deepcopy, batch), functools.partial(_watched, draws, part, trace)
                call_results.append(self.run(call, CallOptions(load=load, around=around, after_forward=trace.end)))
                changes.append(self.runner.buffers.noted_changes())
                if call_results[-1].is_pending:
                    return CutComparison(self.decoded(call_results[-1]))
        except UnsupportedError:
            raise
        except Exception as error:
            failure = f"it fails on a part of a batch ({type(error).__name__}: {error})"
            return CutComparison(obstacle=draws.doubt or failure[:200], has_failed=True)
        together, apart = self._calls(calls[:1], call_results[:1]), self._calls(calls[1:], call_results[1:])
        weights = [each.weight / (apart.shares.total or 1) for each in apart.shares.each]
        gap = comparison.gradient_gap(
            call_results[0].gradients, [(w, x.gradients) for w, x in zip(weights, call_results[1:], strict=True)]
        )
        found = comparison.compare(together, apart, gap, self.runner.effects.metrics, tolerance)
        found.form = call_results[0].form
        found.are_averages = comparison.is_close(
            changes[0], changes[1] * one.weight + changes[2] * other.weight, tolerance
        )
        if doubt:
            found.obstacle = doubt.replace("it ", "its collate function ", 1)
        if not found.obstacle and call_results[0].weight is None:
            found.obstacle = kinks.find(traces[0], traces[2], size / other.size)
        found.varies_extent = len({each.traits.extent for each in call_results}) > 1
        found.obstacle, found.has_normalised = draws.doubt or found.obstacle, draws.has_normalised
        return found

    def run(self, call: Bundle, options: CallOptions = _PLAIN) -> CallResult:
        call = [dataclasses.replace(piece, results=self.results) for piece in call]
        with gradients_set_aside(self.model.tensors):
            return self.runner.run_settled(self.loader, call, self.context, self.model, options)

    def decoded(self, result: CallResult) -> Captured:
        return Captured.decoded(result.effects, self.trainer.strategy.root_device)

    def _calls(self, calls: list[list[Piece]], call_results: list[CallResult]) -> Calls:
        outcomes = {j: Outcome((), b"", result.weight, result.form) for j, result in enumerate(call_results)}
        shares = Shares.of(
            dict(enumerate(map(fused, calls))), {j: result.loss for j, result in enumerate(call_results)}, outcomes
        )
        return Calls([self.decoded(result) for result in call_results], shares)


@contextlib.contextmanager
def _watched(draws: Draws, part: range, trace: Trace) -> Iterator[None]:
    with draws.of(part), trace:
        yield


def as_one(pieces: list[Piece]) -> Piece:
    """It is not told that it is rank 0's, and has random numbers of its own."""
    columns = zip(*(piece.indices for piece in pieces), strict=True)
    indices = tuple(None if each[0] is None else [index for share in each for index in share] for each in columns)
    return dataclasses.replace(fused(pieces), partition=-1, weight=1.0, indices=indices, rank=max(1, pieces[0].rank))


def _odd_share(size: int) -> int:
    """With no common divisor, a part has its exact share of a batch's masked samples only if none or all are masked."""
    return next((each for each in _ODD_SIZES if each < size and math.gcd(each, size) == 1), 1)


def _in_two(whole: Piece) -> tuple[Piece, Piece]:
    """Each part takes the same fraction of every loader's samples."""
    units = math.gcd(*(len(share) for share in whole.indices if share is not None))
    first = _odd_share(units)

    def part(start: int, stop: int, partition: int) -> Piece:
        indices = tuple(x and x[len(x) * start // units : len(x) * stop // units] for x in whole.indices)
        size = whole.size * (stop - start) // units
        return dataclasses.replace(whole, partition=partition, size=size, weight=size / whole.size, indices=indices)

    return part(0, first, -1), part(first, units, -2)


def _slices(size: int, part: range, batch: Any) -> Any:
    """Parts of a batch that its loader has collated."""

    def cut(leaf: Any) -> Any:
        is_array = isinstance(leaf, Tensor | np.ndarray) and leaf.ndim
        return leaf[part.start : part.stop] if is_array and len(leaf) == size else leaf

    return torch_private.tree_map(cut, batch)
