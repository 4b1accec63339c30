"""The kinds of option that the commands' parsers share."""

import argparse
from collections.abc import Callable

AddParser = Callable[..., argparse.ArgumentParser]


def add_subcommands(parser: argparse.ArgumentParser, kind: str) -> AddParser:
    """Give `parser` subcommands. Called without one, it prints its help."""
    parser.set_defaults(run=lambda: parser.exit(2, parser.format_help()))
    return parser.add_subparsers(title=f"{kind}s", metavar=kind.upper()).add_parser


def add_count(parser: argparse.ArgumentParser, flag: str, default: int, meaning: str, minimum: int = 1) -> None:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"{text!r} is not valid. Pass a whole number of at least {minimum}.")
        return int(text)

    parser.add_argument(flag, type=count, default=default, help=f"{meaning} (default: %(default)s)")
