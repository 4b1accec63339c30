"""`hetgc bench chaos`: random faults must change neither the model nor what the run holds on to."""

import contextlib
import functools
import logging
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import astuple, dataclass

import psutil
import torch
from lightning.pytorch import Callback
from torch import Tensor

from hetgc_monitor.text import table
from lightning_hetgc.bench.harness import corruptions as wrong_gradients
from lightning_hetgc.bench.harness import namespaces
from lightning_hetgc.bench.harness.census import (
    CALM_STEPS,
    LARGEST_GROWTH,
    MEBIBYTE,
    Census,
    Usage,
    descendants,
    growth,
)
from lightning_hetgc.bench.harness.ranks import keep_alive, run_ranks
from lightning_hetgc.bench.harness.strikes import (
    KINDS,
    KINDS_BETWEEN_HOSTS,
    TIMEOUT,
    Striker,
    draw_strikes,
    status_of,
)
from lightning_hetgc.bench.harness.synthetic import Regression
from lightning_hetgc.callbacks import FaultInjector
from lightning_hetgc.coding.arguments import resolve_stragglers
from lightning_hetgc.commands.local import in_child, local_strategy, local_trainer, quiet

STEPS, FAULTS, WORKERS, CORRUPTIONS = 2000, 200, 4, 60

FEWEST_STEPS = 3 * CALM_STEPS

_WIDTH = 1024  # 300 kB of weights, which take more than one write to send
_BATCH_SIZE, _PARTITIONS_PER_WORKER = 32, 2
_LARGEST_DISTANCE = 1e-6  # one partition left out of one step in 2,000 gives about 2e-5

_GIGABITS, _ACCUMULATED = 0.1, 2
_SECONDS_PER_SAMPLE = 0.00075  # emulated between hosts, or the master would rather work alone


@dataclass(frozen=True)
class Findings:
    faults: int  # that were meant to strike
    tally: Counter[str]
    distance: float  # relative L2, over parameters and buffers
    early: dict[str, Usage]  # by the name of the process
    late: dict[str, Usage]
    absent: list[int]  # the ranks that were not at work in the end
    left: list[int]  # the ids of processes that outlived the run
    links: int = 0  # that the relay may keep for each rank

    @property
    def struck(self) -> int:
        return sum(self.tally[kind] for kind in {*KINDS, *KINDS_BETWEEN_HOSTS})

    def misses(self) -> list[str]:
        checks = [
            (self.struck == self.faults, f"{self.struck} faults struck instead of {self.faults}"),
            (self.distance <= _LARGEST_DISTANCE, f"the weights are {self.distance:.1e} from the calm run's"),
            (not self.absent, f"ranks {self.absent} did not return to work"),
            (not self.left, f"processes {self.left} were left"),
            (not self.links or self.tally["relayed"] > self.tally["steps"] / 2, "the relay was mostly not in use"),
            (
                not self.links or self.tally["series"] > self.tally["steps"] / 2,
                "accumulations were mostly not one task",
            ),
        ]
        return [miss for holds, miss in checks if not holds] + growth(self.early, self.late, self.links)


def run(
    steps: int = STEPS,
    faults: int = FAULTS,
    workers: int = WORKERS,
    seed: int = 0,
    scheme: str = "heter_aware",
    hosts: bool = False,
    corruptions: int = 0,
) -> None:
    """Print what was measured, and exit with status 1 on a miss."""
    try:
        stragglers = resolve_stragglers(scheme, None, workers)
        if hosts:
            namespaces.require()
    except ValueError as error:
        raise SystemExit(f"hetgc: {error}") from None
    misses: list[str] = []
    if corruptions:  # first, since a process that has trained may not be able to fork workers
        ranks = max(3, workers)  # it takes a third to tell which of two is wrong
        print(f"{corruptions} short runs on {ranks} workers, of which one has wrong gradients ...", flush=True)
        outcomes = wrong_gradients.measure(wrong_gradients.draw(corruptions, ranks, seed), ranks, seed)
        print(f"\n{wrong_gradients.report(outcomes)}\n")
        misses += filter(None, (each.miss() for each in outcomes))
    print(
        f"{steps} steps of {scheme} on {workers} {'hosts' if hosts else 'workers'} (stragglers={stragglers},"
        f" timeout={TIMEOUT:g}, seed {seed}), calm and then with {faults} faults ...",
        end=" ",
        flush=True,  # or the forked workers would inherit the text and print it again
    )
    started = time.perf_counter()
    findings = (measure_between_hosts if hosts else measure)(steps, faults, workers, seed, scheme)
    print(f"{time.perf_counter() - started:.0f} s\n\n{_report(findings)}\n")
    misses += findings.misses()
    if misses:
        raise SystemExit("\n".join(f"Missed: {miss}." for miss in misses))
    print("Every check passed.")


