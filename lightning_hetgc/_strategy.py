"""The strategy, for either of Lightning's packages. It wires their hooks to the runtime and has no logic of its own."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import pytorch_lightning as pl
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment, Precision
from torch import Tensor
from typing_extensions import override

from lightning_hetgc.callbacks.rebalancer import ThroughputRebalancer
from lightning_hetgc.runtime.adapter import introspection, launching, packages
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.launch import checkpoint_files, placing
from lightning_hetgc.runtime.launch.joining import LateJoinerEnvironment
from lightning_hetgc.runtime.launch.launcher import Launcher
from lightning_hetgc.runtime.mirror import refusals
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.protocol.settings import Settings
from lightning_hetgc.runtime.roles.trainer_call import TrainerCall
from lightning_hetgc.runtime.world import collectives, views

if TYPE_CHECKING:
    from lightning.pytorch.strategies import ParallelStrategy
else:
    ParallelStrategy = object  # see `adapter.packages`

T = TypeVar("T")

_START_METHODS = {"": "popen", "_spawn": "spawn", "_fork": "fork", "_notebook": "fork"}  # by suffix of the name


def _rank_or_size(name: views.Question) -> Any:
    def ask(strategy: "StrategyBase") -> Any:
        return views.told(name, strategy._actual(name))

    return property(ask)


class StrategyBase(ParallelStrategy):
    """Data-parallel training that gives the result of DDP without waiting for slow or dead workers.

    Each step's global batch (the loader's ``batch_size`` × workers) is cut into partitions, which workers compute in
    proportion to their speed. Rank 0 decodes the exact gradient from the first answers that suffice, and owns the
    optimizer, checkpoints, loggers and evaluation. The coded schemes cost ``stragglers + 1`` times the compute;
    ``incremental`` redoes work only when a worker is late.

    Args:
        scheme: One of ``naive``, ``cyclic``, ``fractional``, ``heter_aware``, ``group`` and ``incremental``.
        stragglers: How many workers a step can do without. None means 1, or 0 for ``naive`` or a single worker.
            ``incremental`` does without any number, whatever this is.
        partitions: What ``training_step`` gets. None gives it each rank's batch as DDP would, cut into parts only if a
            probe shows that this changes nothing, and ``"whole"`` never cuts. A number cuts the global batch into so
            many consecutive parts whatever that changes. So does ``"fine"``, with up to four for each worker, or eight
            with ``fuse``.
        throughputs: One relative speed for each worker. None measures them, by adding a ``ThroughputRebalancer``.
        dedicated_master: Whether rank 0 only coordinates, which leaves ranks 1 and up as the workers.
        timeout: Seconds without progress before a silent worker is given up on. It must be longer than one
            partition and one transfer of the model take.
        start_method: How this host's other ranks are started, as in ``DDPStrategy``.
        max_restarts: How often within an hour each of those ranks is restarted when it dies.
        fuse: Whether a worker runs adjacent partitions as one batch of up to ``batch_size``, under ``incremental`` or
            ``naive``. Dropout and BatchNorm then depend on who computed what.
        share_evaluation: Whether the workers take batches of validation, test and predict, by their speed.
        logical_workers: The global batch and the default partitions are those of this many workers, on any number of
            ranks. None means the workers at launch.
    """

    strategy_name = "hetgc"
    _package: ClassVar[packages.Package]

    def __init__(
        self,
        scheme: str = "heter_aware",
        stragglers: int | None = None,
        partitions: int | Literal["fine", "whole"] | None = None,
        throughputs: Sequence[float] | None = None,
        dedicated_master: bool = False,
        timeout: float = 120.0,
        start_method: Literal["popen", "spawn", "fork"] = "popen",
        *,
        max_restarts: int = 3,
        fuse: bool = False,
        share_evaluation: bool = False,
        logical_workers: int | None = None,
        accelerator: Accelerator | pl.accelerators.Accelerator | None = None,
        parallel_devices: list[torch.device] | None = None,
        cluster_environment: ClusterEnvironment | pl.plugins.ClusterEnvironment | None = None,
        checkpoint_io: CheckpointIO | pl.plugins.CheckpointIO | None = None,
        precision_plugin: Precision | pl.plugins.Precision | None = None,
    ) -> None:
        parts: tuple[Any, ...] = (accelerator, parallel_devices, cluster_environment, checkpoint_io, precision_plugin)
        super().__init__(*parts)
        self._settings = Settings.checked(
            scheme,
            stragglers,
            partitions,
            throughputs,
            dedicated_master,
            timeout,
            start_method,
            max_restarts,
            fuse,
            share_evaluation,
            logical_workers,
        )
        placing.check_variables()
        self._call: TrainerCall | None = None
        self._rebalancer: ThroughputRebalancer | None = None  # if the user has given none
        self.num_nodes = 1  # the Trainer sets it

    @property
    @override
    def root_device(self) -> torch.device:
        assert self.parallel_devices is not None
        first = self.parallel_devices[0]
        return first if first.type == "cpu" or self.num_processes == 1 else self.parallel_devices[self.local_rank]

    global_rank, local_rank, node_rank = map(_rank_or_size, views.RANKS)
    world_size = _rank_or_size("world_size")

    @property
    def num_processes(self) -> int:
        """The number of ranks on this host."""
        return len(self.parallel_devices or ())

    @property
    def process_group_backend(self) -> str:
        """The backend of the links. That of the default process group is ours."""
        return "gloo"

    @property
    @override
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        return {"num_replicas": self.world_size, "rank": self.global_rank}

    def set_world_ranks(self) -> None:
        """Number the ranks as if every host were like this one. The hosts settle that when they meet."""
        if not isinstance(self.cluster_environment, LateJoinerEnvironment) and LateJoinerEnvironment.detect():
            self.cluster_environment = LateJoinerEnvironment(self._environment, self.num_nodes, self.num_processes)
        self._set_rank(self.node_rank * self.num_processes + self.local_rank, self.num_nodes * self.num_processes)

    @override
    def _configure_launcher(self) -> None:
        self._launcher = Launcher(self)
        if launching.is_interactive() and not self._launcher.is_interactive_compatible:
            # Lightning would refuse this next, and recommend `ddp_notebook`.
            raise UnsupportedError(
                f"`start_method={self._settings.start_method!r}` needs a script. In a notebook or an interactive shell"
                " use `strategy='hetgc_notebook'` or `'hetgc_fast_notebook'`, or `HetGCStrategy(start_method='fork')`."
            )

    @override
    def setup(self, trainer: Trainer) -> None:
        if self._call is not None:
            self._call.set_up_begins()
        # Those of `configure_callbacks` have come since it was added.
        internals.callbacks(trainer).sort(key=lambda callback: callback is self._rebalancer)
        super().setup(trainer)
        if self._call is not None:
            self._call.optimizers_exist()

    @override
    def model_to_device(self) -> None:
        assert self.model is not None
        self.model.to(self.root_device)

    @override
    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if self._call is not None:
            self._call.before_checkpoint_loads()
        with checkpoint_files.naming_damage(checkpoint_path):
            checkpoint = super().load_checkpoint(checkpoint_path, *args, **kwargs)
        if self.is_global_zero:
            checkpoint_files.warn_if_garbled(checkpoint_path)
        return checkpoint

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if not self.is_global_zero:
            return
        if storage_options is not None or (path := checkpoint_files.local_path(self.checkpoint_io, filepath)) is None:
            super().save_checkpoint(checkpoint, filepath, storage_options)
            return
        with self._replacing(path, is_saved=True):
            checkpoint_files.write_whole(checkpoint, path)

    @override
    def remove_checkpoint(self, filepath: Any) -> None:
        with self._replacing(checkpoint_files.local_path(self.checkpoint_io, filepath), is_saved=False):
            super().remove_checkpoint(filepath)

    @override
    def process_dataloader(self, dataloader: object) -> object:
        return dataloader if self._call is None else self._call.process_loader(dataloader)

    @override
    def barrier(self, name: str | None = None) -> None:
        if name == "run-stage" and self._call is not None:
            self._call.stage_begins()
        views.current().barrier(name, introspection.caller())

    @override
    def broadcast(self, obj: T, src: int = 0) -> T:
        received: T = views.current().broadcast(obj, src, introspection.caller())
        return received

    @override
    def reduce(self, tensor: Any, group: Any = None, reduce_op: Any = "mean") -> Any:
        """Lightning's own values cover all ranks already, so they are returned as they are."""
        is_whole = introspection.caller().is_lightning or not isinstance(tensor, Tensor)
        return tensor if is_whole else collectives.reduce(tensor, reduce_op)

    @override
    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        return (
            tensor.unsqueeze(0) if introspection.caller().is_lightning else collectives.all_gather(tensor, sync_grads)
        )

    @override
    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        if introspection.caller().is_lightning:
            return decision
        return bool(collectives.reduce(torch.tensor(int(decision)), "min" if all else "max"))

    @classmethod
    @override
    def register_strategies(cls, strategy_registry: Any) -> None:
        for suffix, method in _START_METHODS.items():
            description = f"Heterogeneity-aware gradient coding with `start_method` {method!r}"
            options = {"start_method": method} if suffix else {}
            strategy_registry.register(cls.strategy_name + suffix, cls, description, override=True, **options)
        description = "DDP's work when all is well, shared by speed and redone when a worker is late"
        fast = {"scheme": "incremental", "fuse": True, "share_evaluation": True}
        strategy_registry.register(f"{cls.strategy_name}_fast", cls, description, override=True, **fast)
        name, description = f"{cls.strategy_name}_fast_notebook", f"{description}, with `start_method` 'fork'"
        strategy_registry.register(name, cls, description, override=True, **fast, start_method="fork")

    @override
    def __repr__(self) -> str:
        """A Trainer of the other package rejects the strategy as an invalid name, and quotes this."""
        (other,) = (package for package in packages.PACKAGES if package != self._package)
        return (
            f"<{type(self).__name__} for {self._package.name}; for {other.name} use"
            f" `from {other.ours} import HetGCStrategy`>"
        )

    @override
    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_call": None}

    @classmethod
    def _register(cls) -> None:
        cls.register_strategies(cls._package.get("strategies.StrategyRegistry"))
        # Lightning allows a compiled module only under strategies of a few classes, and tests for this one only there.
        cls._package.get("strategies.SingleDeviceStrategy").register(cls)

    def _replacing(self, path: Path | None, is_saved: bool) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self._call is None else self._call.replacing_checkpoint(path, is_saved)

    def _actual(self, name: str) -> int:
        with views.within(views.UNSEEN):  # a ClusterEnvironment of the user's may read the launcher's variables
            number: int = getattr(super(), name)
        return number

    @property
    def _environment(self) -> ClusterEnvironment:
        assert self.cluster_environment is not None, "the Trainer sets it when it takes the strategy"
        return self.cluster_environment

    def _placement(self) -> Placement:
        return placing.place(self._environment, self.num_processes, self.num_nodes)

    def _set_rank(self, rank: int, world_size: int) -> None:
        self._environment.set_global_rank(rank)
        self._environment.set_world_size(world_size)
        internals.set_rank(self.global_rank)

    def _lack_of_devices(self, placement: Placement) -> str | None:
        environment, devices, accelerator = self._environment, self.parallel_devices, self.accelerator
        assert devices is not None
        assert accelerator is not None
        return placing.lack_of_devices(environment, placement, devices, accelerator.auto_device_count)

    def _prepare_fit(self, trainer: Trainer, placement: Placement) -> None:
        placing.check(self._environment, placement, self.num_processes)
        refusals.check_trainer(trainer)
        if not placement.provisional:
            self._settings.check_cluster(placement.world_size)
        callbacks = internals.callbacks(trainer)
        if self._settings.throughputs is None and not any(isinstance(c, ThroughputRebalancer) for c in callbacks):
            self._rebalancer = ThroughputRebalancer()
            callbacks.append(self._rebalancer)
