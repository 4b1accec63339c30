"""Keeps the allocation in step with the workers' real speeds."""

import functools
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from typing_extensions import override

from lightning_hetgc.coding.arguments import check_count
from lightning_hetgc.runtime.adapter.checkpoints import check_format
from lightning_hetgc.runtime.adapter.packages import Callback
from lightning_hetgc.runtime.roles.master import Master, MasterCallback
from lightning_hetgc.runtime.schedule.planning.speeds import FEWEST_RATES

_FORMAT = 1
_FIRST_LOOK = FEWEST_RATES + 2  # one step to warm up, and one for the reports of abandoned rows to come in


class ThroughputRebalancer(Callback, MasterCallback):
    """Measures each worker's speed from the training steps, and rebuilds the allocation when that clearly pays.

    It first looks after five steps, and then at doubling intervals until they reach ``every_n_steps``. A new
    allocation takes effect with the next step and does not change the trained model. Under another strategy this
    callback does nothing.

    Under ``incremental`` with ``fuse`` it also shifts partitions at each step, while the speeds keep changing.

    Args:
        every_n_steps: Steps between two looks at the speeds.
    """

    def __init__(self, every_n_steps: int = 20) -> None:
        self.every_n_steps = check_count("every_n_steps", every_n_steps, 1)
        self._speeds: dict[int, float] = {}  # by rank, as last measured
        self._next_look = 0

    @override
    def state_dict(self) -> dict[str, Any]:
        return {"format": _FORMAT, "ranks": list(self._speeds), "speeds": list(self._speeds.values())}

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_format("checkpoint's ThroughputRebalancer state", state_dict, _FORMAT)
        self._speeds = dict(zip(state_dict["ranks"], state_dict["speeds"], strict=True))

    @override
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._next_look = 0

    @override
    def _before_step(self, master: Master) -> None:
        if master.steps < self._next_look:
            return
        cluster = master.cluster
        if master.steps == 0:
            self._speeds = cluster.balancer.start(self._speeds)
        else:
            tell = functools.partial(cluster.coordinator.ledger.tell, "rebuilt", None)
            self._speeds = cluster.balancer.rebalance(cluster.coordinator.team, master.steps, tell)
        self._next_look = master.steps + min(self.every_n_steps, max(_FIRST_LOOK, master.steps))
