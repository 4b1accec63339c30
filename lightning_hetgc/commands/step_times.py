"""Predicts each scheme's step time on a cluster, without training."""

import math
from dataclasses import dataclass

from lightning_hetgc.coding import SCHEMES, Code, build_code, incremental
from lightning_hetgc.coding.arguments import resolve_stragglers
from lightning_hetgc.runtime.transport.pacing import SHORTEST_TURN


@dataclass(frozen=True)
class Setting:
    speeds: tuple[float, ...]  # samples a second
    batch_size: int  # for each worker
    partitions: int
    stragglers: int
    transfer_seconds: float = 0.0  # for one model over one link
    dedicated_master: bool = False

    @property
    def rates(self) -> list[float]:
        """The speeds in partitions a second."""
        return [speed * self.partitions / (self.batch_size * len(self.speeds)) for speed in self.speeds]


@dataclass(frozen=True)
class Forecast:
    name: str
    healthy: float
    stalled: float  # with the worst choice of stragglers, which never answer
    code: Code | None = None
    master_models: int = 0  # through the master's link in a healthy step, both ways together
    refusal: str | None = None


def forecasts(setting: Setting) -> list[Forecast]:
    """The limit, DDP, and every scheme."""
    workers, speeds, samples = len(setting.speeds), sorted(setting.speeds), setting.batch_size * len(setting.speeds)
    resolve_stragglers("heter_aware", setting.stragglers, workers)
    # A ring all-reduce sends each link 2(m-1)/m models.
    ddp = setting.batch_size / speeds[0] + 2 * (workers - 1) / workers * setting.transfer_seconds
    return [
        Forecast("limit", samples / sum(speeds), samples / sum(speeds[: workers - setting.stragglers])),
        Forecast("ddp", ddp, math.inf if setting.stragglers else ddp),
        *(_forecast(scheme, setting) for scheme in SCHEMES),
    ]


def _forecast(scheme: str, setting: Setting) -> Forecast:
    rates, stragglers = setting.rates, setting.stragglers
    try:
        code = build_code(scheme, rates, 0 if scheme == "naive" else stragglers, setting.partitions)
    except ValueError as error:
        return Forecast(scheme, math.inf, math.inf, refusal=str(error))
    linked = sum(load > 0 for load in code.loads[not setting.dedicated_master :])
    # When the weights go out in turns, all payloads but the last come in while others' weights or work are under way.
    transfers = linked + 1 if linked and setting.transfer_seconds >= SHORTEST_TURN else 2 * linked
    traffic = transfers * setting.transfer_seconds
    healthy = code.step_time(rates) + traffic
    if not stragglers:
        stalled = healthy
    elif scheme == "naive":
        stalled = math.inf
    elif scheme == "incremental":
        # Rescuing takes longest for the fastest workers, and noticing for the slowest. Both are runs in this order.
        order = sorted(range(len(rates)), key=rates.__getitem__)
        patterns = (order[first : first + stragglers] for first in range(len(order) - stragglers + 1))
        stalled = max(incremental.step_time(code.loads, rates, pattern) for pattern in patterns)
        stalled += traffic + max(0, linked - 2 * stragglers) * setting.transfer_seconds  # helpers submit twice
    else:
        stalled = code.worst_case_time(rates) + traffic
    return Forecast(scheme, healthy, stalled, code, 2 * linked)
