"""The incremental scheme's decision: when to order a late row's partitions from others, and from whom.

It goes by how long partitions were planned to take, and has no clock of its own.

A payload is a sum, so a late row is redone whole. It stays open meanwhile, and whichever comes first is used.
"""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from lightning_hetgc.coding.incremental import OVERDUE, SUSPICIOUS, spread
from lightning_hetgc.runtime.protocol.messages import Report
from lightning_hetgc.runtime.protocol.partitions import effort
from lightning_hetgc.runtime.schedule.planning.calls import CROWDED, CallCost
from lightning_hetgc.runtime.schedule.planning.speeds import SpeedEstimator
from lightning_hetgc.runtime.schedule.rounds import Round, Row

_REMEMBERED = 5
PROGRESS_SECONDS = 0.005  # workers report no more finely than this
_SLACK_SECONDS = 2 * PROGRESS_SECONDS
_MOST_ROWS_PER_WORKER = 8
_HOPELESS = 3.0  # times as long as planned; before that, help from a crowded rank may only slow the late one down
_LOOK_SECONDS_PER_WORKER = 0.0003  # between looks; one for each message would cost the square of the workers


@dataclass(frozen=True)
class Rescue:
    """Rows that together cover `row` once more, by the rank that is to compute them."""

    row: Row
    shares: dict[int, list[int]]


@dataclass
class _Outlook:
    """What to expect of one worker in the present step."""

    seconds: float  # for one partition
    lately: float  # the same in its last rows. The plan may be out of date, and says only who is late
    overhead: float  # for a row's messages, the transfers above all
    free_at: float
    measured: bool  # whether that overhead is its own
    crowded: bool = False  # its host's cores are saturated
    helping: bool = False
    hopeless: bool = False
    suspect: bool = False  # it is not asked to help
    late: bool = False  # its rows may be redone
    finishes: dict[int, float] = field(default_factory=dict)  # by order number

    @property
    def dependable(self) -> bool:
        """Whether to give it more rows. Not before its first has come back: its link may be what is slow."""
        return not self.suspect and (self.measured or not self.finishes)

    def can_help(self, late: "_Outlook") -> bool:
        return self.dependable and (not self.crowded or (late.hopeless and not self.helping))


