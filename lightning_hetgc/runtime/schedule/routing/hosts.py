"""What is known of each other host's link: its measured speed, and how far the relay can rely on it.

Only links to rank 0 are measured. Those between other hosts are taken to be as fast, until they prove not to be.
"""

import enum
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from lightning_hetgc.runtime.protocol.relaying import LinkProbe, Timed
from lightning_hetgc.runtime.schedule.routing.shapes import Network

_FIRST_PROBE, _LAST_PROBE = 1 << 17, 1 << 24  # bytes, which double until they take long enough
_PINGS = 8  # of which the quickest counts, since a busy core delays any one by more than a link does
_LONG_ENOUGH = 0.04  # seconds
_PROBE_PATIENCE = 3.0  # seconds for one piece, before the next host gets its turn
_BETWEEN_PROBES = 60.0  # seconds for each host of the job
_BETWEEN_PROBES_LEFT_OUT = 20.0
_FIRST_REST, _LONGEST_REST = 30.0, 3600.0


class Standing(enum.IntEnum):
    TRUSTED = 0
    LAST = 1  # it has stalled, so it goes where the fewest depend on it
    BRANCH = 2  # it has not reached a neighbour, so it deals with rank 0 alone
    STAR = 3  # that has failed too, so each of its ranks deals with rank 0, and nobody waits for it


@dataclass(eq=False)
class Host:
    number: int
    ranks: set[int] = field(default_factory=set)
    rate: float = 0.0  # bytes a second in the slower direction; 0 until it is measured
    latency: float = 0.0
    standing: Standing = Standing.TRUSTED
    until: float = 0.0  # when it is trusted again
    rest: float = _FIRST_REST
    accuser: "Host | None" = None  # the other end of the connection that failed
    measured_at: float = -math.inf
    doubted: bool = True  # it is to be measured as soon as can be


@dataclass
class _Measurement:
    host: Host
    rank: int
    probe: LinkProbe
    asked: float
    latency: float = 0.0
    pings: list[float] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)  # downward and upward, and both again to confirm a drop


class Hosts:
    """Hosts are measured one at a time, since they share the master's link."""

    def __init__(self) -> None:
        self.of: dict[int, Host] = {}  # by rank; those on the master's host are missing
        self.revision = 0  # grows with everything that bears on routes
        self._hosts: dict[int, Host] = {}
        self._measuring: _Measurement | None = None

    def place(self, rank: int, number: int | None) -> None:
        if (former := self.of.pop(rank, None)) is not None:
            former.ranks.discard(rank)
        if number is not None:
            self.of[rank] = self._hosts.setdefault(number, Host(number))
            self.of[rank].ranks.add(rank)
        self.revision += 1

    @property
    def master_rate(self) -> float:
        """A lower bound: no probe is faster than the master's own link."""
        return max((host.rate for host in self._hosts.values()), default=0.0)

    def group(self, ranks: Iterable[int]) -> dict[Host, list[int]]:
        """The ranks on measured hosts."""
        groups: dict[Host, list[int]] = {}
        for rank in sorted(ranks):
            if (host := self.of.get(rank)) is not None and host.rate:
                groups.setdefault(host, []).append(rank)
        return groups

    def network(self, groups: dict[Host, list[int]]) -> Network:
        slowest = min((host.rate for host in groups), default=math.inf)
        latency = sum(host.latency for host in groups) / max(1, len(groups))
        return Network(sum(map(len, groups.values())), len(groups), slowest, self.master_rate, latency)

    def demote(self, host: Host, standing: Standing, now: float, accuser: Host | None = None) -> None:
        if host.standing == Standing.TRUSTED:
            host.rest = min(4 * host.rest, _LONGEST_REST) if 0 < host.until > now - host.rest else _FIRST_REST
        host.standing, host.until, host.accuser = max(host.standing, standing), now + host.rest, accuser
        self.revision += 1

    def pardon(self, now: float) -> None:
        for host in self._hosts.values():
            if host.standing and host.until <= now:
                host.standing = Standing.TRUSTED
                self.revision += 1

    def is_measuring(self, live: Collection[int]) -> bool:
        return self._measuring is not None or any(self.of[rank].doubted for rank in live if rank in self.of)

    def next_probe(self, live: Collection[int], left_out: Collection[int], now: float) -> tuple[int, LinkProbe] | None:
        if (measuring := self._measuring) is not None:
            if measuring.rank in live and now - measuring.asked < _PROBE_PATIENCE:
                return None
            # A host that has a rate is more likely frozen than that slow.
            if measuring.rank in live and measuring.probe.size and not measuring.host.rate:
                self._note(measuring.host, measuring.probe.size / _PROBE_PATIENCE, now)  # at best
            self._measuring = None
            measuring.host.doubted, measuring.host.measured_at = measuring.rank not in live, now
        for rank, host in self.of.items():
            if not host.rate or rank in left_out:
                period = _BETWEEN_PROBES_LEFT_OUT
            else:
                period = _BETWEEN_PROBES * len(self._hosts)
            if rank in live and (host.doubted or now - host.measured_at > period):
                self._measuring = _Measurement(host, rank, LinkProbe(0, False), now)
                return rank, self._measuring.probe
        return None

    def timed(self, rank: int, timed: Timed, now: float) -> LinkProbe | None:
        """Return the next piece to time, if there is one."""
        measuring, probe = self._measuring, timed.probe
        if measuring is None or (measuring.rank, measuring.probe) != (rank, probe):
            return None
        host, rates = measuring.host, measuring.rates
        # A message takes one round trip, and its bytes would take no less on a link without any limit.
        seconds = max(timed.seconds - 2 * measuring.latency, timed.seconds / 4, 1e-6)
        if not probe.size:
            measuring.pings.append(timed.seconds / 2)
            if len(measuring.pings) == _PINGS:
                measuring.latency, measuring.probe = min(measuring.pings), LinkProbe(_FIRST_PROBE, False)
        elif probe.size == _FIRST_PROBE or (seconds < _LONG_ENOUGH and probe.size < _LAST_PROBE):
            # The first piece never counts, since it only fills the buffers on its way.
            measuring.probe = LinkProbe(2 * probe.size, probe.upward)
        else:
            rates.append(probe.size / seconds)
            rate = min(max(rates[0::2]), max(rates[1::2], default=0.0))
            # Other traffic or a busy core can only lower a result, so a low one is checked.
            if len(rates) == 4 or (len(rates) == 2 and rate > 0.85 * (host.rate or self.master_rate or math.inf)):
                host.latency, self._measuring = min(measuring.latency, host.latency or math.inf), None
                self._note(host, rate, now)
                return None
            measuring.probe = LinkProbe(_FIRST_PROBE, not probe.upward)
        measuring.asked = now
        return measuring.probe

    def _note(self, host: Host, rate: float, now: float) -> None:
        if rate < host.rate / 2:
            for other in self._hosts.values():
                if other.accuser is host:
                    other.until = now
        host.rate, host.measured_at, host.doubted = rate, now, False
        self.revision += 1
