"""`hetgc bench chaos`: random kills, freezes and delays must change neither the model nor what the run holds on to."""

import contextlib
import gc
import logging
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import psutil
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from typing_extensions import override

from lightning_hetgc.bench.harness.strikes import KINDS, TIMEOUT, Striker, draw_strikes, eventually, status_of
from lightning_hetgc.bench.harness.synthetic import Regression
from lightning_hetgc.coding.arguments import resolve_stragglers
from lightning_hetgc.commands.local import local_strategy, local_trainer, quiet, table

STEPS, FAULTS, WORKERS = 2000, 200, 4

_CALM_STEPS = 20  # before each of the two quiet moments
FEWEST_STEPS = 3 * _CALM_STEPS

_WIDTH = 1024  # 300 kB of weights, which take more than one write to send
_BATCH_SIZE, _PARTITIONS_PER_WORKER = 32, 2
_LARGEST_DISTANCE = 1e-6  # one partition left out of one step in 2,000 gives about 2e-5
_MEBIBYTE = 1 << 20
_LARGEST_GROWTH = 8 * _MEBIBYTE  # the allocator keeps some; one payload lost at each fault would be far more


@dataclass(frozen=True)
class Usage:
    pid: int
    memory: int  # resident bytes
    threads: int
    descriptors: int

    @classmethod
    def of(cls, process: psutil.Process) -> "Usage":
        return cls(process.pid, process.memory_info().rss, process.num_threads(), process.num_fds())


@dataclass(frozen=True)
class Findings:
    faults: int  # that were meant to strike
    tally: Counter[str]
    distance: float  # relative L2, over parameters and buffers
    early: dict[str, Usage]  # by the name of the process
    late: dict[str, Usage]
    absent: list[int]  # the ranks that were not at work in the end
    left: list[int]  # the ids of processes that outlived the run

    @property
    def struck(self) -> int:
        return sum(self.tally[kind] for kind in KINDS)

    def misses(self) -> list[str]:
        checks = [
            (self.struck == self.faults, f"{self.struck} faults struck instead of {self.faults}"),
            (self.distance <= _LARGEST_DISTANCE, f"the weights are {self.distance:.1e} from the calm run's"),
            (not self.absent, f"ranks {self.absent} did not return to work"),
            (not self.left, f"processes {self.left} were left"),
        ]
        return [miss for holds, miss in checks if not holds] + _growth(self.early, self.late)


def run(
    steps: int = STEPS, faults: int = FAULTS, workers: int = WORKERS, seed: int = 0, scheme: str = "heter_aware"
) -> None:
    """Print what was measured, and exit with status 1 on a miss."""
    try:
        stragglers = resolve_stragglers(scheme, None, workers)
    except ValueError as error:
        raise SystemExit(f"hetgc: {error}") from None
    print(
        f"{steps} steps of {scheme} on {workers} workers (stragglers={stragglers}, timeout={TIMEOUT:g}, seed {seed}),"
        f" calm and then with {faults} faults ...",
        end=" ",
        flush=True,  # or the forked workers would inherit the text and print it again
    )
    started = time.perf_counter()
    findings = measure(steps, faults, workers, seed, scheme)
    print(f"{time.perf_counter() - started:.0f} s\n\n{_report(findings)}\n")
    if misses := findings.misses():
        raise SystemExit("\n".join(f"Missed: {miss}." for miss in misses))
    print("Every check passed.")


def measure(steps: int, faults: int, workers: int, seed: int, scheme: str) -> Findings:
    def train(*callbacks: Callback) -> Tensor:
        torch.manual_seed(seed)
        model = Regression(_WIDTH, _BATCH_SIZE, workers)
        partitions = _PARTITIONS_PER_WORKER * workers
        strategy = local_strategy(scheme, partitions=partitions, timeout=TIMEOUT, max_restarts=faults)
        with quiet(logging.WARNING):
            local_trainer(workers, strategy, callbacks=list(callbacks), max_steps=steps).fit(model)
        return torch.cat([value.flatten() for value in model.state_dict().values() if value.is_floating_point()])

    strangers = _descendants()
    calm = train()
    striker = Striker(draw_strikes(range(_CALM_STEPS, steps - _CALM_STEPS), faults, workers, seed), workers)
    census = _Census(striker, strangers)
    with contextlib.closing(striker):
        shaken = train(striker, census)
    # A worker that has lost its parent is no longer among the descendants.
    suspects = (census.processes | _descendants()) - strangers
    left = sorted(process.pid for process in suspects if status_of(process) != psutil.STATUS_DEAD)
    distance = float((shaken - calm).norm() / calm.norm())
    return Findings(faults, striker.tally(), distance, census.early, census.late, census.absent, left)


