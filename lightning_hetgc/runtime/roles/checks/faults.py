"""Has a call repeated, and decides who is wrong if two ranks get different results from it.

A third rank decides, on a third host if there is one, since the ranks of a host share its data and may share a fault.
"""

import contextlib
import dataclasses
import os
import random
import threading
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Protocol

from lightning_hetgc.runtime.data.loading import Bundle
from lightning_hetgc.runtime.errors import FaultyRankError, OnceOnly, UnsupportedError
from lightning_hetgc.runtime.mirror.diagnosis import describe
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol.changes import Path, dotted
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Context
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.partition import CallResult
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.audit.comparison import Disagreement, Rigour, are_far_apart, have_other_samples
from lightning_hetgc.runtime.schedule.audit.norms import OUTLYING
from lightning_hetgc.runtime.tensors.weights import Layout

_SAME_MACHINE = 1000  # how much better than two machines one must agree with itself
_SCALE_MARGIN = 1.25  # a gradient that overflows this close to the loss scale may do so on one device and not another
_ASKED = 3
_SHORTEST_WAIT, _STEPS_OF_WAITING = 5.0, 10  # for a second opinion, which the step can do without


class CallRepeater(Protocol):
    """What the fault finder needs of the master."""

    def repeat(self, call: Bundle, context: Context) -> CallResult: ...

    def interrupt(self) -> None: ...

    def may_be_split(self) -> bool:
        """Whether the script seems to use the rank to make its data."""


@dataclass(frozen=True)
class _Case:
    call: Bundle
    context: Context
    rigour: Rigour


class _NoRepeat(Exception):
    pass


