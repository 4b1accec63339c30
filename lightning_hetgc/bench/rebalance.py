"""`hetgc bench rebalance`: the allocation should follow a real change of speeds, and nothing else."""

import statistics

import torch
from lightning.pytorch import Callback
from typing_extensions import override

from hetgc_monitor.text import table
from lightning_hetgc.bench.harness.synthetic import Regression
from lightning_hetgc.callbacks import Fault, FaultInjector, ThroughputRebalancer
from lightning_hetgc.coding.timing import lower_bound
from lightning_hetgc.commands.local import Recorder, in_child, local_strategy, local_trainer, quiet
from lightning_hetgc.runtime.roles.master import Master, MasterCallback

STEP_MS = 600  # long enough that the emulated time outweighs the real work on two cores
NOISY_STEPS = 300

_BEFORE, _AFTER = (4, 4, 1, 1), (4, 1, 1, 4)
_STRAGGLERS = 1
_PARTITIONS = 10  # the optimal loads are then whole numbers
_BATCH_SIZE, _WIDTH = 20, 16
_PERIOD = 10
SETTLING_STEPS = 3 * _PERIOD
_CHANGE = 15  # between two looks at the speeds, so that one period mixes the old and the new
_WINDOW = 5
_STALLED_RANK = 3
_JITTER = 0.1
_TARGET = 1.15


def run(step_ms: int = STEP_MS, noisy_steps: int = NOISY_STEPS) -> None:
    """Train twice, and print what was measured."""
    # Each line is flushed, or the forked workers would inherit the text and print it again.
    print(
        f"heter_aware with stragglers={_STRAGGLERS} and {_PARTITIONS} partitions, on speeds that are emulated with"
        f" sleep.\nThe optimum is {step_ms} ms a step, and the speeds are looked at every {_PERIOD} steps.\n",
        flush=True,
    )
    print(_follow_change(step_ms / 1000), end="\n\n", flush=True)
    print(_ignore_noise(step_ms / 1000, noisy_steps))


def _follow_change(optimum: float) -> str:
    settled = _CHANGE + SETTLING_STEPS
    faults = [
        Fault("slow", [rank], start=_CHANGE, factor=after / before)
        for rank, (before, after) in enumerate(zip(_BEFORE, _AFTER, strict=True))
        if after != before
    ]
    # The old allocation is as fast as the new while nobody else straggles, so only a stall tells them apart.
    faults.append(Fault("delay", [_STALLED_RANK], start=settled + _WINDOW))
    values, rebuilds = in_child(_train, optimum, settled + 2 * _WINDOW, faults)
    windows = {
        "before the change": _CHANGE - _WINDOW,
        "three periods later": settled,
        f"and rank {_STALLED_RANK} stalled": settled + _WINDOW,
    }
    rows = [["when", "partitions by rank", "step time", "to the optimum"]]
    for name, first in windows.items():
        seconds = statistics.fmean(values["hetgc/step_time"][first : first + _WINDOW])
        loads = tuple(int(values[f"hetgc/load/{rank}"][first]) for rank in range(len(_BEFORE)))
        rows.append([name, _ratio(loads), f"{seconds * 1000:.0f} ms", f"{seconds / optimum:.2f}x"])
    return (
        f"The speeds change from {_ratio(_BEFORE)} to {_ratio(_AFTER)} at step {_CHANGE}\n{table(rows)}\n"
        f"Each time is the mean of {_WINDOW} steps, and the target is {_TARGET}x. Rebuilt at steps: {rebuilds}"
    )


def _ignore_noise(optimum: float, steps: int) -> str:
    _, rebuilds = in_child(_train, optimum, steps, [], _JITTER)
    churn = sum(step > SETTLING_STEPS for step in rebuilds)
    return (
        f"The speeds stay {_ratio(_BEFORE)} for {steps} steps, and each partition's time varies by ±{_JITTER:.0%}\n"
        f"Rebuilds after the first three periods: {churn}, and the target is none. Rebuilt at steps: {rebuilds}"
    )


def _train(
    optimum: float, steps: int, faults: list[Fault], jitter: float = 0.0
) -> tuple[dict[str, list[float]], list[int]]:
    """Return the logged values, and the steps at which the allocation was rebuilt."""
    torch.manual_seed(0)
    workers, recorder, watcher = len(_BEFORE), Recorder(), RebuildWatcher()
    seconds_per_partition = optimum / lower_bound(_BEFORE, _STRAGGLERS, _PARTITIONS)
    injector = FaultInjector(_BEFORE, seconds_per_partition * _PARTITIONS / (_BATCH_SIZE * workers), faults, jitter)
    strategy = local_strategy("heter_aware", stragglers=_STRAGGLERS, partitions=_PARTITIONS)
    callbacks = [injector, ThroughputRebalancer(_PERIOD), watcher]
    with quiet():
        trainer = local_trainer(workers, strategy, recorder, callbacks=callbacks, max_steps=steps)
        trainer.fit(Regression(_WIDTH, _BATCH_SIZE, workers))
    return recorder.values, watcher.rebuilds


class RebuildWatcher(Callback, MasterCallback):
    def __init__(self) -> None:
        self.rebuilds: list[int] = []
        self._speeds: dict[int, float] = {}

    def so_far(self, _: object) -> list[int]:
        return list(self.rebuilds)

    @override
    def _before_step(self, master: Master) -> None:
        planner = master.cluster.coordinator.balancer.planner
        assert planner is not None
        if self._speeds and planner.speeds != self._speeds:
            self.rebuilds.append(master.steps)
        self._speeds = dict(planner.speeds)


def _ratio(numbers: tuple[int, ...]) -> str:
    return ":".join(map(str, numbers))
