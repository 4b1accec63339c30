"""One timed run of a real Trainer, under one of our schemes or under stock DDP."""

import itertools
import math
import os
import signal
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, Strategy, StrategyRegistry
from typing_extensions import override

from lightning_hetgc.bench.harness.ranks import run_ranks
from lightning_hetgc.callbacks import Fault, FaultInjector
from lightning_hetgc.commands.local import PacedDDP, Recorder, local_trainer, quiet
from lightning_hetgc.strategy import HetGCStrategy

DDP, FAST, LIMIT = "ddp", "hetgc_fast", "limit"


@dataclass(frozen=True)
class Setback:
    """What happens at one step: some workers are delayed, for ever if `seconds` is infinite, or killed."""

    workers: tuple[int, ...] = ()
    seconds: float = 0.0
    kills: bool = False


@dataclass(frozen=True)
class Emulation:
    """Workers whose speeds are emulated with sleep."""

    speeds: tuple[float, ...]
    batch_size: int
    healthy_limit: float  # seconds for a global batch if all share it perfectly

    @property
    def seconds_per_sample(self) -> float:
        return self.healthy_limit * sum(self.speeds) / (self.batch_size * len(self.speeds))

    def limit(self, setback: Setback) -> float:
        """The batch's work over the total speed of the workers that are not straggling."""
        stragglers = setback.workers if setback.seconds or setback.kills else ()
        total = sum(self.speeds)
        return self.healthy_limit * total / (total - sum(self.speeds[worker] for worker in stragglers))


class Probe(Callback):
    """Notes something on rank 0 after each step."""

    def __init__(self, read: Callable[[LightningModule], Any]) -> None:
        self.read = read
        self.values: list[Any] = []

    @override
    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.is_global_zero:
            self.values.append(self.read(pl_module))


@dataclass(frozen=True)
class Run:
    scheme: str
    workers: int
    model: Callable[[], LightningModule]  # it brings its own train loader
    setbacks: Sequence[Setback]  # one for each step
    emulation: Emulation | None = None
    strategy: dict[str, Any] = field(default_factory=dict)
    prepare: Callable[[int], None] | None = None  # called first in each rank's process
    probe: Callable[[LightningModule], Any] | None = None
    hosts: bool = False  # the ranks are on several
    per_host: int = 1
    callbacks: Sequence[Callback] = ()
    accumulate: int = 1  # batches in each step
    ddp: dict[str, Any] = field(default_factory=dict)  # its options
    logs: bool = True  # at every step, which gives the resource usage
    batch_hooks: bool = True  # time the steps. A stream is not read ahead of any, so our schemes can do without them.

    @property
    def first_worker(self) -> int:
        return int(self.scheme != DDP and self.strategy.get("dedicated_master", False))

    @property
    def ranks(self) -> int:
        return self.workers + self.first_worker


@dataclass(frozen=True)
class Timings:
    """One entry for each step but the first, which also waits for the launch."""

    seconds: list[float]
    usage: list[float]  # the paper's resource usage; for DDP only if it is emulated
    probed: list[Any]  # this has the first step too


def measure(run: Run) -> Timings:
    results = run_ranks(run.ranks, lambda rank: train(run, rank), range(run.ranks) if run.scheme == DDP else (0,))
    steps = slice(run.accumulate - 1, None, run.accumulate)
    seconds = [after - before for before, after in itertools.pairwise(results[0]["ends"][steps])]
    usage = results[0]["usage"][1:]
    if run.scheme == DDP:
        busy = [sum(step) for step in zip(*(result["busy"][1:] for result in results.values()), strict=True)]
        usage = [work / run.workers / step for work, step in zip(busy, seconds, strict=False)]
    return Timings(seconds, usage, results[0]["probed"][steps])


