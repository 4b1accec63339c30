"""Chooses the results of a round that are to be checked before they are used, and has them repeated."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from lightning_hetgc.runtime.data.loading import Bundle
from lightning_hetgc.runtime.errors import OnceOnly
from lightning_hetgc.runtime.mirror.state.items import News
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Context, Piece
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, calls, fused
from lightning_hetgc.runtime.roles.checks.faults import FaultFinder
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.schedule.audit.comparison import Disagreement
from lightning_hetgc.runtime.schedule.audit.norms import OUTLYING, CallNorm, Norms
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.rounds import Decoded

_NAMED = 3


@dataclass(frozen=True)
class FirstResult:
    """The result of the master's first call, which is in no row."""

    call: Bundle
    copy: Fingerprint


class Verification:
    """Its checks return False if a faulty rank has been left out. The round must then be ordered again."""

    def __init__(self, cluster: Cluster, finder: FaultFinder, has_hooks: bool) -> None:
        self._cluster, self._finder, self._has_hooks = cluster, finder, has_hooks
        audit, self._coordinator, self._norms = cluster.audit, cluster.coordinator, Norms()
        self._timetable, self._copies, self._comparison = audit.timetable, audit.copies, audit.comparison
        self._epoch: int | None = None
        self.has_own_hooks = False  # of torch's: the master has registered some that the workers lack
        self.checks_all = False  # in this step every rank with a row also computes one common partition
        self._is_under_way = False  # one pass of this step has been checked, so its later ones are too
        self._warn = OnceOnly()

    def expect(self, news: News, epoch: int) -> bool:
        """Before a step: take note of what has changed for it. Return whether that calls for a check."""
        if news.unsent:
            self._finder.unsent = dict(list({**self._finder.unsent, **news.unsent}.items())[-_NAMED:])
        # Hooks may also change what we cannot see, such as a closure or a file, and mostly do so between epochs.
        may_be_unseen, self._epoch = self._has_hooks and self._epoch not in (None, epoch), epoch
        self.has_own_hooks |= news.hooked
        with self._cluster.lock:
            if may_be_unseen or news.hooked or news.emptied_a_cache:
                self._timetable.doubt()
            return self._timetable.changed(news.paths, news.made_by_each)

    def begin_step(self, context: Context, partitions: int, may_be_kept: bool) -> tuple[int, ...]:
        """Return the ranks that are to report their gradients in detail."""
        self._is_under_way = False
        with self._cluster.lock:
            self._timetable.begin_step(context.global_step, context.accumulate == 1)
            self.checks_all = self._cluster.has_workers and (
                may_be_kept or self._timetable.plan_common(partitions, len(self._coordinator.live))
            )
            return self._timetable.audited

    def common_call(self, batch: GlobalBatch) -> tuple[Piece, ...]:
        """The call that every rank with a row is to add in this step, if there is one.

        It has the size of an ordinary call, since another would make `torch.compile` and cuDNN start again. Where a
        slow rank's whole row is smaller, it has that size, or the step would wait many times as long for that rank.
        """
        if not self.checks_all or not batch.pieces:
            return ()
        call = calls(batch.of_rank([*batch.pieces.values()][-1].rank), batch.largest_call)[-1]
        return tuple(call[-(self._cluster.balancer.smallest_load or len(call)) :])

    def screen(self, decoded: Decoded, task: Task, first: FirstResult | None) -> bool:
        """The checks of every round: its norms, its copies, and the common partition if it has one."""
        if not self._cluster.has_workers:
            return True
        context = task.context
        with self._cluster.lock:
            disputes, confirmed = self._copies.take_findings()
            self._timetable.note_round(decoded.reports.keys(), confirmed, context.total_batch_idx)
        return (
            self._screen_norms(decoded, context, first)
            and all(self._settle(each, decoded, task) for each in disputes)
            and (not task.check or self._compare_common(decoded, task))
        )

    def verify(self, decoded: Decoded, context: Context) -> bool:
        """Check workers against the master, which has the true state, if the schedule or a change calls for that."""
        losses = {
            rank: {j: loss for each in reports for j, loss in each.losses.items()}
            for rank, reports in decoded.reports.items()
        }
        with self._cluster.lock:
            if self._is_under_way:
                self._timetable.doubt()
            chosen = self._timetable.choose(losses, context.audited)
        self._is_under_way |= bool(chosen)
        for partition, ranks in chosen.items():
            copies, call = _copies_of(decoded, partition), decoded.calls[partition]
            own = copies[0] if 0 in copies and copies[0].gradients else self._finder.own(call, context)
            if own and not all(self._finder.confirms(copies[rank], call, context, "strict", own) for rank in ranks):
                return False
        return True

    def verify_after_hooks(self, decoded: Decoded, context: Context, batch_idx: int) -> bool:
        """When a later batch of a series has its turn: its hooks may have changed something that we cannot see."""
        own = {j: call for j, call in decoded.calls.items() if call[0].batch_idx == batch_idx}
        theirs = ((j, copy) for j in own for copy in _copies_of(decoded, j).values() if copy.rank)
        j, copy = next(theirs, (next(iter(own)), None))
        copy = copy or self._finder.hear(own[j], context, [rank for rank in self._coordinator.live if rank])
        return copy is None or self._finder.confirms(copy, own[j], context, "strict")

    def _screen_norms(self, decoded: Decoded, context: Context, first: FirstResult | None) -> bool:
        norms, kind = list(_calls(decoded, context, first)), context.replay and context.replay.target
        outliers = self._norms.outliers(kind, norms)
        if len(outliers) == len(norms) and context.loss_scale != 1 and len({call.rank for call in norms}) > 1:
            return True  # an overflow on all ranks
        self._finder.outlying = {each.call.rank for each in outliers}
        for outlier in sorted(outliers, key=lambda each: each.call.rank != 0):  # rank 0 repeats the others' calls
            rank, partition = outlier.call.rank, outlier.call.partition
            copies = _copies_of(decoded, partition)
            if first is not None and not copies:
                is_confirmed = self._check_first(first, decoded, context)
            elif any(other.rank != rank and self._comparison.agree(copies[rank], other) for other in copies.values()):
                is_confirmed = True
            else:
                is_confirmed = self._finder.confirms(copies[rank], decoded.calls[partition], context, "usual")
            if not is_confirmed:
                return False
            self._norms.confirm(outlier)
            if not math.isfinite(outlier.call.norm):
                break  # the data has spoilt this step anyway
        if context.wants_gradients:
            self._norms.accept(kind, norms)
        return True

    def _check_first(self, first: FirstResult, decoded: Decoded, context: Context) -> bool:
        """A real call may do more than a repeat of it can. One that acts as rank 0 cannot be repeated at all."""
        if (again := self._finder.own(first.call, context)) is not None and again.sketch is not None:
            return self._finder.confirms(first.copy, first.call, context, "gross")
        theirs = ((j, copy) for j in decoded.calls for copy in _copies_of(decoded, j).values() if copy.rank)
        j, copy = next(theirs, (0, None))
        return copy is None or self._finder.confirms(copy, decoded.calls[j], context, "usual")

    def _settle(self, dispute: Disagreement, decoded: Decoded, task: Task) -> bool:
        """A late row's copy shows a difference when its step is over, so both ranks have to compute anew."""
        context, is_present = task.context, dispute.context is task.context
        if (piece := _piece_for(dispute, task)) is None:
            return True
        for copy in sorted(dispute.copies, key=lambda copy: not copy.rank):
            if copy.rank and copy.rank not in self._coordinator.live:
                return True
            claim = copy if is_present else self._finder.hear([piece], context, [copy.rank]) if copy.rank else None
            if claim is not None and not self._finder.confirms(claim, [piece], context, "usual"):
                return False
            if claim is None and copy.rank:
                return True  # it stays in doubt, and is verified before its next row is used
        self.give_up_on(dispute)
        return True

    def give_up_on(self, dispute: Disagreement) -> None:
        """Neither rank could be shown to be wrong."""
        first, second = dispute.copies
        has_other_loss = first.is_finite and second.is_finite and not self._comparison.losses_agree(first, second)
        if has_other_loss and not self._cluster.balancer.rescues:
            raise dispute.error()  # decoding has subtracted them
        if self._comparison.is_repeatable and not dispute.models and dispute.context.loss_scale == 1:
            is_late_outlier = first.is_finite and not second.norm <= OUTLYING * first.norm
            suspects = " or ".join(self._cluster.name_of(copy.rank) for copy in dispute.copies[is_late_outlier:])
            self._warn(
                f"Two ranks got different gradients from the same samples at step {dispute.context.global_step}, and"
                f" that could not be repeated. The fault may lie with {suspects}.",
                suspects,
            )

    def _compare_common(self, decoded: Decoded, task: Task) -> bool:
        checks = {
            rank: each.check for rank, reports in decoded.reports.items() for each in reports if each.check is not None
        }
        with self._cluster.lock:
            self._timetable.note_check(decoded.reports.keys())
        own = checks.pop(0, None) or (self._finder.own(task.check, task.context) if checks else None)
        return not own or all(self._finder.confirms(x, task.check, task.context, "usual", own) for x in checks.values())


