"""A worker's main thread: follow the master's state, compute the newest order, and again."""

import contextlib
import itertools
import signal
import threading
import traceback
import warnings

from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.adapter.loops import FitLoop
from lightning_hetgc.runtime.data.loaders import TrainLoaders, train_loaders
from lightning_hetgc.runtime.data.seeding import seeded
from lightning_hetgc.runtime.errors import NO_RESTART, MismatchError, leave
from lightning_hetgc.runtime.mirror.follower import apply_changes
from lightning_hetgc.runtime.protocol.messages import Change, Context, Failure, Order, Stop
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.roles.compute import RowRunner, failure
from lightning_hetgc.runtime.tensors.payloads import BufferChanges
from lightning_hetgc.runtime.tensors.weights import FlatWeights, Layout, Tensors
from lightning_hetgc.runtime.transport.rendezvous import CallStore
from lightning_hetgc.runtime.transport.uplink import Uplink


def serve(trainer: Trainer, loop: FitLoop, call: CallStore, placement: Placement, timeout: float) -> None:
    """Stand in for the fit loop until the master stops this worker."""
    if threading.current_thread() is threading.main_thread():
        # A worker has nothing to save. Lightning's handler would only set a flag, and it puts the old one back.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    worker = _Worker(trainer, loop, Uplink(call, placement, trainer.strategy.root_device, timeout))
    stop = worker.serve()
    if stop.verdict != "finished":
        raise leave(placement.rank, stop.reason, 1 if stop.verdict == "restart" else NO_RESTART)
    worker.finish(stop)


