"""The master's decisions: which rows to order, when a step has decoded, and what to do about a lost worker.

A state machine with no threads or I/O. Its caller holds one lock around every method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from lightning_hetgc.runtime.copies import CopyCheck
from lightning_hetgc.runtime.errors import (
    MismatchError,
    NoWorkersError,
    UnsupportedError,
    WorkerError,
    log,
    name_ranks,
)
from lightning_hetgc.runtime.messages import (
    Answer,
    Context,
    Failure,
    Order,
    Progress,
    Report,
    Stop,
    Submission,
)
from lightning_hetgc.runtime.partitions import GlobalBatch
from lightning_hetgc.runtime.payloads import Lease, PayloadLayout
from lightning_hetgc.runtime.planner import Plan, Planner
from lightning_hetgc.runtime.rescue import Rescuer
from lightning_hetgc.runtime.roster import Roster, Status
from lightning_hetgc.runtime.rounds import Decoded, Round, Row
from lightning_hetgc.runtime.speeds import SpeedMeter

_FAILURES_BEFORE_RESTART = 3
_MASTER_RESTS_FOR = 100  # steps; it cannot be restarted
_SUSPENDED_AFTER = 1.0  # seconds between two ticks


class Outbox(Protocol):
    def post(self, rank: int, order: Order) -> None: ...

    def retire(self, step: int) -> None:
        """Nobody need work on this step or an earlier one any more."""

    def dismiss(self, rank: int, stop: Stop) -> None: ...


@dataclass(frozen=True)
class Task:
    """A step to compute. Without a batch it only brings the workers up to date."""

    context: Context
    batch: GlobalBatch | None = None
    upcoming: Sequence[GlobalBatch] = ()
    payload: PayloadLayout | None = None


class Coordinator:
    def __init__(
        self, roster: Roster, copies: CopyCheck, outbox: Outbox, timeout: float, clock: Callable[[], float]
    ) -> None:
        self.roster, self.speeds = roster, SpeedMeter()
        self.planner: Planner | None = None
        self.plan: Plan | None = None  # of the newest step
        self.probes: dict[int, int] = {}  # by rank: partitions to run for measurement if it is given none
        self.decoded: Decoded | None = None
        self.error: Exception | None = None
        self.late: list[int] = []  # the ranks that the newest step was decoded without
        self._copies, self._outbox, self._timeout, self._clock = copies, outbox, timeout, clock
        self._task: Task | None = None
        self._round: Round | None = None
        self._step = self._first_step = self._number = 0
        self._failures: dict[int, Failure] = {}  # in this task, by rank
        self._rescuer = Rescuer()
        self._launching = True
        self._starved_since: float | None = None
        self._last_tick = clock()

    def begin(self, task: Task) -> None:
        self._task, self.decoded, self._failures, self._starved_since = task, None, {}, None
        self._launching = self._launching and task.batch is None
        self._first_step = self._step + 1
        master = self.roster.workers.get(0)
        if master is not None and master.status == "resting" and self._step >= master.rests_until:
            master.status = "live"
        self._start_round()
        self._review()

    def fail(self, error: Exception) -> None:
        self.error = self.error or error
        self._finish()

    def joined(self, rank: int) -> None:
        worker = self.roster.workers[rank]
        if worker.connected:
            self.closed(rank, "it connected again")
        worker.connect()
        self.speeds.restarted(rank)
        if self._task is not None:
            self._order(rank, {})

    def weights_sent(self, number: int, seconds: float) -> None:
        if self._round is not None and (row := self._round.rows.get(number)) is not None:
            row.transfers = self._clock() - row.started + seconds  # its payload will take as long as the weights

    def closed(self, rank: int, reason: str) -> None:
        self._lose(rank, "lost", reason)
        self._review()

    def unfit(self, rank: int, reason: str) -> None:
        """A worker cannot take part. At launch that is a mistake to put right; later the run goes on without it."""
        if self._launching:
            self.fail(MismatchError(f"Rank {rank} cannot take part: {reason}"))
        else:
            log.warning("hetgc: rank %d is turned away: %s", rank, reason)

    def tick(self) -> None:
        now = self._clock()
        gap, self._last_tick = now - self._last_tick, now
        if gap > _SUSPENDED_AFTER:
            self.roster.excuse(gap)
        overdue = self.roster.overdue(now, self._timeout)
        for worker in overdue:
            self._lose(worker.rank, "silent", f"no progress for {self._timeout:g} s")
        if overdue or self._starved_since is not None:
            self._review()
        else:
            self._rescue()

    def receive(self, rank: int, answer: Answer, lease: Lease | None = None) -> None:
        """Take a worker's message. The payload's lease passes to us, unless this raises."""
        worker = self.roster.workers[rank]
        report = answer.report if isinstance(answer, Submission) else answer
        if isinstance(answer, Failure) and answer.kind == "unfit":
            self.unfit(rank, answer.text)
            self._dismiss(rank, Stop("failed", f"turned away: {answer.text}"), "it was turned away")
            worker.status = "turned away"
        elif worker.heard(report.number, not isinstance(answer, Progress), self._clock()):
            if not self._launching:
                log.info("hetgc: rank %d %s", rank, "is back" if worker.losses else "has joined")
        elif isinstance(answer, Progress):
            if self._round is not None:
                self._round.progress(rank, answer.number, answer.done, self._clock())
            return
        if isinstance(report, Report):
            self._note(rank, report)
        if isinstance(answer, Submission):
            assert lease is not None
            self._take(rank, answer, lease)
        elif isinstance(answer, Failure) and answer.kind != "unfit":
            self._handle_failure(rank, answer)
        elif isinstance(answer, Report) and self._round is not None:
            self._round.give_up(rank, answer.number)
        self._review()

    def _note(self, rank: int, report: Report) -> None:
        worker = self.roster.workers[rank]
        worker.busy_seconds += report.seconds
        if report.samples:
            worker.failures_in_a_row = 0
        self.speeds.add(rank, report)
        row = self._round and self._round.rows.get(report.number)
        self._rescuer.observe(rank, report, self._clock() - row.started if row and not row.parent else None)
        if (disagreement := self._copies.compare(rank, report)) is not None:
            self.fail(disagreement)

    def _take(self, rank: int, submission: Submission, lease: Lease) -> None:
        round_ = self._round
        if round_ is None or submission.report.step != round_.step:
            lease.release()
        elif (problem := round_.problem_with(rank, submission)) is not None:
            lease.release()
            self._dismiss(rank, Stop("restart", "it sent a malformed submission"), f"malformed submission: {problem}")
        else:
            round_.accept(submission, lease, self._clock())
            self.decoded = round_.decode()
            if self.decoded is not None:
                first_rows = [row for row in round_.rows.values() if row.parent is None]
                self.late = sorted(row.rank for row in first_rows if row.submission is None)
                for holder in (row.rank for row in first_rows):
                    self.roster.workers[holder].rows += 1
                    self.roster.workers[holder].late_rows += holder in self.late
                self._finish()

    def _handle_failure(self, rank: int, failure: Failure) -> None:
        if failure.kind == "unsupported":
            self.fail(UnsupportedError(failure.text))
            return
        current = self._task is not None and failure.step >= self._first_step
        if current:
            twin = next((r for r, f in self._failures.items() if f.partition == failure.partition and r != rank), None)
            if twin is not None:
                self._give_up_on_data(failure, [twin, rank])
                return
            self._failures[rank] = failure
            if self._round is not None:
                self._round.give_up(rank)
        repeated = sum(_last_line(other.text) == _last_line(failure.text) for other in self._failures.values()) > 1
        shown = f" {_last_line(failure.text)}" if repeated else f"\n{failure.text}"
        log.warning("hetgc: rank %d failed on partition %s:%s", rank, failure.partition, shown)
        worker = self.roster.workers[rank]
        worker.failures_in_a_row += 1
        if worker.failures_in_a_row >= _FAILURES_BEFORE_RESTART and set(self.roster.live) - {rank}:
            reason = f"it failed {worker.failures_in_a_row} times in a row"
            if rank == 0:
                worker.rests_until = self._step + _MASTER_RESTS_FOR
                self._lose(0, "resting", reason)
            else:
                self._dismiss(rank, Stop("restart", reason), reason)

    def _give_up_on_data(self, failure: Failure, ranks: list[int]) -> None:
        assert self._task is not None
        context = self._task.context
        self.fail(
            WorkerError(
                f"Batch {context.batch_idx} of epoch {context.epoch} failed on {name_ranks(ranks)}, so the cause is in"
                f" the code or the data and not in one machine. In partition {failure.partition}:\n\n{failure.text}"
            )
        )

    def _review(self) -> None:
        """Redo the step if it can no longer decode as it was ordered."""
        round_, live = self._round, self.roster.live
        if round_ is None:
            return
        self._rescue()
        if round_.can_decode(live):
            self._starved_since = None
            return
        master = self.roster.workers.get(0)
        if not live and master is not None:
            master.status = "live"
        if set(self.roster.live) - set(self._failures):
            self._starved_since = None
            self._redo()
        elif len(self._failures) >= min(2, len(self.roster.workers)):
            self._give_up_on_data(next(iter(self._failures.values())), list(self._failures))
        elif self._starved_since is None:
            self._starved_since = self._clock()
            log.warning("hetgc: no worker is left; waiting %g s for one to come back", self._timeout)
        elif self._clock() - self._starved_since > self._timeout:
            failures = "".join(f"\n\nRank {rank} failed:\n{each.text}\n\n" for rank, each in self._failures.items())
            self.fail(NoWorkersError(f"No worker is left ({self.roster.account()}).{failures}"))

    @property
    def rescues(self) -> bool:
        """Whether time alone can call for more rows, so that `tick` should be called often."""
        return self.planner is not None and self.planner.rescues

    def _rescue(self) -> None:
        round_, planner = self._round, self.planner
        if round_ is None or planner is None or not self.rescues:
            return
        able = set(self.roster.live) - set(self._failures)
        while (rescue := self._rescuer.next_rescue(round_, planner.speeds, able, self._clock())) is not None:
            rescue.row.rescued = True
            for rank, partitions in rescue.shares.items():
                self._order(rank, dict.fromkeys(partitions, 1.0), rescue.row)

    def _redo(self) -> None:
        attempts = self._step - self._first_step + 1
        if attempts > 10 + 2 * len(self.roster.workers):
            self.fail(
                NoWorkersError(
                    f"One step was started {attempts} times, and each time its workers were lost"
                    f" ({self.roster.account()}). If a partition can take longer than `timeout={self._timeout:g}`,"
                    " raise it."
                )
            )
        else:
            self._start_round()

    def _start_round(self) -> None:
        task = self._task
        if task is None or self.error is not None:
            return
        if self._round is not None:
            self._round.release()
        self._step += 1
        self._copies.begin(self._step, task.context)
        ranks = [rank for rank in self.roster.live if rank not in self._failures]
        rows: dict[int, dict[int, float]] = {}
        if task.batch is not None:
            assert self.planner is not None
            assert task.payload is not None
            if ranks:
                self.plan = self.planner.plan(ranks)
                rows = self.plan.rows
            self._round = Round(self._step, task.batch, self.plan, task.payload, folds=self.rescues)
            self._rescuer.begin_step()
        # The master goes last, since it starts computing only when the others' orders are on their way.
        for rank, worker in sorted(self.roster.workers.items(), key=lambda item: item[0] == 0):
            if worker.connected and (rank != 0 or task.batch is not None):
                self._order(rank, rows.get(rank, {}) or (self._probe(rank) if rank in ranks else {}))

    def _probe(self, rank: int) -> dict[int, float]:
        if self._round is None or not self.probes.get(rank):
            return {}
        self.probes[rank] -= 1
        return {next(iter(self._round.batch.pieces)): 0.0}

    def _order(self, rank: int, row: dict[int, float], parent: Row | None = None) -> None:
        task = self._task
        assert task is not None
        held = [j for j in row if task.batch is not None and j in task.batch.pieces]
        usual = self.plan.rows.get(rank, {}) if self.plan and row else {}
        self._number += 1
        order = Order(
            self._step,
            self._number,
            task.context,
            tuple(task.batch.pieces[j] for j in held) if task.batch else (),
            tuple(row[j] for j in held),
            tuple(batch.pieces[j] for batch in task.upcoming for j in usual if j in batch.pieces),
        )
        if self._round is not None:
            self._round.add(rank, order, self._clock(), parent)
        self.roster.workers[rank].ordered(order.number, self._clock())
        self._outbox.post(rank, order)

    def _finish(self) -> None:
        if self._round is not None:
            self._round.release()
        self._task = self._round = self._starved_since = None
        self._outbox.retire(self._step)

    def _dismiss(self, rank: int, stop: Stop, reason: str) -> None:
        self._outbox.dismiss(rank, stop)
        self._lose(rank, "lost", reason)

    def _lose(self, rank: int, status: Status, reason: str) -> None:
        worker = self.roster.workers[rank]
        was_live = worker.status == "live"
        worker.lose(status, reason)
        if was_live:
            log.warning("hetgc: lost rank %d (%s); %d workers are left", rank, reason, len(self.roster.live))
        if status == "lost" and self._round is not None:
            self._round.give_up(rank)


def _last_line(text: str) -> str:
    return text.rpartition("\n")[2]
