"""Rank 0's part in a fit: it drives Lightning's loop, and starts and stops the cluster around it."""

import contextlib
import dataclasses
import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime.adapter import checkpoints, endings, evaluation, reporting, user_hooks
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.adapter.evaluation import Evaluation, SharedEvaluation
from lightning_hetgc.runtime.adapter.fit import progress
from lightning_hetgc.runtime.adapter.fit.batch_hooks import Arguments
from lightning_hetgc.runtime.adapter.fit.loops import FitLoop, NoBatch
from lightning_hetgc.runtime.data import splitting
from lightning_hetgc.runtime.data.feed import Feed
from lightning_hetgc.runtime.data.reading import TrainReader
from lightning_hetgc.runtime.data.seeding import seeded
from lightning_hetgc.runtime.errors import ClusterError, UnsupportedError
from lightning_hetgc.runtime.mirror import refusals
from lightning_hetgc.runtime.mirror.evaluation.datasets import DatasetWatch
from lightning_hetgc.runtime.mirror.hooks.code import HookCode
from lightning_hetgc.runtime.mirror.hooks.views import Training
from lightning_hetgc.runtime.mirror.isolation import scope
from lightning_hetgc.runtime.mirror.state.marks import Origin
from lightning_hetgc.runtime.mirror.state.recorder import Recorder
from lightning_hetgc.runtime.protocol.changes import EPOCH
from lightning_hetgc.runtime.protocol.messages import Context, Stop, Welcome, stop_for
from lightning_hetgc.runtime.protocol.settings import Settings
from lightning_hetgc.runtime.roles.automatic import StepResult
from lightning_hetgc.runtime.roles.batches import Batches
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.evaluation import splits
from lightning_hetgc.runtime.roles.evaluation.master import MasterEvaluation
from lightning_hetgc.runtime.roles.launch_info import LaunchInfo
from lightning_hetgc.runtime.roles.manual.steps import ManualSteps
from lightning_hetgc.runtime.roles.monitor import Monitor
from lightning_hetgc.runtime.roles.probing.cutting import ASKED_FOR, Cutting, Findings
from lightning_hetgc.runtime.roles.saving import Saving
from lightning_hetgc.runtime.roles.series.steps import SeriesSteps
from lightning_hetgc.runtime.roles.signals import HeldSignals, sigterm_despite_lost_loaders
from lightning_hetgc.runtime.roles.steps import Steps
from lightning_hetgc.runtime.schedule.audit.comparison import OTHER_SAMPLES, tolerance_for
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.tensors import updates
from lightning_hetgc.runtime.tensors.weights import Layout
from lightning_hetgc.runtime.world import views
from lightning_hetgc.runtime.world.processes import Processes


class MasterCallback:
    """A callback with this base can steer the master."""

    def _before_step(self, master: "Master") -> None:
        """Called between steps with the cluster's lock held, once the planner exists."""


