"""Rank 0's part in a fit: it turns each batch of Lightning's loop into a step of the cluster."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.rank_zero import rank_zero_warn
from torch import Tensor

from lightning_hetgc.runtime import checkpoints, refusals
from lightning_hetgc.runtime.cluster import Cluster, Launch
from lightning_hetgc.runtime.compute import Runner
from lightning_hetgc.runtime.coordinator import Task
from lightning_hetgc.runtime.copies import tolerance_for
from lightning_hetgc.runtime.errors import NoWorkersError, WorkerError, log
from lightning_hetgc.runtime.feed import Feed
from lightning_hetgc.runtime.hooks import BatchHooks
from lightning_hetgc.runtime.internals import trainer as internals
from lightning_hetgc.runtime.internals.loops import FitLoop
from lightning_hetgc.runtime.messages import Context, Stop, Welcome
from lightning_hetgc.runtime.monitor import Monitor
from lightning_hetgc.runtime.partitions import GlobalBatch
from lightning_hetgc.runtime.payloads import BufferChanges, Lease, PayloadLayout
from lightning_hetgc.runtime.planner import Planner
from lightning_hetgc.runtime.rescue import PROGRESS_SECONDS
from lightning_hetgc.runtime.rounds import Decoded
from lightning_hetgc.runtime.seeding import seeded
from lightning_hetgc.runtime.settings import Settings
from lightning_hetgc.runtime.signals import HeldSignals
from lightning_hetgc.runtime.star import GRACE_SECONDS
from lightning_hetgc.runtime.state import DATA_ROOTS, Recorder
from lightning_hetgc.runtime.weights import Layout, Tensors


class MasterCallback:
    """A callback with this base can steer the master."""

    def _before_step(self, master: "Master") -> None:
        """Called between steps with the cluster's lock held, once the planner exists."""


