"""The master's decisions as a state machine: an event goes in, and instructions come out.

It has no threads and does no I/O, so a test of a race is a list of events. Its caller holds one lock around each use.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping

from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Answer, Evaluated, Failure, Progress, Report, Stop, Submission
from lightning_hetgc.runtime.protocol.relaying import Holding, Notice, Timed
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.audit.audit import Audit
from lightning_hetgc.runtime.schedule.evaluation import EvaluationTask, Turn
from lightning_hetgc.runtime.schedule.instructions import Instruction
from lightning_hetgc.runtime.schedule.membership import Membership
from lightning_hetgc.runtime.schedule.orders import Outbox
from lightning_hetgc.runtime.schedule.planning.balancer import Balancer
from lightning_hetgc.runtime.schedule.roster import Roster, Worker
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.schedule.routing.router import Router
from lightning_hetgc.runtime.schedule.tasks import TaskRunner
from lightning_hetgc.runtime.schedule.watching.health import Health
from lightning_hetgc.runtime.schedule.watching.ledger import Ledger, RowKind
from lightning_hetgc.runtime.tensors.pools import Lease

_ROLL_CALL_SECONDS, _ROLL_CALL_SECONDS_PER_WORKER = 0.004, 0.0001  # between two, since each looks at every worker
_LONGEST_BETWEEN_ROLL_CALLS = 0.04  # only the relay between hosts needs them more often
_SUSPENDED_AFTER = 1.0  # seconds between two ticks


class Coordinator:
    """`handle` changes the state, and the other members read it."""

    def __init__(
        self,
        roster: Roster,
        balancer: Balancer,
        audit: Audit,
        timeout: float,
        clock: Callable[[], float],
        needs_all: bool = True,
    ) -> None:
        """If it `needs_all`, a rank that cannot take part at launch ends the run."""
        self.roster, self.balancer, self.audit, self.timeout, self._clock = roster, balancer, audit, timeout, clock
        self._outbox = Outbox(roster, clock)
        self.ledger = Ledger(clock)
        self.health = Health(self.ledger, clock)
        self.router = Router(self._outbox.tell, clock, timeout, self._announce_team)
        self._tasks = TaskRunner(roster, balancer, audit, self.router, self._outbox, self.ledger, timeout, clock)
        self._members = Membership(
            roster, balancer, audit, self.router, self._outbox, self._tasks, self.ledger, needs_all
        )
        self._warnings: list[str] = []
        self._last_tick = self._last_roll_call = self._next_roll_call = clock()
        self.turn: Turn | None = None  # of the newest batch that was due, unless its result is worth waiting for

    def handle(self, event: events.Event) -> list[Instruction]:
        tasks, members = self._tasks, self._members
        match event:
            case events.Tick():
                self._tick()
            case events.Answered(rank, answer, lease):
                self._receive(rank, answer, lease)
            case events.RelayNoticed(rank, notice):
                self._notice(rank, notice)
            case events.SumArrived(number, lease):
                tasks.sum_arrived(number, lease)
            case events.Joined():
                self.health.restarted(event.rank)
                self._warnings += filter(None, [members.join(event)])
            case events.Refused(rank, reason):
                members.refuse(rank, reason)
            case events.Closed(rank, reason):
                members.close(rank, reason)
            case events.Failed(error):
                tasks.fail(error)
            case events.TaskBegun(task, weights_version):
                members.end_trials()
                tasks.begin(task, weights_version)
            case events.TaskAbandoned():
                tasks.abandon()
            case events.FailuresExcused():
                tasks.error = None
                self.roster.excuse_failures()
            case events.LaunchEnded():
                self.router.measures = True
            case events.OwnCallMade(report):
                self._note_own_call(report)
            case events.FoundFaulty(rank, reason):
                members.leave_out(rank, reason)
            case events.EvaluationBegun(context, weights_version, depth):
                members.end_trials()
                tasks.begin_evaluation(context, weights_version, depth)
            case events.BatchOffered(piece) if tasks.evaluation:
                tasks.evaluation.offer(piece)
            case events.BatchDue(piece):
                self.turn = tasks.evaluation.turn(piece) if tasks.evaluation else Turn()
            case events.BatchRun(piece, seconds, fingerprint) if tasks.evaluation:
                tasks.evaluation.note_own(piece, seconds, fingerprint)
        return self._outbox.take()

    @property
    def workers(self) -> Mapping[int, Worker]:
        return self.roster.workers

    @property
    def live(self) -> tuple[int, ...]:
        return self.roster.live

    @property
    def left_out(self) -> frozenset[int]:
        """The ranks that get no work because their links are too slow."""
        return frozenset(self.router.team.left_out)

    @property
    def team(self) -> list[int]:
        """The ranks that the next step is planned for."""
        left_out = self.left_out
        return [rank for rank in self.live if rank not in left_out]

    def planned_row(self, rank: int) -> dict[int, float]:
        """A rank's row in the next step, if no worker comes or goes before that."""
        return self.balancer.planner.plan(team).rows[rank] if rank in (team := self.team) else {}

    @property
    def is_measuring_links(self) -> bool:
        return self.router.is_measuring(self.live)

    def link_rate(self, rank: int) -> float:
        """The rate of a rank's link in bytes a second, or zero if it has not been measured."""
        host = self.router.hosts.of.get(rank)
        return 0.0 if host is None else host.rate

    @property
    def error(self) -> Exception | None:
        """What has ended the run."""
        return self._tasks.error

    @property
    def decoded(self) -> Decoded | None:
        """The open task's result, until it is taken."""
        return self._tasks.decoded

    def take_decoded(self) -> Decoded | None:
        decoded, self._tasks.decoded = self._tasks.decoded, None
        return decoded

    @property
    def opinions(self) -> Mapping[int, Fingerprint | None]:
        """What the newest task's checkers have answered. None stands for one that could not make the call."""
        return self._tasks.opinions

    @property
    def evaluation(self) -> EvaluationTask | None:
        return self._tasks.evaluation

    @property
    def late(self) -> list[int]:
        """The ranks that the newest step was decoded without."""
        return self._tasks.late

    @property
    def usual_seconds(self) -> float:
        """How long the newest step took to decode."""
        return self._tasks.usual_seconds

    def take_warnings(self) -> list[str]:
        """The new warnings for the user, from the workers or about them."""
        warnings, self._warnings = self._warnings, []
        return warnings

    def final_error(self) -> Exception | None:
        """The error for a run that ends without any worker's having worked."""
        return self._tasks.solo.run_done()

    def final_warning(self) -> str | None:
        """The warning for a run in which the master computed many steps alone."""
        return self._tasks.solo.warning()

    def _tick(self) -> None:
        now = self._clock()
        gap, self._last_tick = now - self._last_tick, now
        if gap > _SUSPENDED_AFTER:
            self.roster.excuse(gap, self.roster.workers)  # the master itself was suspended, and could hear nobody
        has_lost_some = now >= self._next_roll_call and self._roll_call(now)
        if has_lost_some or self._tasks.is_overdue(now):
            self._tasks.review()
        else:
            self._tasks.rescue_if_due()

    def _roll_call(self, now: float) -> bool:
        """Give up on those who are overdue or have stopped relaying, and return whether there were any."""
        if (weights := self.router.transfers.weights) is not None and (started := self._tasks.started) is not None:
            # They cannot answer before the relay has brought their weights, and the relay has a watch of its own.
            self.roster.excuse(min(now - max(self._last_roll_call, started), 0.1), weights.parents)
        self._last_roll_call = now
        pause = _ROLL_CALL_SECONDS + _ROLL_CALL_SECONDS_PER_WORKER * len(self.roster.workers)
        self._next_roll_call = now + min(pause if self.router.hosts.of else math.inf, _LONGEST_BETWEEN_ROLL_CALLS)
        reasons = {w.rank: f"no progress for {self.timeout:g} s" for w in self.roster.overdue(now, self.timeout)}
        for rank, seconds in self.router.tick(set(self.roster.live)).items():
            reasons[rank] = f"it has relayed nothing for {seconds:.1f} s"
        for rank, reason in reasons.items():
            self._members.lose(rank, "silent", reason)
        return bool(reasons)

    def _notice(self, rank: int, notice: Notice) -> None:
        if isinstance(notice, Timed):
            self.router.timed(rank, notice)
        elif isinstance(notice, Holding):
            if notice.version > self.router.transfers.held[rank]:
                self.roster.workers[rank].torn_until = self._outbox.retired
            self._tasks.weights_arrived(rank, was_relayed=self.router.transfers.holds(rank, notice.version))
        elif rank != 0 and self.roster.workers[rank].status == "silent":
            self._members.hear_relay(rank)
        elif (cut_off := self.router.hear(rank, notice)) is not None:
            self._tasks.cut_off(cut_off)

    def _receive(self, rank: int, answer: Answer, lease: Lease | None) -> None:
        tasks, worker = self._tasks, self.roster.workers[rank]
        if worker.on_trial:
            self._members.hear_on_trial(rank, answer, self._clock())
            if lease is not None:
                lease.release()
            return
        status = worker.status
        self._members.hear(rank, answer, self._clock())
        must_review = isinstance(answer, Failure)
        match answer:
            case Progress() if worker.status == status:
                tasks.progress(rank, answer)
                return
            case Report() | Failure() if tasks.is_checker(rank):
                tasks.hear_checker(rank, answer)
                return
            case Report():
                self._note(rank, answer, "late")
                must_review = tasks.dropped(rank, answer.number)
            case Evaluated() if tasks.evaluation:
                tasks.evaluation.answered(rank, answer.number, answer)
            case Submission():
                self._note(rank, answer.report, tasks.kind_of(answer.report))
                if (problem := tasks.accept(rank, answer, lease)) is not None:
                    stop = Stop("restart", "it sent a malformed submission")
                    self._members.dismiss(rank, stop, f"malformed submission: {problem}")
            case Failure(kind="error" | "unsupported"):
                self._members.handle_failure(rank, answer)
        # A review looks at every row, so one for each answer would cost the square of the workers.
        if must_review or worker.status != status:
            tasks.review()
        else:
            tasks.rescue_if_due()

    def _note(self, rank: int, report: Report, kind: RowKind) -> None:
        worker = self.roster.workers[rank]
        self._account(rank, report, kind)
        self._warnings += report.warnings
        worker.busy_seconds += report.seconds
        if report.samples:
            worker.worked()
        self.balancer.speeds.add(rank, self._with_starvation(worker, report))
        self._tasks.note_pace(rank, report)
        if report.step > worker.torn_until and (disputants := self.audit.copies.compare(rank, report)):
            self.audit.timetable.doubt(disputants)

    def _with_starvation(self, worker: Worker, report: Report) -> Report:
        """A worker whose weights keep coming after the step has ended counts as slow, and so loses its share."""
        if report.seconds or report.unfinished_seconds or self.router.keeps(worker.rank):
            worker.starved_seconds = 0.0
        elif report.unfinished_samples and report.timing.awaiting:
            worker.starved_seconds += report.timing.awaiting
            return dataclasses.replace(report, unfinished_seconds=worker.starved_seconds)
        return report

    def _note_own_call(self, report: Report) -> None:
        self._tasks.is_launching = False
        if 0 in self.roster.workers:
            self.roster.workers[0].busy_seconds += report.seconds
            self.balancer.speeds.add(0, report)
            self._account(0, report, "row")

    def _account(self, rank: int, report: Report, kind: RowKind) -> None:
        # Behind a relay, waiting is nobody's fault.
        link = 0.0 if self.router.keeps(rank) else report.timing.awaiting + report.timing.sending
        self.ledger.note_row(rank, report, kind, link)
        self.health.note(rank, report, self.balancer.speeds.calls.factor(report.fill), link)

    def _announce_team(self, ranks: list[int], rate: float | None) -> None:
        """These ranks are left out for a link of this `rate`, or else have work again."""
        names = ", ".join(self.workers[rank].name for rank in ranks[:3])
        names += f" and {len(ranks) - 3} more" if len(ranks) > 3 else ""
        if rate is None:
            self.ledger.tell("recovered", ranks[0], f"giving work to {names} again")
        else:
            text = f"leaving out {names}: on a link of {rate * 8e-6:.0f} Mbit/s the transfers outweigh the work"
            self.ledger.tell("left out", ranks[0], text)
