"""Gives one line when a worker falls silent or becomes much slower than it was, and one when it recovers."""

import logging
import math
import statistics
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hetgc_monitor.text import duration, printable
from lightning_hetgc.runtime.protocol.messages import Activity, Report
from lightning_hetgc.runtime.schedule.roster import Worker
from lightning_hetgc.runtime.schedule.watching.ledger import Ledger

_MUCH_SLOWER, _AS_BEFORE = 2.0, 1.6  # times as long as usual
_LEAST_DELAY = 0.01  # seconds in a row, below which a busy host's noise is as large
_FEWEST_USUAL, _MOST_USUAL = 3, 64  # rows
_STREAK_ROWS, _STREAK_SECONDS, _LONG_STREAK = 3, 1.5, 5.0  # a long one needs a row less
_SILENCE, _SILENT_STEPS = 1.5, 3  # seconds at least, and steps' time
_ECHO_SECONDS = 0.4
_DOING = {
    "loading": "Its process is alive, and is loading a batch",
    "compute": "Its process is alive, and is in a call of the model",
    "link": "Its process is alive, and waits for a transfer, so its link is slow",
}


class _Pace(NamedTuple):
    """Seconds of one row. The first three are for each sample."""

    load: float
    compute: float  # without the next
    queued: float  # for a core
    link: float
    fill: float
    weight: float  # by which calls of that fill are expected to take longer for each sample than full ones


@dataclass
class _Rank:
    earlier: deque[_Pace] = field(default_factory=lambda: deque(maxlen=_MOST_USUAL))
    usual: _Pace | None = None
    rows: int = 0
    samples: float = 0  # in the newest row that had any
    streak: list[tuple[float, _Pace]] = field(default_factory=list)  # rows that may speak against `is_slow`, as ratios
    streak_began: float = 0.0
    is_slow: bool = False
    speed: float = math.inf  # in the newest whole row, in samples of full calls a second
    link_rate: float = 0.0  # as last told of
    has_slow_link: bool = False
    asked: float | None = None  # for its activity, in its present silence
    silent_since: float | None = None  # if that has been said
    patience: float = 1.0  # it grows with each pause of a process that was alive, so that a usual one is said seldom


