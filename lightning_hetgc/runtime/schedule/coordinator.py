"""Takes the events of a run (a task, an answer, a lost link, the passing of time) and decides what follows.

A state machine with no threads or I/O. Its caller holds one lock around every method.
"""

from collections.abc import Callable
from dataclasses import dataclass

from lightning_hetgc.runtime.errors import MismatchError, UnsupportedError, WorkerError, log
from lightning_hetgc.runtime.protocol.messages import (
    Answer,
    Context,
    Evaluated,
    Failure,
    Piece,
    Progress,
    Report,
    Stop,
    Submission,
)
from lightning_hetgc.runtime.protocol.relaying import Holding, Notice, Timed
from lightning_hetgc.runtime.schedule.copies import CopyCheck
from lightning_hetgc.runtime.schedule.dealer import Dealer
from lightning_hetgc.runtime.schedule.orders import Dispatcher, Outbox, Task
from lightning_hetgc.runtime.schedule.planner import Plan, Planner
from lightning_hetgc.runtime.schedule.rescue import Rescuer
from lightning_hetgc.runtime.schedule.roster import Roster, Status
from lightning_hetgc.runtime.schedule.rounds import Decoded, Round, Row
from lightning_hetgc.runtime.schedule.routing.router import Router
from lightning_hetgc.runtime.schedule.setbacks import Setbacks
from lightning_hetgc.runtime.schedule.solo import SoloCheck
from lightning_hetgc.runtime.schedule.speeds import SpeedMeter
from lightning_hetgc.runtime.schedule.verification import Verifier
from lightning_hetgc.runtime.tensors.editions import Edition
from lightning_hetgc.runtime.tensors.pools import Lease

_FAILURES_BEFORE_RESTART = 3
_MASTER_RESTS_FOR = 100  # steps; it cannot be restarted
_ROLL_CALL_SECONDS_PER_WORKER = 0.0001  # between two, since each looks at every worker
_SUSPENDED_AFTER = 1.0  # seconds between two ticks


