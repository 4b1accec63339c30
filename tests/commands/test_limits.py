import os
import resource

import psutil
import pytest

from lightning_hetgc import HetGCStrategy
from lightning_hetgc.coding import build_code
from lightning_hetgc.coding.arguments import MOST_COEFFICIENTS, MOST_PARTITIONS, MOST_WORKERS
from lightning_hetgc.commands.cli import main
from lightning_hetgc.commands.local import in_child
from tests.support import Net, hetgc, loader


def capped(function, megabytes, seconds):
    """The kernel ends it beyond that much more memory, or that much processor time."""

    def run():
        size = psutil.Process().memory_info().vms + (megabytes << 20)
        resource.setrlimit(resource.RLIMIT_AS, (size, size))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        function()

    in_child(run)


def plan(workers, *more):
    return lambda: main(["plan", "--speeds", *(str(1 + n % 7) for n in range(workers)), *map(str, more)])


def fit(devices=2, **strategy):
    return lambda: hetgc(devices=devices, strategy=strategy).fit(Net(), loader(8))


@pytest.mark.parametrize(
    "beyond",
    [
        plan(100_000),
        plan(MOST_WORKERS + 1),
        plan(2, "--partitions", 10**9, "--batch-size", 10**9),
        plan(MOST_WORKERS, "--partitions", MOST_PARTITIONS),
        fit(partitions=10**9),
        fit(logical_workers=10**9),
        fit(devices=100_000),
        fit(devices=MOST_WORKERS, partitions=MOST_PARTITIONS),
        lambda: HetGCStrategy(throughputs=[1] * 100_000),
        lambda: build_code("group", [1, 2], 1, MOST_PARTITIONS + 1),
    ],
)
def test_what_is_beyond_the_limits_is_refused_at_once_in_a_line(beyond):
    with pytest.raises((ValueError, SystemExit), match=r"^[^\n]{0,40} too many\. The limit is [\d,]+[^\n]{0,60}$"):
        capped(beyond, 500, 10)


@pytest.mark.parametrize(
    ("words", "refusal"),
    [
        ("plan --speeds 1e308 1e308", "--speeds=1e"),
        ("plan --speeds 1e-320 1", "--speeds=1e"),
        ("plan --speeds 1 2 --model-mb 1e308 --link-gbps 1e-300", "--model-mb=1e"),
        (f"plan --speeds 1 2 --batch-size {10**40}", "--batch-size=10"),
        ("plan --run /dev/zero", "ordinary file"),
        ("plan --run pipe", "ordinary file"),
        ("plan --run huge.csv", "The limit is 256 MiB"),
        ("bench report /dev/zero", "ordinary file"),
    ],
)
def test_extreme_numbers_and_endless_files_are_refused_in_a_line(words, refusal):
    os.mkfifo("pipe")
    with open("huge.csv", "wb") as file:
        file.truncate(1 << 40)
    with pytest.raises(SystemExit, match=rf"^[^\n]*{refusal}[^\n]*$"):
        capped(lambda: main(words.split()), 500, 10)


def test_a_huge_config_is_refused_unread(capfd):
    with open("huge.yaml", "wb") as file:
        file.truncate(1 << 40)
    with pytest.raises(SystemExit):
        capped(lambda: main(["fit", "--config", "huge.yaml"]), 500, 10)
    assert "The limit is 16 MiB" in capfd.readouterr().err


@pytest.mark.parametrize("speeds", [(1e12, 1e12), (1e-12, 1e12), (1e-12, 1e-12)])
def test_a_plan_at_the_ends_of_the_range_has_finite_times(speeds, capsys):
    main(["plan", "--speeds", *map(str, speeds), "--model-mb", "1e12", "--link-gbps", "1e-12"])
    assert "takes waits" not in (output := capsys.readouterr().out)
    assert "nan" not in output


@pytest.mark.parametrize("setting", ["MASTER_PORT=abc", "MASTER_PORT=70000", "MASTER_PORT=", "NODE_RANK=-1"])
@pytest.mark.parametrize("words", ["demo", "fit --config digits"])
def test_a_variable_that_is_no_number_is_refused_in_a_line(setting, words, monkeypatch):
    monkeypatch.setenv(*setting.split("="))
    with pytest.raises(SystemExit, match=rf"^hetgc: error: {setting.partition('=')[0]}='.*' is not valid[^\n]*$"):
        capped(lambda: main(words.split()), 2000, 30)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [8, MOST_COEFFICIENTS // MOST_PARTITIONS, MOST_WORKERS])
def test_a_plan_at_the_limits_fits_a_laptop(workers):
    partitions = min(MOST_PARTITIONS, MOST_COEFFICIENTS // workers)
    capped(plan(workers, "--partitions", partitions, "--batch-size", partitions), 4000, 120)
