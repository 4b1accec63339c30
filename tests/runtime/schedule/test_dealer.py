"""The dealing of evaluation batches, against simulated workers on a simulated clock."""

import itertools
import math
from collections import Counter, defaultdict, deque

import pytest

from lightning_hetgc.runtime.protocol.messages import Evaluated, Piece
from lightning_hetgc.runtime.schedule.dealer import Dealer

BATCHES, TICK = 120, 0.002


def evaluate(seconds, believed=None, dies=None, passing=0.0, batches=BATCHES):
    """Return the time, and by batch the rank whose result was used. `dies` is a rank and a time.

    Rank 0 takes `passing` seconds for each result of another rank.
    """
    queues, numbers, cancelled, ends = defaultdict(deque), itertools.count(), set(), {}

    def post(rank, piece):
        queues[rank].append(number := next(numbers))
        return number

    speeds = believed or {rank: 1 / each for rank, each in seconds.items()}
    dealer = Dealer(speeds, 3, set(), post, lambda _, number: cancelled.add(number))
    pieces = [Piece(0, i, 0, 1, 1.0, ([i],)) for i in range(batches)]
    used, offered, now, busy = [], 0, 0.0, 0.0
    while len(used) < batches:
        assert now < 100
        able = [rank for rank in seconds if not (dies and rank == dies[0] and now > dies[1])]
        for piece in pieces[offered : (offered := max(offered, len(used) + dealer.window))]:
            dealer.offer(piece)
        for rank in (rank for rank in able if rank and queues[rank]):
            if now >= ends.setdefault(rank, now + seconds[rank] * (queues[rank][0] not in cancelled)):
                del ends[rank]
                dealer.answered(rank, number := queues[rank].popleft(), Evaluated(0, number, seconds[rank], b""), now)
        dealer.deal(able, now)
        if now < busy:
            now += TICK
        elif 0 in ends and now >= ends[0]:
            del ends[0]
            dealer.ran(pieces[len(used)], seconds[0])
            used.append(0)
        elif 0 not in ends and (taken := dealer.take(pieces[len(used)], now)) == "own":
            ends[0] = now + seconds[0]
        elif 0 not in ends and taken is not None:
            used.append(taken[0])
            busy = now + passing
        else:
            now += TICK
    return now, used


def limit(seconds):
    return BATCHES / sum(1 / each for each in seconds.values())


@pytest.mark.parametrize("times", [(1, 1, 2, 2), (2, 2, 1, 1), (1, 1), (5, 1, 1, 1), (1, 1, 1, 8)])
@pytest.mark.parametrize("known", [True, False])
def test_batches_follow_the_speeds_and_nobody_waits_long(times, known):
    seconds = {rank: each / 10 for rank, each in enumerate(times)}
    took, _ = evaluate(seconds, None if known else dict.fromkeys(seconds, 1.0))
    assert took < 1.1 * limit(seconds) + 2 * max(seconds.values())


@pytest.mark.parametrize("times", [(1, 5, 5, 5), (5, 1, 5, 5, 5), (1, 4), (1, 10, 10, 10, 10)])
def test_workers_far_slower_than_the_fastest_rank_still_get_their_share(times):
    seconds = {rank: each / 50 for rank, each in enumerate(times)}
    took, _ = evaluate(seconds)
    assert took < 1.1 * limit(seconds) + 2 * max(seconds.values())


def test_a_worker_that_never_answers_costs_one_wait():
    took, used = evaluate({0: 0.1, 1: 0.1, 2: math.inf}, dict.fromkeys(range(3), 1.0))
    assert took < 1.1 * BATCHES * 0.05 + 2.3
    assert set(used) == {0, 1}


def test_a_lost_workers_batches_go_to_all_the_others():
    took, used = evaluate(dict.fromkeys(range(4), 0.1), dies=(3, 1.0))
    assert Counter(used)[3] <= 10
    assert took < 1.15 * (1 + (BATCHES - 40) * 0.1 / 3)


def test_rank_0_is_dealt_less_for_the_results_that_it_has_to_pass_on():
    """A worker does ten batches a second. Passing on those of two leaves rank 0 time for six."""
    seconds, counts = dict.fromkeys(range(3), 0.1), range(40, 52)
    excess = [evaluate(seconds, passing=0.02, batches=count)[0] - count / 26 for count in counts]
    assert sum(excess) / len(excess) < 1.5 * seconds[0]
