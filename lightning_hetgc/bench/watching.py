"""Whether the closing table estimates DDP rightly, and what keeping the record costs."""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hetgc_monitor import record
from lightning_hetgc.bench.harness.ranks import run_ranks
from lightning_hetgc.bench.harness.runs import DDP, FAST, Emulation, Run, Setback, measure, train
from lightning_hetgc.bench.harness.synthetic import Regression
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.runtime.roles.monitor import Monitor
from lightning_hetgc.runtime.roles.reporter import Reporter
from lightning_hetgc.runtime.schedule.coordinator import Coordinator
from lightning_hetgc.runtime.schedule.watching.health import Health

ESTIMATE, COST, SIZE = "DDP's step (ms)", "recording (% of a 40 ms step)", "the record (kB)"
_CLUSTERS = ((1.0, 1.0, 1.0), (4.0, 4.0, 2.0, 1.0), (1.0, 3.0))
_BATCH_SIZE, _STEP, _SHORT_STEP = 16, 0.15, 0.04  # the last two are seconds
_RECORDING = {
    Monitor: ["batch_begins", "batch_done"],
    Coordinator: ["_account"],
    Health: ["look"],
    Reporter: ["_describe", "_write"],
}


def estimates_and_costs(quick: bool) -> Iterator[Task]:
    for speeds in _CLUSTERS[: 1 if quick else None]:
        yield f"speeds {_label(speeds)}", functools.partial(_estimates, speeds, 8 if quick else 40)
    for steps in (10,) if quick else (100, 1000):
        yield f"{steps} steps", functools.partial(_cost, steps)


def _label(speeds: tuple[float, ...]) -> str:
    return ":".join(f"{each:g}" for each in speeds)


def _run(scheme: str, speeds: tuple[float, ...], seconds: float, steps: int) -> Run:
    model = functools.partial(Regression, 256, _BATCH_SIZE, len(speeds))
    emulation = Emulation(speeds, _BATCH_SIZE, seconds)
    return Run(
        scheme,
        len(speeds),
        model,
        [Setback()] * steps,
        emulation,
        probe=lambda x: x.trainer.default_root_dir,
        logs=False,
    )


def _estimates(speeds: tuple[float, ...], steps: int) -> Iterator[Point]:
    seconds = measure(_run(DDP, speeds, _STEP, steps)).seconds
    yield Point("watching", ESTIMATE, "measured", _label(speeds), [1000 * each for each in seconds])
    for name, scheme in (("hetgc", "heter_aware"), (FAST, FAST)):
        times = record.read(Path(measure(_run(scheme, speeds, _STEP, steps)).probed[0])).step_seconds
        estimate = [1000 * times.ddp] if times and times.ddp else []
        yield Point("watching", ESTIMATE, f"estimated under {name}", _label(speeds), estimate)


def _cost(steps: int) -> Iterator[Point]:
    """It is less than the noise between two runs, so rank 0's processor time is taken where it is spent."""

    def work(rank: int) -> tuple[float, int]:
        spent = list[float]()

        def timed(method: Callable[..., Any]) -> Callable[..., Any]:
            def run(*arguments: Any) -> Any:
                started = time.thread_time()
                try:
                    return method(*arguments)
                finally:
                    spent.append(time.thread_time() - started)

            return run

        for owner, name in ((owner, each) for owner, names in _RECORDING.items() for each in names):
            setattr(owner, name, timed(getattr(owner, name)))  # for good, since this process ends with the run
        folder = train(_run(FAST, _CLUSTERS[0], _SHORT_STEP, steps), rank)["probed"]
        return sum(spent), 0 if rank else (Path(folder[0]) / record.NAME).stat().st_size

    seconds, size = run_ranks(len(_CLUSTERS[0]), work)[0]
    yield Point("watching", COST, FAST, f"{steps:,} steps", [100 * seconds / steps / _SHORT_STEP])
    yield Point("watching", SIZE, FAST, f"{steps:,} steps", [size / 1000])
