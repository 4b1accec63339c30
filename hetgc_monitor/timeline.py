"""`hetgc timeline`: a run's steps with a lane for each rank, as a trace for Perfetto, as a picture and as text."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hetgc_monitor import record
from hetgc_monitor.plotting import pyplot
from hetgc_monitor.record import Event, Record, RecordError, Row, Step
from hetgc_monitor.text import counted, duration, printable

TRACE, PICTURE = "hetgc-timeline.json", "hetgc-timeline.png"
STEPS = 12  # in the picture

_COLOURS = {"transfer": "#e69f00", "load": "#cc79a7", "compute": "#0072b2", "rescue": "#009e73", "not used": "#b8b8b8"}
_LETTERS = {"transfer": "~", "load": "o", "compute": "#", "rescue": "R", "not used": "-"}
_MARKS = {"rescue": "v", "lost": "X", "joined": "P", "silent": "s", "slow": "<", "recovered": "^", "left out": "D"}
_MOST_LABELS = 64


@dataclass(frozen=True)
class _Span:
    name: str  # a key of `_COLOURS`
    start: float
    end: float
    row: Row


def run(folder: Path, out: Path | None = None, steps: int = STEPS, until: int | None = None) -> None:
    found = record.read(folder)
    shown = last_steps(found, steps, until)
    out = out or (folder if folder.is_dir() else folder.parent)
    try:
        out.mkdir(parents=True, exist_ok=True)
        (out / TRACE).write_text(json.dumps(trace(found)))
        print(f"Open {printable(str(out / TRACE))} at https://ui.perfetto.dev for {_ranges(found.steps)}.")
        draw(found, shown, out / PICTURE)
        print(f"{printable(str(out / PICTURE))} shows {_ranges(shown)}.")
    except OSError as error:
        raise RecordError(f"cannot write to {out}: {error.strerror}. Name another folder with --out.") from None
    except ValueError as reason:
        print(f"There is no picture, since {reason}")


def last_steps(found: Record, count: int, until: int | None = None) -> list[Step]:
    """Up to so many consecutive ones."""
    if not found.steps:
        raise RecordError("the record has no finished step.")
    earlier = [each for each in found.steps if until is None or each.number <= until][-count:]
    if not earlier or until not in (None, earlier[-1].number):
        raise RecordError(f"the record has only {_ranges(found.steps)}. Pass one of those to --until.")
    return [each for place, each in enumerate(earlier, 1 - len(earlier)) if each.number == earlier[-1].number + place]


def trace(found: Record) -> dict[str, Any]:
    """In the trace event format. The steps have the first lane, and each rank one more."""

    def entry(phase: str, name: str, rank: int | None, **more: Any) -> dict[str, Any]:
        return {"ph": phase, "name": name, "pid": 1, "tid": 1 if rank is None else rank + 2, **more}

    def lasting(name: str, rank: int | None, start: float, end: float, **arguments: object) -> dict[str, Any]:
        first, last = round(start * 1e6), round(end * 1e6)
        return entry("X", name, rank, ts=first, dur=max(0, last - first), args=arguments)

    entries = [entry("M", "process_name", None, args={"name": f"hetgc: {printable(found.scheme, 40)}"})]
    for rank, name in [(None, "steps"), *_lanes(found).items()]:
        entries.append(entry("M", "thread_name", rank, args={"name": name}))
        entries.append(entry("M", "thread_sort_index", rank, args={"sort_index": -1 if rank is None else rank}))
    entries += [lasting(f"step {each.number}", None, each.start, each.end) for each in found.steps]
    entries += [lasting(x.name, x.row.rank, x.start, x.end, samples=x.row.samples) for x in _spans(found.steps)]
    for event in _events(found, found.steps):
        about = {"step": event.step, "text": printable(event.text)}
        entries.append(entry("i", event.kind, event.rank, ts=round(event.time * 1e6), s="t", args=about))
    return {"traceEvents": entries, "displayTimeUnit": "ms"}


def draw(found: Record, steps: Sequence[Step], path: Path) -> None:
    plt, lanes = pyplot(), _lanes(found)
    places, (start, end) = {rank: place for place, rank in enumerate(lanes)}, (steps[0].start, steps[-1].end)
    height = 1.7 + min(0.45 * len(lanes), max(2.7, min(0.15 * len(lanes), 10.0)))
    figure, axes = plt.subplots(figsize=(11, height), layout="constrained")
    spans = [each for each in _spans(found.steps) if each.end > start and each.start < end and each.row.rank in places]
    for name, colour in _COLOURS.items():
        if own := [each for each in spans if each.name == name]:
            bars = [places[x.row.rank] for x in own], [x.end - x.start for x in own]
            axes.barh(*bars, 0.7, [x.start - start for x in own], color=colour, label=name, linewidth=0)
    events = [each for each in _events(found, steps) if start <= each.time <= end]
    for kind, marker in _MARKS.items():
        if points := [(x.time - start, places[x.rank]) for x in events if x.kind == kind and x.rank in places]:
            style = {"color": "#d55e00", "edgecolors": "white", "zorder": 3, "s": 70 if len(lanes) < 20 else 45}
            axes.scatter(
                *zip(*points, strict=True),
                marker=marker,
                label="late, and redone" if kind == "rescue" else kind,
                **style,
            )
    if rebuilds := [each.time - start for each in events if each.kind == "rebuilt"]:
        axes.vlines(rebuilds, -0.5, len(lanes) - 0.5, "#d55e00", "dashed", label="new allocation")
    axes.vlines([each.start - start for each in steps[1:]], -0.5, len(lanes) - 0.5, "#999999", linewidth=0.5, zorder=0)
    every = -(-len(lanes) // _MOST_LABELS) or 1
    size = 9 if len(lanes) < 20 else 7
    axes.set_yticks(list(places.values())[::every], list(lanes.values())[::every], fontsize=size, parse_math=False)
    axes.set(
        xlim=(0, max(end - start, 1e-6)), ylim=(max(1, len(lanes)) - 0.5, -0.5), xlabel="seconds; a blank is waiting"
    )
    numbered = steps[:: -(-len(steps) // 24)]
    top = axes.secondary_xaxis("top")
    top.set_xticks([(each.start + each.end) / 2 - start for each in numbered], [str(each.number) for each in numbered])
    top.tick_params(length=0)
    top.set_xlabel(f"step ({printable(found.scheme, 40)} on {counted(len(lanes), 'worker')})", parse_math=False)
    if spans or events:
        figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def as_text(found: Record, steps: Sequence[Step], width: int = 80) -> str:
    start, end = steps[0].start, steps[-1].end
    moments = [start + (end - start) * (column + 0.5) / width for column in range(width)]
    spans, lines = list(_spans(found.steps)), []
    for worker in found.workers:
        own = [each for each in spans if each.row.rank == worker.rank]
        letters = (next((_LETTERS[x.name] for x in own if x.start <= moment < x.end), " ") for moment in moments)
        lines.append(f"  rank {worker.rank} |{''.join(letters)}|")
    used = ", ".join(f"{letter} {name}" for name, letter in _LETTERS.items() if any(letter in x[9:] for x in lines))
    took = f"{_ranges(steps).capitalize()} took {duration(end - start)}"
    return "\n".join([*lines, f"{took}. The marks are {used}, and a blank is waiting."])


def _lanes(found: Record) -> dict[int, str]:
    return {each.rank: f"rank {each.rank} on {printable(each.host or '?', 40)}" for each in found.workers}


def _spans(steps: Sequence[Step]) -> Iterator[_Span]:
    """Those of one rank never overlap, which they could since a row's end is when its answer arrived."""
    free_from: dict[int, float] = {}
    for row in sorted((row for step in steps for row in step.rows), key=lambda row: row.end):
        work = {"row": "compute", "rescue": "rescue", "late": "not used"}[row.kind]
        parts = [("transfer", row.weights), ("load", row.load), (work, row.compute), ("transfer", row.payload)]
        end = row.end - sum(seconds for _, seconds in parts)
        for name, seconds in parts:
            start, end = max(end, free_from.get(row.rank, 0.0)), end + seconds
            if end > start:
                yield _Span(name, start, end, row)
                free_from[row.rank] = end


def _events(found: Record, steps: Sequence[Step]) -> list[Event]:
    return [*found.events, *(each for step in steps for each in step.rescues)]


def _ranges(steps: Sequence[Step]) -> str:
    numbers = {each.number for each in steps}
    firsts, lasts = (sorted(n for n in numbers if n + offset not in numbers) for offset in (-1, 1))
    return f"step{'s' * (len(numbers) > 1)} " + ", ".join(
        str(first) if first == last else f"{first} to {last}" for first, last in zip(firsts, lasts, strict=True)
    )
