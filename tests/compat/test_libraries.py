"""Real libraries under the strategy. Every run has global batches of 48 samples, so that any two can be compared."""

import contextlib
import itertools
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest
import torch

SCRIPTS = Path(__file__).parent / "scripts"
TIMEOUT = 400  # seconds for all of a library's runs
TOLERANCE = 1e-5

pytestmark = pytest.mark.timeout(TIMEOUT + 60)

SETUPS = {
    "one_device": "--batch-size 48",
    "half_batches": "--batch-size 24",
    "ddp": "--strategy ddp --devices 2 --batch-size 24",
    "hetgc": "--strategy hetgc --devices 2 --batch-size 24",
    "hetgc_fast": "--strategy hetgc_fast --devices 2 --batch-size 24",
    "hetgc_fork": "--strategy hetgc_fork --devices 2 --batch-size 24",
    # On two workers rank 0 holds every partition. The rest cannot finish a step without another rank's gradient.
    "heter_aware": "--scheme heter_aware --partitions 6 --devices 3 --batch-size 16",
    "naive": "--scheme naive --partitions 6 --devices 2 --batch-size 24",
    "naive_popen": "--scheme naive --devices 2 --batch-size 24 --start-method popen",
    "incremental": "--scheme incremental --partitions 6 --dedicated-master --devices 3 --batch-size 24",
    "one_partition": "--scheme heter_aware --partitions 1 --dedicated-master --devices 3 --batch-size 24",
}


class Comparison(NamedTuple):
    library: str
    case: str
    setup: str
    oracle: str


class Refusal(NamedTuple):
    library: str
    case: str
    setup: str
    message: str


class Cut(NamedTuple):
    library: str
    case: str
    reason: str = ""  # a pattern for why its batches stay whole under default settings


LIBRARIES = sorted(script.stem.removeprefix("fit_") for script in SCRIPTS.glob("fit_*.py"))
# These scripts' loaders do not shuffle, so DDP and the strategy shuffle them, and one device does not.
ORACLES = dict.fromkeys(LIBRARIES, "one_device") | dict.fromkeys(["darts", "lightly", "pytorch_tabular"], "ddp")
AGREEMENTS = [
    *(Comparison(library, "fixed", "hetgc", ORACLES[library]) for library in LIBRARIES),
    *(Comparison(library, "fixed", "incremental", ORACLES[library]) for library in LIBRARIES),
    # The draws are not a stock Trainer's, so the oracle is a scheme that computes nothing twice.
    *(Comparison(library, "random", "heter_aware", "naive") for library in LIBRARIES),
    Comparison("albumentations", "random_loader_process", "heter_aware", "naive"),
    Comparison("monai", "random_loader_process", "heter_aware", "naive"),
    Comparison("monai", "threads", "hetgc_fork", "one_device"),
    Comparison("transformers", "seeded_collator", "hetgc", "naive_popen"),
    # A multivariate model takes all the series of a batch as one input, so the batch cannot be cut.
    Comparison("neuralforecast", "multivariate", "one_partition", "one_device"),
    Comparison("lightly", "batch_norm", "one_partition", "one_device"),
    *(Comparison("lightly", case, setup, "ddp") for case in ("simclr", "moco") for setup in ("hetgc", "hetgc_fast")),
]
CONTROLS = [Comparison(library, "fixed", "half_batches", "one_device") for library in LIBRARIES]
CONTROLS += [Comparison("lightly", case, "half_batches", "ddp") for case in ("simclr", "moco")]
REFUSALS = [
    # Each rank's batch has only some of the series, so the model's own error stops the run.
    Refusal("neuralforecast", "multivariate", "hetgc", "shapes cannot be multiplied"),
]
BATCH_NORM = "BatchNorm"
WHOLE = {
    ("lightly", "fixed"): "calls a collective",
    ("lightly", "random"): BATCH_NORM,
    ("neuralforecast", "fixed"): "a mean of what it selects",  # the windows that have enough known values
    ("neuralforecast", "random"): "draws random numbers for the batch",
    ("pytorch_forecasting", "fixed"): "a mean by a mask",  # it divides by the sum of the decoder's lengths
    ("pytorch_forecasting", "random"): "a mean by a mask",
    ("pytorch_tabular", "random"): BATCH_NORM,
}
CUTS = [
    Cut(*key, WHOLE.get(key, ""))
    for key in (
        *itertools.product(LIBRARIES, ("fixed", "random")),
        ("transformers", "dropout"),
        ("transformers", "seeded_collator"),
    )
]