class _Worker:
    def __init__(self, trainer: Trainer, loop: FitLoop, uplink: Uplink) -> None:
        self._trainer, self._loop, self._uplink = trainer, loop, uplink
        self._module = trainer.lightning_module
        self._runner: RowRunner | None = None
        self._loaders: TrainLoaders | None = None
        self._next_epoch: int | None = None  # whose start hook has yet to run here
        self._serial = 0  # of the newest change of state that has been applied
        self._data_version = 0
        self._checked: tuple[str, ...] = ()
        self._weights: FlatWeights | None = None
        self._loaded: tuple[int, Tensors, BufferChanges] | None = None  # the step whose weights the model has

    def serve(self) -> Stop:
        uplink = self._uplink
        try:
            while uplink.stop is None:
                if (order := uplink.mailbox.take()) is not None and uplink.stop is None:
                    self._obey(order)
            return uplink.stop
        finally:
            uplink.close()
            if self._runner is not None:
                self._runner.close()

    def finish(self, stop: Stop) -> None:
        """Take the final state, for the hooks and the rest of the script that run on this rank too."""
        if stop.context is not None and self._uplink.welcome is not None:
            runner = self._follow(stop.context)
            if stop.with_weights:
                self._unpack(runner.layout, self._uplink.weights)
            self._replay("on_train_end")

    def _obey(self, order: Order) -> None:
        try:
            runner = self._follow(order.context)
        except MismatchError as error:
            self._uplink.send(Failure(order.step, order.number, "unfit", str(error)), None)
            return
        except Exception as error:
            self._uplink.send(failure(order, error, "unfit"), None)
            return
        if order.pieces and not self._uplink.mailbox.is_stale(order):
            try:
                self._load(order, runner.layout)
            except Exception as error:
                self._uplink.send(failure(order, error, "error"), None)
                return
        if self._loaded is not None and self._loaded[0] == order.step:
            runner.run(order, *self._loaded[1:])
        else:
            runner.run(order, None, None)

    def _load(self, order: Order, layout: Layout) -> None:
        if self._loaded is not None and self._loaded[0] == order.step:
            return
        self._loaded = None
        shared = self._uplink.shared_weights if order.in_shared_memory else None
        tensors = self._unpack(layout, self._uplink.weights if shared is None else shared.flat)
        frozen = set(order.context.frozen)
        for position, parameter in enumerate(tensors.parameters):
            parameter.requires_grad_(position not in frozen)
        # If newer weights began to arrive during the copy, the order is stale or they are marked invalid.
        if not self._uplink.mailbox.is_stale(order) and (shared is None or shared.holds(order.step)):
            self._loaded = order.step, tensors, BufferChanges(layout, tensors)

    def _unpack(self, layout: Layout, flat: Tensor | None) -> Tensors:
        assert flat is not None
        if self._weights is None or self._weights.flat is not flat:
            self._weights = FlatWeights(layout, flat)
        tensors = layout.tensors(self._module)
        self._weights.unpack(tensors)
        return tensors

    def _follow(self, context: Context) -> RowRunner:
        """Bring the Trainer, the module and the data to where the master's are."""
        welcome = self._uplink.welcome
        assert welcome is not None
        news = self._uplink.changes.since(self._serial)
        if self._next_epoch is None or self._next_epoch <= context.epoch:
            # The hooks see what the master's other hooks have set, and then the master's values overrule theirs.
            news = self._uplink.changes.since(0)
            self._apply(tuple(change for change in news if not change.replayed))
            self._catch_up(context)
        self._data_version += "data" in self._apply(news)
        if news:
            self._serial = news[-1].serial
        internals.follow(self._trainer, context)
        assert self._loaders is not None
        if self._runner is None:
            Layout(welcome.parameters, welcome.buffers).check_worker(self._module)
            self._runner = RowRunner(self._trainer, welcome, self._uplink.mailbox, self._uplink.send, self._uplink.lend)
        if context.datasets != self._checked:
            for theirs, loader in itertools.zip_longest(context.datasets, self._loaders.flat):
                if (ours := None if loader is None else loader.describe()) != theirs:
                    raise MismatchError(
                        f"its train dataset has {ours}, and the master's has {theirs}. Every rank needs the whole"
                        " dataset in the same order; seed any random split."
                    )
            self._checked = context.datasets
        self._runner.use(self._loaders, context.epoch, self._data_version)
        return self._runner

    def _catch_up(self, context: Context) -> None:
        """Run the start hooks of every epoch that has begun on the master, as they ran there."""
        trainer, welcome = self._trainer, self._uplink.welcome
        assert welcome is not None
        internals.follow(trainer, context)
        if self._next_epoch is None:
            self._loop.seed = welcome.seed
            internals.set_epoch(trainer, welcome.first_epoch)
            self._build_loaders(internals.loader_epoch(trainer) is None)
            assert self._loaders is not None
            for theirs, loader in zip(welcome.selections, self._loaders.flat, strict=False):
                if (ours := loader.describe_selection()) != theirs:
                    raise MismatchError(
                        f"its sampler chooses from {ours}, and the master's from {theirs}. Rank 0 draws the samples for"
                        " all ranks, so do not shard by rank, and seed any random split."
                    )
            self._replay("on_train_start")
            self._next_epoch = welcome.first_epoch + welcome.resumed_mid_epoch
        for epoch in range(self._next_epoch, context.epoch + 1):
            internals.set_epoch(trainer, epoch)
            self._build_loaders(epoch == context.loader_epoch != internals.loader_epoch(trainer))
            with seeded(welcome.seed, "hooks", epoch):
                self._replay("on_train_epoch_start")
        self._next_epoch = context.epoch + 1

    def _build_loaders(self, anew: bool) -> None:
        if anew:
            internals.rebuild_train_loaders(self._trainer)
        self._loaders = train_loaders(self._trainer, self._loaders)

    def _apply(self, changes: tuple[Change, ...]) -> set[object]:
        if not changes:
            return set()
        roots: dict[str, object] = {"module": self._module, "datamodule": internals.datamodule(self._trainer)}
        if self._loaders is not None:
            roots["data"] = self._loaders.watched()
        return apply_changes(changes, roots, self._trainer.strategy.root_device)

    def _replay(self, hook: str) -> None:
        try:
            internals.run_hook(self._trainer, hook)
        except Exception as error:
            # It may read what only the master has. What it should have set comes from there, or is marked missing.
            with contextlib.suppress(Warning):
                warnings.warn(
                    f"`{hook}` failed on rank {self._trainer.global_rank}, which goes on with rank 0's state:\n"
                    + "".join(traceback.format_exception(error)),
                    stacklevel=1,
                )
