"""Watches the workers' health and writes the run's record, from a thread that runs while the main one is stuck."""

import collections
import contextlib
import os
import threading
import time
from pathlib import Path

import fsspec
from lightning.pytorch import Trainer

from hetgc_monitor import record
from hetgc_monitor.text import printable
from lightning_hetgc.runtime.adapter import reporting
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.protocol.messages import Activity
from lightning_hetgc.runtime.roles import activity
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.schedule.watching import review
from lightning_hetgc.runtime.schedule.watching.ledger import Totals

_BETWEEN_LOOKS, _BETWEEN_WRITES = 0.25, 2.0  # seconds
_SECONDS_PER_WORKER = 0.002  # between looks, which go through all of them
_RECENT_SECONDS, _RECENT_STEPS = 30.0, 8  # a running job's table covers between one and two times that
_CLOSING_SECONDS = 10.0  # for a file system that hangs


class Reporter:
    """It exists from the first step's launch until `close`."""

    def __init__(self, trainer: Trainer, cluster: Cluster, global_batch: int, setting: review.Setting) -> None:
        self._trainer, self._cluster, self._coordinator = trainer, cluster, cluster.coordinator
        self.setting, self._global_batch, self._main = setting, global_batch, threading.get_ident()
        self._folder, self._has_failed = reporting.log_folder(trainer), False
        self._started = time.time() - self._coordinator.ledger.now
        self._marks = collections.deque([Totals()], maxlen=2)
        self._final: record.Record | None = None
        self._closing = threading.Event()
        self._threads = [
            threading.Thread(target=work, name=f"hetgc-{name}", daemon=True)
            for name, work in (("health", self._watch), ("record", self._keep_record))
        ]
        for thread in self._threads:
            thread.start()

    def close(self, error: BaseException | None) -> record.Record:
        """Before the workers are stopped. `error` is what has ended the run."""
        if error is None:
            self._final = self._describe("finished")
        elif isinstance(error, KeyboardInterrupt | SystemExit):
            self._final = self._describe("interrupted")
        else:
            first, *rest = f"{type(error).__name__}: {error}".strip().splitlines()
            # A worker's traceback ends with its own error.
            self._final = self._describe(
                "failed", " ".join(printable(each.strip(), 300) for each in [first, *rest[-1:]])
            )
        self._closing.set()
        for thread in self._threads:
            thread.join(_CLOSING_SECONDS)
        return self._final

    def _watch(self) -> None:
        coordinator, cluster = self._coordinator, self._cluster
        while not self._closing.wait(max(_BETWEEN_LOOKS, _SECONDS_PER_WORKER * len(coordinator.workers))):
            with cluster.lock:
                if coordinator.ledger.times:
                    seconds = coordinator.ledger.typical.seconds
                    coordinator.health.look(
                        coordinator.workers, seconds, coordinator.link_rate, cluster.ask_activity, self._activity
                    )

    def _activity(self, rank: int) -> Activity | None:
        return self._cluster.activity(rank) if rank else activity.of_thread(self._main)

    def _keep_record(self) -> None:
        if self._folder is not None:
            self._write(self._folder, self._describe("running"))
            while not self._closing.wait(
                max(_BETWEEN_WRITES, 8 * _SECONDS_PER_WORKER * len(self._coordinator.workers))
            ):
                self._write(self._folder, self._describe("running"))
            assert self._final is not None
            self._write(self._folder, self._final)

    def _describe(self, state: record.State, error: str = "") -> record.Record:
        coordinator, ledger, setting = self._coordinator, self._coordinator.ledger, self.setting
        with self._cluster.lock:
            whole = ledger.totals()
            newest = whole - self._marks[-1]
            if newest.seconds >= _RECENT_SECONDS and newest.steps >= _RECENT_STEPS:
                self._marks.append(whole)
            covered = whole - self._marks[0] if state == "running" else whole
            workers = review.workers(coordinator, covered)
            times = review.step_times(coordinator, workers, whole, setting)
            return record.Record(
                record.FORMAT,
                state,
                self._started,
                time.time(),
                coordinator.balancer.planner.scheme,
                self._trainer.current_epoch,
                self._trainer.global_step,
                whole.steps,
                self._global_batch,
                covered.steps,
                times,
                review.advice(coordinator, workers, times, setting),
                workers,
                list(ledger.events),
                ledger.steps,
                error,
            )

    def _write(self, folder: str, found: record.Record) -> None:
        """A record that cannot be written is no reason to end a run. The next one is tried all the same."""
        try:
            if "://" in folder:  # an object store replaces a file whole
                with fsspec.open(f"{folder.rstrip('/')}/{record.NAME}", "wb") as file:
                    file.write(found.encoded())
            else:
                _replace(Path(folder) / record.NAME, found.encoded())
        except Exception as error:
            if not self._has_failed:
                log.warning("hetgc: the run goes on without its record for `hetgc status`: %s", error)
            self._has_failed = True


def _replace(path: Path, data: bytes) -> None:
    """Leave the old record or the new one, whenever this process or its host dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
