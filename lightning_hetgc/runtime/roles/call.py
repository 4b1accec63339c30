"""One rank's state during one call of the Trainer."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.rank_zero import rank_zero_warn

from lightning_hetgc.runtime.adapter import loops
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data.loaders import unwrap_train_loaders
from lightning_hetgc.runtime.data.sampling import GlobalLoader, unshard
from lightning_hetgc.runtime.data.seeding import seeded
from lightning_hetgc.runtime.mirror.collectives import Collectives
from lightning_hetgc.runtime.mirror.state import DATA_ROOTS, Recorder
from lightning_hetgc.runtime.protocol.changes import Path
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.protocol.settings import Settings
from lightning_hetgc.runtime.roles import worker
from lightning_hetgc.runtime.roles.cluster import LaunchInfo
from lightning_hetgc.runtime.roles.master import Master

# A worker that is restarted in a later fit has run the script, but not the hooks of the earlier ones.
_changed_earlier: weakref.WeakKeyDictionary[LightningModule, list[Path]] = weakref.WeakKeyDictionary()


class TrainerCall:
    def __init__(self, trainer: Trainer, settings: Settings, placement: Placement, launch: LaunchInfo) -> None:
        self.collectives = Collectives(launch.call, placement, launch.patience)
        self._trainer, self._settings, self._placement, self._launch = trainer, settings, placement, launch
        self._loop = loops.install(trainer)
        self._recorder: Recorder | None = None
        self._undo = contextlib.ExitStack()
        self._fitting = self._building_loaders = False

    @contextlib.contextmanager
    def running(self, fitting: bool) -> Iterator[None]:
        self._fitting = fitting
        if fitting:
            self._loop.role = self
            self.collectives.enter("setup")
            if self._placement.rank != 0:
                self._trainer.num_sanity_val_steps = 0
        try:
            with self._undo:
                yield
        finally:
            self._fitting, self._loop.role, self._recorder = False, None, None
            self.collectives.enter("after" if self._launch.workers_live_on else "alone")

    def run(self, fit: Callable[[], None]) -> None:
        if self._placement.rank == 0:
            self._lead(fit)
        else:
            assert self._launch.call is not None
            worker.serve(self._trainer, self._loop, self._launch.call, self._placement, self._settings.timeout)

    @contextlib.contextmanager
    def building_loaders(self) -> Iterator[None]:
        epoch, self._building_loaders = self._trainer.current_epoch, True
        try:
            # The ranks' global random streams are alike when training starts, but not later.
            with seeded(self._loop.seed, "loaders", epoch) if epoch else contextlib.nullcontext():
                yield
        finally:
            self._building_loaders = False

    def process_loader(self, loader: Any) -> Any:
        was_sharded = unshard(loader, self._undo)
        if not self._building_loaders:
            return loader
        if not was_sharded and self._placement.world_size > 1 and not internals.shards_for_the_user(self._trainer):
            rank_zero_warn(
                "`use_distributed_sampler=False` suggests that each rank has its own part of the data. Under"
                " HetGCStrategy rank 0 draws every sample, so its loader must cover the whole dataset and every rank"
                " must have the same one. If that is so, remove the setting, which has no other effect here."
            )
        self._undo.callback(unwrap_train_loaders, self._trainer)
        return GlobalLoader(loader, len(self._settings.worker_ranks(self._placement.world_size)))

    def before_checkpoint_loads(self) -> None:
        """Only the master restores a checkpoint, so what that changes in the module has to be sent."""
        self._watch()

    def record_changes(self) -> None:
        if self._recorder is not None:
            self._recorder.record()

    def batch_loaded(self) -> None:
        """A dataset may open files or fill caches as it is read for validation. That is each rank's own business."""
        if self._recorder is not None and not self._trainer.training:
            self._recorder.overlook(DATA_ROOTS)

    def stage_begins(self) -> None:
        """The hooks since the checkpoint have run on every rank. From here on the ranks go their own ways."""
        if self._recorder is not None:
            self._recorder.overlook()
        self._watch()
        self.collectives.enter("alone")

    def _watch(self) -> None:
        if self._fitting and self._placement.rank == 0 and self._recorder is None:
            module = self._trainer.lightning_module
            self._recorder = Recorder()
            self._recorder.watch("module", module)
            self._recorder.watch("datamodule", internals.datamodule(self._trainer))
            self._recorder.resend(_changed_earlier.get(module, ()))

    def _lead(self, fit: Callable[[], None]) -> None:
        recorder = self._recorder
        assert recorder is not None
        try:
            Master(self._trainer, self._loop, self._settings, self._launch, recorder).lead(fit)
        finally:
            if self._launch.workers_live_on:
                paths = [change.path for change in recorder.changes.since(0) if len(change.path) > 1]
                _changed_earlier[self._trainer.lightning_module] = [path for path in paths if path[0] == "module"]
