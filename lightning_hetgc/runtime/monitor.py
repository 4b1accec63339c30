"""What the user sees of the cluster: values under `hetgc/` in the loggers, and a closing table."""

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.cluster import Cluster
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.internals import logs


class Monitor:
    def __init__(self, trainer: Trainer, cluster: Cluster) -> None:
        self._trainer, self._cluster = trainer, cluster
        self._steps = self._stragglers = 0  # these and the next are since the last logged step
        self._seconds = self._worker_seconds = 0.0
        self._busy_before = 0.0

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
            behind = f"{worker.late_rows}/{worker.rows}"
            lines.append(
                f"  {rank:>4}  {worker.status:<11} {'-' if speed is None else f'{speed:.1f}':>9}"
                f"  {len(coordinator.plan.rows.get(rank, ())):>10}  {behind:>11}  {worker.losses:>4}"
            )
        log.info("\n".join(lines))

    def _values(self) -> dict[str, float]:
        coordinator = self._cluster.coordinator
        assert coordinator.plan is not None
        busy = sum(worker.busy_seconds for worker in coordinator.roster.workers.values())
        values = {
            "step_time": self._seconds / self._steps,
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
