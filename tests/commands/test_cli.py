import os
import subprocess
import sys
from unittest import mock

import pytest

from lightning_hetgc.bench import chaos, codes, rebalance
from lightning_hetgc.commands import demo
from lightning_hetgc.commands.cli import main
from tests.support import ROOT


def exit_status(command):
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    return stop.value.code


@pytest.mark.parametrize(
    ("command", "module", "options"),
    [
        ("demo", demo, {"epochs": demo.EPOCHS, "out": None}),
        ("demo --epochs 2", demo, {"epochs": 2, "out": None}),
        ("bench codes", codes, {}),
        (
            "bench chaos",
            chaos,
            {"steps": 2000, "faults": 200, "corruptions": 60, "workers": 4, "seed": 0, "scheme": "heter_aware"},
        ),
        (
            "bench chaos --steps 90 --faults 9 --corruptions 5 --workers 3 --seed 7 --scheme group",
            chaos,
            {"steps": 90, "faults": 9, "corruptions": 5, "workers": 3, "seed": 7, "scheme": "group"},
        ),
        ("bench rebalance --step-ms 50 --noisy-steps 40", rebalance, {"step_ms": 50, "noisy_steps": 40}),
    ],
)
def test_command_runs_with_its_options(command, module, options):
    with mock.patch.object(module, "run") as run:
        main(command.split())
    run.assert_called_once_with(**options)


@pytest.mark.parametrize(
    ("command", "expected"),
    [("--help", "bench"), ("demo --help", "emulated"), ("bench --help", "codes"), ("--version", "hetgc 0.")],
)
def test_help_says_what_there_is(command, expected, capsys):
    assert exit_status(command) == 0
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("", "demo"),
        ("bench --quick codes", "plain `hetgc bench`"),
        ("dmeo", "'dmeo'"),
        ("demo --epochs 0", "at least 1"),
        ("bench chaos --workers 1", "at least 2"),
        ("bench chaos --steps 10", "at least 60"),
        ("bench chaos --scheme fast", "heter_aware"),
    ],
)
def test_incomplete_or_wrong_command_fails_with_the_way_out(command, expected, capsys):
    assert exit_status(command) == 2
    assert expected in capsys.readouterr().err


def test_interrupt_ends_without_a_traceback():
    with mock.patch.object(codes, "run", side_effect=KeyboardInterrupt):
        assert exit_status("bench codes") == 130


IMPORTS = """
import contextlib, sys
from lightning_hetgc.commands.cli import main

for command in sys.argv[1:]:
    with contextlib.suppress(SystemExit):
        main(command.split())
    if "lightning_hetgc.bench" in sys.modules:
        sys.exit(f"imported by {command}")
"""


def test_only_the_bench_command_imports_the_benchmarks():
    commands = ["", "--help", "demo --help", "plan --speeds 1 2", "fit --config digits --print_config", "bench --help"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", IMPORTS, *commands], env=environment, capture_output=True, text=True)
    assert done.stderr.endswith("imported by bench --help\n"), done.stderr
    assert "Predicted step time" in done.stdout
