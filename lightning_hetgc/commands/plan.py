"""`hetgc plan`: whether the strategy is worth it on a given cluster."""

import argparse
import dataclasses
import json
import math
import re
import sys
from pathlib import Path
from typing import Any

from hetgc_monitor.plotting import pyplot
from hetgc_monitor.text import table
from lightning_hetgc.coding.arguments import check_count, check_size, check_throughputs, resolve_stragglers
from lightning_hetgc.commands import finished_runs
from lightning_hetgc.commands.clusters import CLUSTERS
from lightning_hetgc.commands.step_times import Forecast, Setting, forecasts
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.partitions import default_partitions

FORMAT = 1
_BATCH_SIZE = 32
_NOTICEABLE = 1.02
_LARGEST = 1e12  # of any number, so that no time overflows or vanishes
_TRAFFIC = ("route", "master's traffic", "left out")
_FINE, _WHOLE = "fine", "whole"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--speeds", nargs="+", metavar="SPEED", help="each worker's samples a second, such as 90 90 30")
    source.add_argument("--cluster", type=str.upper, choices=CLUSTERS, help="one of the paper's clusters")
    source.add_argument(
        "--run", type=Path, dest="measured", metavar="PATH", help="a log folder, checkpoint or metrics.csv"
    )
    parser.add_argument("--stragglers", "-s", type=int, help="how many workers may stall at once (default: 1)")
    parser.add_argument("--batch-size", type=int, help=f"for each worker (default: the run's, or {_BATCH_SIZE})")
    parser.add_argument(
        "--partitions", type=_partitions, help="of a global batch: a number, fine or whole (default: predict both cuts)"
    )
    parser.add_argument("--model-mb", type=float, help="the model's size in megabytes, to count the traffic")
    parser.add_argument("--link-gbps", type=float, help="each link's speed in gigabits a second")
    parser.add_argument("--dedicated-master", action="store_true", help="the master is not one of the workers")
    parser.add_argument("--json", action="store_true", dest="as_json", help="print JSON instead of tables")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="draw the allocations (needs matplotlib)")
    parser.set_defaults(run=run)


