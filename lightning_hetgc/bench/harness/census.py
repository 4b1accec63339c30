"""Takes stock of a run's processes before its first fault and after its last, to find what has leaked."""

import gc
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from lightning.pytorch import Callback, LightningModule, Trainer
from typing_extensions import override

from lightning_hetgc.bench.harness.strikes import Striker, eventually, status_of
from lightning_hetgc.runtime.tensors import heap

CALM_STEPS = 20  # before each of the two quiet moments
MEBIBYTE = 1 << 20
LARGEST_GROWTH = 8 * MEBIBYTE  # the allocator keeps some; one payload lost at each fault would be far more
_THREADS_PER_LINK = 3  # two of Gloo's, and one that serves
_DESCRIPTORS_PER_LINK = 5  # the connection, and Gloo's listener, epoll and pipe


@dataclass(frozen=True)
class Usage:
    pid: int
    memory: int  # resident bytes, apart from files: library code is paged in as rare paths are first taken
    threads: int
    descriptors: int

    @classmethod
    def of(cls, process: psutil.Process) -> "Usage":
        status = Path(f"/proc/{process.pid}/status")
        files = re.search(r"RssFile:\s*(\d+) kB", status.read_text()) if status.exists() else None
        memory = process.memory_info().rss - (1024 * int(files[1]) if files else 0)
        return cls(process.pid, memory, process.num_threads(), process.num_fds())


class Census(Callback):
    def __init__(self, striker: Striker, strangers: set[psutil.Process], links: int = 0) -> None:
        self._links = links
        self.early: dict[str, Usage] = {}
        self.late: dict[str, Usage] = {}
        self.absent: list[int] = []
        self.processes: set[psutil.Process] = set()
        self._striker, self._strangers = striker, strangers

    @override
    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any) -> None:
        striker, step = self._striker, trainer.global_step
        if step <= CALM_STEPS or (step > trainer.max_steps - CALM_STEPS and self._any_on_trial()):
            # Nobody lags at first, so that every worker has warmed up by the time it is measured.
            # Nor at the end, where one that has returned needs a few steps for its trial.
            eventually(lambda: all(worker.waiting_since is None for worker in striker.workers.values()))
        if step == CALM_STEPS:
            self.early = self._take_stock()
        elif step == trainer.max_steps - CALM_STEPS:
            striker.await_recovery(list(striker.workers)[1:])
        elif step == trainer.max_steps:
            eventually(self._has_settled)

    def _any_on_trial(self) -> bool:
        return any(worker.on_trial for worker in self._striker.workers.values())

    def _has_settled(self) -> bool:
        """The threads and sockets of a broken handshake go only when it times out."""
        self.absent = [rank for rank, worker in self._striker.workers.items() if worker.status != "live"]
        self.late = self._take_stock()
        grown = growth(self.early, self.late, self._links, memory=False)
        return self._striker.delays_are_served() and not self.absent and not grown

    def _take_stock(self) -> dict[str, Usage]:
        gc.collect()
        heap.give_back_holes()  # free memory that the allocator keeps is no leak
        ranks = {f"rank {rank}": self._striker.process(rank) for rank in self._striker.workers}
        children = descendants() - self._strangers
        self.processes |= children
        helpers = sorted(children - set(ranks.values()), key=psutil.Process.create_time)
        named = ranks | {f"helper {number}": helper for number, helper in enumerate(helpers, 1)}
        return {name: Usage.of(process) for name, process in named.items()}


def descendants() -> set[psutil.Process]:
    return {child for child in psutil.Process().children(recursive=True) if status_of(child) != psutil.STATUS_DEAD}


def growth(early: dict[str, Usage], late: dict[str, Usage], links: int, memory: bool = True) -> list[str]:
    """A process may have gained `links` relay links, which are made on demand and kept."""
    found = []
    for name, after in late.items():
        if (before := early.get(name)) is None:
            found.append(f"{name} is a process more than at first")
            continue
        if memory and after.memory - before.memory > LARGEST_GROWTH:
            found.append(f"the memory of {name} grew by {(after.memory - before.memory) / MEBIBYTE:.1f} MiB")
        if after.threads > before.threads + _THREADS_PER_LINK * links:
            found.append(f"the threads of {name} grew from {before.threads} to {after.threads}")
        # A forked worker inherits two pipes for each sibling that is there before it. So a restarted one is like
        # the last rank at launch, whatever its own rank.
        last_rank = early[f"rank {sum(each.startswith('rank') for each in early) - 1}"]
        descriptors = (before if after.pid == before.pid else last_rank).descriptors
        if after.descriptors > descriptors + _DESCRIPTORS_PER_LINK * links:
            found.append(f"the file descriptors of {name} grew from {descriptors} to {after.descriptors}")
    return found


def megabytes(field: str) -> float:
    """An entry of this process's status, such as `VmHWM`."""
    found = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e6
