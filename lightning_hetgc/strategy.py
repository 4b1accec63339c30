"""The Lightning strategy. It wires Lightning's hooks to the runtime and holds no logic of its own."""

import sys
from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment, Precision
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import ParallelStrategy, SingleDeviceStrategy
from torch import Tensor
from typing_extensions import override

from lightning_hetgc.callbacks.rebalancer import ThroughputRebalancer
from lightning_hetgc.runtime import collectives, refusals
from lightning_hetgc.runtime.collectives import Caller, Collectives
from lightning_hetgc.runtime.internals import trainer as internals
from lightning_hetgc.runtime.launcher import Launcher
from lightning_hetgc.runtime.placement import Placement
from lightning_hetgc.runtime.session import Session
from lightning_hetgc.runtime.settings import Settings

T = TypeVar("T")


class HetGCStrategy(ParallelStrategy):
    """Data-parallel training that gives the single-device model without waiting for slow or dead workers.

    Each step's global batch (the loader's ``batch_size`` × workers) is cut into partitions, which workers compute in
    proportion to their speed. Rank 0 decodes the exact gradient from the first answers that suffice, and owns the
    optimizer, checkpoints, loggers and evaluation. The coded schemes cost ``stragglers + 1`` times the compute;
    ``incremental`` redoes work only when a worker is late.

    Args:
        scheme: One of ``naive``, ``cyclic``, ``fractional``, ``heter_aware``, ``group`` and ``incremental``.
        stragglers: How many workers a step can do without. None means 1, or 0 for ``naive`` or a single worker.
            ``incremental`` does without any number, whatever this is.
        partitions: How many parts a global batch is cut into. BatchNorm sees one part at a time. None gives each
            worker up to four parts of at least eight samples, or up to three if there are two workers.
        throughputs: One relative speed for each worker. None measures them, by adding a ``ThroughputRebalancer``.
        dedicated_master: Whether rank 0 only coordinates, which leaves ranks 1 and up as the workers.
        timeout: Seconds without progress before a silent worker is given up on. It must be longer than one
            partition and one transfer of the model take.
        start_method: How this host's other ranks are started, as in ``DDPStrategy``.
        max_restarts: How often within an hour each of those ranks is restarted when it dies.
    """

    strategy_name = "hetgc"

    def __init__(
        self,
        scheme: str = "heter_aware",
        stragglers: int | None = None,
        partitions: int | None = None,
        throughputs: Sequence[float] | None = None,
        dedicated_master: bool = False,
        timeout: float = 120.0,
        start_method: Literal["popen", "spawn", "fork"] = "popen",
        *,
        max_restarts: int = 3,
        accelerator: Accelerator | None = None,
        parallel_devices: list[torch.device] | None = None,
        cluster_environment: ClusterEnvironment | None = None,
        checkpoint_io: CheckpointIO | None = None,
        precision_plugin: Precision | None = None,
    ) -> None:
        super().__init__(accelerator, parallel_devices, cluster_environment, checkpoint_io, precision_plugin)
        self._settings = Settings.checked(
            scheme, stragglers, partitions, throughputs, dedicated_master, timeout, start_method, max_restarts
        )
        self._session: Session | None = None
        self.num_nodes = 1  # the Trainer sets it

    @property
    @override
    def root_device(self) -> torch.device:
        assert self.parallel_devices is not None
        first = self.parallel_devices[0]
        return first if first.type == "cpu" else self.parallel_devices[self.local_rank]

    def set_world_ranks(self) -> None:
        """Number the ranks as if every host were like this one. The hosts settle that when they meet."""
        assert self.cluster_environment is not None
        devices = len(self.parallel_devices or ())
        self.cluster_environment.set_global_rank(self.node_rank * devices + self.local_rank)
        self.cluster_environment.set_world_size(self.num_nodes * devices)
        internals.set_rank(self.global_rank)

    @override
    def _configure_launcher(self) -> None:
        self._launcher = Launcher(self)

    @override
    def setup(self, trainer: Trainer) -> None:
        if self._session is not None:
            self._session.record_changes()
        super().setup(trainer)

    @override
    def model_to_device(self) -> None:
        assert self.model is not None
        self.model.to(self.root_device)

    @override
    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> dict[str, Any]:
        if self._session is not None:
            self._session.before_checkpoint_loads()
        return super().load_checkpoint(checkpoint_path, weights_only)

    @override
    def on_validation_start(self) -> None:
        if self._session is not None:
            self._session.record_changes()

    @override
    def batch_to_device(self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0) -> Any:
        if self._session is not None:
            self._session.batch_loaded()
        return super().batch_to_device(batch, device, dataloader_idx)

    @override
    def process_dataloader(self, dataloader: object) -> object:
        return dataloader if self._session is None else self._session.process_loader(dataloader)

    @override
    def barrier(self, name: str | None = None) -> None:
        if name == "run-stage" and self._session is not None:
            self._session.stage_begins()
        self._collectives.barrier(name, Caller.of(sys._getframe(1)))

    @override
    def broadcast(self, obj: T, src: int = 0) -> T:
        received: T = self._collectives.broadcast(obj, src, Caller.of(sys._getframe(1)))
        return received

    @override
    def reduce(self, tensor: T, group: Any = None, reduce_op: Any = "mean") -> T:
        """Return `tensor`: rank 0 has seen every sample, so its value is the whole."""
        self._collectives.check_reduction("reduce", Caller.of(sys._getframe(1)))
        return tensor

    @override
    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        """Return `tensor` with a leading dimension of one: rank 0 has seen every sample."""
        self._collectives.check_reduction("all_gather", Caller.of(sys._getframe(1)))
        return tensor.unsqueeze(0)

    @override
    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        return decision

    @override
    def on_exception(self, exception: BaseException) -> None:
        if (advice := collectives.advice(exception)) and advice not in str(exception):
            exception.args = (f"{exception}{advice}",)

    @classmethod
    @override
    def register_strategies(cls, strategy_registry: Any) -> None:
        description = "Heterogeneity-aware gradient coding"
        strategy_registry.register(cls.strategy_name, cls, description=description, override=True)

    @override
    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_session": None}

    @property
    def _collectives(self) -> Collectives:
        return Collectives() if self._session is None else self._session.collectives

    def _placement(self) -> Placement:
        assert self.cluster_environment is not None
        return Placement.of(self.cluster_environment, len(self.parallel_devices or ()), self.num_nodes)

    def _take_place(self, placement: Placement) -> None:
        assert self.cluster_environment is not None
        self.cluster_environment.set_global_rank(placement.rank)
        self.cluster_environment.set_world_size(placement.world_size)
        internals.set_rank(placement.rank)

    def _prepare_fit(self, trainer: Trainer, placement: Placement) -> None:
        environment, devices = self.cluster_environment, len(self.parallel_devices or ())
        assert environment is not None
        # Hosts may differ in their number of devices, but fewer ranks than asked for is a mistake in the launch.
        if not isinstance(environment, LightningEnvironment) and placement.world_size < devices + self.num_nodes - 1:
            environment.validate_settings(devices, self.num_nodes)
        refusals.check_trainer(trainer)
        if not placement.provisional:
            self._settings.check_cluster(placement.world_size)
        callbacks = internals.callbacks(trainer)
        if self._settings.throughputs is None and not any(isinstance(c, ThroughputRebalancer) for c in callbacks):
            callbacks.insert(0, ThroughputRebalancer())


# Lightning allows a compiled module only under strategies of a few classes, and asks for this one nowhere else.
SingleDeviceStrategy.register(HetGCStrategy)
