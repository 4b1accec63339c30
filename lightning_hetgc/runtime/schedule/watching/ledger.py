"""Adds up the ranks' reports, and keeps the last steps and events. However long the run, it holds a bounded amount."""

import copy
import logging
import statistics
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from hetgc_monitor import record
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.protocol.messages import Report
from lightning_hetgc.runtime.schedule.roster import Worker

_MOST_STEPS, _FEWEST_STEPS, _MOST_ROWS = 24, 3, 1500  # of the last steps, and for all of those together
_ROWS_PER_RANK = 32  # in one step
_EVENTS = 100
_SILENT_STEPS, _SILENT_SECONDS = 3, 0.5  # in a row, before they count

RowKind = Literal["row", "rescue", "late"]


@dataclass
class Account:
    """One rank's totals. All but the counts are seconds."""

    samples: int = 0
    load: float = 0.0
    compute: float = 0.0
    transfer: float = 0.0
    own_link: float = 0.0  # the part of `transfer` that no other host can have caused
    silent: float = 0.0
    silent_steps: int = 0

    def __sub__(self, earlier: "Account") -> "Account":
        return Account(*(now - then for now, then in zip(vars(self).values(), vars(earlier).values(), strict=True)))


@dataclass
class Totals:
    """Of some steps. `seconds` leaves out validation and the hooks between epochs."""

    steps: int = 0
    seconds: float = 0.0
    master_waited: float = 0.0
    reading: float = 0.0  # for which the master has waited for a global batch, as for a stream's
    ranks: defaultdict[int, Account] = field(default_factory=lambda: defaultdict(Account))

    def __sub__(self, earlier: "Totals") -> "Totals":
        ranks = defaultdict(Account, {rank: each - earlier.ranks[rank] for rank, each in self.ranks.items()})
        waited, reading = self.master_waited - earlier.master_waited, self.reading - earlier.reading
        return Totals(self.steps - earlier.steps, self.seconds - earlier.seconds, waited, reading, ranks)

    def split(self, rank: int, count: int) -> record.Split:
        """A rank's seconds over `count`. Rank 0's compute has all else that it does, such as the optimizer's step."""
        own = self.ranks[rank]
        busy = [own.load, own.compute, own.transfer]
        if rank == 0:
            busy[0] += self.reading
            busy[1] = max(own.compute, self.seconds - self.master_waited - busy[0] - own.transfer)
        scale = min(1.0, self.seconds / (sum(busy) or 1.0))  # a late report can bring in time from before
        parts = [*(scale * each for each in busy), self.seconds - scale * sum(busy)]
        return record.Split(*(max(0.0, each) / max(1, count) for each in parts))


@dataclass(frozen=True)
class StepTime:
    seconds: float
    serial: float  # of those, in the optimizer and the hooks, as under any strategy
    batches: int
    samples: int
    reading: float = 0.0  # the part of `serial` that is as in `Totals`