class Health:
    def __init__(self, ledger: Ledger, clock: Callable[[], float]) -> None:
        self._ledger, self._clock = ledger, clock
        self._ranks: defaultdict[int, _Rank] = defaultdict(_Rank)

    def note(self, rank: int, report: Report, factor: float, link: float) -> None:
        """`factor` converts the report's samples to those of full calls. `link` is the seconds on its own link."""
        own, timing = self._ranks[rank], report.timing
        samples = timing.samples
        if samples and report.seconds:
            own.rows, own.samples, own.speed = own.rows + 1, samples, report.samples * factor / report.seconds
            load, compute, queued = _split(report, report.seconds, samples)
            pace = _Pace(load, compute, queued, link, report.fill, report.samples * factor / samples)
        elif own.usual is not None and report.unfinished_samples and report.unfinished_seconds:
            load, compute, queued = _split(report, report.unfinished_seconds, report.unfinished_samples)  # at least
            pace = own.usual._replace(load=load, compute=compute, queued=queued, link=link)
        elif own.usual is not None and link:
            pace = own.usual._replace(link=2 * link + own.usual.link)  # the step has ended before its weights came
        else:
            return
        if own.rows > 1:  # the first warms up
            self._judge(own, pace, is_whole=bool(samples and report.seconds))

    def slowed_to(self, rank: int) -> float:
        """The speed of a rank that has become much slower, which other estimates take longer to believe."""
        own = self._ranks.get(rank)
        return own.speed if own is not None and own.is_slow else math.inf

    def restarted(self, rank: int) -> None:
        self._ranks.pop(rank, None)

    def look(
        self,
        workers: Mapping[int, Worker],
        step_seconds: float,
        link_rate: Callable[[int], float],
        ask: Callable[[int], None],
        answer: Callable[[int], Activity | None],
    ) -> None:
        """A few times a second. `ask` has a rank tell its activity, and `answer` gives that if it has come."""
        live = {rank: self._ranks[rank] for rank, worker in workers.items() if worker.status == "live"}
        # If most are slower, the work has changed and not the workers.
        steady = [own for own in live.values() if not own.is_slow]
        if 2 * sum(bool(own.streak) for own in steady) > len(live) and any(map(self._is_convincing, steady)):
            for own in steady:
                own.earlier.clear()
                own.usual, own.streak = None, []
        activities = [each.kind for rank, own in live.items() if own.asked is not None and (each := answer(rank))]
        for rank, own in live.items():
            self._look_at_silence(workers[rank], own, step_seconds, ask, answer, 2 * len(activities) > len(live))
            self._look_at_pace(workers[rank], own)
            self._look_at_link(workers[rank], own, link_rate(rank))
        for rank in self._ranks.keys() - live.keys():  # its loss has had a line, and so will its return
            self._ranks[rank].asked = self._ranks[rank].silent_since = None

    def _judge(self, own: _Rank, pace: _Pace, is_whole: bool) -> None:
        if own.usual is not None:
            usual, now = (own.samples * sum(each[:3]) + each.link for each in (own.usual, pace))
            usual *= max(1.0, pace.weight / own.usual.weight)  # never less, since the weights may be wrong at first
            ratio, delay = now / max(usual, 1e-9), now - usual
            if own.is_slow:  # the median of some rows decides, so that noise cannot put that off for ever
                speaks_against, ratio = is_whole, ratio if delay > _LEAST_DELAY / 2 else 1.0
            else:  # smaller calls take longer for each sample, by a factor that may not be known yet
                may_begin = bool(own.streak) or pace.fill > 0.75 * own.usual.fill
                speaks_against = may_begin and ratio > _MUCH_SLOWER and delay > _LEAST_DELAY
            if speaks_against:
                own.streak_began = own.streak_began if own.streak else self._clock()
                own.streak = [*own.streak[-_MOST_USUAL:], (ratio, pace)]
            elif is_whole:
                own.streak = []
        if is_whole and not own.streak and not own.is_slow:
            own.earlier.append(pace)
            if len(own.earlier) == _FEWEST_USUAL or (len(own.earlier) > _FEWEST_USUAL and not own.rows % 8):
                own.usual = _median(own.earlier)

    def _is_convincing(self, own: _Rank) -> bool:
        seconds = self._clock() - own.streak_began
        return len(own.streak) >= _STREAK_ROWS - (seconds > _LONG_STREAK) and seconds >= _STREAK_SECONDS

    def _look_at_pace(self, worker: Worker, own: _Rank) -> None:
        if own.usual is None or not self._is_convincing(own):
            return
        (ratios, paces), own.streak = zip(*own.streak, strict=True), []
        if own.is_slow and statistics.median_high(ratios) < _AS_BEFORE:
            own.is_slow = False
            self._ledger.tell("recovered", worker.rank, f"{worker.name} is as fast again as it was")
        elif not own.is_slow:
            own.is_slow, cause = True, _cause(own.usual, _median(paces), own.samples)
            text = f"{worker.name} takes {statistics.median(ratios):.1f}× as long as it did. {cause}"
            self._ledger.tell("slow", worker.rank, text, logging.WARNING)

    def _look_at_link(self, worker: Worker, own: _Rank, rate: float) -> None:
        if rate and not own.has_slow_link and rate < own.link_rate / _MUCH_SLOWER and not own.is_slow:
            own.has_slow_link = True
            text = f"{worker.name} has a slower link: {rate * 8e-6:.3g} Mbit/s, where it had {own.link_rate * 8e-6:.3g}"
            self._ledger.tell("slow", worker.rank, text, logging.WARNING)
        elif own.has_slow_link and rate > own.link_rate / _AS_BEFORE:
            own.has_slow_link = False
            self._ledger.tell("recovered", worker.rank, f"{worker.name} has a link as fast again as it was")
        elif not own.has_slow_link:
            own.link_rate = rate

    def _look_at_silence(
        self,
        worker: Worker,
        own: _Rank,
        step_seconds: float,
        ask: Callable[[int], None],
        answer: Callable[[int], Activity | None],
        is_common: bool,
    ) -> None:
        now, since = self._clock(), worker.waiting_since
        if own.silent_since is not None:
            if since is None or since > own.silent_since + _SILENCE / 2:
                text = f"{worker.name} answers again, after {duration(now - own.silent_since)}"
                self._ledger.tell("recovered", worker.rank, text)
                own.asked = own.silent_since = None
            return
        row = 0.0 if own.usual is None else own.samples * sum(own.usual[:3])
        if since is None or now - since < (least := max(_SILENCE, _SILENT_STEPS * max(step_seconds, row))):
            own.asked = None
        elif own.asked is None:
            own.asked = now
            ask(worker.rank)
        elif now - own.asked >= _ECHO_SECONDS:
            activity = answer(worker.rank)
            is_usual = activity is not None and (is_common or activity.kind == "hooks" or not own.rows)
            if activity is not None and now - since < least * own.patience * (16 if is_usual else 1):
                own.asked = None
                return
            own.silent_since, own.patience = since, own.patience * (1 if activity is None else 2)
            text = f"{worker.name} has been silent for {duration(now - since)}. {_doing(activity)}"
            self._ledger.tell("silent", worker.rank, text, logging.WARNING)


def _split(report: Report, seconds: float, samples: float) -> tuple[float, float, float]:
    """Those seconds of a row as loading, computing and waiting for a core, for each sample.

    The wait is known only for the row as a whole, so it is taken to have fallen evenly on all of it.
    """
    queued = min(1.0, report.queued_seconds / (report.seconds + report.unfinished_seconds))
    loading, running = min(report.timing.loading, seconds), (1 - queued) / samples
    return loading * running, (seconds - loading) * running, seconds * queued / samples


def _median(paces: "deque[_Pace] | tuple[_Pace, ...]") -> _Pace:
    return _Pace(*map(statistics.median, zip(*paces, strict=True)))


def _cause(usual: _Pace, now: _Pace, samples: float) -> str:
    def for_a_sample(field: str) -> str:
        return f"{duration(getattr(now, field))} a sample, where it took {duration(getattr(usual, field))}"

    # On a shared core, more work also means more waiting, for which the host is not to blame.
    waiting = usual.queued / max(usual.load + usual.compute, 1e-9)
    load, compute = ((1 + waiting) * more for more in (now.load - usual.load, now.compute - usual.compute))
    causes = {
        load: f"The cause is its loading: {for_a_sample('load')}. Check its disk and its loader",
        compute: f"The cause is its compute: {for_a_sample('compute')}. Check its device",
        now.queued - waiting * (now.load + now.compute): "The cause is its host, where other processes take its core",
        (now.link - usual.link) / samples: f"The cause is its link, on which it spends {duration(now.link)} a step",
    }
    return causes[max(causes)]


def _doing(activity: Activity | None) -> str:
    if activity is None:
        return "Its process does not answer either, so it is frozen, or its host or its link is down"
    where = f", at {printable(activity.line, 200)}" if activity.line else ""
    return _DOING.get(activity.kind, "Its process is alive, and is running a hook") + where
