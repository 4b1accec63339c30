"""Ordering and loading the workers so that the cyclic allocation contains groups."""

from collections.abc import Sequence
from fractions import Fraction

from lightning_hetgc.coding.allocation import apportion

# Groups may lengthen the predicted step by this much.
MAX_SLOWDOWN_PERCENT = 5


def loads_with_groups(throughputs: Sequence[float], stragglers: int, partitions: int) -> dict[int, int]:
    """Each worker's load, in an order that makes as many laps as it can end exactly where a worker's arc does.

    The deadline starts at the best possible step time, and is relaxed only where that yields another group.
    """
    laps = stragglers + 1
    # Fractions, because a worker that meets the deadline exactly must not lose a partition to rounding.
    speeds = [Fraction(speed) for speed in throughputs]
    best_loads = apportion(throughputs, laps * partitions, partitions)
    best_time = max(load / speed for load, speed in zip(best_loads, speeds, strict=True))

    teams: list[list[int]] = []
    for percent in range(MAX_SLOWDOWN_PERCENT + 1):
        deadline = best_time * Fraction(100 + percent, 100)
        capacities = [min(partitions, int(deadline * speed)) for speed in speeds]
        teams = max(teams, _split_into_teams(capacities, laps, partitions), key=len)
        if len(teams) == laps:
            break

    loads: dict[int, int] = {}
    team_laps = [1] * (len(teams) - 1) + [laps - len(teams) + 1]
    for team, share in zip(teams, team_laps, strict=True):
        team_loads = apportion([throughputs[worker] for worker in team], share * partitions, partitions)
        loads.update(zip(team, team_loads, strict=True))
    return loads


def _split_into_teams(capacities: Sequence[int], laps: int, partitions: int) -> list[list[int]]:
    """Teams that can each compute one lap, and then everybody else, who can compute the laps that remain."""
    rest = sorted(range(len(capacities)), key=lambda worker: -capacities[worker])
    spare = sum(capacities) - laps * partitions
    teams: list[list[int]] = []
    while len(teams) < laps - 1:
        team = _tightest_team(rest, capacities, partitions)
        spare -= sum(capacities[worker] for worker in team) - partitions
        if spare < 0:
            break
        teams.append(sorted(team))
        rest = [worker for worker in rest if worker not in team]
    return [*teams, sorted(rest)]


def _tightest_team(candidates: Sequence[int], capacities: Sequence[int], partitions: int) -> set[int]:
    """The candidates whose capacities reach one lap with the least to spare, preferring the earlier ones."""
    # Subset sum: bit t of totals[i] is set if some of the first i candidates add up to t.
    below_two_laps = (1 << 2 * partitions) - 1
    totals = [1]
    for worker in candidates:
        totals.append((totals[-1] | totals[-1] << capacities[worker]) & below_two_laps)
    needed = next(total for total in range(partitions, 2 * partitions) if totals[-1] >> total & 1)

    team = set()
    for position in reversed(range(len(candidates))):
        if not totals[position] >> needed & 1:
            team.add(candidates[position])
            needed -= capacities[candidates[position]]
    return team