class Ledger:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._origin = clock, clock()
        self._totals = Totals()
        self.events: deque[record.Event] = deque(maxlen=_EVENTS)
        self.times: deque[StepTime] = deque(maxlen=_MOST_STEPS)
        self._steps: deque[record.Step] = deque()
        self._eventful: deque[record.Step] = deque()  # earlier ones
        self._step = record.Step(0, 0.0, 0.0)
        self._last_eventful = -2
        self._links: dict[int, float] = {}  # each rank's seconds on its own link, in its last row
        self._silences: dict[int, tuple[int, float]] = {}  # by rank: the steps and seconds that have not counted yet

    @property
    def now(self) -> float:
        return self._clock() - self._origin

    @property
    def steps(self) -> list[record.Step]:
        return [*self._eventful, *self._steps]

    @property
    def typical(self) -> StepTime:
        """The median of each figure, over the last steps."""
        columns = zip(*(vars(each).values() for each in self.times), strict=True)
        return StepTime(*map(statistics.median_high, columns))

    @property
    def usual_ranks(self) -> list[int]:
        """Those that have worked in most of the last steps."""
        counts = Counter(rank for step in self._steps for rank in {row.rank for row in step.rows})
        return [rank for rank, count in counts.items() if 2 * count > len(self._steps)]

    def heaviness(self, speeds: Mapping[int, float]) -> float:
        """How many times as long the rows of a typical one of the last steps took as these speeds would have it."""
        ratios = []
        for step in self._steps:
            if rows := [row for row in step.rows if row.samples and row.rank in speeds]:
                ratios.append(sum(x.load + x.compute for x in rows) / sum(x.samples / speeds[x.rank] for x in rows))
        return statistics.median_high(ratios or [1.0])

    def totals(self, seconds: float = 0.0, master_waited: float = 0.0) -> Totals:
        """A copy, with these seconds of a step that is under way."""
        totals, ranks = self._totals, {rank: copy.copy(each) for rank, each in self._totals.ranks.items()}
        seconds, master_waited = totals.seconds + seconds, totals.master_waited + master_waited
        return Totals(totals.steps, seconds, master_waited, totals.reading, defaultdict(Account, ranks))

    def tell(self, kind: record.EventKind, rank: int | None, text: str, level: int = logging.INFO) -> None:
        """Log a line, and keep it."""
        log.log(level, "hetgc: %s", text)
        self.events.append(record.Event(self.now, self._step.number, kind, rank, text))
        self._last_eventful = self._step.number

    def note_rescue(self, rank: int, helpers: Iterable[int]) -> None:
        if len(self._step.rescues) <= len(self._totals.ranks):
            text = f"rank {rank} is late, and its row is redone by {', '.join(map(str, helpers))}"
            self._step.rescues.append(record.Event(self.now, self._step.number, "rescue", rank, text[:200]))

    def note_row(self, rank: int, report: Report, kind: RowKind, link: float) -> None:
        """`link` is the part of the row's transfers, in seconds, that no other host can have caused."""
        timing, busy = report.timing, report.seconds + report.unfinished_seconds
        if not busy and not timing.awaiting:
            return
        weights, compute = timing.awaiting + timing.copying, max(0.0, busy - timing.loading - timing.copying)
        own = self._totals.ranks[rank]
        own.samples += timing.samples
        own.load += timing.loading
        own.compute += compute
        own.transfer += weights + timing.sending
        own.own_link += min(link, self._links.get(rank, 0.0))  # a single wait may be for a pause of the master's
        self._links[rank] = link
        if len(rows := self._step.rows) < _ROWS_PER_RANK * len(self._totals.ranks):
            seconds = _rounded(self.now), _rounded(weights), _rounded(timing.loading), _rounded(compute)
            rows.append(record.Row(rank, *seconds, _rounded(timing.sending), timing.samples, kind))

    def note_reading(self, seconds: float) -> None:
        self._totals.reading += seconds

    def note_sum(self, ranks: Iterable[int], seconds: float) -> None:
        """The step has waited so long for the relay to add up these ranks' payloads."""
        for rank in ranks:
            self._totals.ranks[rank].transfer += seconds
            if len(rows := self._step.rows) < _ROWS_PER_RANK * len(self._totals.ranks):
                rows.append(record.Row(rank, _rounded(self.now), 0.0, 0.0, 0.0, _rounded(seconds), 0, "row"))

    def begin(self, number: int) -> None:
        """Before a step's first batch. What has been answered since the last one counts for it."""
        self._step.number, self._step.start = number, _rounded(self.now)

    def end(self, time: StepTime, master_waited: float, workers: Mapping[int, Worker], is_first: bool) -> None:
        """The first step also warms everything up, and is in no median."""
        step, totals = self._step, self._totals
        step.end, self._step = _rounded(self.now), record.Step(step.number + 1, self.now, self.now)
        totals.steps, totals.seconds = totals.steps + 1, totals.seconds + time.seconds
        totals.master_waited += master_waited
        if not is_first:
            self.times.append(time)
        for rank, worker in workers.items():
            since = worker.waiting_since if worker.status in ("live", "silent") else None
            if since is not None and since - self._origin < step.start:
                self._note_silence(rank, time.seconds)
            elif self._silences:
                self._silences.pop(rank, None)
        self._keep(step, max(_FEWEST_STEPS, min(_MOST_STEPS, _MOST_ROWS // max(1, len(workers)))))

    def is_silent(self, rank: int) -> bool:
        return self._silences.get(rank) == (0, 0.0)

    def _note_silence(self, rank: int, seconds: float) -> None:
        has_counted, (steps, earlier) = self.is_silent(rank), self._silences.get(rank, (0, 0.0))
        steps, seconds, own = steps + 1, earlier + seconds, self._totals.ranks[rank]
        if has_counted or (steps >= _SILENT_STEPS and seconds >= _SILENT_SECONDS):
            own.silent_steps, own.silent, steps, seconds = own.silent_steps + steps, own.silent + seconds, 0, 0.0
        self._silences[rank] = steps, seconds

    def _keep(self, step: record.Step, most: int) -> None:
        """An older step stays for longer if an event fell into it or next to it."""
        self._steps.append(step)
        while len(self._steps) > most:
            old = self._steps.popleft()
            if old.number <= self._last_eventful + 1 and any(abs(x.step - old.number) <= 1 for x in self.events):
                self._eventful.append(old)
        while len(self._eventful) > most // 2:
            self._eventful.popleft()


def _rounded(seconds: float) -> float:
    return round(max(0.0, seconds), 5)
