"""Tables and plots of the results."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from hetgc_monitor.plotting import pyplot
from lightning_hetgc.bench.harness.runs import LIMIT
from lightning_hetgc.bench.results import Point, Results


@dataclass(frozen=True)
class Figure:
    title: str
    x_label: str
    y_label: str
    kind: Literal["bars", "lines", "curves", "table"]
    scale: float = 1000.0
    digits: int = 0


FIGURES = {
    "defaults": Figure(
        "Default settings on eight unequal workers (emulated speeds)",
        "one worker's delay (s)",
        "step time (ms)",
        "lines",
    ),
    "delay": Figure("Cluster-A with stragglers (emulated speeds)", "delay (s)", "step time (ms)", "lines"),
    "victims": Figure("incremental on Cluster-A (emulated speeds)", "speeds of the stalled", "step time (ms)", "bars"),
    "clusters": Figure("Larger clusters, s = 1 (emulated speeds)", "cluster", "step time (ms)", "bars"),
    "learning": Figure("Handwritten digits (emulated speeds)", "time (s)", "training loss", "curves", 1, 3),
    "usage": Figure("Resource usage, s = 1 (emulated speeds)", "cluster", "computing (% of the time)", "bars", 100),
    "estimates": Figure(
        "Cluster-A with wrong estimates (emulated speeds)", "error (up to %)", "step time (ms)", "lines"
    ),
    "cores": Figure("AlexNet on two pinned cores (real compute)", "ranks", "step time (ms)", "bars"),
    "torchft": Figure("Three replicas (emulated speeds)", "replicas", "step time (ms)", "table"),
    "torchft kill": Figure("One of three replicas is killed (emulated speeds)", "what", "", "table", 1, 2),
    "short": Figure("Two pinned cores (real compute)", "ranks", "step time (ms)", "table", digits=1),
    "measured": Figure("Cluster-A (emulated and measured speeds)", "workers", "step time (ms)", "table"),
    "straggler": Figure("A random straggler among three (emulated speeds)", "scheme", "", "table", 1),
    "wandering": Figure("A slow spell passes among three (emulated speeds)", "speeds", "step time (ms)", "table"),
    "validation": Figure("Validation on speeds 4:4:2:2 (emulated)", "workers", "", "table", 1, 1),
    "streams": Figure("Tokens for the transformer (real compute)", "scheme", "step time (ms)", "table", digits=1),
    "stream memory": Figure("A long stream", "of the run", "peak memory (MB)", "table", 1, 1),
    "manual": Figure(
        "The transformer with one backward pass (real compute)", "scheme", "step time (ms)", "table", digits=1
    ),
    "gan": Figure("A GAN on two pinned cores (real compute)", "model", "time for a batch (ms)", "table"),
    "gathering": Figure("Gathered negatives on two pinned cores (real compute)", "model", "step time (ms)", "table"),
    "checks": Figure("Checks on two ranks (real compute)", "model", "% added to a step", "table", 100, 2),
    "large": Figure("Large models and data on two ranks (real compute)", "case", "", "table", 1, 2),
    "watching": Figure("The run's record (emulated speeds)", "case", "", "table", 1, 2),
    "growth": Figure("Doubling the hosts in mid-run (emulated speeds)", "job", "", "table", 1),
    "links": Figure("ResNet-34's payload on 1 Gbit/s links (emulated speeds)", "workers", "", "bars", 1, 1),
    "relay": Figure("8 MB on 200 Mbit/s links (emulated speeds)", "cluster", "", "table", 1, 2),
    "scale": Figure("ResNet-50 on 10 Gbit/s links (simulated workers)", "workers", "", "table"),
    "repairs": Figure(
        "A relay fails in mid-transfer (emulated speeds)", "fault, transfer", "step time (s)", "table", 1, 2
    ),
    # Only results that an earlier release stored have these.
    "ceiling": Figure("The narrow transformer (real compute)", "ranks", "step time (ms)", "table", digits=1),
    "bookkeeping": Figure(
        "Rank 0's fixed costs with ResNet-50's tensors", "for", "processor time (ms)", "table", digits=2
    ),
    "device": Figure("A step on a simulated device", "model", "", "table", 1),
}
_COLOURS = {
    "ddp": "#d55e00",
    "naive": "#e69f00",
    "cyclic": "#cc79a7",
    "heter_aware": "#0072b2",
    "group": "#56b4e9",
    "incremental": "#009e73",
    "hetgc": "#0072b2",
    "hetgc_fast": "#009e73",
    LIMIT: "black",
}
_OTHER_COLOURS = ("#888888", "#bbbbbb", "#555555")
_CHECKPOINTS = 4  # moments at which a table shows a curve


def tables(results: Results) -> str:
    """Markdown, with each median followed by half the range between the quartiles."""
    parts = []
    for name, figure in FIGURES.items():
        for panel in _distinct(results.select(figure=name), "panel"):
            points = results.select(figure=name, panel=panel)
            series = _series(points)
            if figure.kind == "curves":
                points = _at_checkpoints(points)
            rows = [[figure.x_label, *series], ["---"] + ["--:"] * len(series)]
            for x in _places(points):
                cells = {point.series: _cell(point, figure) for point in points if point.x == x}
                rows.append([_label(x), *(cells.get(each, "") for each in series)])
            heading = ", ".join(filter(None, (figure.title, panel, figure.y_label)))
            parts.append("\n".join([f"{heading}:\n", *(f"| {' | '.join(row)} |" for row in rows)]))
    return "\n\n".join(parts)


def draw(results: Results, folder: Path) -> None:
    plt = pyplot()
    for name, figure in FIGURES.items():
        if figure.kind == "table" or not (panels := _distinct(results.select(figure=name), "panel")):
            continue
        size = (4.2 * len(panels) + 3.2, 3.8)
        canvas, (row,) = plt.subplots(1, len(panels), figsize=size, layout="constrained", squeeze=False)
        for axes, panel in zip(row, panels, strict=True):
            _draw_panel(axes, results.select(figure=name, panel=panel), figure)
            axes.set(title=panel, xlabel=figure.x_label, ylabel=figure.y_label)
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="y", alpha=0.3)
            axes.set_axisbelow(True)
        canvas.suptitle(figure.title)
        canvas.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
        canvas.savefig(folder / f"{name}.png", dpi=100)
        plt.close(canvas)


def _draw_panel(axes: Any, points: list[Point], figure: Figure) -> None:
    series, places, spare = _series(points), _places(points), iter(_OTHER_COLOURS * len(points))
    for position, name in enumerate(series):
        own = sorted((p for p in points if p.series == name and p.samples), key=lambda p: places.index(p.x))
        values = [(p.median or 0.0) * figure.scale for p in own]
        spread = [
            [abs(p.quartiles[end] * figure.scale - v) for p, v in zip(own, values, strict=True)] for end in (0, 1)
        ]
        style = {"label": name, "color": _COLOURS.get(name) or next(spare)}
        line = "--" if name in (LIMIT, "naive", "group") else "-"  # the last two often lie on another line
        if figure.kind == "curves":
            axes.semilogy([p.x for p in own], values, linestyle=line, **style)
        elif figure.kind == "lines":
            slots = [places.index(p.x) for p in own]
            axes.errorbar(slots, values, spread, linestyle="none", capsize=2, color=style["color"])
            heights = dict(zip(slots, values, strict=True))
            broken = [heights.get(slot, float("nan")) for slot in range(len(places))]
            axes.plot(broken, linestyle=line, marker="o", markersize=4, **style)
            for slot in (places.index(p.x) for p in points if p.series == name and not p.samples):
                at = {"xy": (slot, 0.97 - 0.06 * position), "xycoords": axes.get_xaxis_transform()}
                axes.annotate("never", **at, color=style["color"], ha="center", va="top", fontsize=9)
        else:
            width = 0.84 / len(series)
            xs = [places.index(p.x) + (position - (len(series) - 1) / 2) * width for p in own]
            axes.bar(xs, values, width, yerr=spread, error_kw={"elinewidth": 0.8}, **style)
    if figure.kind == "curves":
        axes.set_xlim(0, _common_end(points))
    else:
        axes.set_xticks(range(len(places)), [_label(x) for x in places])
        headroom = 1.2 if any(not point.samples for point in points) else 1.0
        axes.set_ylim(0, headroom * axes.get_ylim()[1])


def _at_checkpoints(points: list[Point]) -> list[Point]:
    """Each curve's newest value at a few common moments."""
    found = []
    for moment in (round(_common_end(points)) * (n + 1) / _CHECKPOINTS for n in range(_CHECKPOINTS)):
        newest = {point.series: point for point in points if float(point.x) <= moment}
        found += [Point(p.figure, p.panel, p.series, moment, p.samples) for p in newest.values()]
    return found


def _common_end(points: list[Point]) -> float:
    return min(max(float(p.x) for p in points if p.series == name) for name in _series(points))


def _cell(point: Point, figure: Figure) -> str:
    if point.median is None:
        return "never"
    low, high = point.quartiles
    spread = f" ± {(high - low) / 2 * figure.scale:.{figure.digits}f}" if len(point.samples) > 1 else ""
    return f"{point.median * figure.scale:.{figure.digits}f}{spread}"


def _distinct(points: list[Point], field: str) -> list[Any]:
    return list(dict.fromkeys(getattr(point, field) for point in points))


def _series(points: list[Point]) -> list[str]:
    return sorted(_distinct(points, "series"), key=lambda name: name == LIMIT)


def _places(points: list[Point]) -> list[float | str]:
    return sorted(_distinct(points, "x"), key=lambda x: float("inf") if isinstance(x, str) else x)


def _label(x: float | str) -> str:
    return x if isinstance(x, str) else f"{x:g}"
