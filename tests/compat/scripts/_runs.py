"""The command line that the scripts share.

    python fit_monai.py --name one --batch-size 48 + --name two --strategy hetgc --devices 2 --batch-size 24

Each run, separated by `+`, leaves `NAME/log.txt` and, if it succeeds, rank 0's weights in `NAME/weights.pt`. What the
strategy's probes found is in `NAME/findings.json`. Importing a library takes longer than fitting its model, so the runs
are forked from one process.
"""

import argparse
import faulthandler
import functools
import gc
import itertools
import json
import os
import signal
import sys
from pathlib import Path

import lightning.pytorch
import pytorch_lightning
import torch

import lightning_hetgc

SEED = 7
_TIMEOUT = 150  # seconds for one run
_CURRENT = "COMPAT_RUN"


class Run(argparse.Namespace):
    def trainer_options(self, strategy_class=lightning_hetgc.HetGCStrategy):
        strategy = self.strategy
        if self.scheme is not None:
            strategy = strategy_class(**self.strategy_options())
        return {
            "strategy": strategy,
            "devices": self.devices,
            "accelerator": "cpu",
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }

    def strategy_name(self, strategy_class, registry):
        """For a library that takes no strategy object, or would put one into a second Trainer."""
        if self.scheme is None:
            return self.strategy
        registry.register("hetgc_configured", strategy_class, **self.strategy_options())
        return "hetgc_configured"

    def strategy_options(self):
        return {
            "scheme": self.scheme,
            "partitions": self.partitions,
            "dedicated_master": self.dedicated_master,
            "start_method": self.start_method,
        }


def order():
    """A generator for a loader, with which it shuffles as it does on one device."""
    return torch.Generator().manual_seed(SEED)


def main(fit, cases):
    """Call `fit(run)`, which returns the trained module, for each run on the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--name", required=True)
    parser.add_argument("--case", choices=cases, default=cases[0])
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--batch-size", type=int, default=48)
    parser.add_argument("--strategy", default="auto", help="a registered name")
    parser.add_argument("--scheme", help="use a HetGCStrategy with this scheme, in place of --strategy")
    parser.add_argument("--partitions", type=int, help="with --scheme")
    parser.add_argument("--dedicated-master", action="store_true", help="with --scheme")
    parser.add_argument("--start-method", default="fork", help="with --scheme")
    groups = [list(words) for plus, words in itertools.groupby(sys.argv[1:], "+".__eq__) if not plus]
    runs = {run.name: run for run in (parser.parse_args(words, Run()) for words in groups or [[]])}
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork

    if _CURRENT in os.environ:  # a rank that popen started gets the whole command line
        fit(runs[os.environ[_CURRENT]])
        return
    gc.freeze()  # or each child would copy the libraries' pages to collect them as it exits
    failed = []
    for run in runs.values():
        # Not `multiprocessing`: libraries would see that this is no main process, and exit handlers would not run.
        if (child := os.fork()) == 0:
            _fit_and_save(fit, run)
            return
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        Path(run.name, "status.txt").write_text(str(status))
        if status:
            failed.append(run.name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


def _fit_and_save(fit, run):
    sys.argv[0] = sys.modules["__main__"].__file__  # popen must find the script from the run's folder
    Path(run.name).mkdir()
    os.chdir(run.name)
    os.environ[_CURRENT] = run.name
    with open("log.txt", "a") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    faulthandler.register(signal.SIGALRM, chain=True)  # a run that hangs says where, and makes way for the next
    signal.alarm(_TIMEOUT)
    for package in (lightning.pytorch, pytorch_lightning):
        package.Trainer.fit = _saving_findings(package.Trainer.fit)
    torch.save(fit(run).state_dict(), "weights.pt")


def _saving_findings(fit):
    """Some libraries do not keep the Trainer that they have built, and a callback would be a hook of the user's."""

    @functools.wraps(fit)
    def fit_and_save(trainer, *args, **kwargs):
        fit(trainer, *args, **kwargs)
        if entry := trainer.fit_loop.state_dict()["state_dict"].get("hetgc"):  # as in a checkpoint
            Path("findings.json").write_text(json.dumps(entry["findings"]))

    return fit_and_save
