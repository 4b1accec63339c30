"""The three routes, what each would take, and who passes data to whom. `hetgc plan` predicts with the same model.

If one model takes T on one link, the star takes T for each worker, a chain a little over T, and a binary tree a little
over 2 T. A host's ranks follow each other, so that one copy enters it. On the star a payload follows its answer:
ordering a sum of one payload takes another round trip, which makes small steps about a tenth longer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Shape = Literal["star", "chain", "tree"]

_HOP_SECONDS = 0.0005  # for a rank to pass a chunk on, apart from the wire
_LEAST_SAVING = 0.002  # seconds; a relay has more messages, and more that can go wrong
# Filling the pipeline takes one chunk's time for each hop, and nothing hides that. But each chunk costs processor time,
# so there are fewer of them where they would be shorter than this many seconds.
_MOST_CHUNKS_PER_HOP, _FEWEST_CHUNKS_PER_HOP, _SHORTEST_CHUNK = 16, 4, 0.0025
_WORTH_HIDING = 0.02  # seconds. Only the relay passes on what is still being computed.
_SMALLEST_CHUNK, _LARGEST_CHUNK = 1 << 15, 1 << 22
_LAYERS = 16  # a guess. The pass waits for one layer's bytes at least.
_LONGEST_CHUNK = 0.03  # seconds; a stall shows only between two chunks


@dataclass(frozen=True)
class Network:
    """The hosts that the master reaches over links. Rates are in bytes a second."""

    ranks: int
    hosts: int
    slowest: float
    master: float
    latency: float = 0.0  # one way


@dataclass(frozen=True)
class Route:
    shape: Shape
    seconds: float  # for the same bytes to every rank, or for their sum to come back
    chunk: int = 0
    filling: float = 0.0  # of those seconds, until the first chunk has come through

    def beyond(self, computing: float) -> float:
        """How much it adds to a pass that takes so many seconds, and uses or makes the bytes as it goes."""
        if self.shape == "star":
            return self.seconds
        flowing = self.seconds - self.filling
        return self.filling + max(flowing / _LAYERS, flowing - computing * (1 - 1 / _LAYERS))


def best_route(size: float, network: Network) -> Route:
    if not network.ranks:
        return Route("star", 0.0)
    star = Route("star", max(network.ranks * size / network.master, size / network.slowest))
    chain = _relayed("chain", size, network, network.hosts, 1)
    tree = _relayed("tree", size, network, network.hosts.bit_length(), 2)
    relayed = min(chain, tree, key=lambda route: route.seconds)
    return relayed if relayed.seconds + _LEAST_SAVING < star.seconds or star.seconds > _WORTH_HIDING else star


def parents(hosts: Sequence[Sequence[int]], shape: Shape) -> dict[int, int]:
    """Each rank's neighbour on the way to rank 0. A host's ranks follow each other, so its link is crossed once."""
    found: dict[int, int] = {}
    for position, ranks in enumerate(hosts):
        before = hosts[(position - 1) // (2 if shape == "tree" else 1)][-1] if position else 0
        found.update(zip(ranks, (before, *ranks), strict=False))
    return found


def _relayed(shape: Shape, size: float, network: Network, depth: int, fan: int) -> Route:
    chunk = max(size / (_MOST_CHUNKS_PER_HOP * max(depth, 4)), _SHORTEST_CHUNK * network.slowest)
    chunk = min(chunk, size / (_FEWEST_CHUNKS_PER_HOP * depth), _LONGEST_CHUNK * network.slowest, _LARGEST_CHUNK)
    chunk = math.ceil(chunk / _SMALLEST_CHUNK) * _SMALLEST_CHUNK or _SMALLEST_CHUNK
    filling = fan * (depth - 1) * min(chunk, size) / network.slowest
    # Two messages through the master come on top of the hops.
    filling += depth * network.ranks / network.hosts * _HOP_SECONDS + (depth + 2) * network.latency
    return Route(shape, fan * size / network.slowest + filling, chunk, filling)
