"""Judges a stretch of a run: who does less and why, what DDP would take, and the one change that would help most."""

import math
import statistics
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from hetgc_monitor import record
from hetgc_monitor.summary import per_sample
from hetgc_monitor.text import duration
from lightning_hetgc.runtime.schedule.coordinator import Coordinator
from lightning_hetgc.runtime.schedule.routing import teams
from lightning_hetgc.runtime.schedule.watching.ledger import StepTime, Totals

_SLOWER = 1.5  # times the usual
_LEAST_SECONDS = 0.005  # in a row, that a delay must take to count as a cause
_ALIKE = 1.15  # speeds within this factor count as the same
_WORTH_A_CHANGE = 1.15  # the least gain of a change that is recommended
_FEWEST_TIMED, _FEWEST_JUDGED = 4, 16  # steps
_BETWEEN_CPU_RANKS = 1.5e9  # bytes a second that Gloo reduces on one host. It needs the cores, so nothing hides it.


@dataclass(frozen=True)
class Setting:
    """What the master's main thread knows of the run."""

    gradient_bytes: int
    is_on_cpu: bool
    has_one_round: bool  # for each batch. Replays and collectives make the calls' times say little about DDP's.
    gain_of_parts: float  # over the whole batches that the script calls for


def workers(coordinator: Coordinator, totals: Totals) -> list[record.Worker]:
    all_samples, found = sum(each.samples for each in totals.ranks.values()), []
    for rank, worker in coordinator.workers.items():
        own, is_silent = totals.ranks[rank], worker.status == "live" and coordinator.ledger.is_silent(rank)
        seconds = max(own.load + own.compute, own.silent)  # a silence within a row is a part of both
        found.append(
            record.Worker(
                rank,
                worker.hostname,
                worker.hardware.partition(" under torch")[0],
                "silent" if is_silent else "left out" if rank in coordinator.left_out else worker.status,
                own.samples / max(1, all_samples),
                own.samples / seconds if own.samples and seconds else None,
                _speed(coordinator, rank),
                totals.split(rank, totals.steps),
                worker.rows,
                worker.late_rows,
                own.silent_steps,
                worker.losses,
                coordinator.link_rate(rank) * 8e-6 or None,
            )
        )
    usual = _Usual.of(found, totals)
    slowed = {each.rank for each in coordinator.ledger.events if each.kind == "slow"}
    return [replace(each, cause=usual.cause(each, totals, each.rank in slowed)) for each in found]


@dataclass(frozen=True)
class _Usual:
    """The lower medians over the ranks, so that the slower of two stands out."""

    load: float  # this and the next are seconds for a sample
    compute: float
    own_link: float
    link_mbps: float
    speed: float

    @classmethod
    def of(cls, found: list[record.Worker], totals: Totals) -> "_Usual":
        accounts = [own for each in found if (own := totals.ranks[each.rank]).samples]
        columns = [[x.load / x.samples for x in accounts], [x.compute / x.samples for x in accounts]]
        links, rates = [totals.ranks[x.rank].own_link for x in found if x.rank], [x.link_mbps or 0.0 for x in found]
        load, compute, link = (statistics.median_low(each or [0.0]) for each in (*columns, links))
        speeds = [each.speed for each in found]
        rate, speed = (statistics.median_high([*filter(None, each)] or [0.0]) for each in (rates, speeds))
        return cls(load, compute, link if len(links) > 1 else 0.0, rate, speed)

    def cause(self, worker: record.Worker, totals: Totals, has_slowed: bool) -> record.Cause | None:
        own = totals.ranks[worker.rank]
        # One partition of a very slow worker can outlast some steps, but then it does so every time.
        is_always_slow = worker.speed is not None and worker.speed < _ALIKE * (worker.samples_per_second or 0.0)
        if own.silent and not is_always_slow:
            return "silent"
        if totals.steps < _FEWEST_TIMED:
            return None
        if worker.status == "left out" or (worker.link_mbps or math.inf) < self.link_mbps / 2:
            return "link"
        excess: dict[record.Cause, float] = {
            "loading": own.load - self.load * own.samples,
            "compute": own.compute - self.compute * own.samples,
            "link": own.own_link - self.own_link,
        }
        cause, busy = max(excess, key=excess.__getitem__), own.load + own.compute + own.own_link
        if cause != "link" and not has_slowed and _ALIKE * (worker.speed or 0.0) > self.speed:
            return None  # it has merely had some heavy samples
        # A slow worker may have been given so little that it is mostly idle.
        is_large = excess[cause] > _LEAST_SECONDS * max(_FEWEST_TIMED, min(worker.rows, totals.steps))
        return cause if is_large and busy > _SLOWER * (busy - sum(max(0.0, x) for x in excess.values())) else None


