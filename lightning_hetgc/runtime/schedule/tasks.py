"""Sees one task through: it orders the rows, has late ones redone, and ends when they decode."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.protocol.messages import (
    Context,
    Piece,
    Report,
)
from lightning_hetgc.runtime.schedule.copies import Copy, CopyCheck
from lightning_hetgc.runtime.schedule.dealer import Dealer
from lightning_hetgc.runtime.schedule.orders import Dispatcher, Outbox, Task
from lightning_hetgc.runtime.schedule.planning.drift import Drift
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.planning.plans import FusedPlan, Plan
from lightning_hetgc.runtime.schedule.planning.speeds import SpeedMeter
from lightning_hetgc.runtime.schedule.rescue import Rescuer
from lightning_hetgc.runtime.schedule.roster import Roster
from lightning_hetgc.runtime.schedule.rounds import Decoded, Round, Row
from lightning_hetgc.runtime.schedule.routing.router import Router
from lightning_hetgc.runtime.schedule.setbacks import Setbacks
from lightning_hetgc.runtime.schedule.solo import SoloCheck
from lightning_hetgc.runtime.schedule.trials import Trials
from lightning_hetgc.runtime.schedule.verification import Verifier
from lightning_hetgc.runtime.tensors.editions import Edition
from lightning_hetgc.runtime.tensors.pools import Lease


@dataclass
class _OpenTask:
    task: Task
    first_step: int
    setbacks: Setbacks
    started: float
    redo_at: float | None = None  # missing rows are waited for only until then
    shifted: FusedPlan | None = None  # the plan of the present attempt, if it was free to follow the speeds


class TaskRunner:
    def __init__(
        self, roster: Roster, copies: CopyCheck, outbox: Outbox, timeout: float, clock: Callable[[], float]
    ) -> None:
        self.roster, self.speeds = roster, SpeedMeter()
        self.planner: Planner | None = None
        self.plan: Plan | None = None  # of the newest step
        self.drift: Drift | None = None  # if fused rows may follow the speeds from step to step
        self.probes: dict[int, int] = {}  # by rank: partitions to run for measurement if it is given none
        self.decoded: Decoded | None = None
        self.error: Exception | None = None
        self.late: list[int] = []  # the ranks that the newest step was decoded without
        self.verifier, self.solo = Verifier(roster.workers), SoloCheck(roster, timeout)
        self.copies, self._outbox, self.timeout, self._clock = copies, outbox, timeout, clock
        self._trials = Trials(copies)
        self._dispatcher = Dispatcher(roster, outbox, clock)
        self.router = Router(lambda rank, instruction: outbox.tell(rank, instruction), clock, timeout)
        self.usual_seconds = 0.0  # that the last step took to decode
        self._open: _OpenTask | None = None
        self._round: Round | None = None  # the present attempt at it
        # A later backward pass of a step takes longer, since the earlier ones are replayed.
        self._rescuers: defaultdict[int, Rescuer] = defaultdict(lambda: Rescuer(self.speeds.calls))
        self._rescuer = self._rescuers[0]
        self._dealer: Dealer | None = None  # of the present evaluation
        self.opinions: dict[int, Copy | None] = {}  # of the newest task's witnesses. None if one could not give any.
        self._launching = True

    def begin(self, task: Task, edition: Edition | None = None) -> None:
        step, setbacks = self._dispatcher.step, Setbacks(task.context, self.roster, self.timeout)
        self._open, self.decoded, self.opinions = _OpenTask(task, step + 1, setbacks, self._clock()), None, {}
        self._rescuer = self._rescuers[0 if task.context.replay is None else task.context.replay.target]
        self.router.begin(edition or Edition())
        self._launching = self._launching and task.batch is None
        self.roster.wake_master(step)
        self._start_round()
        if not self.roster.live:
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

    def abandon(self) -> None:
        decoded, self.decoded = self.decoded, None
        if decoded is not None:
            decoded.release()
        self._finish()

    def recut(self, partitions: int, fuse: bool) -> None:
        """Between tasks."""
        assert self.planner is not None
        if (partitions, fuse) != (self.planner.partitions, self.planner.fuses):
            self.planner.recut(partitions, fuse)
            self.plan = None

    def planned_row(self, rank: int) -> dict[int, float]:
        """For the next step, if no worker comes or goes before that."""
        assert self.planner is not None
        live = [each for each in self.roster.live if each not in self.router.team.left_out]
        return self.planner.plan(live).rows[rank] if rank in live else {}

    def worked_apart(self, report: Report) -> None:
        """The master has made a call that is in no row."""
        self._launching = False
        if 0 in self.roster.workers:
            self.roster.workers[0].busy_seconds += report.seconds
            self.speeds.add(0, report)

    def forgive(self) -> None:
        """The last task has failed because of how it was cut, which is no worker's fault."""
        self.error = None
        for worker in self.roster.workers.values():
            worker.failure, worker.failures_in_a_row = None, 0

    def fail(self, error: Exception) -> None:
        self.error = self.error or error
        self._finish()

    @property
    def rescues(self) -> bool:
        """Whether time alone can call for more rows, so that `tick` should be called often."""
        return self.planner is not None and self.planner.rescues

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
        self.decoded, arrivals, started = round_.take(gathered), round_.arrivals(), self._open.started
        self.late = sorted([rank for rank, when in arrivals.items() if when is None])
        self._trials.decoded(round_.step, self.decoded)
        self.roster.count_rows(arrivals, set(self.late), now)
        self.error = self.error or self.solo.step_done(now)
        self.usual_seconds = now - started
        if self.drift is not None and self._open.shifted is not None:
            self.drift.observe(self._open.shifted, {rank: (when or now) - started for rank, when in arrivals.items()})
        self._finish()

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
        for rank in () if self.roster.live else self._trials.ready:
            self._admit(rank)  # nobody is left to compare it with
        if (error := setbacks.redone() if setbacks.able else setbacks.starved(now)) is not None:
            self.fail(error)
        elif setbacks.able:
            setbacks.starved_since = None
            self._start_round()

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
        task, able = self._open.task, self._open.setbacks.able
        self._open.redo_at = self._open.shifted = None
        if self._round is not None:
            self._round.release()
        step = self._dispatcher.step = self._dispatcher.step + 1
        self.copies.begin(step, task.context, task.batch)
        rows: dict[int, dict[int, float]] = {}
        arrivals: dict[int, float] = {}
        if task.batch is not None:
            assert self.planner is not None
            assert task.payload is not None
            self._round = Round(step, task.batch, None, task.payload, folds=self.rescues)
            if able:
                plan = self.router.pick(able, self.planner, self.speeds, task.batch.size, task.payload.size)
                if self.drift is not None and isinstance(plan, FusedPlan) and self._may_drift(self._open):
                    plan = self._open.shifted = self.drift.plan(plan)
                self.plan = self._round.plan = plan
                rows = {rank: row or self._probe(rank) for rank, row in plan.rows.items()}
            busy = [rank for rank, row in rows.items() if not task.batch.pieces.keys().isdisjoint(row)]
            arrivals = self.router.spread(busy, rows if self.rescues else (), task.payload.size)
            if able:
                rows |= self._trials.rows(step, task.context, task.batch, plan.rows)
            self._rescuer.begin_step(self._clock())
        # The master goes last, since it starts computing only when the others' orders are on their way.
        for rank, worker in sorted(self.roster.workers.items(), key=lambda item: item[0] == 0):
            if worker.connected and (rank != 0 or task.batch is not None):
                self._order(task, rank, rows.get(rank, {}))
        for rank, seconds in arrivals.items():
            assert self._round is not None
            self._round.weights_arrive(rank, self._clock() + seconds)

    def _may_drift(self, open_: _OpenTask) -> bool:
        """Other rows would waste what loaders have prefetched. Manual optimization has chosen rank 0's first call."""
        task, is_first_attempt = open_.task, self._dispatcher.step == open_.first_step
        assert task.batch is not None
        assert self.planner is not None
        is_whole = len(task.batch.pieces) == self.planner.partitions
        may_be_prefetched = bool(task.upcoming) or task.context.is_last_batch
        return is_first_attempt and is_whole and not may_be_prefetched and task.context.replay is None

    def _admit(self, rank: int) -> None:
        """End a rank's trial, and plan with it from the next round on."""
        assert self.planner is not None
        self._trials.end(rank)
        worker, speed = self.roster.workers[rank], self.speeds.recent(rank)
        worker.on_trial, worker.status = False, "live"
        if rank in self.planner.speeds:
            log.info("hetgc: rank %d %s", rank, "is back" if worker.losses else "has joined")
            return
        self.planner.add(rank, self.speeds.recent)
        self.verifier.add(rank)
        log.info("hetgc: rank %d has joined%s", rank, f", at {speed:.1f} samples a second" if speed else "")

    def _probe(self, rank: int) -> dict[int, float]:
        """A row of one zero, if the speed of this worker without a share is to be measured."""
        if self._round is None or not self.probes.get(rank):
            return {}
        self.probes[rank] -= 1
        return {next(iter(self._round.batch.pieces)): 0.0}

    def _order(self, task: Task, rank: int, row: dict[int, float], parent: Row | None = None) -> None:
        usual = self.plan.rows.get(rank, row if self.roster.workers[rank].on_trial else {}) if self.plan and row else {}
        keeps = self.router.keeps(rank) and task.context.wants_gradients
        checks = parent is None and any(row.values())
        order = self._dispatcher.order(rank, task, row, usual, keeps, checks)
        if self._round is not None:
            self._round.add(rank, order, self._clock(), parent)

    def _finish(self) -> None:
        if self._round is not None:
            self._round.release()
        self._open = self._round = self._dealer = None
        self._outbox.retire(self._dispatcher.step)
        self.router.transfers.end()

    def _stop_waiting_soon(self) -> None:
        """A fault has cost a code a row, so that the step may now hang on a straggler that it could have spared."""
        if self._open is not None and not self.rescues:
            now = self._clock()
            self._open.redo_at = now + max(self.usual_seconds, now - self._open.started)
