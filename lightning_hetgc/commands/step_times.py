"""Predicts each scheme's step time on a cluster, without training."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lightning_hetgc.coding import SCHEMES, Code, build_code, incremental
from lightning_hetgc.coding.arguments import resolve_stragglers
from lightning_hetgc.coding.schemes import build_for_survivors
from lightning_hetgc.runtime.schedule.routing import teams
from lightning_hetgc.runtime.schedule.routing.shapes import Network, Shape, best_route


@dataclass(frozen=True)
class Setting:
    speeds: tuple[float, ...]  # samples a second
    batch_size: int  # for each worker
    partitions: int
    stragglers: int
    transfer_seconds: float = 0.0  # for one model over one link
    dedicated_master: bool = False
    link: float = 1e9 / 8  # bytes a second

    @property
    def rates(self) -> list[float]:
        """The speeds in partitions a second."""
        return [speed * self.partitions / (self.batch_size * len(self.speeds)) for speed in self.speeds]

    def call(self, scheme: str) -> float:
        """The samples of one call. `incremental` is taken to fuse its partitions, as under `hetgc_fast`."""
        return max(self.batch_size * len(self.speeds) / self.partitions, self.batch_size * (scheme == "incremental"))

    @property
    def model(self) -> float:
        """The model's size in bytes."""
        return self.transfer_seconds * self.link


@dataclass(frozen=True)
class Forecast:
    name: str
    healthy: float
    stalled: float  # with the worst choice of stragglers, which never answer
    code: Code | None = None
    master_models: int = 0  # through the master's link in a healthy step, both ways together
    refusal: str | None = None
    route: Shape = "star"
    left_out: tuple[int, ...] = ()  # workers whose transfers would outweigh their work


def forecasts(setting: Setting) -> list[Forecast]:
    """The limit, DDP, and every scheme."""
    workers, speeds, samples = len(setting.speeds), sorted(setting.speeds), setting.batch_size * len(setting.speeds)
    resolve_stragglers("heter_aware", setting.stragglers, workers)
    ddp = teams.ddp_step(setting.batch_size / speeds[0], workers, setting.model, setting.link)
    return [
        Forecast("limit", samples / sum(speeds), samples / sum(speeds[: workers - setting.stragglers])),
        Forecast("ddp", ddp, math.inf if setting.stragglers else ddp),
        *(_forecast(scheme, setting) for scheme in SCHEMES),
    ]


def _forecast(scheme: str, setting: Setting) -> Forecast:
    stragglers = 0 if scheme == "naive" else setting.stragglers
    try:
        copies = build_code(scheme, setting.rates, stragglers, setting.partitions).stragglers + 1
    except ValueError as error:
        return Forecast(scheme, math.inf, math.inf, refusal=str(error))
    remote, team = range(not setting.dedicated_master, len(setting.speeds)), teams.Team()
    if setting.transfer_seconds:
        work = teams.Work(
            setting.batch_size * len(setting.speeds), copies, setting.model, setting.model, setting.call(scheme)
        )
        hosts = [teams.Candidate([worker], setting.link) for worker in remote]
        fewest = stragglers + 1 if setting.dedicated_master else 1
        team = teams.choose(dict(enumerate(setting.speeds)), hosts, work, fewest, team)
    members = [worker for worker in range(len(setting.speeds)) if worker not in team.left_out]
    rates = [rate * (1 if w in remote else team.bonus) for w, rate in enumerate(setting.rates) if w in members]
    code = build_for_survivors(scheme, rates, stragglers, setting.partitions)
    linked = sum(load > 0 and worker in remote for worker, load in zip(members, code.loads, strict=True))
    route = best_route(setting.model, Network(linked, linked, setting.link, setting.link))
    quickest = max((setting.speeds[worker] for worker in members if worker in remote), default=math.inf)
    call = min(setting.call(scheme) / quickest, code.step_time(rates))
    out, back = route.beyond((1 - teams.BACKWARD) * call), route.beyond(teams.BACKWARD * call)
    healthy = code.step_time(rates) + out + back
    # A new stall voids the sum that was ordered with the rows.
    stalled = _stalled(scheme, code, rates, min(setting.stragglers, len(members) - 1))
    stalled += out + (route.seconds if setting.stragglers else back)
    models, whole = 2 * (linked if route.shape == "star" else 1), _among(code, members, len(setting.speeds))
    return Forecast(scheme, healthy, stalled, whole, models, None, route.shape, tuple(sorted(team.left_out)))


def _stalled(scheme: str, code: Code, rates: Sequence[float], stragglers: int) -> float:
    if not stragglers:
        return code.step_time(rates)
    if scheme != "incremental":
        return math.inf if scheme == "naive" else code.worst_case_time(rates)
    # Rescuing takes longest for the fastest workers, and noticing for the slowest. Both are runs in this order.
    order = sorted(range(len(rates)), key=rates.__getitem__)
    patterns = (order[first : first + stragglers] for first in range(len(order) - stragglers + 1))
    return max(incremental.step_time(code.loads, rates, pattern) for pattern in patterns)


def _among(code: Code, members: Sequence[int], workers: int) -> Code:
    """A code with an empty row added for each worker that is no member."""
    matrix = np.zeros((workers, code.matrix.shape[1]))
    matrix[list(members)] = code.matrix
    return Code(matrix, code.stragglers, tuple(tuple(members[row] for row in group) for group in code.groups))
