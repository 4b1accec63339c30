"""Keeps the allocation in step with the measured speeds."""

from collections.abc import Callable, Mapping, Sequence

from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.schedule.planning.drift import Drift
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.planning.plans import Plan
from lightning_hetgc.runtime.schedule.planning.speeds import FEWEST_RATES, SpeedEstimator

_MOST_SHOWN = 16  # ranks in a line
_MASTER_SPARE_SHARE = 0.03  # of the run's time, for measuring a master that has no share


class Balancer:
    def __init__(self, planner: Planner) -> None:
        self.planner, self.speeds = planner, SpeedEstimator()
        self.plan: Plan | None = None  # of the newest step
        self.drift: Drift | None = None  # if fused rows may follow the speeds from step to step
        self._measured: dict[int, float] = {}  # by rank, as of the last period
        self._spare_partitions: dict[int, int] = {}  # by rank: how many to run for measurement if it is given none
        self._master_measured = 0  # the step

    @property
    def rescues(self) -> bool:
        """Whether time alone can call for more rows, so that ticks should come often."""
        return self.planner.rescues

    def load_of(self, rank: int) -> int:
        """How many partitions the newest plan gives a rank."""
        return 0 if self.plan is None else len(self.plan.rows.get(rank, ()))

    @property
    def smallest_load(self) -> int:
        """The fewest partitions that the newest plan gives a rank with a share, or 0 if there is no plan."""
        return 0 if self.plan is None else min(filter(None, map(len, self.plan.rows.values())), default=0)

    def knows_speed_of(self, rank: int) -> bool:
        """The plan has a speed for a rank that returns."""
        return rank in self.planner.speeds or self.speeds.is_measured(rank)

    def recut(self, partitions: int, fuse: bool, depth: int) -> None:
        planner = self.planner
        if (depth * partitions, fuse, depth) != (planner.partitions, planner.fuses, planner.depth):
            planner.recut(partitions, fuse, depth)
            self.plan = None

    def start(self, saved: Mapping[int, float]) -> dict[int, float]:
        """Begin to follow the speeds, from those that a checkpoint has `saved`. Return them if they fit the cluster."""
        if set(saved) == set(self.planner.speeds):
            self._measured = dict(saved)
            self.planner.adopt(saved)
        elif saved:
            log.info("hetgc: the saved speeds are of a cluster of %d workers; measuring anew", len(saved))
        if self.rescues:
            self.drift = Drift(self.speeds.calls)
        self._spare_partitions = dict.fromkeys(self.planner.speeds, FEWEST_RATES + 1)  # the first only warms up
        return dict(self._measured)

    def rebalance(self, ranks: Sequence[int], step: int, tell: Callable[[str], None]) -> dict[int, float]:
        """End a period of measurement, and plan anew for `ranks` if that clearly pays. Return the measured speeds."""
        planner = self.planner
        estimates = {rank: each for rank, each in self.speeds.close_period().items() if rank in planner.speeds}
        if estimates:
            self._measured = planner.completed(estimates)
        if planner.rebuild(estimates, ranks, self.speeds.calls.fixed) is not None:
            loads = [f"{rank}: {len(row)}" for rank, row in planner.plan(ranks).rows.items()]
            shown = ", ".join(loads[:_MOST_SHOWN]) + ", ..." * (len(loads) > _MOST_SHOWN)
            tell(f"rebuilt the allocation for the measured speeds (partitions by rank: {shown})")
        self._spare_partitions = dict.fromkeys(planner.speeds, FEWEST_RATES)
        self._spare_master(step)
        return dict(self._measured)

    def take_spare_partition(self, rank: int) -> bool:
        """Whether a rank without a share is to run a partition in this step, so that its speed is known."""
        left = self._spare_partitions.get(rank, 0)
        self._spare_partitions[rank] = max(0, left - 1)
        return left > 0

    def _spare_master(self, step: int) -> None:
        """Measure a master without a share only rarely: it cannot leave a partition, so the step waits for it."""
        plan, speeds = self.plan, self._measured
        if plan is None or plan.rows.get(0, True) or not plan.rows.keys() <= speeds.keys():
            return
        steps_per_partition = 1 / speeds[0] / self.planner.time(plan, speeds)
        if (step - self._master_measured) * _MASTER_SPARE_SHARE < FEWEST_RATES * (steps_per_partition - 1):
            self._spare_partitions[0] = 0
        else:
            self._master_measured = step
