"""A worker's main thread: follow the master's state, compute the newest order, and again."""

import contextlib
import functools
import itertools
import threading
import time
import warnings

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import combined_loaders, evaluation, user_hooks
from lightning_hetgc.runtime.adapter.fit import progress
from lightning_hetgc.runtime.adapter.fit.loops import FitLoop
from lightning_hetgc.runtime.data import seeding, splitting
from lightning_hetgc.runtime.data.loaders import TrainLoaders, train_loaders
from lightning_hetgc.runtime.data.loading import PartitionLoader
from lightning_hetgc.runtime.errors import NO_RESTART, MismatchError, leave
from lightning_hetgc.runtime.mirror.diagnosis import describe, failure
from lightning_hetgc.runtime.mirror.state.edits import Edits
from lightning_hetgc.runtime.mirror.state.follower import Follower
from lightning_hetgc.runtime.protocol.changes import BATCH, EPOCH, LOADERS
from lightning_hetgc.runtime.protocol.messages import Answer, Change, Context, Failure, Order, Stop, Welcome
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.roles import activity
from lightning_hetgc.runtime.roles.compute import RowRunner, dropped, worker_callbacks
from lightning_hetgc.runtime.roles.evaluation import splits
from lightning_hetgc.runtime.roles.evaluation.worker import WorkerEvaluation
from lightning_hetgc.runtime.roles.partition import StepModel, WeightSource
from lightning_hetgc.runtime.roles.signals import leave_signals_to_master
from lightning_hetgc.runtime.roles.worker_weights import WeightLoader
from lightning_hetgc.runtime.tensors.arrival import Arrival, Outdated
from lightning_hetgc.runtime.tensors.pools import Pool
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors
from lightning_hetgc.runtime.transport.rendezvous import TrainerCallOver, TrainerCallStore
from lightning_hetgc.runtime.transport.uplink import Uplink
from lightning_hetgc.runtime.world.processes import Processes


def serve(
    trainer: Trainer, loop: FitLoop, call: TrainerCallStore, placement: Placement, timeout: float, processes: Processes
) -> None:
    """Stand in for Lightning's loop until the master stops this worker."""
    leave_signals_to_master(trainer)
    doing = functools.partial(activity.of_thread, threading.get_ident())
    uplink = Uplink(call, placement, trainer.strategy.root_device, timeout, doing)
    worker = _Worker(trainer, loop, uplink, Follower(trainer, call.rendezvous.secret), processes)
    with contextlib.closing(worker):
        stop = worker.serve()
        if stop.verdict == "raised":
            raise TrainerCallOver  # the launcher raises the master's exception
        if stop.verdict != "finished":
            raise leave(placement.rank, stop.reason, 1 if stop.verdict == "restart" else NO_RESTART)
        worker.finish(stop)


