"""The `hetgc` command. Each subcommand's parser names, as `run`, the function that its options are passed to."""

import argparse
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

from lightning_hetgc.bench import chaos, codes, rebalance, suite
from lightning_hetgc.coding.arguments import SCHEMES
from lightning_hetgc.commands import demo, plan, trainer_cli
from lightning_hetgc.runtime.errors import InputError, UnsupportedError
from lightning_hetgc.runtime.processes import require_linux

_AddParser = Callable[..., argparse.ArgumentParser]


def main(args: Sequence[str] | None = None) -> None:
    """Run the command that `args`, or else the command line, asks for."""
    words = list(sys.argv[1:] if args is None else args)
    try:
        if words and words[0] in trainer_cli.COMMANDS:
            trainer_cli.run(words)
        else:
            parser = _parser()
            options = vars(parser.parse_args(words))
            if options["run"] is not suite.run and (stray := sorted({"quick", "only", "out"} & set(options))):
                parser.error(f"--{stray[0]} goes with plain `hetgc bench` only")
            if options["run"] in (demo.run, suite.run, chaos.run, rebalance.run):
                require_linux(f"`hetgc {words[0]}`")
            options.pop("run")(**options)
    except (UnsupportedError, InputError) as error:
        raise SystemExit(f"hetgc: error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hetgc",
        description="Exact data-parallel training on workers that differ in speed, stall or die.",
        epilog="Start with 'hetgc demo'. 'hetgc COMMAND --help' describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {metadata.version('lightning-hetgc')}")
    commands = _subcommands(parser, "command")
    _add_demo(commands)
    plan.add_arguments(
        commands(
            "plan",
            help="predict whether the strategy is worth it on your cluster",
            description="Predict each worker's share and the step time of every scheme and of DDP, without training.",
        )
    )
    for name, summary in trainer_cli.COMMANDS.items():
        commands(name, help=summary)  # only listed here: LightningCLI parses their options
    _add_bench(commands)
    return parser


def _subcommands(parser: argparse.ArgumentParser, kind: str) -> _AddParser:
    """Give `parser` subcommands. Called without one, it prints its help."""
    parser.set_defaults(run=lambda: parser.exit(2, parser.format_help()))
    return parser.add_subparsers(title=f"{kind}s", metavar=kind.upper()).add_parser


def _add_demo(add_command: _AddParser) -> None:
    parser = add_command(
        "demo",
        help="train on four unequal workers, one of which stalls",
        description="Train a small CNN on handwritten digits, on four local workers of unequal emulated speed, one of"
        " which stalls. Compare step time, accuracy and weights with a scheme that waits for it, and with DDP when"
        " nobody stalls. This takes about a minute, downloads nothing and writes no files.",
    )
    _add_count(parser, "--epochs", demo.EPOCHS, "the length of each run")
    parser.set_defaults(run=demo.run)


def _add_bench(add_command: _AddParser) -> None:
    parser = add_command(
        "bench",
        help="repeat the measurements in the docs",
        description="Compare every scheme with DDP in real processes, write the results as JSON, and draw the plots."
        " This takes over an hour on an idle host, or minutes with --quick. The other experiments are"
        " run by name.",
    )
    add_experiment = _subcommands(parser, "experiment")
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


def _add_chaos(add_experiment: _AddParser) -> None:
    parser = add_experiment(
        "chaos",
        help="train while workers are killed, frozen and delayed at random",
        description="Train on local workers under random kills, freezes and delays, and compare the weights with a calm"
        " run's. Exit with status 1 if they differ, if memory, threads or file descriptors grow, or if a process is"
        " left. Wrong gradients on one worker must be caught too. This takes a few minutes.",
    )
    _add_count(parser, "--steps", chaos.STEPS, "the length of each run", minimum=chaos.FEWEST_STEPS)
    _add_count(parser, "--faults", chaos.FAULTS, "how many faults strike, counting one for each victim")
    _add_count(parser, "--corruptions", chaos.CORRUPTIONS, "how many short runs have a worker with wrong gradients", 0)
    _add_count(parser, "--workers", chaos.WORKERS, "how many processes train, rank 0 included", minimum=2)
    _add_count(parser, "--seed", 0, "decides the model, the data and the faults", minimum=0)
    parser.add_argument("--scheme", choices=SCHEMES, default="heter_aware", help="the code (default: %(default)s)")
    parser.add_argument(
        "--hosts",
        action="store_true",
        default=argparse.SUPPRESS,
        help="use the relay between network namespaces, and cut links too (needs root)",
    )
    parser.set_defaults(run=chaos.run)


def _add_rebalance(add_experiment: _AddParser) -> None:
    parser = add_experiment(
        "rebalance",
        help="how the allocation follows a change of speeds, and ignores noise",
        description="Change four workers' emulated speeds in mid-run and compare the step time with the optimum. Then"
        " count the rebuilds in a run whose speeds only jitter. This takes about four minutes, and needs an idle host.",
    )
    _add_count(parser, "--step-ms", rebalance.STEP_MS, "the optimal step time, which the emulated speeds are scaled to")
    _add_count(
        parser, "--noisy-steps", rebalance.NOISY_STEPS, "the length of the run with noise", rebalance.SETTLING_STEPS + 1
    )
    parser.set_defaults(run=rebalance.run)


def _add_count(parser: argparse.ArgumentParser, flag: str, default: int, meaning: str, minimum: int = 1) -> None:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"{text!r} is not valid. Pass a whole number of at least {minimum}.")
        return int(text)

    parser.add_argument(flag, type=count, default=default, help=f"{meaning} (default: %(default)s)")