def step_times(
    coordinator: Coordinator, found: list[record.Worker], whole: Totals, setting: Setting
) -> record.StepTimes | None:
    ledger = coordinator.ledger
    if len(ledger.times) < _FEWEST_TIMED:
        return None
    step, speeds, mean = ledger.typical, _speeds(coordinator), whole.seconds / whole.steps
    has_unknown_link = any(each.cause == "link" and not each.link_mbps for each in found)
    if not speeds or not setting.has_one_round or has_unknown_link:
        return record.StepTimes(step.seconds, mean, None, None)
    computing = step.samples / step.batches / len(speeds) / min(speeds.values())
    link = min(filter(None, map(coordinator.link_rate, speeds)), default=math.inf)
    ddp = (step.batches - 1) * computing + teams.ddp_step(computing, len(speeds), setting.gradient_bytes, link)
    if setting.is_on_cpu and link == math.inf:
        ddp += 2 * (1 - 1 / len(speeds)) * setting.gradient_bytes / _BETWEEN_CPU_RANKS
    serial = max(0.0, step.serial - step.reading) + step.reading / len(speeds)  # each of DDP's ranks reads its own
    limit = min(step.seconds, step.samples / sum(speeds.values()) + serial)
    return record.StepTimes(step.seconds, mean, ddp + serial, limit)


def advice(
    coordinator: Coordinator, found: list[record.Worker], times: record.StepTimes | None, setting: Setting
) -> str:
    """The change that should shorten a step most, if that is by enough to be worth it."""
    if times is None or times.limit is None or len(coordinator.ledger.times) < _FEWEST_JUDGED:
        return ""
    changes = _changes(coordinator, found, coordinator.ledger.typical, setting, _WORTH_A_CHANGE * times.limit)
    seconds, change = min(changes, default=(math.inf, ""))
    # Only where no change that keeps the tolerance of faults gains about as much.
    is_steady = not _has_faults(coordinator, found) and all(each.kind != "slow" for each in coordinator.ledger.events)
    if times.ddp is not None and _WORTH_A_CHANGE * times.ddp < seconds and is_steady:
        seconds, change = times.ddp, "DDP, as long as no worker stalls or is lost"
    if seconds * _WORTH_A_CHANGE > times.typical or times.typical - seconds < _LEAST_SECONDS:
        return ""
    return f"What would help most: {change}. A step should then take about {duration(seconds)}."


def _has_faults(coordinator: Coordinator, found: list[record.Worker]) -> bool:
    return bool(coordinator.balancer.speeds.stalls) or any(each.lost or each.cause == "silent" for each in found)


def _speed(coordinator: Coordinator, rank: int) -> float | None:
    recent = coordinator.balancer.speeds.recent(rank)
    return recent and min(recent, coordinator.health.slowed_to(rank))


def _speeds(coordinator: Coordinator) -> dict[int, float]:
    """Of the workers that are live, or were in most of the last steps. One without work is as fast as most."""
    ranks = sorted({*coordinator.live, *coordinator.ledger.usual_ranks})
    measured = {rank: _speed(coordinator, rank) for rank in ranks}
    usual = statistics.median([*filter(None, measured.values())] or [0.0])
    speeds = {rank: speed or usual for rank, speed in measured.items()} if usual else {}
    heaviness = coordinator.ledger.heaviness(speeds)  # those are of the lightest of the very last batches
    is_off = heaviness > _SLOWER or 0 < heaviness < 1 / _SLOWER
    return {rank: speed / heaviness for rank, speed in speeds.items()} if is_off else speeds


def _changes(
    coordinator: Coordinator, found: list[record.Worker], step: StepTime, setting: Setting, best: float
) -> Iterator[tuple[float, str]]:
    """Each with the step time that it promises. No better sharing of the work is likely to beat `best`."""
    balancer, speeds = coordinator.balancer, _speeds(coordinator)
    working = {each.rank: speeds[each.rank] for each in found if each.rank in speeds and each.status == "live"}
    if not working:
        return
    copies = max(1.0, sum(map(balancer.load_of, coordinator.workers)) / balancer.planner.partitions)
    computing = min(step.seconds - step.serial, copies * step.samples / sum(working.values()))
    usual = statistics.median_high(working.values())

    def with_speeds(better: Mapping[int, float]) -> float:
        return step.seconds - computing * (1 - sum(working.values()) / sum({**working, **better}.values()))

    if copies > 1 and not _has_faults(coordinator, found):
        yield (
            max(best, step.seconds - computing * (1 - 1 / copies)),
            "`strategy='hetgc_fast'`, which computes each sample once",
        )
    if setting.gain_of_parts > 1:
        rest = (step.seconds - step.serial) / setting.gain_of_parts
        yield max(best, step.serial + rest), "a `training_step` whose batches can be cut, or `partitions='fine'`"
    yield step.seconds - step.reading, "more `num_workers` for the train loader, which rank 0 reads for all"
    for each in found:
        name = f"rank {each.rank} on {each.host}"
        if each.status in ("lost", "silent", "left out", "faulty", "turned away"):
            mend = f"a faster link for {name}" if each.status == "left out" else f"getting {name} back"
            yield with_speeds({each.rank: speeds.get(each.rank, usual)}), mend
        elif each.cause in ("loading", "compute") and each.rank in working:
            mend = (
                "a faster disk or more `num_workers`" if each.cause == "loading" else "a device as fast as the others"
            )
            yield with_speeds({each.rank: max(usual, working[each.rank])}), f"{mend} for {name}"
    unloaded = {x.rank: 1 / per_sample(x, "compute") for x in found if x.rank in working and per_sample(x, "compute")}
    if sum(per_sample(x, "load") > per_sample(x, "compute") / 4 for x in found) > len(found) / 2:
        yield with_speeds(unloaded), "more `num_workers` or a faster disk, since the ranks wait for their samples"
    if (transfer := statistics.median_high(each.seconds.transfer for each in found)) > 0:
        yield step.seconds - transfer, "faster links, since the ranks wait for weights and gradients"