class _Worker:
    def __init__(
        self, trainer: Trainer, loop: FitLoop, uplink: Uplink, follower: Follower, processes: Processes
    ) -> None:
        self._processes = processes
        self._trainer, self._loop, self._uplink, self._follower = trainer, loop, uplink, follower
        self._module, self._device = trainer.lightning_module, trainer.strategy.root_device
        self._runner: RowRunner | None = None
        self._evaluation: WorkerEvaluation | None = None
        self._trains = trainer.state.fn == "fit"
        self._loaders: TrainLoaders | None = None
        self._next_epoch: int | None = None  # whose start hook has yet to run here
        self._serial = 0  # of the newest change of state that has been applied
        self._moment, self._since_due = 0, Edits()
        self._data_version, self._has_followed, self._compared = 0, False, False
        self._warnings: list[str] = []  # until there is a runner to send them
        self._checked: tuple[str, ...] = ()
        self._loaded: tuple[int, StepModel] | None = None  # the step whose weights the model has

    def serve(self) -> Stop:
        uplink = self._uplink
        try:
            with seeding.set_aside():  # once, instead of for each order
                while uplink.stop is None:
                    if (order := uplink.mailbox.take()) is not None and uplink.stop is None:
                        self._obey(order)
            stop = uplink.stop
            if stop.weights is not None and uplink.welcome is not None and not self._weights.fetch_final(stop.weights):
                return Stop("failed", "it could not get the final weights")
            return stop
        finally:
            uplink.close()
            if self._runner is not None:
                self._runner.close()
            if self._evaluation is not None:
                self._evaluation.close()

    def finish(self, stop: Stop) -> None:
        """Take the final state, for the hooks and the rest of the script that run on this rank too."""
        if stop.context is None or self._uplink.welcome is None:
            return

        def take_weights() -> None:
            if stop.weights is not None:
                self._weights.copy_final(stop.weights)

        # After each hook too, since the master's weights already show what its own run of that hook did to them.
        take_weights()
        self._follow(stop.context)
        take_weights()
        self._replay("on_train_end")
        take_weights()

    def close(self) -> None:
        if self._uplink.welcome is not None:
            self._layout.static.close()

    def _obey(self, order: Order) -> None:
        try:
            if self._hooks_need_weights(order.context) and not self._weights.copy(order, None):
                self._uplink.send(dropped(order), None)
                return
            training = self._follow(order.context)
            if not self._weights.has_frozen(order):  # here, so that a worker which joins has them before its first row
                self._loaded = None
                self._weights.settle_frozen(order, self._layout.tensors(self._module))
        except MismatchError as error:
            self._uplink.send(Failure(order.step, order.number, "unfit", str(error)), None)
            return
        except Exception as error:
            self._uplink.send(failure(order, error, "unfit", self._device), None)
            return
        if training is None or order.context.evaluation_request is not None:
            self._uplink.send(self._evaluate(order), None)
            return
        if self._evaluation is not None:
            self._evaluation.rest()
        (runner, loader), started = training, time.perf_counter() - self._weights.waited
        try:
            model = self._load(order, runner) if order.has_work and self._uplink.mailbox.is_wanted(order) else None
        except Exception as error:
            self._uplink.send(failure(order, error, "error", self._device), None)
            return
        runner.run(order, loader, model, time.perf_counter() - self._weights.waited - started)
        if model is not None and model.arrival is not None:  # no call has been made
            model.await_weights()

    def _evaluate(self, order: Order) -> Answer:
        if order.context.evaluation_request is None:
            for callback in worker_callbacks(self._trainer):
                callback._before_order(self._trainer.global_rank, order, lambda _: None)
            return dropped(order)
        self._weights.wait(order)  # which is not to count as the batch's time
        self._evaluation = self._evaluation or WorkerEvaluation(
            self._trainer, self._layout, self._welcome.seed, self._uplink.mailbox
        )
        return self._evaluation.answer(order, lambda: self._weights.copy(order, self._layout.tensors(self._module)))

    def _hooks_are_due(self, context: Context) -> bool:
        return self._trains and (self._next_epoch is None or self._next_epoch <= context.epoch)

    def _hooks_need_weights(self, context: Context) -> bool:
        return self._hooks_are_due(context) and self._welcome.has_start_hooks

    @property
    def _welcome(self) -> Welcome:
        assert self._uplink.welcome is not None, "it precedes the first order"
        return self._uplink.welcome

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(self._welcome.parameters, self._welcome.buffers)

    @functools.cached_property
    def _weights(self) -> WeightLoader:
        return WeightLoader(self._layout, self._uplink, self._module, self._device)

    def _load(self, order: Order, runner: RowRunner) -> StepModel | None:
        if self._loaded is None or self._loaded[0] != order.step or not self._loaded[1].intact:
            self._loaded, tensors = None, runner.layout.tensors(self._module)
            frozen = set(order.context.frozen)
            tensors.set_flags([position not in frozen for position in range(len(tensors.parameters))])
            with contextlib.suppress(Outdated):
                self._loaded = order.step, self._fill(order, runner, tensors)
        return None if self._loaded is None else self._loaded[1]

    def _fill(self, order: Order, runner: RowRunner, tensors: Tensors) -> StepModel:
        """The model with the order's weights, some of which may have yet to arrive."""
        weights, arrival = self._weights, None
        copy = functools.partial(weights.copy, order, tensors)
        is_early = weights.are_slow_to_come(order) and runner.early_start.allows(order)
        is_early = is_early and not runner.partitions.moves_parameters
        if order.weights is None or not (weights.settle_frozen(order, tensors) if is_early else copy()):
            raise Outdated
        flat = weights.flat(order.weights)
        if is_early:
            arrival = Arrival(flat, tensors, functools.partial(weights.wait, order), runner.early_start.turn)
        source = WeightSource(flat, copy, functools.partial(weights.are_valid, order))
        try:
            model = runner.partitions.model(tensors, source)
        except Exception:
            if arrival is not None:
                arrival.finish()
            raise
        model.arrival = arrival
        return model

    def _follow(self, context: Context) -> tuple[RowRunner, PartitionLoader] | None:
        """Bring the Trainer, the module and the data to where the master's are. Return the means to train, in a fit."""
        # Later changes may have arrived. They must wait for the hooks that they overrule.
        welcome, news = self._welcome, self._uplink.changes.between(self._serial, context.serial)
        if self._hooks_are_due(context):
            self._follower.note_present(news)
            with seeding.taken_up():
                self._catch_up(context)
        self._apply(news, context)
        if news:
            self._serial = context.serial
            self._data_version += any(change.affects_data for change in news)
        progress.follow(self._trainer, context)
        if not self._has_followed:
            self._layout.check_worker(self._module)
            self._has_followed = True
            if context.launching and welcome.first_batches is not None:
                splits.compare(evaluation.of_this_call(self._trainer), welcome.first_batches)
        if self._loaders is None:
            return None
        if self._runner is None:
            uplink, pool = self._uplink, Pool(self._device)
            self._runner = RowRunner(
                self._trainer,
                welcome,
                self._layout,
                pool,
                uplink.mailbox,
                uplink.send,
                uplink.lend,
                uplink.relay_buffers.kept,
                lambda: self._weights.waited,
            )
        if context.datasets != self._checked:
            for theirs, ours in itertools.zip_longest(context.datasets, self._datasets()):
                if ours != theirs:
                    raise MismatchError(
                        f"its train dataset has {ours}, and the master's has {theirs}. If the script splits the data"
                        " by rank, remove that: every rank needs the whole dataset in the same order. Otherwise"
                        f" seed any random split.{splitting.advice(self._trainer, self._loaders.flat)}"
                    )
            self._checked = context.datasets
        self._compare_streams(context)
        while self._warnings:
            self._runner.partitions.warn(self._warnings.pop())
        self._runner.partitions.since_due = self._since_due
        return self._runner, self._runner.loaders.get(self._loaders, self._data_version)

    def _apply(self, news: tuple[Change, ...], context: Context) -> None:
        """By way of the state in which the batch was due, so that the rest can be undone while it is loaded."""
        if context.moment != self._moment:
            self._moment, self._since_due = context.moment, Edits()
        if context.moment:
            self._follower.apply(self._uplink.changes.between(self._serial, context.moment, BATCH))
            self._since_due += self._follower.apply_undoably(each for each in news if each.serial > context.moment)
        else:
            self._follower.apply(news)

    def _catch_up(self, context: Context) -> None:
        """Run the start hooks of every epoch that has begun on the master, on the state that they had there.

        That state is kept for the newest epoch and the newest loaders. The master's results overrule all the hooks'.
        """
        trainer, welcome = self._trainer, self._welcome
        progress.follow(trainer, context)
        for_loaders, for_epoch = (
            self._uplink.changes.between(self._serial, context.serial, each) for each in (LOADERS, EPOCH)
        )
        first = self._next_epoch is None
        epochs = range(self._next_epoch or welcome.first_epoch + welcome.resumed_mid_epoch, context.epoch + 1)
        if first:
            self._loop.seed = welcome.seed
            self._go_back_to(welcome.first_epoch, context)
            self._follower.prepare(for_loaders)
            self._build_loaders(is_new := progress.loader_epoch(trainer) is None)
            if for_loaders and not is_new and self._datasets() != context.datasets:
                self._build_loaders(True)  # the set-up has built them, without what a checkpoint has told the master
            self._check_selections()
            if welcome.first_epoch or welcome.first_step or welcome.resumed_mid_epoch:
                self._compare_streams(context)  # a master that resumes has read them at this point
        reloads = context.loader_epoch in epochs and context.loader_epoch != progress.loader_epoch(trainer)
        if len(epochs) > 1:
            self._follower.prepare(for_loaders if reloads else for_epoch)
        if first:
            self._replay("on_train_start")
        for epoch in epochs:
            self._go_back_to(epoch, context)
            if epoch == context.epoch:
                self._follower.prepare(for_epoch)
            if reloads and epoch == context.loader_epoch:
                self._follower.prepare(for_loaders)
                self._build_loaders(True)
            with seeding.seeded(welcome.seed, "hooks", epoch):
                self._replay("on_train_epoch_start", epoch)
        self._next_epoch = context.epoch + 1

    def _go_back_to(self, epoch: int, context: Context) -> None:
        """Set the counters as they were when `epoch` began. Epochs between the first and the newest count as equal."""
        welcome, step = self._welcome, self._welcome.first_step
        if epoch > welcome.first_epoch:
            step += (context.epoch_step - step) * (epoch - welcome.first_epoch) // (context.epoch - welcome.first_epoch)
        progress.set_epoch(self._trainer, epoch)
        progress.set_global_step(self._trainer, step)

    def _compare_streams(self, context: Context) -> None:
        theirs, loaders = self._welcome.first_items, self._loaders
        if context.launching and theirs is not None and loaders and self._loop.compares_streams and not self._compared:
            self._compared, read = True, functools.partial(splitting.first_items, loaders, self._welcome.seed)
            splitting.compare(self._trainer, "train stream", loaders.flat, read, theirs, self._warnings.append)

    def _check_selections(self) -> None:
        assert self._loaders is not None
        for theirs, loader in zip(self._welcome.selections, self._loaders.flat, strict=False):
            if (ours := loader.describe_selection()) != theirs:
                raise MismatchError(
                    f"its sampler chooses from {ours}, and the master's from {theirs}. Rank 0 draws the samples for"
                    " all ranks, so do not shard by rank, and seed any random split."
                    + splitting.advice(self._trainer, self._loaders.flat)
                )

    def _datasets(self) -> tuple[str, ...]:
        assert self._loaders is not None
        return tuple(loader.describe() for loader in self._loaders.flat)

    def _build_loaders(self, anew: bool) -> None:
        if anew:
            combined_loaders.rebuild_train_loaders(self._trainer)
        self._loaders = train_loaders(self._trainer, self._loaders)

    def _replay(self, hook: str, epoch: int | None = None) -> None:
        with self._processes.in_hooks(hook, epoch):
            self._run_hooks(hook)

    def _run_hooks(self, hook: str) -> None:
        for run in user_hooks.replays(self._trainer, hook):
            try:
                run()
            except Exception as error:
                # It may read what only the master has. What it should have set comes from there, or is marked missing.
                with contextlib.suppress(Warning):
                    warnings.warn(
                        f"`{hook}` failed on rank {self._trainer.global_rank}, which goes on with rank 0's state:\n"
                        + describe(error),
                        stacklevel=1,
                    )
