"""The `hetgc` command.

Each subcommand's parser names, as `run`, the function that its options are passed to. It may also name, as `check`, one
that sees them first and can refuse them.
"""

import argparse
import contextlib
import signal
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from hetgc_monitor import cli as monitor_cli
from lightning_hetgc.commands import demo, local, plan, trainer_cli
from lightning_hetgc.commands.options import AddParser, add_count, add_subcommands
from lightning_hetgc.runtime.errors import InputError, UnsupportedError
from lightning_hetgc.runtime.processes import require_linux


def main(args: Sequence[str] | None = None) -> None:
    """Run the command that `args`, or else the command line, asks for."""
    words = list(sys.argv[1:] if args is None else args)
    try:
        if words and words[0] in trainer_cli.COMMANDS:
            trainer_cli.run(words)
        elif words and words[0] in monitor_cli.COMMANDS:
            monitor_cli.main(words)
        else:
            options = vars(_parser(words).parse_args(words))
            if check := options.pop("check", None):
                check(options)
            with local.logs_thrown_away() if words[:1] == ["bench"] else contextlib.nullcontext():
                options.pop("run")(**options)
    except (UnsupportedError, InputError) as error:
        raise SystemExit(f"hetgc: error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hetgc",
        description="Exact data-parallel training on workers that differ in speed, stall or die.",
        epilog="Start with 'hetgc demo'. 'hetgc COMMAND --help' describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {metadata.version('lightning-hetgc')}")
    commands = add_subcommands(parser, "command")
    _add_demo(commands)
    plan.add_arguments(
        commands(
            "plan",
            help="predict whether the strategy is worth it on your cluster",
            description="Predict each worker's share and the step time of every scheme and of DDP, without training.",
        )
    )
    monitor_cli.add_commands(commands)
    for name, summary in trainer_cli.COMMANDS.items():
        commands(name, help=summary)  # only listed here: LightningCLI parses their options
    bench = commands("bench", help="repeat the measurements in the docs")
    if words and words[0] == "bench":  # no other command should pay for importing the experiments, or fail with them
        from lightning_hetgc.bench import cli as bench_cli

        bench_cli.add_arguments(bench)
    return parser


def _add_demo(add_command: AddParser) -> None:
    parser = add_command(
        "demo",
        help="train on four unequal workers, one of which stalls",
        description="Train a small CNN on handwritten digits, on four local workers of unequal emulated speed, one of"
        " which stalls. Compare step time, accuracy and weights with a scheme that waits for it, and with DDP when"
        " nobody stalls. This takes about a minute and downloads nothing. It ends with a timeline.",
    )
    add_count(parser, "--epochs", demo.EPOCHS, "the length of each run")
    parser.add_argument("--out", type=Path, help="the folder for the timeline (default: a new temporary one)")
    parser.set_defaults(run=demo.run, check=lambda options: require_linux("`hetgc demo`"))