def measure(steps: int, faults: int, workers: int, seed: int, scheme: str) -> Findings:
    strangers = descendants()
    calm = in_child(_train, steps, faults, workers, seed, scheme, [])
    striker = Striker(draw_strikes(range(CALM_STEPS, steps - CALM_STEPS), faults, workers, seed), workers)
    census = Census(striker, strangers)
    with contextlib.closing(striker):
        shaken = _train(steps, faults, workers, seed, scheme, [striker, census])
    # A worker that has lost its parent is no longer among the descendants.
    left = _running((census.processes | descendants()) - strangers)
    return Findings(faults, striker.tally(), _distance(shaken, calm), census.early, census.late, census.absent, left)


def measure_between_hosts(steps: int, faults: int, workers: int, seed: int, scheme: str) -> Findings:
    """Each rank has a network namespace, and a parent that restarts it. The calm run is on one host."""
    calm = in_child(_train, steps, faults, workers, seed, scheme, [], _ACCUMULATED)
    strikes = draw_strikes(range(CALM_STEPS, steps - CALM_STEPS), faults, workers, seed, KINDS_BETWEEN_HOSTS)
    links = 2 * (workers - 1)
    with namespaces.network(workers, _GIGABITS) as network:
        striker = Striker(strikes, workers, network)
        census = Census(striker, set(), links)
        callbacks = [striker, census, FaultInjector(seconds_per_sample=_SECONDS_PER_SAMPLE)]
        train = functools.partial(_train, steps, faults, workers, seed, scheme, callbacks, _ACCUMULATED, workers)

        def work(rank: int) -> object:
            network.seat(rank)
            if rank:
                keep_alive(train)
                return None
            with contextlib.closing(striker):
                distance = _distance(train(), calm)
            usages = [{name: astuple(usage) for name, usage in each.items()} for each in (census.early, census.late)]
            return striker.tally(), distance, usages, census.absent

        tally, distance, usages, absent = run_ranks(workers, work, range(workers), 600 + steps + 5 * faults)[0]
    early, late = ({name: Usage(*values) for name, values in each.items()} for each in usages)
    left = _running(psutil.Process(usage.pid) for usage in late.values() if psutil.pid_exists(usage.pid))
    return Findings(faults, Counter(tally), distance, early, late, absent, left, links)


def _train(
    steps: int,
    faults: int,
    workers: int,
    seed: int,
    scheme: str,
    callbacks: list[Callback],
    accumulate: int = 1,
    nodes: int = 1,
) -> Tensor:
    torch.manual_seed(seed)
    model, partitions = Regression(_WIDTH, _BATCH_SIZE, workers, batch_norm=True), _PARTITIONS_PER_WORKER * workers
    strategy = local_strategy(scheme, partitions=partitions, timeout=TIMEOUT, max_restarts=faults)
    with quiet(logging.WARNING):
        local_trainer(
            workers // nodes,
            strategy,
            callbacks=callbacks,
            max_steps=steps,
            num_nodes=nodes,
            accumulate_grad_batches=accumulate,
        ).fit(model)
    return torch.cat([value.flatten() for value in model.state_dict().values() if value.is_floating_point()])


def _distance(shaken: Tensor, calm: Tensor) -> float:
    return float((shaken - calm).norm() / calm.norm())


def _running(processes: Iterable[psutil.Process]) -> list[int]:
    return sorted(process.pid for process in processes if status_of(process) != psutil.STATUS_DEAD)


def _report(findings: Findings) -> str:
    tally = findings.tally
    rows = [["process", "memory in MiB", "threads", "file descriptors"]]
    for name, before in findings.early.items():
        if (after := findings.late.get(name)) is not None:
            memory = f"{before.memory / MEBIBYTE:.1f} -> {after.memory / MEBIBYTE:.1f}"
            counts = f"{before.threads} -> {after.threads}", f"{before.descriptors} -> {after.descriptors}"
            rows.append([name + " (restarted)" * (after.pid != before.pid), memory, *counts])
    kinds = KINDS_BETWEEN_HOSTS if findings.links else KINDS
    lines = [
        f"Faults that struck: {findings.struck} ({', '.join(f'{tally[kind]} {kind}s' for kind in kinds)})",
        f"  other than delays, in the middle of a step: {tally['mid-step']}",
        f"  on several workers at once: {tally['together']}",
        f"  after which a worker had been given up on: {tally['timed out']}",
    ]
    if findings.links:
        lines.append(f"  in the middle of a relayed transfer: {tally['relaying']}")
        lines.append(f"Steps that used the relay: {tally['relayed']} of {tally['steps']}")
        lines.append(f"Steps whose {_ACCUMULATED} batches were one task: {tally['series']}")
    return "\n".join(lines) + (
        "\n"
        f"Relative distance from the calm run's weights: {findings.distance:.1e} (at most {_LARGEST_DISTANCE:.0e})\n"
        f"Processes left: {len(findings.left)}\n\n"
        f"Before the first fault and after the last (memory may grow by {LARGEST_GROWTH // MEBIBYTE} MiB)\n"
        f"{table(rows)}\n"
        + (
            f"A rank may keep {findings.links} relay links, each with three threads and five descriptors."
            if findings.links
            else "A restarted worker inherits pipes to its siblings, so it may have the last rank's descriptors."
        )
    )
