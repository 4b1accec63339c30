"""Where the `hetgc` command begins. Every subcommand but these two is passed on to `lightning_hetgc`."""

import argparse
import importlib
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from hetgc_monitor import status, timeline
from hetgc_monitor.record import RecordError
from hetgc_monitor.text import printable

COMMANDS = ("status", "timeline")


def main(args: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if args is None else args)
    if not words or words[0] not in COMMANDS:
        importlib.import_module("lightning_hetgc.commands.cli").main(args)
        return
    parser = argparse.ArgumentParser(prog="hetgc")
    add_commands(parser.add_subparsers().add_parser)
    options = vars(parser.parse_args(words))
    try:
        options.pop("run")(**options)
    except RecordError as error:
        raise SystemExit(f"hetgc {words[0]}: {printable(str(error))}") from None
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None
    except BrokenPipeError:  # as into `head`. Python would complain again when it flushes at its exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def add_commands(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    parser = add_command(
        "status",
        help="show the workers and recent events of a running or finished job",
        description="Show a job's workers, where their time goes and what has happened, from its log folder.",
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the run's log folder")
    parser.add_argument("--watch", action="store_true", help="refresh every two seconds until the run ends")
    parser.add_argument(
        "--json", action="store_true", dest="as_json", help="print JSON; with --watch, one line each time"
    )
    parser.set_defaults(run=status.run)
    parser = add_command(
        "timeline",
        help="draw a job's last steps, with a lane for each rank",
        description="Write a trace for Perfetto of a job's last steps, and a picture if matplotlib is installed.",
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the run's log folder")
    parser.add_argument("--out", type=Path, help="the folder to write to (default: FOLDER)")
    parser.add_argument("--steps", type=_positive, default=timeline.STEPS, help="in the picture (default: %(default)s)")
    parser.add_argument("--until", type=int, metavar="STEP", help="the picture's last step (default: the newest)")
    parser.set_defaults(run=timeline.run)


def _positive(word: str) -> int:
    if not word.isdecimal() or not int(word):
        raise argparse.ArgumentTypeError(f"{word!r} is not valid. Pass a whole number of at least 1.")
    return int(word)
