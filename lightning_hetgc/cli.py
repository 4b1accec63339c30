"""The `hetgc` command. Each subcommand's parser names, as `run`, the function that its options are passed to."""

import argparse
import signal
from collections.abc import Callable, Sequence
from importlib import metadata

from lightning_hetgc import demo
from lightning_hetgc.bench import codes

_AddParser = Callable[..., argparse.ArgumentParser]


def main(args: Sequence[str] | None = None) -> None:
    """Run the command that `args`, or else the command line, asks for."""
    options = vars(_parser().parse_args(args))
    try:
        options.pop("run")(**options)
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
        " which stalls. Compare step time, accuracy and weights with a scheme that waits for it. This takes under a"
        " minute, downloads nothing and writes no files.",
    )
    parser.add_argument(
        "--epochs", type=_positive, default=demo.EPOCHS, help="the length of each run (default: %(default)s)"
    )
    parser.set_defaults(run=demo.run)


def _add_bench(add_command: _AddParser) -> None:
    parser = add_command("bench", help="repeat a measurement from the docs", description="Run one experiment.")
    add_experiment = _subcommands(parser, "experiment")
    add_experiment(
        "codes",
        help="the speed and float32 accuracy of the codes",
        description="Measure how fast the codes build and decode, and the error of decoding float32 payloads. This"
        " trains nothing, and takes a minute or two.",
    ).set_defaults(run=codes.run)


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not valid. Pass a whole number of at least 1.")
    return int(text)
