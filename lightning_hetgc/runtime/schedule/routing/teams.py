"""Decides who gets work once transfers are counted: a slow link can cost more than its host's work saves."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from lightning_hetgc.runtime.schedule.routing.shapes import Network, best_route

BACKWARD = 2 / 3  # of a forward and a backward pass

_DDP_BUCKET = 25 << 20  # bytes
_WORTH_A_CHANGE = 1.05
_NOISE = 1.5  # links that differ by less are taken to be alike
_OUTLIER = 4.0  # times slower than the median link
_BONUS_STEP = 1.1  # bonuses are rounded to its powers, so that noise does not rebuild the code


@dataclass(frozen=True)
class Candidate:
    """A host other than the master's."""

    ranks: Sequence[int]
    rate: float  # bytes a second
    latency: float = 0.0
    relays: bool = True


@dataclass(frozen=True)
class Work:
    samples: float
    copies: int  # of each sample, if there are that many workers
    weights: float  # bytes that go out in a step
    payload: float  # bytes that come back
    call: float = (
        0.0  # samples. The weights hide behind a row's first forward pass, and the sum behind its last backward.
    )


@dataclass(frozen=True)
class Team:
    left_out: frozenset[int] = frozenset()
    bonus: float = 1.0  # a factor for the speeds of the master's neighbours, who start while the weights travel


def choose(speeds: Mapping[int, float], candidates: Sequence[Candidate], work: Work, fewest: int, before: Team) -> Team:
    """Take hosts from the fastest link down, as far as that shortens a step. `speeds` are in samples a second."""
    usual = statistics.median_high([host.rate for host in candidates] or [0.0])
    alike = (replace(host, rate=usual) if 1 / _NOISE < host.rate / usual < _NOISE else host for host in candidates)
    hosts = sorted(alike, key=lambda host: (-host.rate, -sum(speeds[rank] for rank in host.ranks)))
    remote = {rank for host in hosts for rank in host.ranks}
    local = sum(speed for rank, speed in speeds.items() if rank not in remote)
    total, workers, fastest = local, len(speeds) - len(remote), hosts[0].rate if hosts else math.inf
    relayed, direct, direct_slowest = Network(0, 0, math.inf, fastest), 0, math.inf
    quickest = max((speeds[rank] for rank in remote), default=math.inf)
    options: list[tuple[float, int, float]] = []  # a step's seconds, the hosts taken, the bonus
    for count in range(len(hosts) + 1):
        if count:
            host = hosts[count - 1]
            total, workers = total + sum(speeds[rank] for rank in host.ranks), workers + len(host.ranks)
            if host.relays:
                latency = (relayed.latency * relayed.hosts + host.latency) / (relayed.hosts + 1)
                relayed = Network(relayed.ranks + len(host.ranks), relayed.hosts + 1, host.rate, fastest, latency)
            else:
                direct, direct_slowest = direct + len(host.ranks), host.rate
        if workers < min(fewest, len(speeds)):
            continue
        copies = min(work.copies, workers)
        call = min(copies * work.samples / total, work.call / quickest)
        out, back = (
            max(best_route(size, relayed).beyond(share * call) + direct * size / fastest, size / direct_slowest)
            for size, share in ((work.weights, 1 - BACKWARD), (work.payload, BACKWARD))
        )
        # No worker computes a sample twice, which bounds what the head start can bring.
        ahead = min(local * out, (len(speeds) - len(remote)) * work.samples, 0.9 * copies * work.samples)
        computing = (copies * work.samples - ahead) / total
        options.append((out + computing + back, count, 1 + ahead / (local * computing) if local else 1.0))
    kept = sum(not before.left_out.issuperset(host.ranks) for host in hosts)
    _, count, bonus = min(options, key=lambda option: option[0] / (_WORTH_A_CHANGE if option[1] == kept else 1))
    if abs(math.log(bonus / before.bonus, _BONUS_STEP)) < 1:
        bonus = before.bonus
    rounded = _BONUS_STEP ** round(math.log(bonus, _BONUS_STEP))
    return Team(frozenset(rank for host in hosts[count:] for rank in host.ranks), rounded)


def without_outliers(workers: int, candidates: Sequence[Candidate], fewest: int) -> Team:
    """The team for the first steps, when links have been measured and speeds have not."""
    usual = statistics.median_high([host.rate for host in candidates] or [0.0])
    slow = frozenset(rank for host in candidates if host.rate < usual / _OUTLIER for rank in host.ranks)
    return Team(slow) if workers - len(slow) >= fewest else Team()


def ddp_step(computing: float, workers: int, model: float, link: float) -> float:
    """DDP's seconds for a batch, if its slowest rank is `computing` for so many. `link` is in bytes a second.

    Each bucket is reduced as soon as that rank's backward pass has filled it, and the one before is done.
    """
    ring, buckets = 2 * (workers - 1) / workers * model / link, max(1, math.ceil(model / _DDP_BUCKET))
    return max(computing + ring / buckets, computing * (1 - BACKWARD + BACKWARD / buckets) + ring)
