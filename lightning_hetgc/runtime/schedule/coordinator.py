"""Takes the events of a run (a task, an answer, a lost link, the passing of time) and decides what follows.

A state machine with no threads or I/O. Its caller holds one lock around every method.
"""

import math
from collections.abc import Callable

from typing_extensions import override

from lightning_hetgc.runtime.errors import MismatchError, UnsupportedError, WorkerError, log
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Evaluated,
    Failure,
    Progress,
    Report,
    Stop,
    Submission,
)
from lightning_hetgc.runtime.protocol.relaying import Holding, Notice, Timed
from lightning_hetgc.runtime.schedule.copies import Copy, CopyCheck
from lightning_hetgc.runtime.schedule.orders import Outbox, Task
from lightning_hetgc.runtime.schedule.roster import Roster, Status
from lightning_hetgc.runtime.schedule.tasks import TaskRunner
from lightning_hetgc.runtime.tensors.editions import Edition
from lightning_hetgc.runtime.tensors.pools import Lease

_FAILURES_BEFORE_RESTART = 3
_MASTER_RESTS_FOR = 100  # steps; it cannot be restarted
_ROLL_CALL_SECONDS, _ROLL_CALL_SECONDS_PER_WORKER = 0.004, 0.0001  # between two, since each looks at every worker
_LONGEST_BETWEEN_ROLL_CALLS = 0.04  # only the relay between hosts needs them more often
_SUSPENDED_AFTER = 1.0  # seconds between two ticks


