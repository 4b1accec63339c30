"""The options and subcommands of `hetgc bench`."""

import argparse
from pathlib import Path

from lightning_hetgc.bench import chaos, codes, rebalance, suite
from lightning_hetgc.coding.arguments import SCHEMES
from lightning_hetgc.commands.options import AddParser, add_count, add_subcommands
from lightning_hetgc.runtime.processes import require_linux


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Compare every scheme with DDP in real processes, write the results as JSON, and draw the plots. This takes"
        " over an hour on an idle host, or minutes with --quick. The other experiments are run by name."
    )

    def check(options: dict[str, object]) -> None:
        if options["run"] is not suite.run and (stray := sorted({"quick", "only", "out"} & set(options))):
            parser.error(f"--{stray[0]} goes with plain `hetgc bench` only")
        if options["run"] in (suite.run, chaos.run, rebalance.run):
            require_linux("`hetgc bench`")

    parser.set_defaults(check=check)
    add_experiment = add_subcommands(parser, "experiment")
    suite.add_arguments(parser)
    shown = add_experiment("report", help="print and draw earlier results")
    shown.add_argument("folder", type=Path, help="the folder that holds results.json")
    shown.set_defaults(run=suite.show)
    add_experiment(
        "codes",
        help="the speed and float32 accuracy of the codes",
        description="Measure how fast the codes build and decode, and the error of decoding float32 payloads. This"
        " trains nothing, and takes a minute or two.",
    ).set_defaults(run=codes.run)
    _add_chaos(add_experiment)
    _add_rebalance(add_experiment)


def _add_chaos(add_experiment: AddParser) -> None:
    parser = add_experiment(
        "chaos",
        help="train while workers are killed, frozen and delayed at random",
        description="Train on local workers under random kills, freezes and delays, and compare the weights with a calm"
        " run's. Exit with status 1 if they differ, if memory, threads or file descriptors grow, or if a process is"
        " left. Wrong gradients on one worker must be caught too. This takes a few minutes.",
    )
    add_count(parser, "--steps", chaos.STEPS, "the length of each run", minimum=chaos.FEWEST_STEPS)
    add_count(parser, "--faults", chaos.FAULTS, "how many faults strike, counting one for each victim")
    add_count(parser, "--corruptions", chaos.CORRUPTIONS, "how many short runs have a worker with wrong gradients", 0)
    add_count(parser, "--workers", chaos.WORKERS, "how many processes train, rank 0 included", minimum=2)
    add_count(parser, "--seed", 0, "decides the model, the data and the faults", minimum=0)
    parser.add_argument("--scheme", choices=SCHEMES, default="heter_aware", help="the code (default: %(default)s)")
    parser.add_argument(
        "--hosts",
        action="store_true",
        default=argparse.SUPPRESS,
        help="use the relay between network namespaces, and cut links too (needs root)",
    )
    parser.set_defaults(run=chaos.run)


def _add_rebalance(add_experiment: AddParser) -> None:
    parser = add_experiment(
        "rebalance",
        help="how the allocation follows a change of speeds, and ignores noise",
        description="Change four workers' emulated speeds in mid-run and compare the step time with the optimum. Then"
        " count the rebuilds in a run whose speeds only jitter. This takes about four minutes, and needs an idle host.",
    )
    add_count(parser, "--step-ms", rebalance.STEP_MS, "the optimal step time, which the emulated speeds are scaled to")
    add_count(
        parser, "--noisy-steps", rebalance.NOISY_STEPS, "the length of the run with noise", rebalance.SETTLING_STEPS + 1
    )
    parser.set_defaults(run=rebalance.run)
