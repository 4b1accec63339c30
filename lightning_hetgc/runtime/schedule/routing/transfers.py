"""Orders the relayed transfers of a step, the weights out and the sum back, and routes them round faults.

The weights go on from where they were, and a sum begins again. So one failure adds at most the time to find it and one
healthy step, whatever `timeout` is.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

from lightning_hetgc.runtime.protocol.relaying import (
    Fetch,
    Gather,
    Pace,
    Poll,
    RelayOrder,
    StreamKey,
    TransferProgress,
    WeightsVersion,
    Withdraw,
)
from lightning_hetgc.runtime.schedule.routing import shapes
from lightning_hetgc.runtime.schedule.routing.hosts import Host, Hosts, Standing
from lightning_hetgc.runtime.schedule.routing.shapes import Route
from lightning_hetgc.runtime.schedule.routing.watch import Lag, TransferWatch
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.pools import Lease

Tell = Callable[[int, RelayOrder], None]
Terms = Mapping[int, list[tuple[int, float]]]  # by rank: the number and weight of each payload that it keeps

_ROUND_TRIPS_OF_PATIENCE = 8
_CHUNKS_OF_PATIENCE = 8


@dataclass(eq=False)
class Transfer:
    route: Route
    watch: TransferWatch
    parents: dict[int, int] = field(default_factory=dict)  # of the ranks that have yet to finish
    children: Counter[int] = field(default_factory=Counter)
    # A sum that was ordered with the rows has these until the rows have come. Nobody is late before that.
    guess: Terms | None = None
    result: Lease | None = None

    @property
    def ranks(self) -> set[int]:
        return {*self.parents, *self.parents.values()}

    @property
    def pace(self) -> Pace:
        return Pace(self.route.chunk, self.watch.longest_wait)

    def joins(self, one: int, other: int) -> bool:
        return self.parents.get(one) == other or self.parents.get(other) == one


class Transfers:
    def __init__(self, hosts: Hosts, tell: Tell, clock: Callable[[], float], timeout: float) -> None:
        self._longest_patience = timeout / 4
        self.held: defaultdict[int, int] = defaultdict(int)  # by rank: its version of the weights
        self.weights: Transfer | None = None
        self.sum: Transfer | None = None
        self.shortest_patience = 0.0
        self.direct = 0  # ranks that share the master's link with the relay in this step
        self._hosts, self._tell, self._clock = hosts, tell, clock
        self._weights_version = WeightsVersion()
        self.sums = 0  # that have been ordered

    def spread(self, weights_version: WeightsVersion, ranks: Iterable[int], route: Route) -> None:
        """Relay the weights to these ranks and no others. Those that are under way go on from where they are."""
        before = {} if self.weights is None else self.weights.parents
        self._weights_version = weights_version
        self.weights = self._lay(("weights", weights_version.version), ranks, route)
        parents = {} if self.weights is None else self.weights.parents
        for rank in before.keys() - parents.keys():
            self._tell(rank, Withdraw("weights"))
        for rank, source in parents.items():
            if self.weights is not None and before.get(rank) != source:
                self._tell(rank, Fetch(weights_version, source, self.weights.pace, self._neighbours(rank, [source])))

    def spread_without(self, ranks: Collection[int]) -> None:
        if self.weights is not None:
            rest = [rank for rank in self.weights.parents if rank not in ranks]
            self.spread(self._weights_version, rest, self.weights.route)

    def holds(self, rank: int, version: int) -> bool:
        """Return whether the relay was bringing it that version."""
        self.held[rank] = max(self.held[rank], version)
        if self.weights is None or version != self._weights_version.version:
            return False
        return self.weights.parents.pop(rank, None) is not None

    def gather(self, terms: Terms, payload: PayloadLayout, route: Route, step: int, lead: float | None = None) -> None:
        """With a `lead`, the payloads have yet to be computed, which may take so many seconds."""
        self.sums += 1
        self.sum = self._lay(("sum", self.sums), terms, route)
        assert self.sum is not None
        self.sum.guess = None if lead is None else terms
        pace, sources = Pace(route.chunk, self.sum.watch.longest_wait + (lead or 0.0)), defaultdict(list)
        for rank, parent in self.sum.parents.items():
            sources[parent].append(rank)
        dtype = str(payload.dtype).removeprefix("torch.")
        # The far end first, since all others wait for it.
        for rank in (*reversed(self.sum.parents), 0):
            own, theirs = tuple(terms.get(rank, ())), tuple(sources[rank])
            self._tell(
                rank,
                Gather(
                    self.sums,
                    own,
                    theirs,
                    payload.size,
                    dtype,
                    pace,
                    self._neighbours(rank, theirs),
                    step,
                    lead is not None,
                ),
            )

    def confirm_sum(self) -> None:
        """The rows that an early sum has counted on have come, so that only the transfer is left."""
        assert self.sum is not None
        self.sum.guess = None
        self.sum.watch.restart(self._clock())

    def note_sum(self, number: int, result: Lease) -> None:
        if self.sum is not None and number == self.sums:
            self.sum.result = result
        else:
            result.release()

    def take_sum(self) -> Lease | None:
        """The sum, if it has arrived and is known to be of the right rows."""
        if (total := self.sum) is None or total.guess is not None or total.result is None:
            return None
        self.sum = None
        return total.result

    def withdraw_sum(self) -> None:
        total, self.sum = self.sum, None
        if total is not None and total.result is not None:
            total.result.release()
        elif total is not None:
            for rank in total.ranks:
                self._tell(rank, Withdraw("sum"))

    def end(self) -> None:
        self.withdraw_sum()
        if self.weights is not None:
            self.spread_without(self.weights.parents)

    @property
    def active(self) -> list[Transfer]:
        return [transfer for transfer in (self.weights, self.sum) if transfer is not None and transfer.parents]

    @property
    def is_adding_up(self) -> bool:
        """Whether the step has all its rows, and waits only for their sum."""
        return self.sum is not None and self.sum.guess is None

    def poll(self) -> dict[int, float]:
        """Ask how far everyone is, if it is time. Return the ranks that have stopped answering, with the patience."""
        now, silent = self._clock(), {}
        for transfer in self.active:
            if transfer.guess is None and transfer.watch.is_due(now):
                ends = [0] if transfer is self.sum else transfer.parents.keys() - transfer.parents.values()
                asked, unheard = transfer.watch.poll(transfer.ranks, ends, now)
                silent.update(dict.fromkeys(unheard, transfer.watch.patience))
                for rank in asked:
                    self._tell(rank, Poll(transfer.watch.key))
        return silent

    def hear(self, rank: int, flow: TransferProgress) -> Lag | None:
        for transfer in self.active:
            if transfer.watch.key == flow.key:
                lag = transfer.watch.hear(rank, flow, self._clock(), functools.partial(self._rate, transfer))
                # The answer may be from before the route was changed.
                return lag if lag is not None and transfer.joins(lag.source, lag.receiver) else None
        return None

    def _lay(self, key: StreamKey, ranks: Iterable[int], route: Route) -> Transfer | None:
        groups = self._hosts.group(ranks)
        if not groups:
            return None
        # The order is the same from step to step, so that links are used again. Slow hosts hold up nobody at the end.
        fast = self._hosts.master_rate / 2

        def place(host: Host) -> tuple[int, float, int]:
            return host.standing, -min(host.rate, fast), host.number

        line = [groups[host] for host in sorted(groups, key=place) if host.standing < Standing.BRANCH]
        parents = shapes.parents(line, route.shape)
        for host, branch in groups.items():
            if host.standing >= Standing.BRANCH:
                parents.update(shapes.parents([branch], "chain"))
        slowest = min(host.rate for host in groups) / (2 if route.shape == "tree" else 1)
        shortest = max(
            self.shortest_patience,
            _ROUND_TRIPS_OF_PATIENCE * 2 * max(host.latency for host in groups),
            _CHUNKS_OF_PATIENCE * route.chunk / slowest,
        )
        watch = TransferWatch(key, len(parents), slowest, min(shortest, self._longest_patience), self._clock())
        return Transfer(route, watch, parents, Counter(parents.values()))

    def _neighbours(self, rank: int, others: Iterable[int]) -> tuple[int, ...]:
        host = self._hosts.of.get(rank)
        return () if host is None else tuple(other for other in others if other in host.ranks)

    def _rate(self, transfer: Transfer, source: int, receiver: int) -> float:
        ends = [self._hosts.of[rank].rate for rank in (source, receiver) if rank in self._hosts.of]
        parent = receiver if transfer is self.sum else source
        return min(ends, default=1.0) / max(1, transfer.children[parent] + (0 if parent else self.direct))