def _calls(decoded: Decoded, context: Context, first: FirstResult | None) -> Iterator[CallNorm]:
    """A call that waits at a collective counts only if it would pass NaN on to the others."""
    scale = context.loss_scale / context.accumulate
    for rank, reports in decoded.reports.items():
        for report in reports:
            for j, each in report.fingerprints.items():
                if each.loss is not None or math.isnan(each.norm):
                    yield CallNorm(rank, j, fused(decoded.calls[j]).size, each.loss or 0.0, each.norm / scale)
    if first is not None and (first.copy.loss is not None or math.isnan(first.copy.norm)):
        piece = fused(first.call)
        yield CallNorm(0, piece.partition, piece.size, first.copy.loss or 0.0, first.copy.norm / scale)


def _copies_of(decoded: Decoded, partition: int) -> dict[int, Fingerprint]:
    return {
        rank: each.fingerprint(rank, partition)
        for rank, reports in decoded.reports.items()
        for each in reports
        if partition in each.losses
    }


def _piece_for(dispute: Disagreement, task: Task) -> Piece | None:
    """The disputed samples, if they can be computed in this round."""
    assert task.batch is not None
    context, piece = task.context, dispute.piece
    is_plain = context.replay is None and context.exchange is None and context.epoch == dispute.context.epoch
    if piece is not None and (dispute.context is context or is_plain):
        return piece
    return task.batch.pieces.get(dispute.partition) or next(iter(task.batch.pieces.values()), None)
