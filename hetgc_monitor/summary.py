"""A record in words: the table of workers, who does less and why, and the step time beside DDP's."""

import statistics
from collections.abc import Sequence
from dataclasses import astuple

from hetgc_monitor.record import Cause, Record, Worker
from hetgc_monitor.text import counted, duration, printable, table

_MOST_NAMED = 3  # ranks in a sentence
_NOTICEABLE = 1.15
_HEADER = ("rank", "host", "device", "status", "share", "samples/s", "load", "compute", "transfer", "wait")
_FAULTS = ("left behind", "lost")


def lines(record: Record, most_rows: int | None = None) -> list[str]:
    """A table that is cut to `most_rows` keeps the workers that stand out."""
    workers = record.workers
    shown = sorted(workers, key=lambda each: (each.status == "live" and each.cause is None, each.rank))[:most_rows]
    has_faults = any(each.left_behind or each.lost for each in workers)
    rows = [_row(each, has_faults) for each in sorted(shown, key=lambda each: each.rank)]
    found = [table([_HEADER + _FAULTS * has_faults, *rows], left=4, gap=2)]
    if len(shown) < len(workers):
        found.append(f"  `hetgc status` also shows the other {len(workers) - len(shown):,}.")
    sentences = [*_causes(record), _step_time(record), printable(record.advice)]
    return found + [f"  {each}" for each in sentences if each]


def _row(worker: Worker, has_faults: bool) -> list[str]:
    total, speed = worker.seconds.total, worker.samples_per_second
    return [
        str(worker.rank),
        *(printable(each, 40) for each in (worker.host or "-", worker.device or "-", worker.status)),
        f"{worker.share:.{int(0 < worker.share < 0.0995)}%}",
        "-" if speed is None else f"{speed:.{int(speed < 999.95)}f}",
        *(f"{each / total:.0%}" if total else "-" for each in astuple(worker.seconds)),
        *([f"{worker.left_behind}/{worker.rows}", str(worker.lost)] if has_faults else []),
    ]


def _causes(record: Record) -> list[str]:
    """One sentence for each cause."""
    causes: tuple[Cause, ...] = ("silent", "link", "loading", "compute")
    slowest_first = sorted(record.workers, key=lambda each: each.speed or 0.0)
    groups = ((cause, [each for each in slowest_first if each.cause == cause]) for cause in causes)
    return [f"{_named(workers)} {_about(cause, workers, record)}." for cause, workers in groups if workers]


def _named(workers: Sequence[Worker]) -> str:
    names = [f"{each.rank} on {printable(each.host, 40)}" for each in workers[:_MOST_NAMED]]
    names += [f"{len(workers) - _MOST_NAMED} more"] * (len(workers) > _MOST_NAMED)
    return f"Rank {names[0]}" if len(names) == 1 else f"Ranks {', '.join(names[:-1])} and {names[-1]}"


def _about(cause: Cause, workers: Sequence[Worker], record: Record) -> str:
    is_one = len(workers) == 1
    up_to, s = ("", "s") if is_one else ("up to ", "")
    if cause == "silent":
        steps = max(each.silent_steps for each in workers)
        return f"gave no sign of life during {up_to}{steps:,} of {counted(record.steps_taken, 'step')}"
    if cause == "link":
        rates = [each.link_mbps for each in workers if each.link_mbps]
        rate = f", of {'' if is_one else 'down to '}{min(rates):.3g} Mbit/s" if rates else ""
        return f"{'has a slow link' if is_one else 'have slow links'}{rate}"
    part = "load" if cause == "loading" else "compute"
    working = [each for each in record.workers if each.samples_per_second]
    usual = statistics.median_low([per_sample(each, part) for each in working] or [0.0])
    slowest = max(per_sample(each, part) for each in workers)
    return f"{part}{s} slowly: {up_to}{duration(slowest)} a sample, where {duration(usual)} is usual"


def per_sample(worker: Worker, part: str) -> float:
    """The seconds of `load` or `compute` for one sample."""
    busy = worker.seconds.load + worker.seconds.compute
    return (
        getattr(worker.seconds, part) / busy / worker.samples_per_second if busy and worker.samples_per_second else 0.0
    )


def _step_time(record: Record) -> str:
    if (times := record.step_seconds) is None:
        return ""
    text = f"A step {'takes' if record.state == 'running' else 'took'} {duration(times.typical)}"
    if not times.typical / _NOTICEABLE <= times.mean <= times.typical * _NOTICEABLE:
        text += f" lately, and {duration(times.mean)} on average"
    if times.ddp is not None and times.limit is not None:
        has_faults = any(each.lost or each.silent_steps for each in record.workers)
        text += f". On the same speeds DDP would take {duration(times.ddp)} (an estimate"
        text += f"{', without the faults' * has_faults}), and the limit is {duration(times.limit)}"
    return text + "."
