"""Compares the copies of each partition. Decoding subtracts them, so a difference would become silent noise."""

import math
from collections import OrderedDict
from dataclasses import dataclass, field

from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Context, Report
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.schedule.audit.comparison import Comparison, Disagreement

_REMEMBERED_STEPS, _REMEMBERED_BATCHES = 64, 4


@dataclass
class _Step:
    context: Context
    batch: GlobalBatch | None
    first: dict[int, Fingerprint] = field(default_factory=dict)  # by partition


class Copies:
    def __init__(self, comparison: Comparison, are_compared: bool) -> None:
        """Fused partitions have no results of their own, and so none that `are_compared`."""
        self._comparison, self._are_compared = comparison, are_compared
        self._steps: OrderedDict[int, _Step] = OrderedDict()
        self._disputes: dict[frozenset[int], Disagreement] = {}  # the newest of each pair of ranks
        self._confirmed: dict[int, int] = {}

    def begin(self, step: int, context: Context, batch: GlobalBatch | None) -> None:
        self._steps[step] = _Step(context, batch)
        self._comparison.note_step()
        if (old := self._steps.get(step - _REMEMBERED_BATCHES)) is not None:
            old.batch = None  # a stream's holds its samples
        if len(self._steps) > _REMEMBERED_STEPS:
            self._steps.popitem(last=False)

    def compare(self, rank: int, report: Report) -> frozenset[int]:
        """Return the ranks of two copies that differ. Late rows count too: they are often the only second copy."""
        if (step := self._steps.get(report.step)) is None:
            return frozenset()
        comparison = self._comparison
        for partition, loss in report.losses.items():
            if loss is not None and math.isfinite(loss):
                comparison.note_sizes(loss=loss)
            if not self._are_compared:
                continue
            other = step.first.setdefault(partition, copy := report.fingerprint(rank, partition))
            if other.rank == rank:
                continue
            if not comparison.agree(other, copy):
                pair, piece = frozenset([other.rank, rank]), step.batch.pieces.get(partition) if step.batch else None
                models = comparison.models(other.rank, rank)
                self._disputes[pair] = Disagreement(step.context, partition, (other, copy), models, piece)
                return pair
            if loss is not None and copy.is_finite:
                comparison.note_sizes(norm=copy.norm / step.context.loss_scale)
                self._confirmed[rank] = self._confirmed[other.rank] = step.context.total_batch_idx
        return frozenset()

    def take_findings(self) -> tuple[list[Disagreement], dict[int, int]]:
        """The disagreements since the last call, and by rank the batch in which a copy of it was last agreed with."""
        disputes, confirmed, self._disputes, self._confirmed = self._disputes, self._confirmed, {}, {}
        undisputed = {rank: batch for rank, batch in confirmed.items() if all(rank not in pair for pair in disputes)}
        return list(disputes.values()), undisputed

    def forget(self, rank: int) -> None:
        """Drop the results of a rank that has turned out to be faulty."""
        self._comparison.forget_losses()
        self._disputes = {pair: each for pair, each in self._disputes.items() if rank not in pair}
        for step in self._steps.values():
            step.first = {partition: copy for partition, copy in step.first.items() if copy.rank != rank}
