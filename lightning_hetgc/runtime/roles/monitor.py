"""What the user sees of the cluster: an opening line, values under `hetgc/` in the loggers, and a closing table."""

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.rank_zero import rank_zero_warn

from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.adapter import logs
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.probing.cutting import Cutting
from lightning_hetgc.runtime.roles.steps import Steps

_NOTICEABLE = 1.15  # times a step's length
_FEWEST_JUDGED = 8  # steps
_SHORTEST_DELAY = 0.005  # seconds in each step


class Monitor:
    def __init__(self, trainer: Trainer, cluster: Cluster) -> None:
        self._trainer, self._lock = trainer, cluster.lock
        self._coordinator, self._balancer = cluster.coordinator, cluster.balancer
        self._steps = self._stragglers = 0  # these and the next are since the last logged step
        self._seconds = self._worker_seconds = 0.0
        self._busy_before = 0.0
        self._global_batch = self._all_steps = 0
        self._first_seconds = self._rows_seconds = 0.0  # of the master's first calls, and of the rows beside them
        self._said: set[str] = set()

    def announce(self, whole: int) -> None:
        """After the first step, which settles the cut. `whole` is the size of a global batch."""
        self._global_batch, planner = whole, self._balancer.planner
        if planner.loses_accuracy:
            rank_zero_warn(
                f"With stragglers={planner.stragglers}, decoding amplifies float32 rounding beyond 1e-5 of the"
                " gradient, and about tenfold for every three stragglers more."
                " `scheme='group'` prefers codes that do not."
            )
        workers, partitions = len(planner.speeds), planner.partitions // planner.depth
        stragglers = "any" if planner.rescues else min(planner.stragglers, workers - 1)
        log.info(
            f"hetgc: {planner.scheme} on {workers} worker{'s' * (workers > 1)}, stragglers={stragglers}; a global batch"
            f" of {whole} samples in {partitions} partitions of about {whole / partitions:.3g}"
        )

    def step_done(self, seconds: float, steps: Steps) -> None:
        coordinator = self._coordinator
        if steps.first_seconds and self._all_steps and self._balancer.plan is not None:
            self._first_seconds += steps.first_seconds
            self._rows_seconds += coordinator.usual_seconds
        self._all_steps += 1
        if thinning.is_due(self._all_steps):
            with self._lock:
                self._say_costs(steps.cutting)
        self._steps += 1
        self._seconds += seconds
        self._worker_seconds += seconds * max(1, len(coordinator.live))
        self._stragglers += len(coordinator.late)
        if logs.is_logging_step(self._trainer):
            with self._lock:
                values = self._values()
            logs.write(self._trainer, {f"hetgc/{name}": float(value) for name, value in values.items()})

    def print_summary(self) -> None:
        coordinator = self._coordinator
        if self._balancer.plan is None:
            return
        lines = ["hetgc: workers at the end of the run", "  rank  status      samples/s  partitions  left behind  lost"]
        for rank, worker in coordinator.workers.items():
            speed = self._balancer.speeds.recent(rank)
            status = "left out" if rank in coordinator.left_out else worker.status
            behind = f"{worker.late_rows}/{worker.rows}"
            lines.append(
                f"  {rank:>4}  {status:<11} {'-' if speed is None else f'{speed:.1f}':>9}"
                f"  {self._balancer.load_of(rank):>10}  {behind:>11}  {worker.losses:>4}"
            )
        log.info("\n".join([*lines, *self._needless_copies()]))
        if (warning := coordinator.final_warning()) is not None:
            rank_zero_warn(warning)

    def _say_costs(self, cutting: Cutting) -> None:
        """Say what keeping to DDP's batches costs, once for each cause and only if it shows."""
        coordinator, planner = self._coordinator, self._balancer.planner
        if (why := cutting.why_whole) and coordinator.live:
            measured = {rank: self._balancer.speeds.recent(rank) for rank in coordinator.live}
            speeds = {rank: speed for rank, speed in planner.speeds.items() if rank in measured}
            if self._all_steps >= _FEWEST_JUDGED and all(measured.values()):
                speeds = {rank: speed for rank, speed in measured.items() if speed}
            if (gain := planner.gain_of(cutting.finest.partitions, cutting.finest.fuses, speeds)) > _NOTICEABLE:
                self._say(
                    "whole",
                    f"whole batches make a step about {gain:.2f}× as long as parts would. They are kept because {why}."
                    " `HetGCStrategy(partitions='fine')` would cut them all the same, and may change the result.",
                )
        delay = (self._first_seconds - _NOTICEABLE * self._rows_seconds) / self._all_steps
        if self._all_steps >= _FEWEST_JUDGED and self._rows_seconds and delay > _SHORTEST_DELAY:
            self._say(
                "first",
                f"rank 0 holds up the step, which takes {self._first_seconds / self._rows_seconds:.2f}× as long as the"
                f" other ranks need. It runs the first batch of `training_step` itself, because {cutting.why_first}."
                " Make a faster device rank 0, or move effects to `on_train_batch_end`.",
            )

    def _say(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning("hetgc: %s", text)

    def _needless_copies(self) -> list[str]:
        coordinator = self._coordinator
        copies = sum(map(self._balancer.load_of, coordinator.workers)) / self._balancer.planner.partitions
        faults = (w.losses or w.failure or w.has_stalled or w.status != "live" for w in coordinator.workers.values())
        if copies <= 1 or self._balancer.speeds.stalls or any(faults):
            return []
        return [
            f"  No worker stalled or was lost, so this run never needed its copies. They were {1 - 1 / copies:.0%}"
            " of the work ordered. `strategy='hetgc_fast'` redoes work only when a worker is late."
        ]

    def _values(self) -> dict[str, float]:
        coordinator = self._coordinator
        busy = sum(worker.busy_seconds for worker in coordinator.workers.values())
        values = {
            "step_time": self._seconds / self._steps,
            "global_batch": self._global_batch,
            "live_workers": len(coordinator.live),
            "stragglers": self._stragglers / self._steps,
            # A late report can bring in time from before this window.
            "resource_usage": min(1.0, (busy - self._busy_before) / self._worker_seconds),
        }
        for rank in coordinator.workers:
            values[f"load/{rank}"] = self._balancer.load_of(rank)
            if (speed := self._balancer.speeds.recent(rank)) is not None:
                values[f"speed/{rank}"] = speed
        self._steps = self._stragglers = 0
        self._seconds = self._worker_seconds = 0.0
        self._busy_before = busy
        return values
