"""The project's speed targets, as ratios within one run."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from lightning_hetgc.bench import real, relay, traffic
from lightning_hetgc.bench.emulated import A_PARTITIONS, CLUSTER_A, SERIES, UNTUNED
from lightning_hetgc.bench.harness.runs import DDP, FAST, LIMIT
from lightning_hetgc.bench.results import Results
from lightning_hetgc.bench.short import (
    bookkeeping,
    ceiling,
    checks,
    copies,
    gathering,
    growth,
    manual,
    models,
    stalls,
    streams,
    validation,
)
from lightning_hetgc.commands.clusters import CLUSTERS
from lightning_hetgc.commands.local import NAMES
from lightning_hetgc.commands.step_times import Setting, forecasts


@dataclass(frozen=True)
class Target:
    name: str
    ratio: float
    bound: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.ratio >= self.bound if self.at_least else self.ratio <= self.bound


def table(results: Results) -> str:
    rows = [
        f"| {each.name} | {each.ratio:.2f} | {'≥' if each.at_least else '≤'} {each.bound:g} |"
        f" {'met' if each.met else '**missed**'} |"
        for each in _targets(results)
        if not math.isnan(each.ratio)
    ]
    return "\n".join(["| ratio | measured | target | |", "| --- | --: | --: | --- |", *rows]) if rows else ""


def _targets(results: Results) -> Iterator[Target]:
    def median(figure: str, series: str, x: float | str, panel: str = "") -> float:
        """NaN for what an interrupted benchmark did not get to."""
        points = results.select(figure=figure, series=series, x=x, panel=panel)
        return points[0].median or math.inf if points else math.nan

    def on_a(series: str, x: float | str, stragglers: int = 1) -> float:
        return median("delay", series, x, f"s = {stragglers}")

    if results.select(figure="delay"):
        for scheme in ("heter_aware", "group"):
            ratio = on_a("cyclic", "stalled") / on_a(scheme, "stalled")
            yield Target(f"Cluster-A, one stalled: `cyclic` / `{scheme}`", ratio, 2.7, at_least=True)
            sweep = [
                p.median or 0 for p in results.select(figure="delay", series=scheme, panel="s = 1") if p.x != "killed"
            ]
            yield Target(
                f"Cluster-A, no delay to stalled: `{scheme}`, slowest / fastest",
                max(sweep, default=math.nan) / min(sweep, default=1),
                1.1,
            )
        for series, cluster in (("incremental", "Cluster-A"), (UNTUNED, "Cluster-A, default partitions")):
            yield Target(f"{cluster}, healthy: DDP / `incremental`", on_a(DDP, 0) / on_a(series, 0), 2.5, True)
            for stragglers, word in ((1, "one"), (2, "two")):
                ours, limit, cyclic = (on_a(each, "stalled", stragglers) for each in (series, LIMIT, "cyclic"))
                yield Target(f"{cluster}, {word} stalled: `incremental` / limit", ours / limit, 1.2)
                yield Target(f"{cluster}, {word} stalled: `cyclic` / `incremental`", cyclic / ours, 4, True)
        yield Target("Cluster-A: `hetgc plan` against the measured, at worst", 1 + _planner_error(results), 1.15)
    for name in (name for name in CLUSTERS if results.select(figure="clusters", x=name)):
        for scheme in ("heter_aware", "group"):
            ratio = median("clusters", scheme, name) / median("clusters", "(s+1)k/Σc", name)
            yield Target(f"Cluster-{name}: `{scheme}` / ((s+1)k/Σc)", ratio, 1.25)
    if results.select(figure="cores"):
        even, shared = (_paired(results, "incremental", DDP, figure="cores", x=x) for x in (real.EVEN, real.SHARED))
        yield Target("Real compute, even ranks: `incremental` / DDP", even, 1.05)
        yield Target("Real compute, one core shared: DDP / `incremental`", 1 / shared, 1.3, at_least=True)
    yield from _short_targets(results, median)
    yield from _loop_targets(results, median)
    for name in growth.COPIES:
        ours, limit = (median("growth", series, growth.AFTER, growth.STEP) for series in (name, growth.limit_of(name)))
        yield Target(f"Doubled hosts, three periods later: `{name}` / its limit", ours / limit, 1.15)
    if results.select(figure="relay"):
        yield from _relay_targets(median)
    if results.select(figure="links", x="16"):
        ddp, ours = (median("links", series, "8", "step time (s)") for series in (DDP, "incremental"))
        yield Target("ResNet-34 on 1 Gbit/s, 8 workers: DDP / `incremental`", ddp / ours, 1.4, at_least=True)
        few, many = (median("links", "incremental", x, traffic.MEMORY) for x in ("4", "16"))
        yield Target("The same, rank 0's growth from 4 to 16 workers, in models", (many - few) / traffic.MEGABYTES, 1)


def _relay_targets(median: Callable[..., float]) -> Iterator[Target]:
    def each_way(scheme: str, case: relay.Case) -> float:
        return max(median("relay", scheme, case.name, panel) for panel in (relay.SENT, relay.RECEIVED))

    for case in (relay.EIGHT, relay.SIXTEEN, relay.STALLED):
        for scheme in (scheme for scheme in case.schemes if scheme != DDP):
            name = f"{case.name}, `{scheme}`"
            yield Target(f"{name}: T beyond compute", median("relay", scheme, case.name, relay.BEYOND), 3)
            yield Target(f"{name}: models each way through rank 0", each_way(scheme, case), 1.5)
    for scheme in ("heter_aware", "incremental"):
        yield Target(f"{relay.TWO_OF_FOUR.name}, `{scheme}`: models each way", each_way(scheme, relay.TWO_OF_FOUR), 1.2)
        ratio = each_way(scheme, relay.FROZEN) / each_way(DDP, relay.FROZEN)
        yield Target(f"{relay.FROZEN.name}: `{scheme}`'s traffic / DDP's", ratio, 1.5)
        slow, without = (median("relay", scheme, c.name, relay.STEP) for c in (relay.WITH_SLOW, relay.WITHOUT_SLOW))
        yield Target(f"One slow link, `{scheme}`: with that host / without", slow / without, 1.1)
        worst = max(median("repairs", scheme, strike) for strike in relay.STRIKES)
        bound = 2 * median("repairs", scheme, "healthy") + 1
        yield Target(f"A relay fails, `{scheme}`: the worst step / (2 healthy ones + 1 s)", worst / bound, 1)


def _short_targets(results: Results, median: Callable[..., float]) -> Iterator[Target]:
    for name, ours in itertools.product(models.NAMES, (FAST, real.FINE)):
        even, shared = (_paired(results, ours, DDP, figure="short", panel=name, x=x) for x in (real.EVEN, real.SHARED))
        yield Target(f"{name}, even ranks: `{ours}` / DDP", even, 1.05)
        yield Target(f"{name}, one core shared: DDP / `{ours}`", 1 / shared, 1.3, at_least=True)
    for series in (FAST, ceiling.GIVEN, ceiling.BARE):
        ratio = 1 / _paired(results, series, DDP, figure="ceiling")
        yield Target(f"The narrow transformer for longer, one core shared: DDP / {series}", ratio, 1.3, at_least=True)
    for x in (bookkeeping.PARTITION, bookkeeping.STEP):
        ratio = median("bookkeeping", bookkeeping.NOW, x) / median("bookkeeping", bookkeeping.RELEASE, x)
        yield Target(f"Fixed processor time of {x} / that of {bookkeeping.RELEASE}", ratio, 0.33)
    for x, bound in ((stalls.HEALTHY, 1.15), (stalls.STALLED, 1.3)):
        ratio = _paired(results, "incremental", LIMIT, figure="measured", x=x)
        yield Target(f"Cluster-A, measured speeds, {x}: `incremental` / limit", ratio, bound)
    for scheme in ("heter_aware", "incremental"):
        measured, true = (median("straggler", each, scheme, stalls.STEP) for each in (stalls.MEASURED, stalls.TRUE))
        yield Target(f"A random straggler, `{scheme}`: measured / true speeds", measured / true, 1.05)
    ddp = median("validation", DDP, validation.HEALTHY, validation.TIME)
    for x in (validation.HEALTHY, validation.KILLED):
        yield Target(
            f"Validation, {x}: `{FAST}` / healthy DDP", median("validation", FAST, x, validation.TIME) / ddp, 0.8
        )
    for rank in ("rank 0", "rank 1"):
        small, large = (median("device", rank, copies.label(n, 1), copies.COPIES) for n in (copies.FEW, copies.MANY))
        yield Target(f"Simulated device, {rank}: copies with 16 times the tensors", large / small, 1)
        one, four = (median("device", rank, copies.label(copies.MANY, n), copies.WAITS) for n in (1, 4))
        yield Target(f"Simulated device, {rank}: waits for each further call", (four - one) / 3, 1)


def _loop_targets(results: Results, median: Callable[..., float]) -> Iterator[Target]:
    for scheme in streams.SCHEMES:
        ratio = _paired(results, streams.STREAMED, streams.INDEXED, figure="streams", x=scheme)
        yield Target(f"Tokens, `{scheme}`: stream / map-style", ratio, 1.1)
    for rank in streams.RANKS:
        short, long = (median("stream memory", rank, x) for x in (streams.SHORT, streams.LONG))
        yield Target(f"A stream's memory on {rank}: ten times the length", long / short, 1.02)
    for scheme in manual.SCHEMES:
        ratio = _paired(results, manual.MANUAL, manual.AUTOMATIC, figure="manual", x=scheme)
        yield Target(f"One backward pass, `{scheme}`: manual / automatic", ratio, 1.05)
    ratio = _paired(results, FAST, DDP, figure="gathering", x=gathering.MODEL)
    yield Target(f"Gathered negatives: `{FAST}` / DDP", ratio, 1.8)
    for model, name in itertools.product(checks.MODELS, NAMES):
        yield Target(f"Checks, {model}, `{name}`: % added to a step", 100 * median("checks", name, model), 2)


def _paired(results: Results, series: str, other: str, **place: object) -> float:
    """Each step is compared with its own counterpart: a limit, or DDP's step from the same round of turns."""
    ours, theirs = (results.select(series=each, **place) for each in (series, other))
    if not (ours and theirs):
        return math.nan
    return statistics.median(a / b for a, b in zip(ours[0].samples, theirs[0].samples, strict=True))


def _planner_error(results: Results) -> float:
    """Over every scheme and DDP: healthy against the median, and stalled against the slowest choice of one victim."""
    rates = tuple(speed / CLUSTER_A.seconds_per_sample for speed in CLUSTER_A.speeds)
    errors = []
    for each in forecasts(Setting(rates, CLUSTER_A.batch_size, A_PARTITIONS, 1)):
        for x, predicted, pick in ((0, each.healthy, statistics.median), ("stalled", each.stalled, max)):
            for point in results.select(figure="delay", panel="s = 1", series=each.name, x=x):
                if each.name in SERIES and point.samples:
                    errors.append(abs(predicted / pick(point.samples) - 1))
    return max(errors, default=math.nan)
