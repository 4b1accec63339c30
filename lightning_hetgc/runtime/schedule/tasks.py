"""Sees one task through: it orders the rows, has late ones redone, and ends when they decode."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass

from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Context, Failure, Progress, Report, Submission
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.protocol.relaying import WeightsVersion
from lightning_hetgc.runtime.schedule.audit.audit import Audit
from lightning_hetgc.runtime.schedule.evaluation import EvaluationTask
from lightning_hetgc.runtime.schedule.failures import TaskFailures
from lightning_hetgc.runtime.schedule.orders import Outbox, Task
from lightning_hetgc.runtime.schedule.planning.balancer import Balancer
from lightning_hetgc.runtime.schedule.planning.plans import FusedPlan, Rows
from lightning_hetgc.runtime.schedule.rescue import Rescuer
from lightning_hetgc.runtime.schedule.roster import Roster
from lightning_hetgc.runtime.schedule.rounds import Decoded, Round, Row
from lightning_hetgc.runtime.schedule.routing.router import Router
from lightning_hetgc.runtime.schedule.solo import SoloCheck
from lightning_hetgc.runtime.schedule.watching.ledger import Ledger, RowKind
from lightning_hetgc.runtime.tensors.pools import Lease

# A guessed row is waited for so long, as a share of the time that a new sum would take.
_GRACE, _SHORTEST_GRACE = 0.5, 0.01


@dataclass
class _OpenTask:
    task: Task
    first_step: int
    failures: TaskFailures
    started: float
    round: Round | None = None  # the present attempt at it, if it has a batch
    redo_at: float | None = None  # missing rows are waited for only until then
    guess_until: float | None = None  # the rows decode, and those of the early sum are waited for until then
    shifted: FusedPlan | None = None  # the plan of the present attempt, if it was free to follow the speeds


class TaskRunner:
    def __init__(
        self,
        roster: Roster,
        balancer: Balancer,
        audit: Audit,
        router: Router,
        outbox: Outbox,
        ledger: Ledger,
        timeout: float,
        clock: Callable[[], float],
    ) -> None:
        self._roster, self._balancer, self._audit, self._router = roster, balancer, audit, router
        self._outbox, self._ledger, self._timeout, self._clock = outbox, ledger, timeout, clock
        self.solo = SoloCheck(roster, timeout)
        self.is_launching = True  # until the first work
        # The coordinator documents these results.
        self.decoded: Decoded | None = None
        self.error: Exception | None = None
        self.opinions: dict[int, Fingerprint | None] = {}
        self.evaluation: EvaluationTask | None = None
        self.late: list[int] = []
        self.usual_seconds = 0.0
        self._open: _OpenTask | None = None
        self._behind: set[int] = set()  # the ranks whose rows were missing when the last round's first sufficed
        # A later backward pass of a step takes longer, since the earlier ones are replayed.
        self._rescuers: defaultdict[int, Rescuer] = defaultdict(lambda: Rescuer(balancer.speeds.calls))
        self._rescuer = self._rescuers[0]

    @property
    def started(self) -> float | None:
        """When the open task began."""
        return None if self._open is None else self._open.started

    def begin(self, task: Task, weights_version: WeightsVersion) -> None:
        step, failures = self._outbox.step, TaskFailures(task.context, self._roster, self._timeout, task.excluded)
        self._open, self.decoded, self.opinions = _OpenTask(task, step + 1, failures, self._clock()), None, {}
        self._rescuer = self._rescuers[0 if task.context.replay is None else task.context.replay.target]
        self._router.begin(weights_version)
        self.is_launching = self.is_launching and task.batch is None
        self._roster.wake_master(step)
        self._start_round(self._open)
        if not failures.able:
            self.review()

    def begin_evaluation(self, context: Context, weights_version: WeightsVersion, depth: int) -> None:
        self.begin(Task(context), weights_version)
        planned, left_out = self._balancer.planner.speeds, self._router.team.left_out
        speeds = {rank: speed for rank, speed in planned.items() if rank not in left_out}
        self._router.spread_weights([rank for rank in self._roster.live if rank in speeds])
        checks = self._audit.evaluations
        self.evaluation = EvaluationTask(context, speeds, depth, self._roster, checks, self._outbox, self._clock)

    def abandon(self) -> None:
        decoded, self.decoded = self.decoded, None
        if decoded is not None:
            decoded.release()
        if self.evaluation is not None:
            self.evaluation.close()
        self._finish()

    def fail(self, error: Exception) -> None:
        self.error = self.error or error
        self._finish()

    def bring_up_to_date(self, rank: int) -> None:
        """Send a rank that has just joined the open task's state."""
        if self._open is not None:
            self._order(self._open, rank, {})

    def admit(self, rank: int) -> None:
        """End a rank's trial, and plan with it from the next round on."""
        self._audit.trials.end(rank)
        worker, planner, speeds = self._roster.workers[rank], self._balancer.planner, self._balancer.speeds
        worker.on_trial, worker.status = False, "live"
        if rank in planner.speeds:
            self._ledger.tell("joined", rank, worker.greeting())
            return
        planner.add(rank, speeds.recent)
        self._audit.timetable.add(rank)
        speed = speeds.recent(rank)
        self._ledger.tell("joined", rank, worker.greeting() + (f", at {speed:.1f} samples a second" if speed else ""))

    def lose(self, rank: int, is_gone: bool) -> None:
        """Stop counting on a rank. Unless it `is_gone`, its row may yet come."""
        if self.evaluation is not None:
            self.evaluation.lose(rank)
            self._router.drop(rank)
        if (round_ := self._round) is None:
            return
        was_awaited = round_.awaits(rank)
        if is_gone:
            round_.give_up(rank)
        had_payloads, was_relaying = round_.forget(rank), rank != 0 and self._router.drop(rank)
        if was_awaited or had_payloads or was_relaying:
            self._stop_waiting_soon()

    def cut_off(self, ranks: Collection[int]) -> None:
        """The relay has changed its route, and no longer reaches these ranks."""
        if (round_ := self._round) is not None:
            for rank in ranks:
                round_.give_up(rank)
                round_.forget(rank)
            if ranks:
                self._stop_waiting_soon()
            self.review()

    def weights_arrived(self, rank: int, was_relayed: bool) -> None:
        if (round_ := self._round) is not None:
            (round_.weights_arrive if was_relayed else round_.allow_for_transfers)(rank, self._clock())

    def progress(self, rank: int, progress: Progress) -> None:
        if (round_ := self._round) is not None:
            round_.progress(rank, progress.number, progress.done, self._clock())

    def note_pace(self, rank: int, report: Report) -> None:
        if self._balancer.rescues:
            row = self._round and self._round.rows.get(report.number)
            self._rescuer.observe(rank, report, self._clock() - row.started if row and not row.parent else None)

    def kind_of(self, report: Report) -> RowKind:
        """What a finished row is to the step, before it is accepted."""
        row = None if self._round is None else self._round.rows.get(report.number)
        return "late" if row is None or not row.needed else "row" if row.parent is None else "rescue"

    def is_checker(self, rank: int) -> bool:
        return self._open is not None and rank in self._open.task.checkers

    def hear_checker(self, rank: int, answer: Report | Failure) -> None:
        if answer.step == self._outbox.step:
            self.opinions[rank] = answer.check if isinstance(answer, Report) else None

    def dropped(self, rank: int, number: int) -> bool:
        """A rank has answered an order without a result. Return whether the round was waiting for one."""
        if self.evaluation is not None:
            self.evaluation.answered(rank, number, None)
        return self._round is not None and self._round.give_up(rank, number)

    def failed(self, rank: int, failure: Failure) -> bool | None:
        """Return whether another rank has failed in the same way, or None if this failure has ended the run."""
        if (open_ := self._open) is None or failure.step < open_.first_step:
            return False
        if (error := open_.failures.failed(rank, failure)) is not None:
            self.fail(error)
            return None
        if open_.round is not None and open_.round.awaits(rank):
            open_.round.give_up(rank)
            self._stop_waiting_soon()
        return open_.failures.is_repeated(failure)

    def accept(self, rank: int, submission: Submission, lease: Lease | None) -> str | None:
        """Take a finished row, and return what is wrong with it if anything is."""
        round_, problem = self._round, None
        is_current = round_ is not None and submission.report.step == round_.step
        if round_ is not None and is_current and (problem := round_.problem_with(rank, submission)) is None:
            round_.accept(submission, lease, self._clock())
            self._decode()
            for row in round_.needless_rescues() if self._round is round_ else ():
                self._outbox.cancel(row.rank, row.order.number)
        elif lease is not None:
            lease.release()
        return problem

    def sum_arrived(self, number: int, lease: Lease) -> None:
        self._router.transfers.note_sum(number, lease)
        self._decode()

    def is_overdue(self, now: float) -> bool:
        """Whether time alone calls for a review."""
        open_ = self._open
        if open_ is None:
            return False
        return open_.failures.starved_since is not None or now > min(open_.redo_at or now, open_.guess_until or now)

    def review(self) -> None:
        """Redo the step if it can no longer decode as it was ordered."""
        self._decode()
        if (open_ := self._open) is None or open_.round is None:
            return
        failures, roster, now = open_.failures, self._roster, self._clock()
        self._rescue()
        waited_enough, is_adding_up = now > (open_.redo_at or now), self._router.transfers.is_adding_up
        if waited_enough:
            open_.redo_at = None
        if is_adding_up or (not waited_enough and open_.round.can_decode(set(roster.live))):
            failures.starved_since = None
            return
        if not roster.live and 0 in roster.workers:
            roster.workers[0].status = "live"  # the master is known to be running
        for rank in () if set(roster.live) - open_.task.excluded else self._audit.trials.ready:
            self.admit(rank)  # nobody is left to compare it with
        if (error := failures.redone() if failures.able else failures.starved(now)) is not None:
            self.fail(error)
        elif failures.able:
            failures.starved_since = None
            self._start_round(open_)

    def rescue_if_due(self) -> None:
        if self._rescuer.is_due(self._clock()):
            self._rescue()

    @property
    def _round(self) -> Round | None:
        return None if self._open is None else self._open.round

    def _decode(self) -> None:
        """If the rows suffice, finish the step, or have the workers add up the payloads that they keep."""
        if (open_ := self._open) is None or (round_ := open_.round) is None:
            return
        transfers = self._router.transfers
        if not transfers.is_adding_up:
            if (kept := round_.solve()) is None:
                open_.guess_until = None
                return
            if open_.guess_until is None:
                self._behind = {rank for rank, when in round_.arrivals().items() if when is None}
            if self._waits_for_guess(open_, round_):
                return
            if transfers.sum is None and not kept:
                self._complete(open_, round_, None)
            elif transfers.sum is None:
                self._router.gather(kept, round_.payload, round_.step)
        if (total := transfers.take_sum()) is not None:
            self._complete(open_, round_, total)

    def _waits_for_guess(self, open_: _OpenTask, round_: Round) -> bool:
        """The rows decode. Confirm the early sum or withdraw it, unless it is too soon to tell."""
        transfers, now, until = self._router.transfers, self._clock(), open_.guess_until
        open_.guess_until = None
        if (early := transfers.sum) is None or early.guess is None:
            return False
        if round_.is_as_guessed(early.guess):
            transfers.confirm_sum()
        elif round_.may_be_as_guessed() and now <= (until or now):
            open_.guess_until = until or now + max(_SHORTEST_GRACE, _GRACE * early.route.seconds)
        else:
            transfers.withdraw_sum()
            round_.solve()
        return open_.guess_until is not None

    def _complete(self, open_: _OpenTask, round_: Round, gathered: Lease | None) -> None:
        self.decoded, arrivals, now = round_.take(gathered), round_.arrivals(), self._clock()
        self.late = sorted([rank for rank, when in arrivals.items() if when is None])
        self._audit.trials.decoded(round_.step, self.decoded)
        self._roster.count_rows(arrivals, set(self.late))
        if gathered is not None:
            kept = [row for row in round_.rows.values() if row.order.keep and row.arrived is not None]
            self._ledger.note_sum(
                {row.rank for row in kept}, now - max((row.arrived or now for row in kept), default=now)
            )
        self.error = self.error or self.solo.step_done(now)
        self.usual_seconds = now - open_.started
        if (drift := self._balancer.drift) is not None and open_.shifted is not None and not open_.task.check:
            drift.observe(open_.shifted, {rank: (when or now) - open_.started for rank, when in arrivals.items()})
        self._finish()

    def _rescue(self) -> None:
        if (open_ := self._open) is None or (round_ := open_.round) is None or not self._balancer.rescues:
            return
        able, speeds = set(open_.failures.able) - self._router.team.left_out, self._balancer.planner.speeds
        if (weights := self._router.transfers.weights) is not None:
            round_.weights_are_late(weights.parents, self._clock())
        early = self._router.transfers.sum  # which a rescue would make void
        price = 0.0 if early is None else _GRACE * early.route.seconds
        while (rescue := self._rescuer.next_rescue(round_, speeds, able, self._clock(), price)) is not None:
            rescue.row.rescued = True
            self._ledger.note_rescue(rescue.row.rank, rescue.shares)
            for rank, partitions in rescue.shares.items():
                self._order(open_, rank, dict.fromkeys(partitions, 1.0), rescue.row)

    def _start_round(self, open_: _OpenTask) -> None:
        if self.error is not None:
            return
        task, open_.redo_at, open_.guess_until, open_.shifted = open_.task, None, None, None
        if open_.round is not None:
            open_.round.release()
        step = self._outbox.next_step()
        self._audit.copies.begin(step, task.context, task.batch)
        if task.batch is None or task.payload is None:
            self._order_all(open_, {})
            return
        round_ = open_.round = Round(step, task.batch, None, task.payload, folds=self._balancer.rescues)
        rows = self._plan_rows(open_, round_) if open_.failures.able else {}
        busy = [rank for rank, row in rows.items() if not task.batch.pieces.keys().isdisjoint(row)]
        arrivals = self._router.spread(busy, rows if self._balancer.rescues else (), task.payload.size)
        if round_.plan is not None:
            rows |= self._audit.trials.rows(step, task.context, task.batch, round_.plan.rows)
        self._rescuer.begin_step(self._clock())
        self._order_all(open_, rows)
        if guess := round_.guess(self._behind):
            self._router.gather(guess, task.payload, step, lead=2 * self.usual_seconds)
        for rank, seconds in arrivals.items():
            round_.weights_arrive(rank, self._clock() + seconds)

    def _plan_rows(self, open_: _OpenTask, round_: Round) -> Rows:
        """A rank without a share may get a row of one zero, by which its speed is measured."""
        balancer, batch = self._balancer, round_.batch
        plan = self._router.pick(open_.failures.able, balancer.planner, balancer.speeds, batch, round_.payload.size)
        if balancer.drift is not None and isinstance(plan, FusedPlan) and self._may_drift(open_, batch):
            plan = open_.shifted = balancer.drift.plan(plan)
        balancer.plan = round_.plan = plan
        spare = {next(iter(batch.pieces)): 0.0}
        return {rank: row or (spare if balancer.take_spare_partition(rank) else {}) for rank, row in plan.rows.items()}

    def _may_drift(self, open_: _OpenTask, batch: GlobalBatch) -> bool:
        """Other rows would waste what loaders have prefetched. Manual optimization has chosen rank 0's first call."""
        task, is_first_attempt = open_.task, self._outbox.step == open_.first_step
        is_whole = len(batch.pieces) == self._balancer.planner.partitions
        may_be_prefetched = bool(task.upcoming) or task.context.is_last_batch
        return is_first_attempt and is_whole and not may_be_prefetched and task.context.replay is None

    def _order_all(self, open_: _OpenTask, rows: Rows) -> None:
        """The master goes last, since it starts computing only when the others' orders are on their way."""
        for rank, worker in sorted(self._roster.workers.items(), key=lambda item: item[0] == 0):
            if worker.connected and (rank != 0 or open_.round is not None):
                self._order(open_, rank, rows.get(rank, {}))

    def _order(self, open_: _OpenTask, rank: int, row: dict[int, float], parent: Row | None = None) -> None:
        task, plan = open_.task, self._balancer.plan
        usual = plan.rows.get(rank, row if self._roster.workers[rank].on_trial else {}) if plan and row else {}
        keeps = self._router.keeps(rank) and task.context.wants_gradients
        order = self._outbox.post_row(rank, task, row, usual, keeps, checks=parent is None and any(row.values()))
        if open_.round is not None:
            open_.round.add(rank, order, self._clock(), parent)

    def _finish(self) -> None:
        if self._round is not None:
            self._round.release()
        self._open = self.evaluation = None
        self._outbox.retire()
        self._router.transfers.end()

    def _stop_waiting_soon(self) -> None:
        """A fault has cost a code a row, so that the step may now hang on a straggler that it could have spared."""
        if self._open is not None and not self._balancer.rescues:
            now = self._clock()
            self._open.redo_at = now + max(self.usual_seconds, now - self._open.started)
