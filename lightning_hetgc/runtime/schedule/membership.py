"""Decides what becomes of ranks as they join, fail, fall silent and return."""

import logging

from lightning_hetgc.runtime.errors import MismatchError, UnsupportedError, WorkerError, log
from lightning_hetgc.runtime.protocol.messages import Answer, Failure, Progress, Report, Stop, Submission
from lightning_hetgc.runtime.schedule.audit.audit import Audit
from lightning_hetgc.runtime.schedule.events import Joined
from lightning_hetgc.runtime.schedule.orders import Outbox
from lightning_hetgc.runtime.schedule.planning.balancer import Balancer
from lightning_hetgc.runtime.schedule.roster import Roster, Status
from lightning_hetgc.runtime.schedule.routing.router import Router
from lightning_hetgc.runtime.schedule.tasks import TaskRunner
from lightning_hetgc.runtime.schedule.watching.ledger import Ledger

_FAILURES_BEFORE_RESTART = 3
_MASTER_RESTS_FOR = 100  # steps; it cannot be restarted


class Membership:
    def __init__(
        self,
        roster: Roster,
        balancer: Balancer,
        audit: Audit,
        router: Router,
        outbox: Outbox,
        tasks: TaskRunner,
        ledger: Ledger,
        needs_all: bool,
    ) -> None:
        self._roster, self._balancer, self._audit, self._router = roster, balancer, audit, router
        self._outbox, self._tasks, self._ledger, self._needs_all = outbox, tasks, ledger, needs_all

    def join(self, event: Joined) -> str | None:
        """Return a warning about the rank's device, if there is one."""
        rank = event.rank
        worker = self._roster.workers.get(rank) or self._roster.add(rank)
        if worker.connected:
            self.close(rank, "it connected again")
        worker.connect()
        is_new_process = event.process != worker.process
        if is_new_process and not self._tasks.is_launching:
            worker.on_trial = worker.missed_launch = (
                True  # it may be of another job, or run a script that has been edited
            )
        worker.process, worker.hostname, worker.host = event.process, event.hostname, event.host
        worker.hardware = event.hardware
        if worker.on_trial:
            self._audit.trials.begin(rank)
        self._router.joined(rank, event.host)
        self._balancer.speeds.restarted(rank)
        self._tasks.bring_up_to_date(rank)
        return self._audit.joined(rank, event.hardware, is_new_process)

    def refuse(self, rank: int, reason: str) -> None:
        """A worker cannot take part. At launch that is a mistake to put right; later the run goes on without it."""
        if self._is_needed(rank):
            self._tasks.fail(MismatchError(f"Rank {rank} cannot take part: {reason}"))
        else:
            log.warning("hetgc: rank %d is turned away: %s", rank, reason)

    def close(self, rank: int, reason: str) -> None:
        self.lose(rank, "lost", reason)
        self._tasks.review()

    def hear(self, rank: int, answer: Answer, now: float) -> None:
        """Take any answer as a sign of life, unless it says that the rank cannot go on."""
        worker, number = (
            self._roster.workers[rank],
            (answer.report if isinstance(answer, Submission) else answer).number,
        )
        if isinstance(answer, Failure) and answer.kind == "unfit":
            self._turn_away(rank, answer.text)
        elif isinstance(answer, Failure) and answer.kind == "broken":
            self._replace_device(rank, answer)
        elif worker.heard(number, not isinstance(answer, Progress), now) and not self._tasks.is_launching:
            self._ledger.tell("joined", rank, worker.greeting())

    def hear_relay(self, rank: int) -> None:
        """The relay of a silent rank has spoken."""
        if self._roster.workers[rank].relays_again():
            self._ledger.tell("joined", rank, self._roster.workers[rank].greeting())
            self._tasks.review()

    def hear_on_trial(self, rank: int, answer: Answer, now: float) -> None:
        """Nothing that a rank on trial says can end the run."""
        worker = self._roster.workers[rank]
        if isinstance(answer, Report | Progress):
            worker.heard(answer.number, isinstance(answer, Report), now)
        elif not isinstance(answer, Failure):
            self._turn_away(rank, "it answers no open order")
        elif worker.is_late_joiner or answer.kind not in ("error", "broken"):
            self._turn_away(rank, answer.text)
        else:
            log.warning("hetgc: rank %d failed on its return:\n%s", rank, answer.text)
            if worker.failure is not None:
                worker.failed(answer)  # as the process before it did
            self.dismiss(rank, Stop("restart", "it failed on its return"), "it failed on its return")
        if isinstance(answer, Report):
            worker.has_worked |= bool(answer.samples)
            self._balancer.speeds.add(rank, answer)
            self._audit.trials.hear(rank, answer, is_void=answer.step <= worker.torn_until)
        if not self._roster.live:
            self._tasks.review()

    def end_trials(self) -> None:
        """Between tasks: admit or turn away the ranks whose trial has shown enough."""
        verdicts = self._audit.trials.verdicts(self._balancer.knows_speed_of, has_copies=not self._balancer.rescues)
        for rank, reason in verdicts.items():
            if reason is None:
                self._tasks.admit(rank)
            else:
                self._turn_away(rank, reason)

    def handle_failure(self, rank: int, failure: Failure) -> None:
        """The user's code has raised."""
        if failure.kind == "unsupported":
            self._tasks.fail(UnsupportedError(failure.text))
            return
        if (is_repeated := self._tasks.failed(rank, failure)) is None:
            return
        is_short = is_repeated or failure.summary == failure.text
        shown = f" {failure.summary}" if is_short else f" {failure.cause}".rstrip() + f"\n{failure.text}"
        log.warning("hetgc: rank %d failed on partition %s:%s", rank, failure.partition, shown)
        worker = self._roster.workers[rank]
        worker.failed(failure)
        if worker.failures_in_a_row >= _FAILURES_BEFORE_RESTART and set(self._roster.live) - {rank}:
            reason = f"it failed {worker.failures_in_a_row} times in a row"
            if rank == 0:
                worker.rests_until = self._outbox.step + _MASTER_RESTS_FOR
                self.lose(0, "resting", reason)
            else:
                self.dismiss(rank, Stop("restart", reason), reason)

    def leave_out(self, rank: int, reason: str) -> None:
        """Dismiss a faulty rank for good."""
        worker = self._roster.workers[rank]
        log.warning("hetgc: rank %d on %s is faulty, and is left out: %s", rank, worker.hostname, reason)
        self.dismiss(rank, Stop("failed", f"it is faulty: {reason}"), "it is faulty")
        worker.status, worker.process = "faulty", ""
        self._audit.copies.forget(rank)

    def dismiss(self, rank: int, stop: Stop, reason: str) -> None:
        self._outbox.dismiss(rank, stop)
        self.lose(rank, "lost", reason)

    def lose(self, rank: int, status: Status, reason: str) -> None:
        worker = self._roster.workers[rank]
        was_live = worker.status == "live"
        worker.lose(status, reason)
        self._audit.trials.end(rank)
        if was_live:
            where, left = f" on {worker.hostname}" * bool(worker.hostname), len(self._roster.live)
            self._ledger.tell(
                "lost", rank, f"lost rank {rank} ({reason}){where}; {left} workers are left", logging.WARNING
            )
        self._tasks.lose(rank, is_gone=status == "lost")

    def _is_needed(self, rank: int) -> bool:
        """Whether the run is not to begin without this rank."""
        worker = self._roster.workers.get(rank)
        return self._tasks.is_launching and self._needs_all and not (worker and worker.on_trial)

    def _turn_away(self, rank: int, reason: str) -> None:
        self.refuse(rank, reason)
        self.dismiss(rank, Stop("failed", f"turned away: {reason}"), "it was turned away")
        worker = self._roster.workers[rank]
        worker.status, worker.process = "turned away", ""

    def _replace_device(self, rank: int, failure: Failure) -> None:
        """Only a new process can use a broken device. That says nothing about the script, unless it is rank 0's."""
        if rank == 0 or self._is_needed(rank):
            error = WorkerError(f"The device of rank {rank} has failed for good:\n\n{failure.text}")
            error.classes = failure.classes
            self._tasks.fail(error)
        else:
            reason = f"its device has failed: {failure.summary}"
            self.dismiss(rank, Stop("restart", reason), reason)
