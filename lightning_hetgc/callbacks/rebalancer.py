"""Keeps the allocation in step with the workers' real speeds."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from typing_extensions import override

from lightning_hetgc.coding.arguments import check_count
from lightning_hetgc.runtime.adapter.checkpoints import check_format
from lightning_hetgc.runtime.adapter.packages import Callback
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.roles.master import Master, MasterCallback
from lightning_hetgc.runtime.schedule.coordinator import Coordinator
from lightning_hetgc.runtime.schedule.planning.drift import Drift
from lightning_hetgc.runtime.schedule.planning.speeds import FEWEST_RATES

_FORMAT = 1
_FIRST_LOOK = FEWEST_RATES + 2  # one step to warm up, and one for the reports of abandoned rows to come in
_MASTER_PROBE_SHARE = 0.03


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
        self._master_probed = 0

    @override
    def state_dict(self) -> dict[str, Any]:
        return {"format": _FORMAT, "ranks": list(self._speeds), "speeds": list(self._speeds.values())}

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_format("checkpoint's ThroughputRebalancer state", state_dict, _FORMAT)
        self._speeds = dict(zip(state_dict["ranks"], state_dict["speeds"], strict=True))

    @override
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._next_look = self._master_probed = 0

    @override
    def _before_step(self, master: Master) -> None:
        if master.steps < self._next_look:
            return
        coordinator = master.cluster.coordinator
        if master.steps == 0:
            self._restore(coordinator)
            assert coordinator.planner is not None
            if coordinator.planner.rescues:
                coordinator.drift = Drift(coordinator.speeds.calls)
        else:
            self._rebalance(coordinator)
        self._next_look = master.steps + min(self.every_n_steps, max(_FIRST_LOOK, master.steps))
        coordinator.probes = dict.fromkeys(coordinator.roster.workers, FEWEST_RATES + (master.steps == 0))
        self._spare_master(coordinator, master.steps)

    def _restore(self, coordinator: Coordinator) -> None:
        assert coordinator.planner is not None
        if set(self._speeds) == set(coordinator.planner.speeds):
            coordinator.planner.adopt(self._speeds)
        elif self._speeds:
            log.info("hetgc: the saved speeds are of a cluster of %d workers; measuring anew", len(self._speeds))
            self._speeds = {}

    def _rebalance(self, coordinator: Coordinator) -> None:
        planner, left_out = coordinator.planner, coordinator.router.team.left_out
        live = [rank for rank in coordinator.roster.live if rank not in left_out]
        assert planner is not None
        estimates = {rank: each for rank, each in coordinator.speeds.close_period().items() if rank in planner.speeds}
        if estimates:
            self._speeds = planner.completed(estimates)
        if (gain := planner.rebuild(estimates, live, coordinator.speeds.calls.fixed)) is not None:
            loads = ", ".join(f"{rank}: {len(row)}" for rank, row in planner.plan(live).rows.items())
            log.info(
                "hetgc: rebuilt the allocation for a predicted gain of %.2f× (partitions by rank: %s)", gain, loads
            )

    def _spare_master(self, coordinator: Coordinator, step: int) -> None:
        """Probe a master without a share only rarely: it cannot leave a partition, so the step waits for it."""
        plan = coordinator.plan
        if plan is None or plan.rows.get(0, True) or not plan.rows.keys() <= self._speeds.keys():
            return
        assert coordinator.planner is not None
        steps_per_probe = 1 / self._speeds[0] / coordinator.planner.time(plan, self._speeds)
        if (step - self._master_probed) * _MASTER_PROBE_SHARE < FEWEST_RATES * (steps_per_probe - 1):
            coordinator.probes[0] = 0
        else:
            self._master_probed = step