class Master:
    def __init__(self, trainer: Trainer, loop: FitLoop, settings: Settings, launch: Launch, recorder: Recorder) -> None:
        self._trainer, self._loop, self._settings, self._launch = trainer, loop, settings, launch
        self._module, self._device = trainer.lightning_module, trainer.strategy.root_device
        self._recorder = recorder
        self._workers = len(settings.worker_ranks(launch.world_size))
        self._saved = loop.saved if loop.resumption is not None else None
        self._resumed_mid_epoch = loop.resumption is not None and loop.resumption.mid_epoch
        self._first_epoch = trainer.current_epoch
        self._seed = loop.seed = self._saved["seed"] if self._saved else torch.initial_seed()
        self._feed = Feed(self._seed, self._workers, settings.partitions, self._saved and self._saved["feed"])
        self._signals = HeldSignals(trainer)
        self._hooks = BatchHooks(trainer, self._seed)
        self._loaders: internals.TrainLoaders | None = None
        self._datasets: tuple[str, ...] = ()
        self._selections: tuple[str, ...] = ()
        self._batch: GlobalBatch | None = None
        self._context: Context | None = None
        self._runner: Runner | None = None
        self._gradient: tuple[PayloadLayout, Lease, Tensors, set[int]] | None = None
        self.cluster = Cluster(
            settings, launch, recorder.changes, self._device, tolerance_for(str(trainer.precision), self._device)
        )
        self._monitor = Monitor(trainer, self.cluster)
        self.steps = 0

    def lead(self, fit: Callable[[], None]) -> None:
        """Run Lightning's fit loop, and stop the workers however it ends."""
        stop = Stop("failed", "the master stopped with an error")
        self._loop.driver = self
        try:
            self._resume()
            with self._signals.installed():
                fit()
            stop = self._final_stop()
        except NoWorkersError as error:
            path = os.path.join(self._trainer.default_root_dir, f"hetgc-rescue-step={self._trainer.global_step}.ckpt")
            self._trainer.save_checkpoint(path)
            raise NoWorkersError(f"{error} Training was saved. Resume it with `ckpt_path={path!r}`.") from None
        finally:
            self.cluster.close(stop)
            self._loop.saved, self._loop.driver = self.state_dict(), None
            self._hooks.close()
            if self._runner is not None:
                self._runner.close()
        self._monitor.print_summary()

    @contextlib.contextmanager
    def replayed_hooks(self, epoch: int | None) -> Iterator[None]:
        self._recorder.record(thorough=True)
        with contextlib.nullcontext() if epoch is None else seeded(self._seed, "hooks", epoch):
            yield
        self._recorder.record(replayed=True, thorough=True)

    def loaders_built(self) -> None:
        loaders = internals.train_loaders(self._trainer, self._loaders)
        if loaders is not self._loaders:
            self._loaders = loaders
            self._selections = self._selections or tuple(loader.describe_selection() for loader in loaders.flat)
            self._recorder.watch("data", loaders.watched())

    def begin_epoch(self, epoch: int, skip: int) -> None:
        assert self._loaders is not None
        self._datasets = tuple(loader.describe() for loader in self._loaders.flat)
        self._feed.begin_epoch(self._loaders, epoch, skip)

    def next_batch(self) -> tuple[Any, bool]:
        if self._feed.exhausted:
            raise StopIteration
        assert self._loaders is not None
        self._signals.hold()
        self._batch = self._feed.take()
        epoch = self._trainer.current_epoch
        if self._hooks.read_batch:
            self._recorder.record()
            if "data" in self._recorder.touched:
                self._hooks.close()
        whole = self._hooks.batch(self._loaders, epoch, self._batch, self._feed.upcoming)
        if self._hooks.read_batch:
            self._recorder.overlook(DATA_ROOTS)
        return whole, self._feed.exhausted

    def batch_done(self) -> None:
        self._signals.release()

    def forward(self) -> tuple[Tensor | None, dict[str, Any]]:
        batch = self._batch
        assert batch is not None
        self._hooks.check_unchanged()
        self._drop_gradient()
        self._recorder.record()
        runner = self._runner or self._start()
        started = time.perf_counter()
        tensors = runner.layout.tensors(self._module)
        context = self._context = self._describe(tensors.parameters)
        payload = runner.payload_layout(context.frozen)
        self.cluster.spread(tensors)
        with self.cluster.lock:
            for callback in internals.callbacks(self._trainer):
                if isinstance(callback, MasterCallback):
                    callback._before_step(self)
        self.cluster.begin(Task(context, batch, self._feed.upcoming, payload))
        buffers = BufferChanges(runner.layout, tensors)
        decoded = self._collect(runner, tensors, buffers)

        total = decoded.add_up(payload)
        outcomes = [decoded.outcomes[partition] for partition in batch.pieces]
        self._gradient = payload, total, tensors, set.intersection(*(set(outcome.unused) for outcome in outcomes))
        buffers.apply(payload.split(total.flat)[1], tensors)
        sizes = [piece.size for piece in batch.pieces.values()]
        outputs = runner.effects.apply([outcome.effects for outcome in outcomes], sizes)
        self._recorder.overlook()
        self.steps += 1
        self._monitor.step_done(time.perf_counter() - started)

        parts = [p.weight * loss for j, p in batch.pieces.items() if (loss := decoded.losses[j]) is not None]
        return torch.tensor(sum(parts), dtype=payload.dtype, device=self._device) if parts else None, outputs

    def backward(self) -> None:
        assert self._gradient is not None
        payload, total, tensors, unused = self._gradient
        payload.add_to_gradients(total.flat, tensors.parameters, unused)
        self._drop_gradient()

    def state_dict(self) -> dict[str, Any]:
        trainer = self._trainer
        plateau = [config.monitor for config in trainer.lr_scheduler_configs if config.reduce_on_plateau]
        named = self._module.named_parameters() if internals.is_accumulating(trainer) else ()
        return {
            "format": checkpoints.FORMAT,
            "seed": self._seed,
            "workers": self._workers,
            "feed": self._feed.state_dict(),
            "monitored": {
                name: float(trainer.callback_metrics[name]) for name in plateau if name in trainer.callback_metrics
            },
            "gradients": {name: p.grad.to("cpu", copy=True) for name, p in named if p.grad is not None},
        }

    def _resume(self) -> None:
        if self._saved is None:
            return
        if self._saved["workers"] != self._workers:
            rank_zero_warn(
                f"The checkpoint was trained with {self._saved['workers']} workers and this run has {self._workers}."
                " As under DDP, the global batch changes with them unless `batch_size` makes up for it."
            )
        for name, parameter in self._module.named_parameters():
            if self._resumed_mid_epoch and name in self._saved["gradients"]:
                parameter.grad = self._saved["gradients"][name].to(parameter)

    def _start(self) -> Runner:
        """Fix the model's layout and the code, and wait for the workers. Every start hook has run by now."""
        settings, world_size = self._settings, self._launch.world_size
        refusals.check_model(self._module, self._trainer.optimizers)
        partitions = self._feed.partitions
        stragglers = settings.check_cluster(world_size, partitions)
        planner = Planner(settings.scheme, stragglers, partitions, settings.speeds(world_size))
        layout = Layout.of(self._module)
        welcome = Welcome(
            self._seed,
            partitions,
            layout.parameters,
            layout.buffers,
            self._first_epoch,
            self._resumed_mid_epoch,
            self._selections,
            self._hooks.want_outputs,
            # Without rescues, progress is only a sign of life.
            PROGRESS_SECONDS if planner.rescues else min(settings.timeout / 100, GRACE_SECONDS / 4),
        )
        self._runner = Runner(self._trainer, welcome, self.cluster.mailbox, self.cluster.answer)
        self.cluster.open(welcome, layout)
        self.cluster.coordinator.planner = planner
        context = dataclasses.replace(self._describe(layout.tensors(self._module).parameters), launching=True)
        self.cluster.muster(Task(context), self._check_sigterm)
        if planner.loses_accuracy:
            rank_zero_warn(
                f"With stragglers={stragglers}, decoding amplifies float32 rounding beyond 1e-5 of the gradient, and"
                " about tenfold for every three stragglers more. `scheme='group'` prefers codes that do not."
            )
        whole = self._feed.batch_size * self._workers
        log.info(
            "hetgc: %s on %d workers, stragglers=%s; a global batch of %d samples in %d partitions of about %.3g",
            *(
                settings.scheme,
                self._workers,
                "any" if planner.rescues else stragglers,
                whole,
                partitions,
                whole / partitions,
            ),
        )
        return self._runner

    def _collect(self, runner: Runner, tensors: Tensors, buffers: BufferChanges) -> Decoded:
        assert self._loaders is not None
        if data_changed := "data" in self._recorder.touched:
            self._hooks.close()
        runner.use(self._loaders, self._trainer.current_epoch, data_changed)
        self._recorder.touched.clear()
        runner.last_error = None
        # The master's own partitions must not see, or add to, what has been accumulated.
        accumulated = [parameter.grad for parameter in tensors.parameters]
        for parameter in tensors.parameters:
            parameter.grad = None
        try:
            return self.cluster.collect(lambda order: runner.run(order, tensors, buffers), self._check_sigterm)
        except WorkerError as error:
            if runner.last_error is not None and self._workers == 1:
                raise runner.last_error from None
            raise error from runner.last_error
        finally:
            for parameter, gradient in zip(tensors.parameters, accumulated, strict=True):
                parameter.grad = gradient

    def _describe(self, parameters: list[Tensor]) -> Context:
        trainer, loop = self._trainer, self._loop
        assert self._loaders is not None
        return Context(
            epoch=trainer.current_epoch,
            batch_idx=loop.batch_idx,
            total_batch_idx=loop.total_batch_idx,
            global_step=trainer.global_step,
            is_last_batch=trainer.is_last_batch,
            accumulate=trainer.accumulate_grad_batches,
            loss_scale=internals.loss_scale(trainer),
            learning_rates=tuple(float(g.get("lr") or 0.0) for o in trainer.optimizers for g in o.param_groups),
            frozen=tuple(position for position, parameter in enumerate(parameters) if not parameter.requires_grad),
            loader_epoch=self._loaders.epoch,
            datasets=self._datasets,
            monitored=internals.monitored(trainer),
        )

    def _final_stop(self) -> Stop:
        if self._runner is None or self._launch.call is None or self._context is None:
            return Stop("finished")
        self._recorder.record()
        with self.cluster.lock:
            # A disagreement may show only in a late report.
            if self.cluster.coordinator.error is not None:
                raise self.cluster.coordinator.error
        # `on_train_end` may have rebuilt the model, for export say, and then the workers keep what they have.
        with_weights = self._launch.workers_live_on and self._runner.layout.fits(self._module)
        if with_weights:
            self.cluster.spread(self._runner.layout.tensors(self._module))
        return Stop("finished", with_weights=with_weights, context=self._context)

    def _drop_gradient(self) -> None:
        if self._gradient is not None:
            self._gradient[1].release()
            self._gradient = None

    def _check_sigterm(self) -> None:
        internals.raise_on_sigterm(self._trainer)
