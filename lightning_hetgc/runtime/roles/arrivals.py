"""The master's wait for the ranks at launch."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager

from lightning_hetgc.runtime.errors import WorkerError, log, name_ranks
from lightning_hetgc.runtime.roles.launch_info import LaunchInfo
from lightning_hetgc.runtime.schedule.coordinator import Coordinator
from lightning_hetgc.runtime.transport.master_links import MasterLinks


def await_ranks(
    launch: LaunchInfo,
    network: MasterLinks,
    locked: Callable[[], AbstractContextManager[Coordinator]],
    needs_all: bool,
    interrupt: Callable[[], None],
) -> None:
    """Wait for as long as they keep coming. If it `needs_all`, one that never shows up is an error."""
    seen, deadline = None, 0.0
    noticed: dict[int, float] = {}
    while True:
        interrupt()
        # A rank may have said why it leaves, so its exit counts only once the requests from before it are read.
        ended = {
            rank: status
            for rank, status in launch.ended().items()
            if noticed.setdefault(rank, time.monotonic()) < network.heard_until
        }
        with locked() as coordinator:
            awaited = (
                rank
                for rank, w in coordinator.workers.items()
                if w.status not in ("live", "turned away") and not w.on_trial
            )
            missing = [rank for rank in awaited if rank not in launch.absent]
            unseen = [rank for rank in missing if rank not in network.arrived and needs_all]
        if dead := [rank for rank in unseen if rank in ended]:
            raise WorkerError(
                f"{name_ranks(dead).capitalize()} exited with status {ended[dead[0]]} before joining. Its output"
                " should say why."
            )
        if all(rank in ended for rank in missing):
            return
        if (missing, unseen) != seen:
            seen, deadline = (missing, unseen), time.monotonic() + launch.patience
        if time.monotonic() > deadline:
            if unseen:
                raise WorkerError(
                    f"{name_ranks(unseen).capitalize()} did not show up within {launch.patience:.0f} s. Check that"
                    " every rank was started and reaches `fit` with the same MASTER_ADDR, MASTER_PORT and"
                    " secret (HETGC_SECRET, or else ~/.config/hetgc/secret), or raise `timeout`."
                )
            log.warning("hetgc: starting without %s, which may join later", name_ranks(missing))
            return
        time.sleep(0.01)
