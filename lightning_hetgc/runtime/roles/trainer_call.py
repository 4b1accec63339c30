"""Takes one rank through the phases of one call of the Trainer, and gives it the master's or a worker's role."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from pathlib import Path as File
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import combined_loaders, endings, evaluation, reporting, user_hooks
from lightning_hetgc.runtime.adapter.evaluation import Evaluation, Part, SharedEvaluation
from lightning_hetgc.runtime.adapter.fit import loops
from lightning_hetgc.runtime.data import splitting
from lightning_hetgc.runtime.data.loaders import unwrap_train_loaders
from lightning_hetgc.runtime.data.parcels import Parcels
from lightning_hetgc.runtime.data.sampling import sharded_in, unshard
from lightning_hetgc.runtime.data.seeding import including, seeded
from lightning_hetgc.runtime.data.streams import stand_in
from lightning_hetgc.runtime.errors import OnceOnly
from lightning_hetgc.runtime.mirror.evaluation.datasets import DatasetWatch
from lightning_hetgc.runtime.mirror.hooks.code import attribute_of
from lightning_hetgc.runtime.mirror.hooks.views import Evaluating
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.protocol.settings import Settings
from lightning_hetgc.runtime.roles import recording, worker
from lightning_hetgc.runtime.roles.evaluation import splits, standalone
from lightning_hetgc.runtime.roles.launch_info import LaunchInfo
from lightning_hetgc.runtime.roles.master import Master
from lightning_hetgc.runtime.roles.signals import sigterm_despite_lost_loaders
from lightning_hetgc.runtime.world import group, variables, views
from lightning_hetgc.runtime.world.processes import Processes


class TrainerCall:
    def __init__(self, trainer: Trainer, settings: Settings, placement: Placement, launch: LaunchInfo) -> None:
        self._processes = Processes(
            trainer.global_rank, trainer.world_size, launch.call, placement, launch.patience, self._lost
        )
        self._ranks = settings.batch_workers(placement.world_size)
        self._trainer, self._settings, self._placement, self._launch = trainer, settings, placement, launch
        self._loop = loops.install(trainer)
        self._recording: recording.Recording | None = None
        self._undo, self._set_up = contextlib.ExitStack(), contextlib.ExitStack()
        self._warn = OnceOnly(speaks=placement.rank == 0 and max(placement.world_size, self._ranks) > 1)
        self._master: Master | None = None
        self._share: Callable[[Evaluation, DatasetWatch], SharedEvaluation | None] | None = None
        self._datasets: DatasetWatch | None = None
        self._fitting = self._together = self._building_loaders = self._has_met = False
        self._is_unchecked = False  # an evaluation has built its loaders

    @contextlib.contextmanager
    def running(self, fitting: bool, together: bool) -> Iterator[None]:
        """If the ranks run the call `together`, as they do every fit, the workers are sent what changes."""
        self._fitting, self._together, self._loop.role = fitting, together, self
        group.install(self._processes)
        if together:
            self._processes.enter("setup")
            if fitting and self._placement.rank != 0:
                self._trainer.num_sanity_val_steps = 0
        try:
            with variables.following_views(), self._undo, self._set_up, including(self._trainer.strategy.root_device):
                if self._placement.rank == 0:
                    self._undo.enter_context(sigterm_despite_lost_loaders(self._trainer))
                yield
            if self._datasets is not None and self._launch.workers_live_on:
                self._datasets.look("hooks")
        except SystemExit as error:
            if endings.is_sigterm(self._trainer, error):
                error.code = 128 + signal.SIGTERM  # Lightning's is 0, which launchers take for a finished job
            raise
        finally:
            self._fitting = self._together = False
            self._loop.role = self._recording = self._share = self._datasets = self._master = None
            if self._launch.workers_live_on:
                self.go_on_with_script()
            else:
                group.uninstall()

    def go_on_with_script(self) -> None:
        """The process group stays, as DDP's does."""
        self._processes.copied = set(map(attribute_of, recording.changed_so_far(self._trainer, self._launch)))
        self._processes.has_predictions = self._trainer.state.fn == "predict"
        self._processes.enter("after")
        group.install(self._processes)

    def run(self, fit: Callable[[], None]) -> None:
        if self._recording is not None:
            self._lead(fit, self._recording)
        else:
            self._serve()
        self._processes.enter("ending")

    def evaluate(self, run: Callable[[], Any]) -> Any:
        returned: Any = None if self._trainer.predicting else []
        if self._placement.rank != 0:
            self._serve()
        else:
            if self._recording is not None:
                self._recording.recorder.before_validation()
            if not self._fitting:
                reporting.tell_throughput_monitors(self._trainer, 1)
            with (
                contextlib.ExitStack() as self._cluster,
                views.within(Evaluating(self._ranks)),
                variables.for_spawned(),
            ):
                returned = run()
                if not self._fitting and not self._has_met:  # Lightning has skipped it, and the workers must hear that
                    self._meet_workers(None)
        if self._together and not self._fitting:
            if self._recording is not None:
                self._recording.end_evaluation()
            self._processes.enter("ending")
        return returned

    def loaders_ready(self, loop: Evaluation) -> None:
        """An evaluation is about to begin. Outside a fit, the workers join for it."""
        has_compared = self._master is not None and (self._master.has_compared or not self._master.steps)
        if not self._fitting and self._recording is not None:
            has_compared = self._meet_workers(splits.first_batches(loop, self._launch.workers_live_on))
        if not has_compared and self._is_unchecked and self._placement.world_size > 1:
            self._is_unchecked = False
            splits.check_uncompared(loop)

    def building(self, is_users_hook: bool) -> contextlib.AbstractContextManager[None]:
        """The hook is told of all ranks, as under DDP. A stream that is asked for its length is read by one."""
        return views.within(None if is_users_hook else views.View())

    def share(self, loop: Evaluation) -> SharedEvaluation | None:
        return None if self._share is None or self._datasets is None else self._share(loop, self._datasets)

    @contextlib.contextmanager
    def building_loaders(self) -> Iterator[None]:
        epoch, self._building_loaders = self._trainer.current_epoch, True
        try:
            # The ranks' global random streams are alike when training starts, but not later.
            with (
                self._recording.building_loaders(self._loop) if self._recording else contextlib.nullcontext(),
                self._processes.in_hooks("train_dataloader", epoch),
                seeded(self._loop.seed, "loaders", epoch) if epoch else contextlib.nullcontext(),
            ):
                yield
        finally:
            self._building_loaders = False

    def process_loader(self, loader: Any) -> Any:
        unshard(loader, self._undo)
        self._loop.compares_streams &= not splitting.undo_litdatas(loader, self._warn)
        if not self._building_loaders:
            return loader
        self._undo.callback(unwrap_train_loaders, self._trainer)
        parcels = Parcels(self._launch.secret, self._trainer.strategy.root_device, self._launch.call is not None)
        whole = stand_in(loader, self._ranks, parcels)
        if combined_loaders.shards_for_the_user(self._trainer):
            whole.sample_as_ddp(combined_loaders.ddp_would_shuffle(self._trainer), self._undo)
        return whole

    def before_checkpoint_loads(self) -> None:
        self._launch.restored = not self._fitting
        self._begin_recording(restores_checkpoint=True)

    def replacing_checkpoint(self, path: File | None, is_saved: bool) -> contextlib.AbstractContextManager[None]:
        master = self._master
        return master.saving.replacing_checkpoint(path, is_saved) if master and path else contextlib.nullcontext()

    def set_up_begins(self) -> None:
        """What runs from here until the stage begins runs on every rank."""
        self._begin_recording(restores_checkpoint=False)
        if self._recording is not None:
            self._set_up.enter_context(self._recording.setting_up())

    def optimizers_exist(self) -> None:
        """Every rank has made them. What a checkpoint then does to them, it does on the master alone."""
        if self._recording is not None:
            self._recording.optimizers_exist()

    def stage_begins(self) -> None:
        """The set-up is over, and the ranks go their own ways."""
        for loader in sharded_in(user_hooks.owners(self._trainer)).values():
            unshard(loader, self._undo)  # only rank 0's hooks will read it
        self._set_up.close()
        if not self._together and self._placement.rank == 0 and self._launch.workers_live_on:
            self._undo.enter_context(recording.of_lone_evaluation(self._trainer, self._launch))
        elif self._recording is not None:
            self._recording.recorder.between_epochs()
            if self._settings.share_evaluation and self._launch.call is not None:
                loop = evaluation.of_this_call(self._trainer)
                self._datasets = DatasetWatch(loop, self._recording.recorder, self._launch.workers_live_on)
        self._processes.enter("apart")

    def evaluation_passes(self, loop: Evaluation, what: Part) -> None:
        self._is_unchecked |= what == "building"
        if self._recording is not None:
            self._recording.evaluation_passes(what)
        if self._datasets is not None and loop is self._datasets.loop:
            self._datasets.look(what)

    def _meet_workers(self, first_batches: int | None) -> bool:
        """Gather the workers for an evaluation outside a fit. Return whether one of them has compared its data."""
        if self._recording is None:
            return False
        parts, self._has_met = (self._trainer, self._settings, self._launch, self._recording.recorder), True
        if (shared := self._cluster.enter_context(standalone.leading(*parts, first_batches))) is None:
            return False
        self._share = shared.share if self._settings.share_evaluation else None
        return first_batches is not None and any(shared.cluster.coordinator.live)

    def _lost(self, are_stopped: bool) -> set[int]:
        launch = self._launch
        return launch.lost() | (set(range(1, launch.world_size)) - launch.confirmed if are_stopped else set())

    def _begin_recording(self, restores_checkpoint: bool) -> None:
        if self._recording is None and self._together and self._placement.rank == 0:
            self._recording = recording.Recording(self._trainer, self._launch, restores_checkpoint)

    def _serve(self) -> None:
        assert self._launch.call is not None
        worker.serve(
            self._trainer, self._loop, self._launch.call, self._placement, self._settings.timeout, self._processes
        )

    def _lead(self, fit: Callable[[], None], recorded: recording.Recording) -> None:
        try:
            master = self._master = Master(
                self._trainer, self._loop, self._settings, self._launch, recorded.recorder, self._processes
            )
            self._share = master.share
            master.lead(fit)
        finally:
            recorded.end_fit()