def members(group):
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(ProcessLookupError, psutil.NoSuchProcess):
            if os.getsid(process.pid) == group and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def run_script(library, folder):
    runs = [(row.case, row.setup) for row in AGREEMENTS + CONTROLS + REFUSALS if row.library == library]
    runs += [(row.case, row.oracle) for row in AGREEMENTS + CONTROLS if row.library == library]
    runs += [(row.case, "hetgc") for row in CUTS if row.library == library]
    words = " + ".join(f"--name {case}-{setup} --case {case} {SETUPS[setup]}" for case, setup in dict.fromkeys(runs))
    command = [sys.executable, SCRIPTS / f"fit_{library}.py", *words.split()]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1", "HF_HOME": str(folder / "hf")}
    with (folder / "log.txt").open("w") as log:
        script = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True)
    try:
        script.wait(TIMEOUT)
        deadline = time.monotonic() + 10
        while (left := members(script.pid)) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert not left, "processes outlived the script"
    finally:
        for process in members(script.pid):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGKILL)
        script.wait()


class Results:
    """Runs each library's script when a test first needs it."""

    def __init__(self, root):
        self.root = root

    def outcome(self, library, case, setup):
        folder = self.root / library
        if not folder.exists():
            folder.mkdir()
            run_script(library, folder)
        run = folder / f"{case}-{setup}"
        assert (run / "status.txt").exists(), f"{run.name} did not finish\n{(folder / 'log.txt').read_text()}"
        return int((run / "status.txt").read_text()), (run / "log.txt").read_text()

    def weights(self, library, case, setup):
        status, log = self.outcome(library, case, setup)
        if status or "failed on partition" in log:  # rank 0 can cover for a failing worker, and end with good weights
            pytest.fail(f"{case}-{setup} ended with status {status}\n{log}", pytrace=False)
        return torch.load(self.root / library / f"{case}-{setup}" / "weights.pt")

    def cut(self, library, case):
        """Under default settings: the partitions after the first step, and what all the run's probes have found."""
        self.weights(library, case, "hetgc")
        run = self.root / library / f"{case}-hetgc"
        (partitions,) = re.findall(r"a global batch of \d+ samples in (\d+) partitions", (run / "log.txt").read_text())
        return int(partitions), json.loads((run / "findings.json").read_text())

    def difference(self, row):
        ours, theirs = (self.weights(row.library, row.case, setup) for setup in (row.setup, row.oracle))
        assert ours.keys() == theirs.keys()
        return torch.cat([(ours[key].double() - theirs[key].double()).flatten() for key in ours]).abs().max().item()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return Results(tmp_path_factory.mktemp("compat"))


@pytest.mark.parametrize("row", sorted(AGREEMENTS), ids="-".join)
def test_weights_agree(results, row):
    difference = results.difference(row)
    print(f"{'-'.join(row)}: {difference:.1e}")
    assert difference < TOLERANCE


@pytest.mark.parametrize("row", CONTROLS, ids="-".join)
def test_other_batches_give_other_weights(results, row):
    """A model that hardly trained would agree with anything."""
    assert results.difference(row) > 100 * TOLERANCE


@pytest.mark.parametrize("row", CUTS, ids=lambda row: "-".join(row[:2]))
def test_default_settings_cut_the_batches_or_have_a_reason_not_to(results, row):
    partitions, findings = results.cut(row.library, row.case)
    reason = findings["coupling"] or BATCH_NORM * findings["has_norms"]
    print(f"{row.library}-{row.case}: {partitions} partitions, {reason or 'cut'}")
    assert re.search(row.reason or "^$", reason)
    assert partitions == (2 if row.reason else 6)


@pytest.mark.parametrize("row", REFUSALS, ids=lambda row: "-".join(row[:3]))
def test_refusal_names_the_cause(results, row):
    status, log = results.outcome(row.library, row.case, row.setup)
    assert status != 0
    assert row.message in log.rpartition("Error: ")[2], log