class Master:
    def __init__(
        self,
        trainer: Trainer,
        loop: FitLoop,
        settings: Settings,
        launch: LaunchInfo,
        recorder: Recorder,
        processes: Processes,
    ) -> None:
        self._trainer, self._loop, self._settings, self._launch = trainer, loop, settings, launch
        self._recorder, self._processes = recorder, processes
        self._workers = settings.batch_workers(launch.world_size)
        self._saved = loop.saved if loop.resumption is not None else None
        self._resumed_mid_epoch = loop.resumption is not None and loop.resumption.mid_epoch
        self._first_epoch, self._first_step = trainer.current_epoch, trainer.global_step
        self._seed = loop.seed = self._saved["seed"] if self._saved else torch.initial_seed()
        saved_feed, states = self._saved and self._saved["feed"], loop.loader_states if loop.resumption else ()
        saved = self._saved or {}
        # What a checkpoint of format 1 was trained with goes on for the rest of its run.
        self._keeps_order, self._inherited = saved.get("keeps_order", False), saved.get("partitions")
        self._findings = Findings(**saved.get("findings", {}))
        if settings.partitions == "whole":
            self._findings.coupling = ASKED_FOR
        reader = TrainReader(self._seed, recorder.watches, user_hooks.run_within_epochs(trainer))
        partitions = settings.partitions or self._inherited
        self._feed = Feed(reader, self._workers, partitions, settings.fuse, saved_feed, list(states), self._keeps_order)
        self._code = HookCode(trainer, self._workers, all_are_whole=partitions not in (None, "whole"))
        self.has_compared = False  # the validation's loaders with a worker's
        self._signals = HeldSignals(trainer)
        self._batches: Batches | None = None
        self._steps: Steps | None = None
        self._shared_evaluation: MasterEvaluation | None = None
        self._result: StepResult | None = None  # until its backward pass
        self._has_start_hooks = user_hooks.has_any(trainer, user_hooks.START)
        self._final_weights_are_wanted = launch.call is not None and (
            launch.workers_live_on or user_hooks.has_any(trainer, (*user_hooks.START, *user_hooks.END))
        )
        device = trainer.strategy.root_device
        self.cluster = Cluster(
            settings, launch, recorder.changes, device, tolerance_for(str(trainer.precision), device)
        )
        self._monitor, self.saving = Monitor(trainer, self.cluster), Saving(trainer, self.cluster)
        self.steps = 0
        self._samples = 0  # of the batch that is under way

    def lead(self, fit: Callable[[], None]) -> None:
        """Run Lightning's fit loop, and stop the workers however it ends."""
        self._loop.driver = self
        views.stand(Training(self._code, self._processes))
        reporting.tell_throughput_monitors(self._trainer, 1 if self._code.all_are_whole else self._workers)
        try:
            if self._saved is not None:
                checkpoints.resume(self._trainer, self._saved, self._workers, self._resumed_mid_epoch)
            with self._signals.installed(), sigterm_despite_lost_loaders(self._trainer):
                fit()
            stop = self._final_stop()
        except ClusterError as error:
            stop = stop_for(error)
            raise type(error)(f"{error} {self.saving.rescue(self._is_halfway)}") from None
        except BaseException as error:
            stop = stop_for(error)
            if endings.is_sigterm(self._trainer, error) and self.steps:
                self.saving.after_sigterm(self._is_halfway)
            raise
        finally:
            with contextlib.suppress(Exception, KeyboardInterrupt):  # it has said what is lost
                self.settle()  # for a checkpoint that the script may yet write
            try:
                self._monitor.close(sys.exception() if stop.verdict != "finished" else None)
            finally:
                self.cluster.close(stop)
            self.saving.spares.prune()
            self._feed.close()
            self._loop.loader_states = self.loader_states()
            self._loop.saved, self._loop.driver = self.state_dict(), None
            if self._batches is not None:
                self._batches.hooks.close()
            if self._steps is not None:
                self._steps.close()
            if self._shared_evaluation is not None:
                self._shared_evaluation.close()
        self._monitor.print_summary()

    @contextlib.contextmanager
    def replayed_hooks(self, epoch: int | None) -> Iterator[None]:
        hook = "on_train_start" if epoch is None else "on_train_epoch_start"
        with (
            self._recorder.during(Origin.REPLAYED, thorough=user_hooks.has_any(self._trainer, [hook])),
            self._processes.in_hooks(hook, epoch),
            contextlib.nullcontext() if epoch is None else seeded(self._seed, "hooks", epoch),
        ):
            if epoch is not None:
                self._recorder.mark(EPOCH)
            yield

    def epoch_ends(self) -> None:
        self.settle()
        self._signals.release()
        self._recorder.between_epochs()

    def training_ends(self) -> contextlib.AbstractContextManager[None]:
        """Should `on_train_end` rebuild the model, for export say, the workers get the weights from before."""
        self._recorder.check_untouched()
        if self._steps is not None and self._final_weights_are_wanted:
            self._publish_if_they_fit(self._steps)
        return self._processes.in_hooks("on_train_end")

    def loaders_built(self) -> None:
        if self._batches is None:
            resumes = self._launch.call is not None and any(
                (self._first_epoch, self._first_step, self._resumed_mid_epoch)
            )
            self._batches = Batches(self._trainer, self._feed, self._seed, self._recorder, self._code, resumes)
        self._batches.follow_loaders()

    def begin_epoch(self, epoch: int, skip: int) -> None:
        self._data.begin_epoch(epoch, skip)

    def next_batch(self) -> tuple[Any, bool]:
        self._monitor.batch_begins()
        if (batch := self._feed.take()) is None:  # first, so that a signal can end the wait for a stream
            raise StopIteration
        self._signals.hold()
        self._samples = batch.size
        self._monitor.batch_taken()
        if self._recorder.has_batch_start and isinstance(self._steps, SeriesSteps):
            self._steps.before_start_hooks()
        return self._data.advance(batch, self.is_within_series), self._feed.exhausted

    def hook_arguments(self) -> Arguments | None:
        return self._data.hooks.arguments if self._data.hooks.read_anything else None

    def batch_done(self) -> None:
        if self._samples:
            self._monitor.batch_done(self._samples)
            self._samples = 0
        if not self.is_within_series:
            self._signals.release()
        self.saving.prune_spares()

    @property
    def is_within_series(self) -> bool:
        return isinstance(self._steps, SeriesSteps) and self._steps.is_within_series

    def settle(self) -> None:
        if isinstance(self._steps, SeriesSteps):
            self._steps.settle()

    def forward(self) -> tuple[Tensor | None, dict[str, Any]]:
        self._drop_gradient()
        with self._step() as steps:
            assert isinstance(steps, SeriesSteps)
            result = self._result = steps.run()
        return result.loss, result.outputs

    def step_manually(self) -> dict[str, Any]:
        with self._step() as steps:
            assert isinstance(steps, ManualSteps)
            return steps.run_manually()

    def backward(self) -> None:
        assert self._result is not None
        self._result.backward()
        self._drop_gradient()

    def share(self, loop: Evaluation, datasets: DatasetWatch) -> SharedEvaluation | None:
        """Workers join with the first step, so whatever is validated before that is not shared."""
        return None if self._shared_evaluation is None else self._shared_evaluation.share(loop, datasets)

    def before_checkpoint(self) -> None:
        if scope.current() is None:  # or else `training_step` has asked for it
            if isinstance(self._steps, SeriesSteps):
                self._steps.step_in()
            self._recorder.before_checkpoint()

    def state_dict(self) -> dict[str, Any]:
        used = self._steps.used if isinstance(self._steps, ManualSteps) else ()
        run = {"seed": self._seed, "workers": self._workers, "feed": self._feed.state_dict()}
        cut = {
            "keeps_order": self._keeps_order,
            "partitions": self._inherited,
            "findings": dataclasses.asdict(self._findings),
        }
        return checkpoints.entry(self._trainer, run | cut, used)

    def loader_states(self) -> list[Any]:
        return self._feed.loader_states(progress.batches_trained(self._trainer))

    @property
    def _is_halfway(self) -> bool:
        return isinstance(self._steps, ManualSteps) and self._steps.is_halfway

    @property
    def _data(self) -> Batches:
        assert self._batches is not None, "Lightning builds the loaders before it asks for a batch"
        return self._batches

    @contextlib.contextmanager
    def _step(self) -> Iterator[Steps]:
        self._data.hooks.check_unchanged()
        steps = self._steps or self._start()
        if isinstance(steps, ManualSteps) == self._trainer.lightning_module.automatic_optimization:
            raise UnsupportedError(
                "`automatic_optimization` was changed during training, which the workers would miss. Set it in"
                " `__init__`, or call `fit` once for each setting."
            )
        started = time.perf_counter()
        with self.cluster.lock:
            for callback in internals.callbacks(self._trainer):
                if isinstance(callback, MasterCallback):
                    callback._before_step(self)
        try:
            yield steps
        except UnsupportedError as error:
            if str(error).startswith(OTHER_SAMPLES):
                error.args = (f"{error}{splitting.advice(self._trainer, self._data.loaders.flat)}",)
            raise
        except NoBatch:
            self._data.hooks.has_seen_none = True
            raise
        if not self.steps:
            self._monitor.announce(self._feed.batch_size * self._workers)
        self.steps += 1
        self._monitor.step_done(time.perf_counter() - started, steps)

    def _start(self) -> Steps:
        """Fix the model's layout and the code, and wait for the workers. Every start hook has run by now."""
        trainer, settings, cluster, world_size = self._trainer, self._settings, self.cluster, self._launch.world_size
        started = time.perf_counter()
        refusals.check_model(trainer)
        automatic = trainer.lightning_module.automatic_optimization
        cutting = Cutting(self._feed, self._findings, not automatic, self._code)
        partitions = self._feed.cut.partitions
        stragglers = settings.check_cluster(world_size, partitions)
        speeds = settings.speeds(world_size)
        planner = Planner(settings.scheme, stragglers, partitions, speeds, self._feed.cut.fuses, self._workers)
        layout = Layout.of(trainer.lightning_module)
        welcome = Welcome(
            self._seed,
            1 if settings.fuse else -(-partitions // self._workers),
            self._feed.batch_size,
            layout.parameters,
            layout.buffers,
            self._first_epoch,
            self._first_step,
            self._resumed_mid_epoch,
            () if self._loop.loaders_use_weights else self._data.selections,
            self._data.hooks.want_outputs,
            self._has_start_hooks,
            cluster.progress_seconds(planner),
            self._first_items(),
            min(self._workers, partitions),
            self._first_batches(),
        )
        weights = cluster.open(welcome, layout, planner, 0 if automatic else updates.capacity_for(layout))
        steps = self._steps = (SeriesSteps if automatic else ManualSteps)(
            trainer, cluster, weights, self._data, self._recorder, welcome, layout, cutting, self.saving.spares
        )
        steps.prepare()
        launching = Task(dataclasses.replace(steps.context, launching=True))
        cluster.await_workers(launching, functools.partial(endings.raise_on_sigterm, trainer))
        self.has_compared = welcome.first_batches is not None and any(cluster.coordinator.live)
        if settings.share_evaluation and self._launch.call is not None:

            def prepare() -> Context:
                steps.prepare()
                return steps.context

            self._shared_evaluation = MasterEvaluation(trainer, cluster, layout, self._seed, prepare)
        steps.give_warnings()
        self._monitor.launched(self._feed.batch_size * self._workers, steps, time.perf_counter() - started)
        return steps

    def _first_items(self) -> int | None:
        """What the workers are to compare the beginning of their streams with, if anything."""
        trainer, loaders = self._trainer, self._data.loaders
        if not loaders.streams or self._launch.call is None or not self._loop.compares_streams:
            return None
        if not splitting.is_possible(trainer, loaders.flat):
            return None
        found = self._feed.first_items if self._data.first_items is None else self._data.first_items
        if found is None and splitting.seems_split(trainer, "train", loaders.flat):
            raise splitting.refusal(trainer, "train stream", loaders.flat, is_seen=False)
        return found

    def _first_batches(self) -> int | None:
        """What the workers are to compare the beginning of their validation data with, if anything."""
        loop, runs_script = evaluation.of_this_call(self._trainer), self._launch.workers_live_on
        return None if self._launch.call is None else splits.first_batches(loop, runs_script)

    def _final_stop(self) -> Stop:
        if self._steps is None or self._launch.call is None:
            return Stop("finished")
        self._recorder.publish()
        self._steps.give_warnings()
        with self.cluster.after() as coordinator:
            disputes, _ = self.cluster.audit.copies.take_findings()  # that late reports have shown
        for dispute in disputes:
            self._steps.verification.give_up_on(dispute)
        if (error := coordinator.final_error()) is not None:
            raise error
        if self._final_weights_are_wanted:
            self._publish_if_they_fit(self._steps)
        context = dataclasses.replace(self._steps.context, serial=self._recorder.serial)
        weights = self.cluster.links.weights_version if self._final_weights_are_wanted else None
        return Stop("finished", weights=weights, context=context)

    def _publish_if_they_fit(self, steps: Steps) -> None:
        if steps.layout.fits(module := self._trainer.lightning_module):
            steps.weights.publish(steps.layout.tensors(module), is_final=True)

    def _drop_gradient(self) -> None:
        if self._result is not None:
            self._result.release()
            self._result = None
