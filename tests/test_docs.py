"""The manual's commands run, its links lead somewhere, and it names what the code has."""

import ast
import inspect
import os
import re
import shlex
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
import torch
from lightning.pytorch.strategies import StrategyRegistry

import lightning_hetgc
from lightning_hetgc import workloads
from lightning_hetgc.coding import arguments
from lightning_hetgc.commands import cli, trainer_cli
from tests.support import ROOT, Script, documented

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
REFERENCE = (ROOT / "docs" / "reference.md").read_text()
SOURCES = [path.read_text() for path in (*(ROOT / "lightning_hetgc").rglob("*.py"), *ROOT.glob("hetgc_monitor/*.py"))]


def commands():
    """Those with arguments, in blocks and within sentences."""
    for page in PAGES:
        text = page.read_text().replace("\\\n", "")
        for line in re.findall(r"(?m)^hetgc [^>\n]*", text) + re.findall(r"`(hetgc \w+ [^`]+ [^`]+)`", text):
            if "$RUN" not in line:  # those are run below
                yield shlex.join(shlex.split(line, comments=True)[1:])


@pytest.mark.parametrize("command", sorted(set(commands())))
def test_a_documented_command_is_understood(command, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["hetgc"])
    words = shlex.split(command)
    if words[0] in trainer_cli.COMMANDS:
        with pytest.raises(SystemExit) as stop:
            cli.main(words if "--print_config" in words or ".help" in command else [*words, "--print_config"])
        assert not stop.value.code
        assert "batch_size" in capsys.readouterr().out
    elif words[0] == "plan" and "--run" not in words:
        cli.main(words)
        assert "Predicted step time" in capsys.readouterr().out
    else:
        assert callable(cli._parser(words).parse_args(words).run)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_resume_example_goes_on_with_the_resumed_checkpoint():
    script = documented("recipes.md", "hetgc fit --config digits --trainer.max_epochs 2")
    script += "".join(line for line in documented("planner.md", "hetgc plan").splitlines() if "--run" in line)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["sh", "-ec", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    read = re.findall(r"Restoring states from the checkpoint path at (\S+)", done.stderr)
    assert [torch.load(path)["global_step"] for path in read] == [20, 40, 40]
    (predictions,) = Path().rglob("predictions.csv")
    assert len(predictions.read_text().splitlines()) == 1 + 360
    assert "4 workers, 144 samples a step" in done.stdout


@pytest.mark.slow
def test_the_example_learns_although_a_worker_is_killed():
    with Script("../../examples/train.py") as script:
        script.succeeds()
        assert not script.survivors()
    assert "lost rank 2" in script.output
    assert float(re.search(r"accuracy\W+([\d.]+)", script.output)[1]) > 0.95


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-").lower() for each in headings], target


@pytest.mark.parametrize("name", lightning_hetgc.__all__)
def test_the_reference_has_every_argument_with_its_default(name):
    section = REFERENCE.partition(f"\n## {name}\n")[2].partition("\n## ")[0]
    listed = {
        argument: ast.literal_eval(default) if default else inspect.Parameter.empty
        for names, default in re.findall(r"(?m)^\| (`.*?`) \| (?:`(.*?)` )?\|", section)
        for argument in re.findall(r"\w+", names)
    }
    parameters = inspect.signature(getattr(lightning_hetgc, name)).parameters
    assert listed == {argument: each.default for argument, each in parameters.items()}


def test_the_reference_has_every_other_public_name_and_limit():
    names = {name for name in StrategyRegistry if name.startswith("hetgc")} | set(workloads.__all__)
    for name in set(workloads.__all__) - {"DataError"}:
        names |= set(inspect.signature(getattr(workloads, name)).parameters)
    between_ranks = {"HETGC_GUEST", "HETGC_PARENT", "HETGC_RANDOM_STATE"}
    names |= set(re.findall(r'"(HETGC_\w+)"', "".join(SOURCES))) - between_ranks
    assert not [name for name in names if f"`{name}`" not in REFERENCE]
    for limit in (arguments.MOST_WORKERS, arguments.MOST_PARTITIONS, arguments.MOST_COEFFICIENTS):
        assert f"| {limit:,} |" in REFERENCE


def test_troubleshooting_quotes_real_messages():
    texts = [n.value for text in SOURCES for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Constant)]
    cells = re.findall(r"(?m)^\| (`.*?`) \|", (ROOT / "docs" / "troubleshooting.md").read_text())
    quoted = re.findall(r"`(.*?)`", " ".join(cells))
    assert quoted
    assert not [each for each in quoted if not any(each in str(text) for text in texts)]


def test_the_changelog_begins_with_this_version():
    assert re.search(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text())[1] in (
        "Unreleased",
        metadata.version("lightning-hetgc"),
    )
