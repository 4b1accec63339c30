"""`hetgc status` and `hetgc timeline`, on a record that a real run has stored."""

import itertools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hetgc_monitor import cli, record, status, timeline

STORED = Path(__file__).parent / "stored" / "format-1.json"  # of three ranks: 2 is slow, and 1 is killed near the end


def save(change=lambda data: None, folder=Path("run"), **options):
    data = json.loads(STORED.read_text())
    change(data)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / record.NAME).write_text(json.dumps(data), **options)


def shown(capsys, *words):
    cli.main(words)
    return capsys.readouterr().out


def test_a_record_of_format_1_opens_whole():
    assert json.loads(record.read(STORED).encoded()) == json.loads(STORED.read_text())


def test_status_shows_the_workers_the_cause_and_the_events(capsys):
    save()
    text = shown(capsys, "status", "run")
    assert text.startswith("Finished at step 100")
    assert "Rank 2 on node2 computes slowly" in text
    assert "lost rank 1" in text
    data = json.loads(shown(capsys, "status", "run", "--json"))
    assert [each["cause"] for each in data["workers"]] == [None, None, "compute"]
    save(encoding="utf-8-sig")
    assert shown(capsys, "status", "run") == text


def test_a_run_that_has_stopped_writing_is_not_called_running(capsys):
    save(lambda data: data.update(state="running", updated=time.time() - 3600))
    assert "rank 0 has probably died" in shown(capsys, "status", "run")
    assert json.loads(shown(capsys, "status", "run", "--json"))["stale"]


def test_watching_outlasts_a_torn_file_and_ends_with_the_run(capsys, monkeypatch):
    changes = [lambda: Path("run", record.NAME).write_text("{"), save]
    monkeypatch.setattr(status.time, "sleep", lambda _: changes.pop(0)())
    save(lambda data: data.update(state="running"))
    lines = shown(capsys, "status", "run", "--watch", "--json").splitlines()
    assert [json.loads(line)["state"] for line in lines] == ["running", "running", "finished"]


def test_the_trace_has_a_lane_for_each_rank_with_marks_and_no_overlaps(capsys):
    save()
    shown(capsys, "timeline", "run")
    entries = json.loads(Path("run", timeline.TRACE).read_text())["traceEvents"]
    lanes = {each["args"]["name"]: each["tid"] for each in entries if each["name"] == "thread_name"}
    assert list(lanes) == ["steps", *(f"rank {rank} on node{rank}" for rank in range(3))]
    assert {"lost", "rebuilt", "rescue"} <= {each["name"] for each in entries if each["ph"] == "i"}
    for lane in lanes.values():
        spans = sorted((x["ts"], x["ts"] + x["dur"]) for x in entries if x["ph"] == "X" and x["tid"] == lane)
        assert len(spans) > 10
        assert all(end <= start for (_, end), (start, _) in itertools.pairwise(spans))
    assert Path("run", timeline.PICTURE).read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_there_is_still_a_trace(capsys, monkeypatch):
    save()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "There is no picture" in shown(capsys, "timeline", "run", "--out", "elsewhere")
    assert os.listdir("elsewhere") == [timeline.TRACE]


def test_outside_text_stays_text(capsys):
    def name(data):
        data["workers"][2].update(host=hostile, device=hostile, status=hostile)
        data["events"][-1]["text"] = data["advice"] = data["error"] = data["scheme"] = hostile

    hostile = "\x1b]0;x\x07\u202e\n$\\frac{$"
    save(name)
    text = shown(capsys, "status", "run") + shown(capsys, "status", "run", "--json") + shown(capsys, "timeline", "run")
    assert text.replace("\n", "").isprintable()
    assert "no picture" not in text
    entries = json.loads(Path("run", timeline.TRACE).read_text())["traceEvents"]
    assert all(str(value).isprintable() for each in entries for value in each.get("args", {}).values())


def write(data):
    Path("run").mkdir()
    Path("run", record.NAME).write_bytes(data)


BAD = {
    "does not exist": lambda: None,
    "has no hetgc-run.json": lambda: Path("run").mkdir(),
    "holds runs.*version_3": lambda: save(folder=Path("run/lightning_logs/version_3")),
    "is damaged.*truncated": lambda: write(STORED.read_bytes()[:999]),
    "is damaged.*UTF-8": lambda: save(encoding="utf-16"),
    "is damaged.*workers.1..share": lambda: save(lambda data: data["workers"][1].update(share="half")),
    "is damaged.*started": lambda: save(lambda data: data.update(started=1e300)),
    "has format 2.*Upgrade": lambda: write(b'{"format": 2}'),
    "not an ordinary file": lambda: (Path("run").mkdir(), os.mkfifo(f"run/{record.NAME}")),
}


@pytest.mark.parametrize("command", cli.COMMANDS)
@pytest.mark.parametrize("cause", BAD)
def test_a_missing_or_damaged_record_gets_a_line_with_the_cause(cause, command):
    BAD[cause]()
    with pytest.raises(SystemExit, match=f"^hetgc {command}: .*{cause}.*$"):
        cli.main([command, "run"])


def test_a_step_that_the_record_lacks_is_refused_with_those_that_it_has():
    save()
    with pytest.raises(SystemExit, match=r"only steps .* to 99"):
        cli.main(["timeline", "run", "--until", "500"])


def test_neither_command_imports_torch():
    save()
    code = "import sys; from hetgc_monitor.cli import main; main(['status', 'run']); main(['timeline', 'run'])"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'torch' not in sys.modules"], check=True)