class Coordinator(TaskRunner):
    def __init__(
        self, roster: Roster, copies: CopyCheck, outbox: Outbox, timeout: float, clock: Callable[[], float]
    ) -> None:
        super().__init__(roster, copies, outbox, timeout, clock)
        self.warnings: list[str] = []  # from the workers, until the reader takes them
        self.needs_all = True  # at launch
        self._last_tick = self._last_roll_call = self._next_roll_call = clock()

    @override
    def begin(self, task: Task, edition: Edition | None = None) -> None:
        for rank, reason in self._trials.verdicts(self._is_measured, not self.rescues).items():
            if reason is None:
                self._admit(rank)
            else:
                self._turn_away(rank, reason)
        super().begin(task, edition)

    def joined(
        self, rank: int, host: int | None = None, hardware: str = "", process: str = "", hostname: str = ""
    ) -> None:
        """`host` is None for the master's own."""
        worker = self.roster.workers.get(rank) or self.roster.add(rank)
        if worker.connected:
            self.closed(rank, "it connected again")
        worker.connect()
        self.verifier.joined(rank, is_new=process != worker.process)
        if process != worker.process and not self._launching:
            worker.on_trial = worker.came_late = True  # it may be of another job, or run a script that has been edited
        worker.process, worker.hostname, worker.host = process, hostname, host
        if worker.on_trial:
            self._trials.begin(rank)
        self.warnings += filter(None, [self.copies.joined(rank, hardware)])
        self.router.joined(rank, host)
        self.speeds.restarted(rank)
        if self._open is not None:
            self._order(self._open.task, rank, {})

    def weights_sent(self, number: int, seconds: float) -> None:
        if self._round is not None and (row := self._round.rows.get(number)) is not None:
            row.transfers = self._clock() - row.started + seconds  # its payload will take as long as the weights

    def notice(self, rank: int, notice: Notice) -> None:
        if isinstance(notice, Timed):
            self.router.timed(rank, notice)
        elif isinstance(notice, Holding):
            if self.router.transfers.holds(rank, notice.version) and self._round is not None:
                self._round.weights_arrive(rank, self._clock())
        elif rank != 0 and self.roster.workers[rank].status == "silent":
            if self.roster.workers[rank].relays_again():
                log.info("hetgc: rank %d is back", rank)
                self._review()
        elif (cut_off := self.router.hear(rank, notice)) is not None and self._round is not None:
            for each in cut_off:
                self._round.give_up(each)
                self._round.forget(each)
            if cut_off:
                self._stop_waiting_soon()
            self._review()

    def gathered(self, number: int, lease: Lease) -> None:
        if self.router.transfers.finish_sum(number):
            self._complete(lease)
        else:
            lease.release()

    def closed(self, rank: int, reason: str) -> None:
        self._lose(rank, "lost", reason)
        self._review()

    def unfit(self, rank: int, reason: str) -> None:
        """A worker cannot take part. At launch that is a mistake to put right; later the run goes on without it."""
        if self._is_needed(rank):
            self.fail(MismatchError(f"Rank {rank} cannot take part: {reason}"))
        else:
            log.warning("hetgc: rank %d is turned away: %s", rank, reason)

    def leave_out(self, rank: int, reason: str) -> None:
        """It computes wrongly, which a restart would not mend."""
        worker = self.roster.workers[rank]
        log.warning("hetgc: rank %d on %s is faulty, and is left out: %s", rank, worker.hostname, reason)
        self._dismiss(rank, Stop("failed", f"it is faulty: {reason}"), "it is faulty")
        worker.status, worker.process = "faulty", ""
        self.copies.forget(rank)

    def tick(self) -> None:
        now = self._clock()
        gap, self._last_tick = now - self._last_tick, now
        if gap > _SUSPENDED_AFTER:
            self.roster.excuse(gap, self.roster.workers)  # the master itself was suspended, and could hear nobody
        lost = now >= self._next_roll_call and self._roll_call(now)
        open_ = self._open
        if lost or (open_ and (open_.setbacks.starved_since is not None or now > (open_.redo_at or now))):
            self._review()
        elif self._rescuer.is_due(now):
            self._rescue()

    def _roll_call(self, now: float) -> bool:
        """Give up on those who are overdue or have stopped relaying, and return whether there were any."""
        if (weights := self.router.transfers.weights) is not None and self._open is not None:
            # They cannot answer before the relay has brought their weights, and the relay has a watch of its own.
            self.roster.excuse(min(now - max(self._last_roll_call, self._open.started), 0.1), weights.parents)
        self._last_roll_call = now
        pause = _ROLL_CALL_SECONDS + _ROLL_CALL_SECONDS_PER_WORKER * len(self.roster.workers)
        self._next_roll_call = now + min(pause if self.router.hosts.of else math.inf, _LONGEST_BETWEEN_ROLL_CALLS)
        reasons = {w.rank: f"no progress for {self.timeout:g} s" for w in self.roster.overdue(now, self.timeout)}
        for rank, seconds in self.router.tick(set(self.roster.live)).items():
            reasons[rank] = f"it has relayed nothing for {seconds:.1f} s"
        for rank, reason in reasons.items():
            self._lose(rank, "silent", reason)
        return bool(reasons)

    def receive(self, rank: int, answer: Answer, lease: Lease | None = None) -> None:
        """Take a worker's message. The payload's lease passes to us, unless this raises."""
        worker = self.roster.workers[rank]
        report = answer.report if isinstance(answer, Submission) else answer
        status = worker.status
        if worker.on_trial:
            self._hear_on_trial(rank, answer, lease)
            return
        if isinstance(answer, Failure) and answer.kind == "unfit":
            self._turn_away(rank, answer.text)
        elif isinstance(answer, Failure) and answer.kind == "broken":
            self._replace_device(rank, answer)
        elif worker.heard(report.number, not isinstance(answer, Progress), self._clock()):
            if not self._launching:
                log.info("hetgc: rank %d %s", rank, "is back" if worker.losses else "has joined")
        elif isinstance(answer, Progress):
            if self._round is not None:
                self._round.progress(rank, answer.number, answer.done, self._clock())
            return
        if self._open is not None and rank in self._open.task.witnesses and isinstance(answer, Report | Failure):
            self._hear_witness(rank, answer, self._open.task)
            return
        if self._dealer is not None and isinstance(answer, Report | Evaluated):
            self._dealer.answered(rank, answer.number, answer if isinstance(answer, Evaluated) else None, self._clock())
            self._dealer.deal(self.roster.live, self._clock())
        if isinstance(report, Report):
            self._note(rank, report)
        if isinstance(answer, Submission):
            self._take(rank, answer, lease)
        elif isinstance(answer, Failure) and answer.kind in ("error", "unsupported"):
            self._handle_failure(rank, answer)
        dropped = isinstance(answer, Report) and self._round is not None and self._round.give_up(rank, answer.number)
        # A review looks at every row, so one for each answer would cost the square of the workers.
        if dropped or isinstance(answer, Failure) or worker.status != status:
            self._review()
        elif self._rescuer.is_due(self._clock()):
            self._rescue()

    def _hear_witness(self, rank: int, answer: Report | Failure, task: Task) -> None:
        if answer.step == self._dispatcher.step:
            check = answer.check if isinstance(answer, Report) else None
            self.opinions[rank] = Copy.of(rank, check, task.check[0].partition) if check else None

    def _hear_on_trial(self, rank: int, answer: Answer, lease: Lease | None) -> None:
        """Nothing that it says can end the run."""
        worker = self.roster.workers[rank]
        if isinstance(answer, Report | Progress):
            worker.heard(answer.number, isinstance(answer, Report), self._clock())
        elif not isinstance(answer, Failure):
            self._turn_away(rank, "it answers no open order")
        elif worker.is_guest or answer.kind not in ("error", "broken"):
            self._turn_away(rank, answer.text)
        else:
            log.warning("hetgc: rank %d failed on its return:\n%s", rank, answer.text)
            if worker.failure is not None:
                worker.failed(answer)  # as the process before it did
            self._dismiss(rank, Stop("restart", "it failed on its return"), "it failed on its return")
        if isinstance(answer, Report):
            worker.has_worked |= bool(answer.samples)
            self.speeds.add(rank, answer)
            self._trials.hear(rank, answer)
        if lease is not None:
            lease.release()
        if not self.roster.live:
            self._review()

    def _is_measured(self, rank: int) -> bool:
        """As far as a trial needs that. The plan has a speed for a rank that returns."""
        return (self.planner is not None and rank in self.planner.speeds) or self.speeds.is_measured(rank)

    def _is_needed(self, rank: int) -> bool:
        """Whether the run is not to begin without it."""
        worker = self.roster.workers.get(rank)
        return self._launching and self.needs_all and not (worker and worker.on_trial)

    def _turn_away(self, rank: int, reason: str) -> None:
        self.unfit(rank, reason)
        self._dismiss(rank, Stop("failed", f"turned away: {reason}"), "it was turned away")
        worker = self.roster.workers[rank]
        worker.status, worker.process = "turned away", ""

    def _note(self, rank: int, report: Report) -> None:
        worker = self.roster.workers[rank]
        self.warnings += report.warnings
        worker.busy_seconds += report.seconds
        if report.samples:
            worker.worked()
        self.speeds.add(rank, report)
        if self.rescues:
            row = self._round and self._round.rows.get(report.number)
            round_trip = self._clock() - row.started if row and not row.parent else None
            self._rescuer.observe(rank, report, round_trip)
        if disputants := self.copies.compare(rank, report):
            self.verifier.doubt(disputants)

    def _take(self, rank: int, submission: Submission, lease: Lease | None) -> None:
        round_ = self._round
        if round_ is not None and submission.report.step == round_.step:
            if (problem := round_.problem_with(rank, submission)) is None:
                round_.accept(submission, lease, self._clock())
                self._decode()
                for row in round_.needless_rescues() if self._round is round_ else ():
                    self._outbox.cancel(row.rank, row.order.number)
                return
            self._dismiss(rank, Stop("restart", "it sent a malformed submission"), f"malformed submission: {problem}")
        if lease is not None:
            lease.release()

    def _replace_device(self, rank: int, failure: Failure) -> None:
        """Only a new process can use it again. That says nothing about the script, unless rank 0 is struck too."""
        if rank == 0 or self._is_needed(rank):
            error = WorkerError(f"The device of rank {rank} has failed for good:\n\n{failure.text}")
            error.classes = failure.classes
            self.fail(error)
        else:
            reason = f"its device has failed: {failure.summary}"
            self._dismiss(rank, Stop("restart", reason), reason)

    def _handle_failure(self, rank: int, failure: Failure) -> None:
        if failure.kind == "unsupported":
            self.fail(UnsupportedError(failure.text))
            return
        repeated = False
        if self._open is not None and failure.step >= self._open.first_step:
            if (error := self._open.setbacks.failed(rank, failure)) is not None:
                self.fail(error)
                return
            repeated = self._open.setbacks.is_repeated(failure)
            if self._round is not None and self._round.awaits(rank):
                self._round.give_up(rank)
                self._stop_waiting_soon()
        shown = (
            f" {failure.summary}"
            if repeated or failure.summary == failure.text
            else f" {failure.cause}".rstrip() + f"\n{failure.text}"
        )
        log.warning("hetgc: rank %d failed on partition %s:%s", rank, failure.partition, shown)
        worker = self.roster.workers[rank]
        worker.failed(failure)
        if worker.failures_in_a_row >= _FAILURES_BEFORE_RESTART and set(self.roster.live) - {rank}:
            reason = f"it failed {worker.failures_in_a_row} times in a row"
            if rank == 0:
                worker.rests_until = self._dispatcher.step + _MASTER_RESTS_FOR
                self._lose(0, "resting", reason)
            else:
                self._dismiss(rank, Stop("restart", reason), reason)

    def _dismiss(self, rank: int, stop: Stop, reason: str) -> None:
        self._outbox.dismiss(rank, stop)
        self._lose(rank, "lost", reason)

    def _lose(self, rank: int, status: Status, reason: str) -> None:
        worker = self.roster.workers[rank]
        was_live = worker.status == "live"
        worker.lose(status, reason)
        self._trials.end(rank)
        if was_live:
            log.warning("hetgc: lost rank %d (%s); %d workers are left", rank, reason, len(self.roster.live))
        if self._dealer is not None:
            self._dealer.lose(rank)
            self.router.drop(rank)
        if self._round is None:
            return
        was_awaited = self._round.awaits(rank)
        if status == "lost":
            self._round.give_up(rank)
        had_payloads, was_relaying = self._round.forget(rank), rank != 0 and self.router.drop(rank)
        if was_awaited or had_payloads or was_relaying:
            self._stop_waiting_soon()