class _Census(Callback):
    """Takes stock of every process of the run before the first fault, and after the last has healed."""

    def __init__(self, striker: Striker, strangers: set[psutil.Process]) -> None:
        self.early: dict[str, Usage] = {}
        self.late: dict[str, Usage] = {}
        self.absent: list[int] = []
        self.processes: set[psutil.Process] = set()
        self._striker, self._strangers = striker, strangers

    @override
    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any) -> None:
        striker, step = self._striker, trainer.global_step
        if step <= _CALM_STEPS:
            # Nobody lags at first, so that every worker has warmed up by the time it is measured.
            eventually(lambda: all(worker.waiting_since is None for worker in striker.workers.values()))
        if step == _CALM_STEPS:
            self.early = self._take_stock()
        elif step == trainer.max_steps - _CALM_STEPS:
            striker.await_recovery(list(striker.workers)[1:])
        elif step == trainer.max_steps:
            eventually(self._has_settled)

    def _has_settled(self) -> bool:
        """The threads and sockets of a broken handshake go only when it times out."""
        self.absent = [rank for rank, worker in self._striker.workers.items() if worker.status != "live"]
        self.late = self._take_stock()
        grown = _growth(self.early, self.late, memory=False)
        return self._striker.delays_are_served() and not self.absent and not grown

    def _take_stock(self) -> dict[str, Usage]:
        gc.collect()
        ranks = {f"rank {rank}": self._striker.process(rank) for rank in self._striker.workers}
        children = _descendants() - self._strangers
        self.processes |= children
        helpers = sorted(children - set(ranks.values()), key=psutil.Process.create_time)
        named = ranks | {f"helper {number}": helper for number, helper in enumerate(helpers, 1)}
        return {name: Usage.of(process) for name, process in named.items()}


def _descendants() -> set[psutil.Process]:
    return {child for child in psutil.Process().children(recursive=True) if status_of(child) != psutil.STATUS_DEAD}


def _growth(early: dict[str, Usage], late: dict[str, Usage], memory: bool = True) -> list[str]:
    found = []
    for name, after in late.items():
        if (before := early.get(name)) is None:
            found.append(f"{name} is a process more than at first")
            continue
        if memory and after.memory - before.memory > _LARGEST_GROWTH:
            found.append(f"the memory of {name} grew by {(after.memory - before.memory) / _MEBIBYTE:.1f} MiB")
        if after.threads > before.threads:
            found.append(f"the threads of {name} grew from {before.threads} to {after.threads}")
        # A forked worker inherits two pipes for each sibling that is there before it. So a restarted one is like
        # the last rank at launch, whatever its own rank.
        last_rank = early[f"rank {sum(each.startswith('rank') for each in early) - 1}"]
        descriptors = (before if after.pid == before.pid else last_rank).descriptors
        if after.descriptors > descriptors:
            found.append(f"the file descriptors of {name} grew from {descriptors} to {after.descriptors}")
    return found


def _report(findings: Findings) -> str:
    tally = findings.tally
    rows = [["process", "memory in MiB", "threads", "file descriptors"]]
    for name, before in findings.early.items():
        if (after := findings.late.get(name)) is not None:
            memory = f"{before.memory / _MEBIBYTE:.1f} -> {after.memory / _MEBIBYTE:.1f}"
            counts = f"{before.threads} -> {after.threads}", f"{before.descriptors} -> {after.descriptors}"
            rows.append([name + " (restarted)" * (after.pid != before.pid), memory, *counts])
    return (
        f"Faults that struck: {findings.struck} ({tally['kill']} kills, {tally['freeze']} freezes, {tally['delay']}"
        " delays)\n"
        f"  kills and freezes in the middle of a step: {tally['mid-step']}\n"
        f"  kills and freezes of several workers at once: {tally['together']}\n"
        f"  freezes that ran into the timeout: {tally['timed out']}\n"
        f"Relative distance from the calm run's weights: {findings.distance:.1e} (at most {_LARGEST_DISTANCE:.0e})\n"
        f"Processes left: {len(findings.left)}\n\n"
        f"Before the first fault and after the last (memory may grow by {_LARGEST_GROWTH // _MEBIBYTE} MiB)\n"
        f"{table(rows)}\n"
        "A restarted worker inherits pipes to its siblings, so it may have as many descriptors as the last rank had."
    )
