"""What the user sees of the cluster: an opening line, values under `hetgc/` in the loggers, and a closing table."""

import functools
import time
from dataclasses import dataclass, field

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.rank_zero import rank_zero_warn

from hetgc_monitor import record, summary
from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.adapter import logs, passes
from lightning_hetgc.runtime.adapter.fit import progress
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.probing.cutting import Cutting
from lightning_hetgc.runtime.roles.reporter import Reporter
from lightning_hetgc.runtime.roles.steps import Steps
from lightning_hetgc.runtime.schedule.watching import review
from lightning_hetgc.runtime.schedule.watching.ledger import StepTime, Totals

_NOTICEABLE = 1.15  # times a step's length
_MOST_ROWS = 64  # of the closing table
_FEWEST_JUDGED = 8  # steps
_SHORTEST_DELAY = 0.005  # seconds in each step


@dataclass
class _OpenStep:
    """The batches of an optimizer step so far."""

    began: float = field(default_factory=time.perf_counter)  # the present one
    seconds: float = 0.0
    ours: float = 0.0  # of those, from ordering a batch to having its gradient
    reading: float = 0.0
    waited: float = 0.0  # `Cluster.waited` as it began
    batches: int = 0
    samples: int = 0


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
        self._cluster, self._ledger, self._logged = cluster, cluster.coordinator.ledger, Totals()
        cluster.waiting = functools.partial(passes.profiled, trainer, passes.WAITING)
        self._reporter: Reporter | None = None
        self._final: record.Record | None = None
        self._step = _OpenStep()

    def launched(self, whole: int, steps: Steps, seconds: float) -> None:
        """The workers have joined, which took so many `seconds`. `whole` is the size of a global batch."""
        self._step.began += seconds
        self._step.waited = self._cluster.waited
        with self._lock:
            self._ledger.begin(self._trainer.global_step)
        self._reporter = Reporter(self._trainer, self._cluster, whole, self._setting(steps, 1.0))

    def batch_begins(self) -> None:
        step = self._step
        step.began = time.perf_counter()
        if not step.batches:
            step.waited = self._cluster.waited
            with self._lock:
                self._ledger.begin(self._trainer.global_step)

    def batch_taken(self) -> None:
        self._step.reading += (seconds := time.perf_counter() - self._step.began)
        with self._lock:
            self._ledger.note_reading(seconds)

    def batch_done(self, samples: int) -> None:
        """Its hooks have run, and so has the optimizer if that was due."""
        step = self._step
        step.seconds, step.batches = step.seconds + time.perf_counter() - step.began, step.batches + 1
        step.samples += samples
        if self._reporter is not None and not progress.is_accumulating(self._trainer):
            self._step = _OpenStep()
            times = StepTime(step.seconds, max(0.0, step.seconds - step.ours), step.batches, step.samples, step.reading)
            with self._lock:
                waited, is_first = self._cluster.waited - step.waited, self._all_steps <= step.batches
                self._ledger.end(times, waited, self._coordinator.workers, is_first)

    def close(self, error: BaseException | None) -> None:
        if self._reporter is not None:
            self._final = self._reporter.close(error)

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
        self._step.ours += seconds
        if thinning.is_due(self._all_steps) and self._reporter is not None:
            with self._lock:
                self._reporter.setting = self._setting(steps, self._say_costs(steps.cutting))
        self._steps += 1
        self._seconds += seconds
        self._worker_seconds += seconds * max(1, len(coordinator.live))
        self._stragglers += len(coordinator.late)
        if logs.is_logging_step(self._trainer):
            with self._lock:
                values = self._values()
            logs.write(self._trainer, {f"hetgc/{name}": float(value) for name, value in values.items()})

    def print_summary(self) -> None:
        coordinator, found = self._coordinator, self._final
        if found is None or self._balancer.plan is None:
            return
        if len(found.workers) > 1:
            log.info("\n".join(["hetgc: workers at the end of the run", *summary.lines(found, _MOST_ROWS)]))
        if (warning := coordinator.final_warning()) is not None:
            rank_zero_warn(warning)

    def _setting(self, steps: Steps, gain_of_parts: float) -> review.Setting:
        has_one_round = (
            self._trainer.lightning_module.automatic_optimization and not steps.cutting.findings.has_collectives
        )
        is_on_cpu = self._trainer.strategy.root_device.type == "cpu"
        return review.Setting(steps.payload_size, is_on_cpu, has_one_round, gain_of_parts)

    def _say_costs(self, cutting: Cutting) -> float:
        """Say what keeping to DDP's batches costs, once for each cause and only if it shows. Return parts' gain."""
        coordinator, planner, gain = self._coordinator, self._balancer.planner, 1.0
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
        return gain

    def _say(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning("hetgc: %s", text)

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
        step = self._step
        totals = self._ledger.totals(
            step.seconds + time.perf_counter() - step.began, self._cluster.waited - step.waited
        )
        window, self._logged = totals - self._logged, totals
        for rank in coordinator.workers:
            values |= {f"seconds/{part}/{rank}": x for part, x in vars(window.split(rank, self._steps)).items()}
            values[f"load/{rank}"] = self._balancer.load_of(rank)
            if (speed := self._balancer.speeds.recent(rank)) is not None:
                values[f"speed/{rank}"] = speed
        self._steps = self._stragglers = 0
        self._seconds = self._worker_seconds = 0.0
        self._busy_before = busy
        return values
