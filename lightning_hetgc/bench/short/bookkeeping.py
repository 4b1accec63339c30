"""The fixed processor time of a partition and of a step, beside that of release 0.1.0."""

import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from lightning_hetgc.bench.results import Point, Task

NOW, RELEASE = "this version", "0.1.0"
PARTITION, STEP = "a partition", "a step"

_RELEASE_COMMIT = "23f0d48"
_ROOT = Path(__file__).parents[3]
_FEW, _MANY = 2, 8  # partitions on each rank
_WARM_UP = 2  # rounds


def fixed_costs(quick: bool) -> Iterator[Task]:
    yield "ResNet-50", lambda: _compare(1 if quick else 40)


def _compare(rounds: int) -> Iterator[Point]:
    """A line through two numbers of partitions: its slope, and what its intercept has above a stock Trainer's step."""
    costs = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as jobs:
        versions = {RELEASE: Path(folder), NOW: _ROOT} if _export_release(folder) else {NOW: _ROOT}
        single = jobs.enter_context(_job(_ROOT, 0))
        pairs = {name: [jobs.enter_context(_job(root, n)) for n in (_FEW, _MANY)] for name, root in versions.items()}
        for _ in range(_WARM_UP + rounds):  # in turns, so that the machine's drift falls on all
            stock = single()
            for name, pair in pairs.items():
                few, many = (turn() for turn in pair)
                slope = (many - few) / (_MANY - _FEW)
                costs[name, PARTITION].append(slope)
                costs[name, STEP].append(few - _FEW * slope - stock)
    yield from (Point("bookkeeping", "", name, x, samples[_WARM_UP:]) for (name, x), samples in costs.items())


def _export_release(folder: str) -> bool:
    try:
        archive = subprocess.run(["git", "-C", _ROOT, "archive", _RELEASE_COMMIT], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"Measuring without release {RELEASE}, which takes a clone of the repository.", file=sys.stderr)
        return False
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    return True


@contextlib.contextmanager
def _job(root: Path, partitions: int) -> Iterator[Callable[[], float]]:
    """The function lets it take a turn, and returns the time of a step."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("stopwatch.py")), str(partitions)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, env={**os.environ, "PYTHONPATH": str(root)}, stderr=log, **pipes) as process,
    ):

        def turn(go: str = "\n") -> float:
            assert process.stdout is not None
            print(end=go, file=process.stdin)
            if not (line := process.stdout.readline()):
                log.seek(0)
                raise RuntimeError(f"The measurement failed:\n{log.read()}")
            return float(statistics.median(json.loads(line)))

        turn("")
        yield turn
        process.communicate()