class FaultFinder:
    def __init__(
        self, cluster: Cluster, layout: Layout, repeater: CallRepeater, secure: Callable[[int], str | None]
    ) -> None:
        """`secure` keeps a checkpoint from up to that many batches into the fit, and returns its path."""
        self._cluster, self._layout, self._repeater, self._secure = cluster, layout, repeater, secure
        self._coordinator = cluster.coordinator
        self._comparison, self._timetable = cluster.audit.comparison, cluster.audit.timetable
        self.unsent: dict[Path, str] = {}  # the master's newest changes that the workers lack, with the reasons
        self.outlying: Collection[int] = ()  # the ranks with an outlier in this round, which may share a fault
        self._draws = False  # the step draws random numbers on the device
        self._warn = OnceOnly()

    def confirms(
        self, claim: Fingerprint, call: Bundle, context: Context, rigour: Rigour, own: Fingerprint | None = None
    ) -> bool:
        """False if a faulty rank has been left out, so that the round must be redone. `own` is rank 0's, if at hand."""
        if not claim.is_finite and context.loss_scale != 1:
            context, own = dataclasses.replace(context, loss_scale=_SCALE_MARGIN * context.loss_scale), None
        case = _Case(call, context, rigour)
        try:
            if claim.rank:
                first, second = own or self._repeat(case), claim
            else:
                others = [rank for rank in self._workers() if rank not in self.outlying] or self._workers()
                first, second = claim, self.hear(call, context, others) or self._repeat(case)
            if not self._agree(first, second, rigour):
                return self._try(case, first, second)
        except _NoRepeat:
            return True
        if rigour != "gross" and second.rank and second.is_finite and second.gradients and first.gradients:
            with self._cluster.lock:
                self._timetable.passed(second.rank)
        return True

    def own(self, call: Bundle, context: Context) -> Fingerprint | None:
        with contextlib.suppress(_NoRepeat):
            return self._repeat(_Case(call, context, "usual"))
        return None

    def hear(
        self, call: Bundle, context: Context, ranks: Collection[int], is_needed: bool = False
    ) -> Fingerprint | None:
        """The result of whichever of these workers is first."""
        coordinator = self._coordinator
        seconds = max(_SHORTEST_WAIT, _STEPS_OF_WAITING * coordinator.usual_seconds)
        patience = coordinator.timeout if is_needed else min(coordinator.timeout, seconds)
        if not is_needed:  # a few that have this step's weights will do
            idle = {*coordinator.late, *coordinator.left_out}
            ranks = [rank for rank in ranks if rank not in idle][:_ASKED] or list(ranks)[:_ASKED]
        return self._cluster.consult(context, call, ranks, patience, self._repeater.interrupt) if ranks else None

    def _try(self, case: _Case, first: Fingerprint, second: Fingerprint) -> bool:
        """`first` is rank 0's, and differs from `second`."""
        again = self._repeat(case)
        if not self._agree(first, again, case.rigour, _SAME_MACHINE):
            if not self._agree(again, self._repeat(case), "strict", _SAME_MACHINE):
                self._explain_own_difference(case)
            elif self._agree(again, second, case.rigour):
                raise self._stop(case, first, second, " When rank 0 tried again it got the latter, so it is at fault.")
        if self._agree(first, second, case.rigour):  # as far as we can tell, knowing what we do now
            return True
        if not second.rank:
            raise self._stop(case, first, second)
        if second.batch is None and (repeated := self.hear(case.call, case.context, [second.rank])) is not None:
            second = dataclasses.replace(second, batch=repeated.batch)
        first = dataclasses.replace(first, batch=again.batch)
        return self._vote(case, first, second)

    def _vote(self, case: _Case, first: Fingerprint, second: Fingerprint) -> bool:
        suspect, is_new = self._coordinator.workers[second.rank], not self._timetable.has_passed(second.rank)
        has_other_data = have_other_samples(first, second)
        if suspect.missed_launch and (is_new or has_other_data):
            return self._leave_out(case, first, second, "rank 0")
        has_other_loss = first.is_finite and second.is_finite and not self._comparison.losses_agree(first, second)
        if (is_new and has_other_loss) or (has_other_data and self._repeater.may_be_split()):
            raise self._stop(case, first, second)  # a mistake in the script or the launch, which no vote would mend
        voters, against = self._voters(first, second, has_other_data), list[int]()
        while len(against) < _ASKED and (third := self._hear_next(case, voters)) is not None:
            for_first, for_second = (self._agree(each, third, case.rigour) for each in (first, second))
            if for_first and not for_second and first.is_finite:
                return self._leave_out(case, first, second, f"ranks 0 and {third.rank}")
            if for_first or not for_second:
                raise self._stop(case, first, second)
            against.append(third.rank)  # which may share the suspect's fault, so others are heard too
        if not against:
            raise self._stop(case, first, second, " There is no third rank that could decide between them.")
        verdict = f" Rank {against[0]} agrees with rank {second.rank}, so rank 0 is the odd one."
        raise self._stop(case, first, second, verdict)

    def _voters(self, first: Fingerprint, second: Fingerprint, has_other_data: bool) -> list[list[int]]:
        """Groups of the ranks that may decide, in the order in which they are asked.

        Ranks of one host read the same files, and may share a fault.
        """
        theirs = self._coordinator.workers[second.rank].host
        able = {rank: self._coordinator.workers[rank].host for rank in self._workers() if rank != second.rank}
        if first.is_finite == second.is_finite:
            able = {rank: host for rank, host in able.items() if self._are_comparable(0, rank)}
        if theirs is None:  # which stands for rank 0's host
            return [[rank for rank in able if able[rank] is not None], [rank for rank in able if able[rank] is None]]
        neutral = [rank for rank, host in able.items() if host not in (None, theirs)]
        is_rank_0_suspect = has_other_data or (not first.norm <= OUTLYING * second.norm and second.is_finite)
        ours = [] if is_rank_0_suspect else [rank for rank, host in able.items() if host is None]
        return [neutral, ours, [] if has_other_data else [rank for rank, host in able.items() if host == theirs]]

    def _hear_next(self, case: _Case, voters: list[list[int]]) -> Fingerprint | None:
        """An opinion from the first group that gives one. Whoever gives it is struck from the list."""
        for ranks in voters:
            if (opinion := self.hear(case.call, case.context, ranks, is_needed=True)) is not None:
                ranks.remove(opinion.rank)
                return opinion
            ranks.clear()
        return None

    def _workers(self) -> list[int]:
        return [rank for rank in self._coordinator.live if rank]

    def _repeat(self, case: _Case) -> Fingerprint:
        try:
            result = self._repeater.repeat(case.call, case.context)
        except UnsupportedError:
            raise
        except Exception as error:
            self._warn(
                f"Rank 0 could not repeat a partition, so the workers go unverified:\n{describe(error)}", "error"
            )
            raise _NoRepeat from None
        self._draws |= result.drew
        return result.fingerprint(0, in_detail=True)

    def _are_comparable(self, first: int, second: int) -> bool:
        return self._comparison.is_repeatable and not (self._draws and self._comparison.models(first, second))

    def _agree(self, one: Fingerprint, other: Fingerprint, rigour: Rigour, strictness: float = 1.0) -> bool:
        """Results that cannot be compared are only checked for being finite."""
        if not (one.is_finite and other.is_finite) or self._are_comparable(one.rank, other.rank):
            return self._comparison.agree(one, other, rigour, strictness)
        if self._comparison.is_repeatable:
            self._warn(
                f"Rank {other.rank} cannot be verified. `training_step` draws random numbers on the device, and"
                f" {self._comparison.models(one.rank, other.rank)} may draw other ones from the same seed.",
                "hardware",
            )
        return True

    def _explain_own_difference(self, case: _Case) -> None:
        """Numbers from the operating system are random draws like any other. Any other cause is state that we miss."""
        with _fixed_entropy():
            first, second = self._repeat(case), self._repeat(case)
        if not self._agree(first, second, "strict", _SAME_MACHINE):
            raise UnsupportedError(
                "`training_step` gives another result each time that it runs on the same samples, as it did in epoch"
                f" {case.context.epoch}, batch {case.context.batch_idx}. It depends on something that HetGCStrategy can"
                " neither undo nor seed, such as a counter in a closure, an iterator or the time. Keep a counter or a"
                f" generator in an attribute of the module.{self._known_right([0])}"
            )
        self._comparison.is_repeatable = False
        self._warn(
            "`training_step` gives another loss each time, since it draws random numbers that no seed decides. The run"
            " cannot be repeated, and workers cannot be verified. Keep the generator in an attribute of the model, the"
            " dataset or the collate function."
        )

    def _leave_out(self, case: _Case, first: Fingerprint, second: Fingerprint, others: str) -> bool:
        has_other_data = have_other_samples(first, second)
        reason = (
            f"at step {case.context.global_step} it has computed something else than {others}: {_facts(second, first)}."
            f"{' It loads other samples, so check its copy of the data.' if has_other_data else ''} That step is"
            f" computed again without it.{self._known_right([second.rank])}"
        )
        self._cluster.handle(events.FoundFaulty(second.rank, reason))
        return False

    def _known_right(self, suspects: list[int]) -> str:
        mark = self._timetable.right_until(suspects)
        step = (mark or self._timetable.before).step
        if mark is not None and step == mark.next_step:  # only some batches of an accumulation are known to be right
            step = step - 1 if step else None
        known = "" if step is None else f" The run is known to be right up to step {step}."
        if mark is None:
            return f"{known} No earlier step is affected."
        path = self._secure(mark.batches)
        kept = "" if path is None else f" The checkpoint {path} is from before that, and is kept."
        since = "its first step" if mark.step is None else f"step {mark.next_step}"
        return f"{known} The model may be affected since {since}.{kept}"

    def _stop(self, case: _Case, first: Fingerprint, second: Fingerprint, verdict: str = "") -> Exception:
        disagreement = Disagreement(case.context, case.call[0].partition, (first, second))
        suspects = " and ".join(map(self._cluster.name_of, sorted({0, second.rank})))
        ending = f"{verdict} That step was not applied.{self._known_right([0, second.rank])}"
        if are_far_apart(first, second, OUTLYING) and not disagreement.about_data and not self.unsent:
            return FaultyRankError(
                f"At step {case.context.global_step}, {suspects} got different gradients from the same samples:"
                f" {_facts(first, second)}.{ending} Replace the faulty host, unless"
                " a hook or a closure differs between the ranks."
            )
        unsent = "".join(f" `{dotted(path)}` was not sent: {reason}." for path, reason in self.unsent.items())
        position = self._comparison.differing_parameter(first, second, case.rigour)
        is_named = position is not None and self._comparison.losses_agree(first, second)
        gradients = f" Their gradients of `{self._layout.parameters[position or 0].name}` differ." if is_named else ""
        return UnsupportedError(
            f"{disagreement.about_data}Rank {second.rank} does not compute what rank 0 does. The copies of partition"
            f" {disagreement.partition} disagree {disagreement.facts}{gradients}{ending}{unsent} Look for something"
            " that `training_step` or the dataset reads and that differs between the ranks: a private random generator,"
            " or what rank 0 alone has changed outside the module, the data and the callbacks, such as a closure or a"
            " file. Register torch's forward and tensor hooks in `on_train_start` or `on_train_epoch_start`, which run"
            f" on every rank. Otherwise one of {suspects} is faulty."
        )


def _facts(one: Fingerprint, other: Fingerprint) -> str:
    losses = " and ".join("none" if each.loss is None else f"{each.loss:.6g}" for each in (one, other))
    norms = [f"{each.norm:.6g}" for each in (one, other)]
    direction = ", in different directions" * (norms[0] == norms[1])
    return f"the losses are {losses}, and the gradients' norms {' and '.join(norms)}{direction}"


@contextlib.contextmanager
def _fixed_entropy() -> Iterator[None]:
    """Make the system's random numbers constant in this thread, for calls whose results are thrown away."""
    thread, usual = threading.current_thread(), os.urandom

    def urandom(size: int) -> bytes:
        return random.Random(size).randbytes(size) if threading.current_thread() is thread else usual(size)

    with replaced(os, urandom=urandom), replaced(random, _urandom=urandom):
        yield
