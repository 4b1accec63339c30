import re
import subprocess
import sys

import pytest


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("demo")


@pytest.fixture(scope="module")
def finished(folder):
    command = [sys.executable, "-m", "lightning_hetgc", "demo", "--epochs", "1", "--out", "out"]
    process = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stderr
    return process


def table(output, heading):
    lines = output.split(heading)[1].split("\n\n")[0].splitlines()
    header, *rows = (re.split(r"\s{3,}", line.strip()) for line in lines if line.startswith("  "))
    return [dict(zip(header, row, strict=True)) for row in rows if len(row) == len(header)]


def test_demo_leaves_only_its_timeline_and_no_noise(finished, folder):
    names = {"out", "hetgc-run.json", "hetgc-timeline.json", "hetgc-timeline.png"}
    assert {each.name for each in folder.rglob("*")} == names
    assert re.search(r"rank 0 \|.*#", finished.stdout)
    assert finished.stderr == ""
    assert finished.stdout.count("A small CNN") == 1


def test_demo_shows_shares_in_proportion_to_speed(finished):
    rows = table(finished.stdout, "Who got how much")
    assert [row["emulated speed"] for row in rows] == ["6x", "5x", "4x", "1x"]
    assert [row["naive"] for row in rows] == ["25.0%"] * 4
    assert [row["heter_aware"] for row in rows] == ["75.0%", "62.5%", "50.0%", "12.5%"]


def test_demo_shows_that_the_stall_does_not_change_the_model(finished):
    healthy, *stalled = table(finished.stdout, "What came of it")
    assert {"naive", "heter_aware"} <= {row["scheme"] for row in stalled}
    for row in stalled:
        assert row["test accuracy"] == healthy["test accuracy"]
        assert float(row["weight distance"]) < 1e-5


def test_demo_shows_ddp_beside_a_healthy_cluster_and_explains_an_idle_worker(finished):
    rows = table(finished.stdout, "When nobody stalls")
    assert [row["scheme"] for row in rows] == ["ddp", "heter_aware", "incremental"]
    assert float(rows[0]["step time"].removesuffix(" ms")) >= 36 * 3  # the slowest worker sleeps that long
    assert table(finished.stdout, "Who got how much")[3]["incremental"] == "0.0%"
    assert "Worker 3 gets no share under incremental" in finished.stdout
