"""Three replicas under DDP, torchft and `hetgc_fast`: healthy, with one slow, and after a kill. Compute is emulated."""

import functools
import importlib
import importlib.util
import itertools
import os
import signal
import time
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torchmetrics import SumMetric
from typing_extensions import override

from lightning_hetgc.bench.harness.layered import Layered
from lightning_hetgc.bench.harness.ranks import RunFailed, free_ports, own_rank, run_ranks
from lightning_hetgc.bench.harness.runs import DDP, FAST, Run, Setback, measure
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.bench.short.stalls import SETTLING

_TORCHFT, _KILLED = "torchft", "one killed"
_REPLICAS, _BATCH_SIZE, _SECONDS = 3, 32, 0.3
_SLOWDOWNS = {"healthy": 1, "one 3× slower": 3, _KILLED: 1}  # of the last replica
_PATIENCE = timedelta(seconds=5)


class _Model(Layered):
    def __init__(self, slowdown: float) -> None:
        seconds = _SECONDS * (slowdown if own_rank() == _REPLICAS - 1 else 1)
        super().__init__([torch.zeros(1000) for _ in range(4)], _BATCH_SIZE, seconds / _BATCH_SIZE)
        self.samples = SumMetric(sync_on_compute=False)

    @override
    def training_step(self, batch: list[Tensor]) -> Tensor:
        self.samples.update(torch.ones(len(batch[0])))
        return super().training_step(batch)

    @override
    def forward(self, batch: list[Tensor]) -> Tensor:
        return super().training_step(batch)


def three_replicas(quick: bool) -> Iterator[Task]:
    if importlib.util.find_spec(_TORCHFT) is None:
        raise ValueError("it needs `pip install torchft`")
    for case, name in itertools.product(_SLOWDOWNS, (DDP, _TORCHFT, FAST)):
        settling = 3 if quick or name != FAST else SETTLING
        yield f"{case}, {name}", functools.partial(_case, name, case, settling, 3 if quick else 12)


def _case(name: str, case: str, settling: int, timed: int) -> Iterator[Point]:
    """After `settling` steps comes the one with the kill, if there is one, and then those that are timed."""
    kills = case == _KILLED
    setbacks = [*[Setback()] * settling, Setback((_REPLICAS - 1,), kills=kills), *[Setback()] * timed]
    model = functools.partial(_Model, _SLOWDOWNS[case])
    if name == _TORCHFT:
        replica = functools.partial(_replica, model, setbacks, free_ports(1)[0])
        ends, totals = zip(*run_ranks(_REPLICAS, replica)[0], strict=True)
        seconds = [after - before for before, after in itertools.pairwise(ends)]
    else:
        try:
            timings = measure(Run(name, _REPLICAS, model, setbacks, probe=_samples_so_far, logs=False))
        except RunFailed:
            if not (kills and name == DDP):
                raise
            yield Point("torchft", "", name, case, [])
            return
        seconds, totals = timings.seconds, tuple(timings.probed)
    yield Point("torchft", "", name, case, seconds[-timed:])
    if kills:
        yield Point("torchft kill", "", name, "seconds for the step with the kill", [seconds[-timed - 1]])
        yield Point("torchft kill", "", name, "samples in a step before", [totals[1] - totals[0]])
        yield Point("torchft kill", "", name, "samples in a step after", [totals[-1] - totals[-2]])


def _samples_so_far(model: Any) -> float:
    return float(model.samples.compute())


def _replica(make_model: Any, setbacks: list[Setback], port: int, rank: int) -> list[tuple[float, int]]:
    """When each committed step ended, and the samples up to there. The timeouts are as short as such steps allow."""
    torchft, model = importlib.import_module(_TORCHFT), make_model()
    servers: list[Any] = [store := dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)]
    if rank == 0:
        lighthouse = importlib.import_module("torchft.coordination").LighthouseServer
        servers.append(lighthouse(f"127.0.0.1:{port}", 2, 2000, quorum_tick_ms=10, heartbeat_timeout_ms=300))
    # This store waits for all replicas, so that they start together.
    servers.append(dist.TCPStore("127.0.0.1", int(os.environ["MASTER_PORT"]), _REPLICAS, rank == 0))
    manager = torchft.Manager(
        torchft.ProcessGroupGloo(_PATIENCE),
        model.load_state_dict,
        model.state_dict,
        min_replica_size=2,
        timeout=_PATIENCE,
        rank=0,
        world_size=1,
        store_addr="127.0.0.1",
        store_port=store.port,
        lighthouse_addr=f"http://127.0.0.1:{port}",
        replica_id=str(rank),
        hostname="127.0.0.1",
        init_sync=False,
    )
    wrapped: nn.Module = torchft.DistributedDataParallel(manager, model)
    optimizer, batches = torchft.Optimizer(manager, model.configure_optimizers()), iter(model.train_dataloader())
    steps: list[tuple[float, int]] = []
    while (step := manager.current_step()) < len(setbacks):
        if setbacks[step].kills and rank in setbacks[step].workers:
            os.kill(os.getpid(), signal.SIGKILL)
        optimizer.zero_grad()
        wrapped(next(batches)).backward()
        optimizer.step()
        if manager.current_step() > step:
            steps.append((time.perf_counter(), manager.batches_committed() * _BATCH_SIZE))
    return steps
