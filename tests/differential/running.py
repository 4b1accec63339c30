"""Runs a script in one way, in a process group of its own, and collects all that it has left to see."""

import contextlib
import csv
import gc
import importlib
import json
import logging
import os
import signal
import sys
import tempfile
import traceback
import warnings
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import torch
import torch._dynamo  # or else the first optimizer of every run imports it
from lightning.pytorch import Callback, Trainer

from lightning_hetgc import Fault, FaultInjector, HetGCStrategy
from tests.differential.grammar import RANKS
from tests.differential.idiom import ALONE, DDP
from tests.differential.source import source

OURS = {"hetgc": {}, "hetgc_fast": {"scheme": "incremental", "fuse": True, "share_evaluation": True}}
SECONDS = 60
_REFUSALS = {"UnsupportedError", "MismatchError"}
_OFF = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")


@dataclass
class Outcome:
    """Each value is a list of numbers. `ranks` has rank 0's, and under DDP those of the other ranks too."""

    ranks: list[dict[str, list[float]]] = field(default_factory=list)
    error: str = ""
    refused: bool = False
    output: str = ""


def run(script, way, faulty=False):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "drawn_script.py").write_text(source(script, way))
        if not (pid := os.fork()):
            try:
                _child(folder, script, way, faulty)
            finally:
                os._exit(0)
        return _outcome(folder, _wait(pid))


def _wait(pid):
    """What is wrong with the way in which the process ended, if anything."""
    try:
        status = psutil.Process(pid).wait(SECONDS)
        return f"exit status {status}" if status else ""
    except psutil.TimeoutExpired:
        return f"no end within {SECONDS} s"
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
        with contextlib.suppress(ChildProcessError):
            os.waitpid(pid, 0)


def _child(folder, script, way, faulty):
    os.setsid()
    gc.freeze()  # a collection would copy every page of the parent
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    sys.stdout = sys.stderr = open("output", "a", buffering=1)  # noqa: SIM115
    for descriptor in (1, 2):
        os.dup2(sys.stdout.fileno(), descriptor)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    try:
        _fit(script, way, script.fault if faulty else {})
    except BaseException as error:
        traceback.print_exc()
        refused = any(each.__name__ in _REFUSALS for each in type(error).__mro__)
        Path("error").write_text(json.dumps([f"{type(error).__name__}: {' '.join(str(error).split())}", refused]))


def _fit(script, way, fault):
    module = importlib.import_module("drawn_script")
    callbacks = [_Observer(every_rank=way == DDP)]
    if "kind" in fault:
        callbacks.append(FaultInjector(faults=[Fault(**fault)]))
    if way in OURS:
        strategy = HetGCStrategy(start_method="fork", throughputs=fault.get("throughputs"), **OURS[way])
    else:
        strategy = {DDP: "ddp_fork", ALONE: "auto"}[way]
    if way == DDP and sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    options = {**dict.fromkeys(_OFF, False), **module.OPTIONS, "devices": 1 if way == ALONE else RANKS}
    Trainer(accelerator="cpu", strategy=strategy, callbacks=callbacks, **options).fit(module.Model())


class _Observer(Callback):
    """Attributes do not come back from a forked rank, so they are written down there."""

    def __init__(self, every_rank):
        self.every_rank = every_rank

    def teardown(self, trainer, pl_module, stage):
        if self.every_rank or trainer.is_global_zero:
            values = {name: _numbers(value) for name, value in pl_module.observed().items()}
            Path(f"rank-{trainer.global_rank}.json").write_text(json.dumps(values))


def _numbers(value):
    if isinstance(value, dict | list | tuple | deque):
        return [number for item in (value.values() if isinstance(value, dict) else value) for number in _numbers(item)]
    return [] if value is None else torch.as_tensor(value).detach().double().flatten().tolist()


def _outcome(folder, error):
    output = (folder / "output").read_text()
    if (folder / "error").exists():
        return Outcome([], *json.loads((folder / "error").read_text()), output)
    if error or not (folder / "rank-0.json").exists():
        return Outcome(error=error or "rank 0 did not reach `teardown`", output=output)
    ranks = [json.loads(path.read_text()) for path in sorted(folder.glob("rank-*.json"))]
    ranks[0].update(_files(folder))
    return Outcome(ranks, output=output)


def _files(folder):
    """The script's text files, whose lines ranks may write in any order, and what it has given the logger itself."""
    values = {
        path.name: _numbers(sorted([float(word) for word in line.split()] for line in path.read_text().splitlines()))
        for path in folder.glob("*.txt")
    }
    rows = [
        row for path in sorted(folder.rglob("metrics.csv")) for row in csv.DictReader(path.read_text().splitlines())
    ]
    if direct := [float(row[column]) for row in rows if row.get("direct") for column in ("step", "direct")]:
        values["metrics.csv"] = direct
    return values