def train(run: Run, rank: int, *more: Callback) -> dict[str, Any]:
    """One rank's part in a run."""
    if run.prepare is not None:
        run.prepare(rank)
    torch.manual_seed(0)
    clock, probe, recorder = Probe(lambda _: time.perf_counter()), Probe(run.probe or (lambda _: None)), Recorder()
    instruments = (clock, probe, *more)
    callbacks = [*map(_unwatched, instruments if run.batch_hooks else ()), *run.callbacks]
    paced = _SetBackDDP(run)
    strategy: Strategy
    if run.scheme == DDP:
        unused = run.strategy.get("find_unused_parameters", False)  # the other options are ours
        strategy = DDPStrategy(cluster_environment=LightningEnvironment(), find_unused_parameters=unused, **run.ddp)
        callbacks += [paced] * (run.emulation is not None or any(each.workers for each in run.setbacks))
    else:
        options = {**run.strategy, **({"stragglers": 0} if run.scheme == "naive" else {})}
        named = StrategyRegistry[FAST]["init_params"] if run.scheme == FAST else {"scheme": run.scheme}
        strategy = HetGCStrategy(**named, cluster_environment=LightningEnvironment(), **options)
        if run.emulation is not None:
            callbacks.append(FaultInjector(run.emulation.speeds, run.emulation.seconds_per_sample, _faults(run)))
        elif faults := _faults(run):
            callbacks.append(FaultInjector(faults=faults))
    with quiet(level=100):
        devices, nodes = (run.per_host, run.ranks // run.per_host) if run.hosts else (run.ranks, 1)
        steps = len(run.setbacks)
        logger = (recorder if run.logs else None) if run.batch_hooks else _Ticker(instruments, lambda: trainer)
        trainer: Trainer = local_trainer(
            devices,
            strategy,
            logger,
            callbacks=callbacks,
            num_nodes=nodes,
            max_steps=steps,
            accumulate_grad_batches=run.accumulate,
        )
        trainer.fit(run.model())
    usage = recorder.values.get("hetgc/resource_usage", [])
    return {"ends": clock.values, "usage": usage, "busy": paced.busy, "probed": probe.values}


def _unwatched(instrument: Callback) -> Callback:
    """The strategy would send the readings in a callback of the user's to the workers, at every step."""
    hooks: dict[str, Any] = {name: getattr(instrument, name) for name in ("on_train_batch_start", "on_train_batch_end")}
    return LambdaCallback(**hooks)


class _Ticker(Recorder):
    """Calls the instruments' batch hooks when the strategy logs a step, so that the script itself has no hooks."""

    def __init__(self, instruments: Sequence[Any], trainer: Callable[[], Trainer]) -> None:
        super().__init__()
        self._instruments, self._trainer = instruments, trainer

    @override
    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        trainer = self._trainer()
        for instrument in self._instruments if "hetgc/step_time" in metrics else ():
            instrument.on_train_batch_start(trainer, trainer.lightning_module, None, step)
            instrument.on_train_batch_end(trainer, trainer.lightning_module, None, None, step)


def _faults(run: Run) -> list[Fault]:
    return [
        Fault(
            "kill" if setback.kills else "delay",
            [worker + run.first_worker for worker in setback.workers],
            start=step,
            stop=step + 1,
            seconds=None if math.isinf(setback.seconds) else setback.seconds,
        )
        for step, setback in enumerate(run.setbacks)
        if setback.workers and (setback.seconds or setback.kills)
    ]


class _SetBackDDP(PacedDDP):
    """DDP under the same setbacks."""

    def __init__(self, run: Run) -> None:
        seconds = [0.0] * run.workers
        if (emulation := run.emulation) is not None:
            seconds = [emulation.batch_size * emulation.seconds_per_sample / speed for speed in emulation.speeds]
        super().__init__(seconds)
        self._run = run

    @override
    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        setback = self._run.setbacks[trainer.global_step]
        if trainer.global_rank in setback.workers:
            if setback.kills:
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(setback.seconds)
        super().on_train_batch_start(trainer)
