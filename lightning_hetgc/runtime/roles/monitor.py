"""What the user sees of the cluster: an opening line, values under `hetgc/` in the loggers, and a closing table."""

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.rank_zero import rank_zero_warn

from lightning_hetgc.runtime.adapter import logs
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.schedule.planning.planner import Planner


class Monitor:
    def __init__(self, trainer: Trainer, cluster: Cluster) -> None:
        self._trainer, self._cluster = trainer, cluster
        self._steps = self._stragglers = 0  # these and the next are since the last logged step
        self._seconds = self._worker_seconds = 0.0
        self._busy_before = 0.0
        self._global_batch = 0

    def announce(self, planner: Planner, whole: int) -> None:
        """`whole` is the size of a global batch."""
        self._global_batch = whole
        if planner.loses_accuracy:
            rank_zero_warn(
                f"With stragglers={planner.stragglers}, decoding amplifies float32 rounding beyond 1e-5 of the"
                " gradient, and about tenfold for every three stragglers more."
                " `scheme='group'` prefers codes that do not."
            )
        workers, partitions = len(planner.speeds), planner.partitions
        stragglers = "any" if planner.rescues else min(planner.stragglers, workers - 1)
        log.info(
            f"hetgc: {planner.scheme} on {workers} worker{'s' * (workers > 1)}, stragglers={stragglers}; a global batch"
            f" of {whole} samples in {partitions} partitions of about {whole / partitions:.3g}"
        )

    def step_done(self, seconds: float) -> None:
        coordinator = self._cluster.coordinator
        self._steps += 1
        self._seconds += seconds
        self._worker_seconds += seconds * max(1, len(coordinator.roster.live))
        self._stragglers += len(coordinator.late)
        if logs.is_logging_step(self._trainer):
            with self._cluster.lock:
                values = self._values()
            logs.write(self._trainer, {f"hetgc/{name}": float(value) for name, value in values.items()})

    def print_summary(self) -> None:
        coordinator = self._cluster.coordinator
        if coordinator.plan is None:
            return
        lines = ["hetgc: workers at the end of the run", "  rank  status      samples/s  partitions  left behind  lost"]
        for rank, worker in coordinator.roster.workers.items():
            speed = coordinator.speeds.recent(rank)
            status = "left out" if rank in coordinator.router.team.left_out else worker.status
            behind = f"{worker.late_rows}/{worker.rows}"
            lines.append(
                f"  {rank:>4}  {status:<11} {'-' if speed is None else f'{speed:.1f}':>9}"
                f"  {len(coordinator.plan.rows.get(rank, ())):>10}  {behind:>11}  {worker.losses:>4}"
            )
        log.info("\n".join([*lines, *self._needless_copies()]))
        if (warning := coordinator.solo.warning()) is not None:
            rank_zero_warn(warning)

    def _needless_copies(self) -> list[str]:
        coordinator = self._cluster.coordinator
        assert coordinator.plan is not None
        assert coordinator.planner is not None
        copies = sum(map(len, coordinator.plan.rows.values())) / coordinator.planner.partitions
        faults = (
            w.losses or w.failure or w.has_stalled or w.status != "live" for w in coordinator.roster.workers.values()
        )
        if copies <= 1 or coordinator.speeds.stalls or any(faults):
            return []
        return [
            f"  No worker stalled or was lost, so this run never needed its copies. They were {1 - 1 / copies:.0%}"
            " of the work ordered. `strategy='hetgc_fast'` redoes work only when a worker is late."
        ]

    def _values(self) -> dict[str, float]:
        coordinator = self._cluster.coordinator
        assert coordinator.plan is not None
        busy = sum(worker.busy_seconds for worker in coordinator.roster.workers.values())
        values = {
            "step_time": self._seconds / self._steps,
            "global_batch": self._global_batch,
            "live_workers": len(coordinator.roster.live),
            "stragglers": self._stragglers / self._steps,
            # A late report can bring in time from before this window.
            "resource_usage": min(1.0, (busy - self._busy_before) / self._worker_seconds),
        }
        for rank in coordinator.roster.workers:
            values[f"load/{rank}"] = len(coordinator.plan.rows.get(rank, ()))
            if (speed := coordinator.speeds.recent(rank)) is not None:
                values[f"speed/{rank}"] = speed
        self._steps = self._stragglers = 0
        self._seconds = self._worker_seconds = 0.0
        self._busy_before = busy
        return values
