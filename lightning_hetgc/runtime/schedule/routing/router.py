"""The coordinator's part for everything that crosses a link: who works, by which route, and what a fault changes."""

import statistics
from collections.abc import Callable, Collection, Mapping, Sequence

from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.protocol.relaying import Timed, TransferProgress, WeightsVersion
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.schedule.planning.plans import Plan
from lightning_hetgc.runtime.schedule.planning.speeds import SpeedEstimator
from lightning_hetgc.runtime.schedule.routing import teams
from lightning_hetgc.runtime.schedule.routing.hosts import Host, Hosts, Standing
from lightning_hetgc.runtime.schedule.routing.shapes import Route, Shape, best_route
from lightning_hetgc.runtime.schedule.routing.teams import Candidate, Team, Work
from lightning_hetgc.runtime.schedule.routing.transfers import Tell, Terms, Transfers
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout

_SMALLEST_MEASURED = 1 << 16  # bytes; for a smaller model no link is worth measuring
_LONGEST_TICK = 0.1  # seconds; more than that, the master itself was held up and could hear nobody
_STEPS_BETWEEN_TEAMS = 10
_TRIAL_EVERY, _TRIAL_STEPS = 500, 30
_STAR = Route("star", 0.0)


class Router:
    def __init__(
        self,
        tell: Tell,
        clock: Callable[[], float],
        timeout: float,
        announce: Callable[[list[int], float | None], None],
    ) -> None:
        """`announce` gets the ranks that are newly left out, with their best link's rate, and those that are back."""
        self._announce = announce
        self.hosts, self.team = Hosts(), Team()
        self.transfers = Transfers(self.hosts, tell, lambda: self._now, timeout)
        self.measures = False  # from when the launch no longer disturbs that
        self._tell, self._clock = tell, clock
        self._now, self._last_tick = 0.0, clock()
        self._weights_version, self._usual_change = WeightsVersion(), 0.0
        self._steps, self._team_for = 0, tuple[object, ...]()
        self._back = _STAR
        self._benched: set[int] = set()  # for this task
        self._shape: Shape = "star"

    def joined(self, rank: int, host: int | None) -> None:
        self.hosts.place(rank, host)
        self.transfers.held[rank] = 0

    def begin(self, weights_version: WeightsVersion) -> None:
        self.transfers.end()
        change = weights_version.size_since(self._weights_version.version)
        # The first steps' change is the whole model, which says nothing about the later ones'.
        self._usual_change += (change - self._usual_change) / min(8, max(1, self._steps - 1))
        self._weights_version, self._steps, self._benched = weights_version, self._steps + 1, set()
        self.transfers.shortest_patience = 0.0
        self.hosts.pardon(self._now)

    def is_measuring(self, live: Collection[int]) -> bool:
        return self._weights_version.size >= _SMALLEST_MEASURED and self.hosts.is_measuring(live)

    def pick(
        self, able: Sequence[int], planner: Planner, meter: SpeedEstimator, batch: GlobalBatch, payload: int
    ) -> Plan:
        """A plan for those of the `able` ranks that are worth their transfers."""
        able = [rank for rank in able if rank not in self._benched] or able
        period = self._steps if self._steps < _STEPS_BETWEEN_TEAMS else -(self._steps // _STEPS_BETWEEN_TEAMS)
        if (
            key := (tuple(able), self.hosts.revision, period, planner.depth)
        ) != self._team_for and self.hosts.master_rate:
            self._team_for, before = key, self.team
            candidates = [
                Candidate(ranks, host.rate, host.latency, host.standing < Standing.BRANCH)
                for host, ranks in self.hosts.group(able).items()
            ]
            fewest = 1 if 0 in able else planner.stragglers + 1  # a step never outlasts rank 0's own stall
            if (speeds := planner.absolute(meter.recent)) is None:
                self.team = teams.without_outliers(len(able), candidates, fewest)
            else:
                call = batch.largest_call or batch.size / len(batch.pieces)
                work = Work(batch.size, planner.copies, self._usual_change, payload, call)
                self.team = teams.choose(self._hopeful(able, speeds), candidates, work, fewest, before)
            self._announce_team(before, able)
        ranks, bonus = [rank for rank in able if rank not in self.team.left_out], self.team.bonus
        return planner.plan(ranks, {rank: bonus for rank in ranks if bonus != 1 and rank not in self.hosts.of})

    def spread(self, busy: Collection[int], spares: Collection[int], payload: int) -> dict[int, float]:
        """Route a round. Return how long the weights will take for those that get them through the relay.

        `spares` have no row, but may be asked for a rescue. They are taken along if there is a relay anyway.
        """
        transfers = self.transfers
        transfers.withdraw_sum()
        if not self.hosts.of:  # all are on the master's host
            return {}
        groups = self._relaying(busy)
        transfers.direct = sum(rank in self.hosts.of for rank in busy) - sum(map(len, groups.values()))
        self._back = self._route(payload, groups)
        self._announce_route(groups)
        return self.spread_weights(busy, spares)

    def spread_weights(self, busy: Collection[int], spares: Collection[int] = ()) -> dict[int, float]:
        transfers, weights_version = self.transfers, self._weights_version

        def lacking(ranks: Collection[int]) -> list[int]:
            relays = (rank for each in self._relaying(ranks).values() for rank in each)
            return [rank for rank in relays if transfers.held[rank] < weights_version.version]

        versions = [transfers.held[rank] for rank in lacking(busy)] or [weights_version.version]
        out = self._route(weights_version.size_since(statistics.median_high(versions)), self._relaying(lacking(busy)))
        relayed = [] if out.shape == "star" else lacking({*busy, *spares})
        transfers.spread(weights_version, relayed, out)
        return dict.fromkeys(relayed, out.seconds)

    def keeps(self, rank: int) -> bool:
        """Whether its payloads wait with it for a Gather."""
        return self._back.shape != "star" and bool(self._relaying([rank]))

    def gather(self, terms: Terms, payload: PayloadLayout, step: int, lead: float | None = None) -> None:
        self.transfers.gather(terms, payload, self._back, step, lead)

    def tick(self, live: Collection[int]) -> dict[int, float]:
        """Return the ranks that have stopped relaying, and for how long."""
        now = self._clock()
        self._now, self._last_tick = self._now + min(now - self._last_tick, _LONGEST_TICK), now
        may_probe = self.measures and self._weights_version.size >= _SMALLEST_MEASURED and not self.transfers.active
        if may_probe and (probe := self.hosts.next_probe(live, self.team.left_out, self._now)) is not None:
            self._tell(*probe)
        silent = self.transfers.poll()
        for rank in silent:
            self.hosts.demote(self.hosts.of[rank], Standing.LAST, self._now)
        if silent:
            # Should the cluster be merely overloaded, the step must still come to an end.
            self.transfers.shortest_patience = 2 * max(silent.values())
        return silent

    def timed(self, rank: int, timed: Timed) -> None:
        if (probe := self.hosts.timed(rank, timed, self._now)) is not None:
            self._tell(rank, probe)

    def drop(self, rank: int) -> bool:
        """Route round a rank that is lost. Return whether a transfer depended on it."""
        needing = [transfer for transfer in self.transfers.active if rank in transfer.ranks]
        if self.transfers.weights in needing:
            self.transfers.spread_without([rank])
        if self.transfers.sum in needing:
            self.transfers.withdraw_sum()
        return bool(needing)

    def hear(self, rank: int, flow: TransferProgress) -> set[int] | None:
        """If a connection has failed, route round it, and return the ranks whose kept payloads are out of reach."""
        if (lag := self.transfers.hear(rank, flow)) is None:
            return None
        ends = [self.hosts.of.get(each) for each in (lag.source, lag.receiver)]
        hosts = {host for host in ends if host is not None}
        for host in hosts:
            host.doubted = True
        if not lag.starved:
            return None
        log.warning("hetgc: next to nothing gets from rank %d to rank %d; routing round that", lag.source, lag.receiver)
        for host in hosts:
            other = next(iter(hosts - {host}), None)
            alone = other is None and host.standing >= Standing.BRANCH
            self.hosts.demote(host, Standing.STAR if alone else Standing.BRANCH, self._now, other)
        cut_off = {each for host in hosts if host.standing == Standing.STAR for each in host.ranks}
        self.transfers.spread_without(cut_off)
        if flow.key[0] == "sum":
            self._benched |= cut_off
        if (total := self.transfers.sum) is not None and (flow.key[0] == "sum" or cut_off & total.ranks):
            self.transfers.withdraw_sum()
        return cut_off

    def _relaying(self, ranks: Collection[int]) -> dict[Host, list[int]]:
        return {host: each for host, each in self.hosts.group(ranks).items() if host.standing < Standing.STAR}

    def _route(self, size: int, groups: dict[Host, list[int]]) -> Route:
        return best_route(size, self.hosts.network(groups)) if size else _STAR

    def _hopeful(self, able: Sequence[int], speeds: Mapping[int, float]) -> dict[int, float]:
        """Nobody sees a worker that is left out get faster, so now and then it is taken to be as fast as most."""
        if self._steps % _TRIAL_EVERY < _TRIAL_EVERY - _TRIAL_STEPS:
            return {rank: speeds[rank] for rank in able}
        usual = statistics.median(speeds.values())
        return {rank: max(speeds[rank], usual if rank in self.hosts.of else 0.0) for rank in able}

    def _announce_team(self, before: Team, able: Sequence[int]) -> None:
        if out := self.team.left_out - before.left_out:
            self._announce(sorted(out), max(self.hosts.of[rank].rate for rank in out))
        if back := (before.left_out - self.team.left_out).intersection(able):
            self._announce(sorted(back), None)

    def _announce_route(self, groups: dict[Host, list[int]]) -> None:
        if self._back.shape != self._shape and groups:
            self._shape, rate = self._back.shape, min(host.rate for host in groups) * 8e-6
            log.info(f"hetgc: gradients take a {self._shape} over {len(groups)} other hosts, at {rate:.0f} Mbit/s")