@dataclass
class _OpenTask:
    task: Task
    first_step: int
    setbacks: Setbacks
    started: float
    redo_at: float | None = None  # missing rows are waited for only until then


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
        self.warnings: list[str] = []  # from the workers, until the reader takes them
        self.late: list[int] = []  # the ranks that the newest step was decoded without
        self.needs_all = True  # at launch
        self.verifier, self.solo = Verifier(roster.workers), SoloCheck(roster, timeout)
        self.copies, self._outbox, self._timeout, self._clock = copies, outbox, timeout, clock
        self._dispatcher = Dispatcher(roster, outbox, clock)
        self.router = Router(lambda rank, instruction: outbox.tell(rank, instruction), clock, timeout)
        self._usual_seconds = 0.0  # of the last step
        self._open: _OpenTask | None = None
        self._round: Round | None = None  # the present attempt at it
        self._rescuer = Rescuer()
        self._dealer: Dealer | None = None  # of the present evaluation
        self._launching = True
        self._last_tick = self._last_roll_call = self._next_roll_call = clock()

    def begin(self, task: Task, edition: Edition | None = None) -> None:
        step, setbacks = self._dispatcher.step, Setbacks(task.context, self.roster, self._timeout)
        self._open, self.decoded = _OpenTask(task, step + 1, setbacks, self._clock()), None
        self.router.begin(edition or Edition())
        self._launching = self._launching and task.batch is None
        self.roster.wake_master(step)
        self._start_round()
        self._review()

    def evaluate(self, context: Context, edition: Edition, depth: int, checked: set[tuple[int, int]]) -> Dealer:
        """Open a task whose orders the dealer gives. It lasts until `end_evaluation`."""
        assert self.planner is not None
        self.begin(Task(context), edition)
        speeds = {rank: speed for rank, speed in self.planner.speeds.items() if rank not in self.router.team.left_out}
        self.router.spread_weights([rank for rank in self.roster.live if rank in speeds])

        def post(rank: int, piece: Piece) -> int:
            return self._dispatcher.batch(rank, context, piece).number

        self._dealer = Dealer(speeds, depth, checked, post, self._outbox.cancel)
        return self._dealer

    def end_evaluation(self) -> None:
        if self._dealer is not None:
            self._dealer.close()
        self._finish()

    def fail(self, error: Exception) -> None:
        self.error = self.error or error
        self._finish()

    def joined(self, rank: int, host: int | None = None, hardware: str = "") -> None:
        """`host` is None for the master's own."""
        worker = self.roster.workers[rank]
        if worker.connected:
            self.closed(rank, "it connected again")
        worker.connect()
        self.warnings += filter(None, [self.copies.joined(rank, hardware)])
        self.router.joined(rank, host)
        self.speeds.restarted(rank)
        self.verifier.doubt([rank])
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
        if self._launching and self.needs_all:
            self.fail(MismatchError(f"Rank {rank} cannot take part: {reason}"))
        else:
            log.warning("hetgc: rank %d is turned away: %s", rank, reason)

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
        self._next_roll_call = now + min(_ROLL_CALL_SECONDS_PER_WORKER * len(self.roster.workers), 0.04)
        reasons = {w.rank: f"no progress for {self._timeout:g} s" for w in self.roster.overdue(now, self._timeout)}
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
        if isinstance(answer, Failure) and answer.kind == "unfit":
            self.unfit(rank, answer.text)
            self._dismiss(rank, Stop("failed", f"turned away: {answer.text}"), "it was turned away")
            worker.status = "turned away"
        elif isinstance(answer, Failure) and answer.kind == "broken":
            self._replace_device(rank, answer)
        elif worker.heard(report.number, not isinstance(answer, Progress), self._clock()):
            if not self._launching:
                log.info("hetgc: rank %d %s", rank, "is back" if worker.losses else "has joined")
        elif isinstance(answer, Progress):
            if self._round is not None:
                self._round.progress(rank, answer.number, answer.done, self._clock())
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

    def _note(self, rank: int, report: Report) -> None:
        worker = self.roster.workers[rank]
        self.warnings += report.warnings
        worker.busy_seconds += report.seconds
        if report.samples:
            worker.worked()
        self.speeds.add(rank, report)
        row = self._round and self._round.rows.get(report.number)
        self._rescuer.observe(rank, report, self._clock() - row.started if row and not row.parent else None)
        if (disagreement := self.copies.compare(rank, report)) is None:
            return
        if self.rescues:
            # No copy is subtracted from another, so randomness does no harm. The master finds out if that is the cause.
            self.verifier.doubt(copy.rank for copy in disagreement.copies)
        else:
            self.fail(disagreement.error())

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

    def _decode(self) -> None:
        """If the rows suffice, finish the step, or have the workers add up the payloads that they keep."""
        if self._round is None or self._open is None or self.router.transfers.sum is not None:
            return
        if kept := self._round.solve():
            assert self._open.task.payload is not None
            self.router.gather(kept, self._open.task.payload)
        elif kept is not None:
            self._complete(None)

    def _complete(self, gathered: Lease | None) -> None:
        round_, now = self._round, self._clock()
        assert round_ is not None
        assert self._open is not None
        self.decoded, self.late = round_.take(gathered), round_.late_ranks()
        self.roster.count_rows(round_.first_ranks(), set(self.late), now)
        self.error = self.error or self.solo.step_done(now)
        self._usual_seconds = now - self._open.started
        self._finish()

    def _replace_device(self, rank: int, failure: Failure) -> None:
        """Only a new process can use it again. That says nothing about the script, unless rank 0 is struck too."""
        if rank == 0 or (self._launching and self.needs_all):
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
            if self._round is not None:
                self._round.give_up(rank)
        shown = f" {failure.summary}" if repeated else f" {failure.cause}".rstrip() + f"\n{failure.text}"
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

    def _review(self) -> None:
        """Redo the step if it can no longer decode as it was ordered."""
        self._decode()
        if self._round is None or self._open is None:
            return
        setbacks, now = self._open.setbacks, self._clock()
        self._rescue()
        waited_enough, is_adding_up = now > (self._open.redo_at or now), self.router.transfers.sum is not None
        if waited_enough:
            self._open.redo_at = None
        if is_adding_up or (not waited_enough and self._round.can_decode(set(self.roster.live))):
            setbacks.starved_since = None
            return
        if not self.roster.live and 0 in self.roster.workers:
            self.roster.workers[0].status = "live"  # the master is known to be running
        if (error := setbacks.redone() if setbacks.able else setbacks.starved(now)) is not None:
            self.fail(error)
        elif setbacks.able:
            setbacks.starved_since = None
            self._start_round()

    @property
    def rescues(self) -> bool:
        """Whether time alone can call for more rows, so that `tick` should be called often."""
        return self.planner is not None and self.planner.rescues

    def _rescue(self) -> None:
        round_, planner, open_ = self._round, self.planner, self._open
        if round_ is None or planner is None or open_ is None or not planner.rescues:
            return
        able = set(open_.setbacks.able) - self.router.team.left_out
        if (weights := self.router.transfers.weights) is not None:
            round_.weights_are_late(weights.parents, self._clock())
        while (rescue := self._rescuer.next_rescue(round_, planner.speeds, able, self._clock())) is not None:
            rescue.row.rescued = True
            for rank, partitions in rescue.shares.items():
                self._order(open_.task, rank, dict.fromkeys(partitions, 1.0), rescue.row)

    def _start_round(self) -> None:
        if self._open is None or self.error is not None:
            return
        task, able, self._open.redo_at = self._open.task, self._open.setbacks.able, None
        if self._round is not None:
            self._round.release()
        step = self._dispatcher.step = self._dispatcher.step + 1
        self.copies.begin(step, task.context)
        rows: dict[int, dict[int, float]] = {}
        arrivals: dict[int, float] = {}
        if task.batch is not None:
            assert self.planner is not None
            assert task.payload is not None
            self._round = Round(step, task.batch, None, task.payload, folds=self.rescues)
            if able:
                plan = self.router.pick(able, self.planner, self.speeds, task.batch.size, task.payload.size)
                self.plan = self._round.plan = plan
                rows = {rank: row or self._probe(rank) for rank, row in plan.rows.items()}
            busy = [rank for rank, row in rows.items() if not task.batch.pieces.keys().isdisjoint(row)]
            arrivals = self.router.spread(busy, rows if self.rescues else (), task.payload.size)
            self._rescuer.begin_step()
        # The master goes last, since it starts computing only when the others' orders are on their way.
        for rank, worker in sorted(self.roster.workers.items(), key=lambda item: item[0] == 0):
            if worker.connected and (rank != 0 or task.batch is not None):
                self._order(task, rank, rows.get(rank, {}))
        for rank, seconds in arrivals.items():
            assert self._round is not None
            self._round.weights_arrive(rank, self._clock() + seconds)

    def _probe(self, rank: int) -> dict[int, float]:
        """A row of one zero, if the speed of this worker without a share is to be measured."""
        if self._round is None or not self.probes.get(rank):
            return {}
        self.probes[rank] -= 1
        return {next(iter(self._round.batch.pieces)): 0.0}

    def _order(self, task: Task, rank: int, row: dict[int, float], parent: Row | None = None) -> None:
        usual = self.plan.rows.get(rank, {}) if self.plan and row else {}
        order = self._dispatcher.order(rank, task, row, usual, self.router.keeps(rank))
        if self._round is not None:
            self._round.add(rank, order, self._clock(), parent)

    def _finish(self) -> None:
        if self._round is not None:
            self._round.release()
        self._open = self._round = self._dealer = None
        self._outbox.retire(self._dispatcher.step)
        self.router.transfers.end()

    def _dismiss(self, rank: int, stop: Stop, reason: str) -> None:
        self._outbox.dismiss(rank, stop)
        self._lose(rank, "lost", reason)

    def _lose(self, rank: int, status: Status, reason: str) -> None:
        worker = self.roster.workers[rank]
        was_live = worker.status == "live"
        worker.lose(status, reason)
        if was_live:
            log.warning("hetgc: lost rank %d (%s); %d workers are left", rank, reason, len(self.roster.live))
        if self._dealer is not None:
            self._dealer.lose(rank)
            self.router.drop(rank)
        if self._round is None:
            return
        if status == "lost":
            self._round.give_up(rank)
        had_payloads, was_relaying = self._round.forget(rank), rank != 0 and self.router.drop(rank)
        if had_payloads or was_relaying:
            self._stop_waiting_soon()

    def _stop_waiting_soon(self) -> None:
        """The relay has cost a code a row, so that the step may now hang on a straggler that it could have spared."""
        if self._open is not None and not self.rescues:
            now = self._clock()
            self._open.redo_at = now + max(self._usual_seconds, now - self._open.started)