def _partitions(word: str) -> int | str:
    try:
        return word if word in (_FINE, _WHOLE) else int(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is unknown. Pass a number, {_FINE} or {_WHOLE}.") from None


def run(as_json: bool, picture: Path | None, **options: Any) -> None:
    try:
        setting = _setting(**options)
        predicted, whole = forecasts(setting), None
        if options["partitions"] is None:  # only a run's probe can tell which cut a script gets
            uncut = _uncut(setting)
            whole = predicted if uncut == setting else forecasts(uncut)
        if picture is not None:
            _draw(setting, predicted, picture)
    except (ValueError, OSError, UnsupportedError) as error:
        raise SystemExit(f"hetgc plan: {error}") from None
    model_mb = options["model_mb"]
    if as_json:
        print(json.dumps(_data(setting, predicted, whole, model_mb), indent=2))
    else:
        print(_text(setting, predicted, whole, model_mb))


def _uncut(setting: Setting) -> Setting:
    return dataclasses.replace(setting, partitions=len(setting.speeds))


def _setting(
    speeds: list[str] | None,
    cluster: str | None,
    measured: Path | None,
    stragglers: int | None,
    batch_size: int | None,
    partitions: int | str | None,
    model_mb: float | None,
    link_gbps: float | None,
    dedicated_master: bool,
) -> Setting:
    if measured is not None:
        finished = finished_runs.read(measured)
        by_rank, batch_size = finished.speeds, finished.batch_size if batch_size is None else batch_size
        if batch_size is None:
            print(f"The run does not tell its batch size, so --batch-size is taken as {_BATCH_SIZE}.", file=sys.stderr)
        values, dedicated_master = [by_rank[rank] for rank in sorted(by_rank)], 0 not in by_rank
    else:
        values = list(CLUSTERS[cluster]) if cluster else _numbers(speeds or [])
    checked, batch_size = check_throughputs(values), _BATCH_SIZE if batch_size is None else batch_size
    if (model_mb is None) != (link_gbps is None):
        raise ValueError("counting the traffic needs both --model-mb and --link-gbps.")
    given = [
        ("--model-mb", model_mb),
        ("--link-gbps", link_gbps),
        ("--batch-size", check_count("batch_size", batch_size, 1)),
    ]
    for flag, value in (*given, *(("--run" if measured else "--speeds", speed) for speed in checked)):
        if value is not None and not 1 / _LARGEST <= value <= _LARGEST:
            raise ValueError(
                f"{flag}={value} is not valid. Pass a positive number from {1 / _LARGEST:g} to {_LARGEST:g}."
            )
    samples = batch_size * len(checked)
    if not isinstance(partitions, int):
        partitions = len(checked) if partitions == _WHOLE else default_partitions(len(checked), batch_size)
    check_size(len(checked), check_count("partitions", partitions, 1))
    if partitions > samples:
        raise ValueError(f"partitions={partitions} is more than the {samples} samples of a global batch. Use fewer.")
    stragglers = resolve_stragglers("heter_aware", stragglers, len(checked))
    link = (link_gbps or 1.0) * 1e9 / 8
    return Setting(checked, batch_size, partitions, stragglers, (model_mb or 0.0) * 1e6 / link, dedicated_master, link)


def _numbers(words: list[str]) -> list[float]:
    # "1,5 2" could be two speeds or three, so commas separate only within a single word.
    words = re.split(r"[,:\s]+", words[0].strip("[], ")) if len(words) == 1 else [word.rstrip(",") for word in words]
    try:
        return [float(word) for word in words]
    except ValueError as error:
        raise ValueError(f"--speeds takes numbers such as 90 90 30.5 ({error}).") from None


def _verdict(setting: Setting, predicted: list[Forecast]) -> str:
    _, ddp, *schemes = predicted
    best = min(schemes, key=lambda each: (round(each.healthy / ddp.healthy, 3), each.stalled))
    if best.healthy > _NOTICEABLE * ddp.healthy:
        text = f"DDP would be faster while no worker straggles: {best.healthy / ddp.healthy:.2f}x over {best.name}."
    elif ddp.healthy > _NOTICEABLE * best.healthy:
        text = f"Worth it: {best.name} is {ddp.healthy / best.healthy:.2f}x faster than DDP with no straggler at all."
    else:
        text = f"While no worker straggles, {best.name} is no faster than DDP."
    if setting.stragglers:
        safest = min(schemes, key=lambda each: each.stalled)
        text += f"\nWith {setting.stragglers} stalled, DDP waits and {safest.name} takes {_time(safest.stalled)}."
    slower = [each.name for each in schemes if _NOTICEABLE * ddp.healthy < each.healthy < math.inf]
    if slower and best.name not in slower:
        text += f"\nOn the healthy cluster DDP would be faster than {', '.join(slower)}."
    return text


def _data(
    setting: Setting, predicted: list[Forecast], whole: list[Forecast] | None, model_mb: float | None
) -> dict[str, Any]:
    def entry(each: Forecast) -> dict[str, Any]:
        times = {"healthy_seconds": each.healthy, "stalled_seconds": each.stalled}
        found: dict[str, Any] = {name: value if math.isfinite(value) else None for name, value in times.items()}
        if each.refusal is not None:
            found["refusal"] = each.refusal
        if each.code is not None:
            found |= {"loads": each.code.loads, "groups": each.code.groups}
            found["master_mb"] = None if model_mb is None else each.master_models * model_mb
            found |= {"route": None if model_mb is None else each.route, "left_out": each.left_out}
        return found

    def outcome(partitions: int, entries: list[Forecast]) -> dict[str, Any]:
        predictions = {each.name: entry(each) for each in entries}
        return {"partitions": partitions, "predictions": predictions, "verdict": _verdict(setting, entries)}

    return {
        "format": FORMAT,
        "speeds": setting.speeds,
        "batch_size": setting.batch_size,
        "stragglers": setting.stragglers,
        **outcome(setting.partitions, predicted),
        "whole_batches": None if whole is None else outcome(len(setting.speeds), whole),
    }


def _text(setting: Setting, predicted: list[Forecast], whole: list[Forecast] | None, model_mb: float | None) -> str:
    codes = {each.name: each.code for each in predicted if each.code is not None}
    shares = [["worker", "samples/s", *codes]]
    for worker, speed in enumerate(setting.speeds):
        shares.append(
            [str(worker), f"{speed:.4g}", *(f"{c.loads[worker] / setting.partitions:.0%}" for c in codes.values())]
        )
    groups = " ".join("{" + ", ".join(map(str, group)) + "}" for group in codes["group"].groups) or "none"
    workers = len(setting.speeds)
    return "\n".join(
        [
            f"{workers} workers, {setting.batch_size * workers} samples a step, {setting.partitions} partitions",
            f"\nEach worker's share of a batch\n{table(shares)}",
            f"Groups, each of which decodes alone under the group scheme: {groups}",
            f"\nPredicted step time\n{_times(setting, predicted, model_mb)}",
            "The limit is the batch over the total speed of the workers that answer. The stalled workers are the",
            "worst choice, and never answer." + ("" if model_mb else " Traffic is not counted; see --model-mb."),
            *_refusals(predicted, "this cluster"),
            f"\n{_verdict(setting, predicted)}",
            *(() if whole is None else _whole_batches(setting, predicted, whole, model_mb)),
        ]
    )


def _whole_batches(
    setting: Setting, predicted: list[Forecast], whole: list[Forecast], model_mb: float | None
) -> list[str]:
    if _uncut(setting) == setting:
        return ["\nThe strategy would not cut these batches, so this holds for whole batches, one for each worker."]
    applied = {each.name for each in predicted if each.refusal is None}
    return [
        "\nThe above holds for batches that are cut. By default a run cuts them only if a probe shows that this",
        "changes nothing, and otherwise keeps whole batches, with one partition for each worker.",
        f"\nPredicted step time with whole batches\n{_times(setting, whole, model_mb)}",
        *_refusals([each for each in whole if each.name in applied], "whole batches"),
        f"\n{_verdict(setting, whole)}",
    ]


def _times(setting: Setting, predicted: list[Forecast], model_mb: float | None) -> str:
    rows = [["", "healthy", "against DDP", f"{setting.stragglers} stalled", *(_TRAFFIC if model_mb else ())]]
    for each in predicted:
        if each.refusal is None:
            rows.append(
                [each.name, _time(each.healthy), f"{predicted[1].healthy / each.healthy:.2f}x", _time(each.stalled)]
            )
            if model_mb:
                traffic = (each.route, f"{each.master_models * model_mb:.0f} MB", str(len(each.left_out)))
                rows[-1] += traffic if each.code else ["-"] * len(traffic)
    return table(rows)


def _refusals(predicted: list[Forecast], what: str) -> list[str]:
    refused = (each for each in predicted if each.refusal)
    return [f"{each.name} is left out, since it does not apply to {what}: {_why(each)}" for each in refused]


def _why(forecast: Forecast) -> str:
    """The refusal without its advice, since nobody has asked for that scheme."""
    return (forecast.refusal or "").partition(". ")[0] + "."


def _time(seconds: float) -> str:
    return "waits" if math.isinf(seconds) else f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def _draw(setting: Setting, predicted: list[Forecast], path: Path) -> None:
    codes = {each.name: each.code for each in predicted if each.code is not None}
    workers = len(setting.speeds)
    size = (3 * len(codes), 1.5 + min(8.0, 0.25 * workers))
    figure, (row,) = pyplot().subplots(1, len(codes), figsize=size, sharey=True, layout="constrained", squeeze=False)
    for axes, (name, code) in zip(row, codes.items(), strict=True):
        axes.imshow(code.matrix != 0, aspect="auto", cmap="Blues", vmin=0, vmax=1.3, interpolation="nearest")
        axes.set(title=name, xlabel="partition")
    ticks = range(0, workers, -(-workers // 32))
    row[0].set_yticks(ticks, [f"{worker} ({setting.speeds[worker]:.3g})" for worker in ticks])
    row[0].set_ylabel("worker (speed)")
    figure.savefig(path, dpi=110)
    pyplot().close(figure)