class Rescuer:
    def __init__(self, calls: CallCost) -> None:
        self._calls = calls
        self._speeds = SpeedEstimator(calls, _REMEMBERED)
        self._overheads: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self._crowding: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self._crowded: set[int] = set()
        self._usual: tuple[float, dict[int, float], dict[int, float]] | None = None  # worked out once a step
        self._next_look = 0.0

    def begin_step(self, now: float) -> None:
        self._usual, self._next_look = None, now + PROGRESS_SECONDS  # no row counts as late before that

    def is_due(self, now: float) -> bool:
        """Whether to look for late rows. Lost ones call for a look at any time."""
        return bool(self._crowding) and now >= self._next_look

    def observe(self, rank: int, report: Report, round_trip: float | None) -> None:
        """Learn from the finished partitions of a report.

        Were stalls to count, each would raise the bar for noticing the next.
        """
        if report.samples and report.seconds > 0:
            self._speeds.add_rate(rank, report.samples / report.seconds, report.fill)
            self._crowding[rank].append(report.queued_seconds / (report.seconds + report.unfinished_seconds))
            is_crowded = statistics.median(self._crowding[rank]) > CROWDED
            (self._crowded.add if is_crowded else self._crowded.discard)(rank)
            if round_trip is not None:
                if rank not in self._overheads:
                    self._usual = None
                self._overheads[rank].append(max(0.0, round_trip - report.seconds))

    def next_rescue(
        self, round_: Round, speeds: Mapping[int, float], able: Collection[int], now: float, price: float = 0.0
    ) -> Rescue | None:
        """The rescue that gains more than `price` seconds, if there is one. Only `able` ranks can be counted on."""
        needed = round_.unrescued()
        lost = [row for row in needed if row.given_up or row.rank not in able]
        due = self.is_due(now)
        if not needed or not (due or lost) or len(round_.rows) > _MOST_ROWS_PER_WORKER * len(speeds):
            return None
        outlooks = self._outlooks(round_, speeds, able, now)
        # While every helper is still busy, a rescue could not start anyway, and waiting shows who is really late.
        due = due and any(o.dependable and o.free_at - now <= o.seconds + o.overhead for o in outlooks.values())
        late = [row for row in needed if due and not (row.given_up or row.rank not in able) and outlooks[row.rank].late]
        for row in [*lost, *sorted(late, key=lambda row: -len(row.partitions))]:
            others = {rank: outlook for rank, outlook in outlooks.items() if rank != row.rank}
            if is_lost := row.given_up or row.rank not in able:
                helpers = {rank: outlook for rank, outlook in others.items() if not outlook.suspect} or others
            else:
                helpers = {rank: outlook for rank, outlook in others.items() if outlook.can_help(outlooks[row.rank])}
            free_at = {rank: outlook.free_at + outlook.overhead / 2 for rank, outlook in helpers.items()}
            loads, finish = spread(len(row.partitions), free_at, {rank: o.seconds for rank, o in helpers.items()})
            if finish + price < (math.inf if is_lost else outlooks[row.rank].finishes[row.order.number]):
                partitions = iter(row.partitions)
                return Rescue(row, {rank: [next(partitions) for _ in range(load)] for rank, load in loads.items()})
        self._next_look = now + _LOOK_SECONDS_PER_WORKER * len(speeds)
        return None

    def _outlooks(
        self, round_: Round, speeds: Mapping[int, float], able: Collection[int], now: float
    ) -> dict[int, _Outlook]:
        if self._usual is None and (rates := self._speeds.all_recent()):
            # The speeds are relative. The upper median keeps a slow half from setting the pace.
            scale = statistics.median_high(rate / speeds[rank] for rank, rate in rates.items())
            self._usual = scale, rates, {rank: statistics.median(each) for rank, each in self._overheads.items()}
        scale, rates, overheads = self._usual or (1.0, {}, {})
        unmeasured, samples = max(overheads.values(), default=0.0), round_.partition_size
        outlooks = {
            rank: _Outlook(
                samples / speeds[rank] / scale,
                samples / rates.get(rank, math.inf),
                overheads.get(rank, unmeasured),
                now,
                rank in overheads,
                rank in self._crowded,
            )
            for rank in able
        }
        for row in round_.rows.values():
            if row.outstanding and not row.cancelled and (outlook := outlooks.get(row.rank)) is not None:
                outlook.helping |= row.parent is not None
                if outlook.finishes:
                    outlook.free_at += len(row.partitions) * outlook.seconds
                else:
                    outlook.overhead = max(outlook.overhead, row.transfers)
                    _judge(row, outlook, now, self._calls.fixed)
                outlook.finishes[row.order.number] = outlook.free_at
        return outlooks


def _judge(row: Row, outlook: _Outlook, now: float, fixed: float) -> None:
    """Forecast the row that a worker is on, from its pace so far and its silence since."""
    planned, silence = outlook.seconds, now - row.progressed
    left: float = len(row.partitions) - row.done - row.in_hand
    if row.done:
        outlook.seconds = max(planned, (row.progressed - row.started - outlook.overhead) / row.done)
    # The weights come before the first call and the payload after the last.
    transfers = outlook.overhead if not row.done or not left else 0.0
    # These are in partitions. A common call follows the last of the row, with no word in between.
    largest = row.order.largest_call / row.order.pieces[0].size
    common = effort(len(row.order.check), largest, fixed) if row.order.check else 0.0
    call, left = effort(row.in_hand, largest, fixed) + (0.0 if left else common), left and left + common
    taken = (max(call * outlook.seconds, silence - SUSPICIOUS * transfers) - _SLACK_SECONDS) / call
    outlook.suspect, outlook.hopeless = taken > SUSPICIOUS * planned, taken > _HOPELESS * planned
    outlook.late = taken > (SUSPICIOUS if left else OVERDUE) * planned
    if not row.done:
        outlook.seconds = max(planned, outlook.lately)
    overdue = silence - call * outlook.seconds - transfers
    # A call that is overdue is expected to stay so for as long again. So waiting never costs more than redoing.
    outlook.free_at = now + abs(overdue) + left * (outlook.seconds + max(0.0, overdue) / call)
