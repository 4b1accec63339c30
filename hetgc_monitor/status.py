"""`hetgc status`: the workers and the recent events of a run, from its record."""

import json
import sys
import time
from pathlib import Path

import msgspec

from hetgc_monitor import record, summary
from hetgc_monitor.record import Record
from hetgc_monitor.text import counted, duration, printable

_STALE_AFTER = 60.0  # seconds. Rank 0 writes every two, but a network's file system may show that late.
_REFRESH_SECONDS = 2.0
_EVENTS = 10
_CLEAR = "\x1b[H\x1b[2J"


def run(folder: Path, watch: bool, as_json: bool) -> None:
    """With `watch` it goes on until the run has ended."""
    found = record.read(folder)
    while True:
        shown = json.dumps(_data(found), indent=None if watch else 2) if as_json else text(found)
        print(_CLEAR * (watch and not as_json and sys.stdout.isatty()) + shown, flush=True)
        if not watch or found.state != "running":
            return
        time.sleep(_REFRESH_SECONDS)
        try:
            found = record.read(folder)
        except record.RecordError as error:  # another host may see the file in the middle of being replaced
            print(printable(str(error)), file=sys.stderr)


def text(found: Record) -> str:
    workers = counted(len(found.workers), "worker")
    which = "its" if found.covers == found.steps_taken else "the last"
    lines = [
        f"{_state(found)}.",
        f"{printable(found.scheme, 40)} on {workers}, with {counted(found.global_batch, 'sample')} in a global batch.",
        f"\nThe run in {which} {counted(found.covers, 'step')}",
        *summary.lines(found),
    ]
    if found.events:
        lines.append("\nRecent events")
    for event in found.events[-_EVENTS:]:
        when = time.strftime("%b %d %H:%M:%S", time.localtime(found.started + event.time))
        lines.append(f"  {when}  step {event.step}: {printable(event.text)}")
    return "\n".join(lines)


def _age(found: Record) -> float:
    return max(0.0, time.time() - found.updated)


def _is_stale(found: Record) -> bool:
    return found.state == "running" and _age(found) > _STALE_AFTER


def _state(found: Record) -> str:
    epoch = f" in epoch {found.epoch}" * (found.state != "finished")  # Lightning has counted on by then
    where = f"step {found.step}{epoch}, after {duration(max(0.0, found.updated - found.started))}"
    if _is_stale(found):
        return f"No news for {duration(_age(found))}, so rank 0 has probably died or is frozen. It was at {where}"
    cause = f": {printable(found.error).rstrip('.')}" if found.error else ""
    return f"{found.state.capitalize()} at {where}{cause}"


def _data(found: Record) -> dict[str, object]:
    data: dict[str, object] = msgspec.to_builtins(found)
    del data["steps"]
    return data | {"stale": _is_stale(found)}
