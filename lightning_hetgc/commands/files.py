"""Reads a file that the user has named, unless that could go on for ever or fill the memory."""

import stat
from pathlib import Path


def check_regular(path: Path) -> None:
    if not stat.S_ISREG(path.stat().st_mode):
        raise ValueError(f"{path} is a device, a pipe or a folder. Name an ordinary file.")


def read(path: Path, mebibytes: int, advice: str) -> bytes:
    check_regular(path)
    if path.stat().st_size > mebibytes << 20:
        raise ValueError(f"{path} is too large. The limit is {mebibytes} MiB. {advice}")
    return path.read_bytes()
