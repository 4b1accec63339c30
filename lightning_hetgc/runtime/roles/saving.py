"""Saves the run when it cannot go on, and keeps a checkpoint from before any fault that may yet be found."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import endings
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.roles.checks.spares import SpareCheckpoints
from lightning_hetgc.runtime.roles.cluster import Cluster


class Saving:
    def __init__(self, trainer: Trainer, cluster: Cluster) -> None:
        self._trainer, self._cluster, self.spares = trainer, cluster, SpareCheckpoints()
        if trainer.ckpt_path:
            self.spares.note(Path(trainer.ckpt_path).absolute(), 0, trainer.global_step)

    def rescue(self, is_halfway: bool, path: str | None = None) -> str:
        """Save a checkpoint, and return the words for the user. A manual step may be `is_halfway` through its batch."""
        trainer = self._trainer
        path = path or os.path.join(trainer.default_root_dir, f"hetgc-rescue-step={trainer.global_step}.ckpt")
        trainer.save_checkpoint(path)
        again = " That repeats the backward passes and optimizer steps of the unfinished batch." * is_halfway
        return f"Training was saved. Resume it with `ckpt_path={path!r}`.{again}"

    def after_sigterm(self, is_halfway: bool) -> None:
        """Save where a script that resumes from "last" by itself will find it."""
        saved = self.rescue(is_halfway, endings.last_checkpoint_path(self._trainer))
        log.warning("hetgc: SIGTERM has ended the run at step %d. %s", self._trainer.global_step, saved)

    @contextlib.contextmanager
    def replacing_checkpoint(self, path: Path, is_saved: bool) -> Iterator[None]:
        """The block writes or removes a local file."""
        self.spares.before_loss(path)
        try:
            yield
            if is_saved:
                self.spares.note(path, self._cluster.audit.timetable.now.batches, self._trainer.global_step)
        finally:
            self.prune_spares()

    def prune_spares(self) -> None:
        if self.spares.hidden:
            cluster = self._cluster
            with cluster.lock:
                ranks = [rank for rank, worker in cluster.coordinator.workers.items() if rank and worker.connected]
                mark = cluster.audit.timetable.right_until(ranks, with_this_step=True)
            self.spares.prune(math.inf if mark is None else mark.batches)
