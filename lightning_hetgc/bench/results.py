"""What the experiments measure, and the versioned file that it is kept in."""

import dataclasses
import json
import os
import platform
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

import numpy as np

from lightning_hetgc.commands import files

FORMAT = 1


@dataclass(frozen=True)
class Point:
    """The samples of one series at one place of one panel of a figure. None at all means that it cannot finish."""

    figure: str
    panel: str
    series: str
    x: float | str
    samples: list[float]

    @property
    def median(self) -> float | None:
        return statistics.median(self.samples) if self.samples else None

    @property
    def quartiles(self) -> tuple[float, float]:
        low, high = np.percentile(self.samples, [25, 75])
        return float(low), float(high)


# A part of an experiment: its name in the progress bar, and the function that measures it.
Task = tuple[str, Callable[[], Iterable[Point]]]


@dataclass
class Results:
    machine: str
    quick: bool
    points: list[Point] = field(default_factory=list)

    def select(self, **wanted: object) -> list[Point]:
        return [p for p in self.points if all(getattr(p, name) == value for name, value in wanted.items())]

    def save(self, path: Path) -> None:
        """One point on a line, so that two files compare well. The old file stays whole until the new one is."""
        head = json.dumps({"format": FORMAT, "machine": self.machine, "quick": self.quick})[:-1]
        rounded = (dataclasses.replace(p, samples=[float(f"{s:.5g}") for s in p.samples]) for p in self.points)
        lines = ",\n".join(json.dumps(dataclasses.asdict(point)) for point in rounded)
        draft = path.with_suffix(".partial")
        draft.write_text(f'{head}, "points": [\n{lines}\n]}}\n')
        draft.replace(path)

    @classmethod
    def load(cls, path: Path) -> "Results":
        stored = files.read(path, 256, "Is it a file of benchmark results?")
        try:
            data = json.loads(stored)
            if data["format"] <= FORMAT:
                return cls(data["machine"], data["quick"], [Point(**point) for point in data["points"]])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is not a file of benchmark results ({error!r}).") from None
        raise ValueError(f"{path} has format {data['format']}, and this release reads up to {FORMAT}. Upgrade it.")


def this_machine() -> str:
    processor, information = platform.machine(), Path("/proc/cpuinfo")
    for line in information.read_text().splitlines() if information.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("torch", "lightning"))
    return f"{os.cpu_count()} cores of {processor}; {versions}"
