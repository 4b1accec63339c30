"""`hetgc bench`: runs the experiments, keeps their results, and reports them."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from tqdm import tqdm

from lightning_hetgc.bench import (
    beside_torchft,
    emulated,
    large,
    learning,
    real,
    relay,
    report,
    scale,
    traffic,
    watching,
)
from lightning_hetgc.bench.results import Results, Task, this_machine
from lightning_hetgc.bench.short import checks, defaults, gathering, growth, manual, models, stalls, streams, validation

EXPERIMENTS: dict[str, Callable[[bool], Iterator[Task]]] = {
    "defaults": defaults.delays,
    "delay": emulated.delays,
    "victims": emulated.victims,
    "clusters": emulated.clusters,
    "learning": learning.curves,
    "estimates": emulated.estimates,
    "cores": real.cores,
    "torchft": beside_torchft.three_replicas,
    "short": models.beside_ddp,
    "measured": stalls.measured_speeds,
    "validation": validation.shared,
    "streams": streams.beside_indices,
    "manual": manual.beside_automatic,
    "gathering": gathering.beside_ddp,
    "checks": checks.shares,
    "large": large.beside_ddp,
    "watching": watching.estimates_and_costs,
    "growth": growth.doubling,
    "links": traffic.links,
    "relay": relay.routes,
    "scale": scale.scheduler,
}
_FOLDER = Path("hetgc-bench")
_FILE = "results.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Without defaults here, since argparse would pass them on to the subcommands too.
    unset = argparse.SUPPRESS
    parser.add_argument("--quick", action="store_true", default=unset, help="a few steps of fewer cases")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=unset, help="run only these experiments")
    parser.add_argument("--out", type=Path, default=unset, help=f"the folder for the results (default: {_FOLDER})")
    parser.set_defaults(run=run)


def run(quick: bool = False, only: Sequence[str] = tuple(EXPERIMENTS), out: Path = _FOLDER) -> None:
    path = out / _FILE
    if path.exists():
        raise SystemExit(
            f"hetgc bench: {path} exists. Choose another --out, or see it with `hetgc bench report {out}`."
        )
    tasks: list[Task] = []
    for name in dict.fromkeys(only):
        try:
            tasks += [(f"{name}: {label}", task) for label, task in EXPERIMENTS[name](quick)]
        except ValueError as reason:
            print(f"Leaving out `{name}`: {reason}.", file=sys.stderr)
    out.mkdir(parents=True, exist_ok=True)
    results = Results(this_machine(), quick)
    results.save(path)
    with tqdm(tasks, unit="run") as progress:
        for label, task in progress:
            progress.set_description(label)
            results.points += task()
            results.save(path)  # so that an interrupted benchmark keeps what it has
    show(out)


def show(folder: Path) -> None:
    """Print a folder's results as Markdown, and draw its plots."""
    try:
        results = Results.load(folder / _FILE if folder.is_dir() else folder)
    except (ValueError, OSError) as error:
        raise SystemExit(f"hetgc bench: {error}") from None
    note = " In quick mode there are too few steps to judge by." if results.quick else ""
    print(f"Measured on {results.machine}.{note}\n\n{report.tables(results)}")
    try:
        report.draw(results, folder if folder.is_dir() else folder.parent)
    except ValueError as reason:
        print(f"No plots: {reason}", file=sys.stderr)
