"""Where ranks that are started separately get their common secret: a variable, or else a file of the user's."""

import contextlib
import os
import stat
import time
import warnings
from pathlib import Path

from lightning_hetgc.runtime.errors import InputError
from lightning_hetgc.runtime.protocol.authentication import Secret

VARIABLE = "HETGC_SECRET"
_LONGEST = 4096  # bytes
_WRITING_SECONDS = 5.0  # for another host that has just created the file


def given() -> Secret | None:
    text = os.environ.get(VARIABLE, "").strip()
    return Secret(text) if text else None


def of_this_user() -> Secret:
    """The file is made on first use."""
    folder = os.environ.get("XDG_CONFIG_HOME", "")
    path = Path(folder if os.path.isabs(folder) else os.path.expanduser("~/.config"), "hetgc", "secret")
    try:
        if not path.is_absolute():
            raise ValueError("this user has no home folder")
        if not path.exists():
            _create(path)
        return Secret(_read(path), file=str(path))
    except (OSError, ValueError) as error:
        cause = "it is not UTF-8 text" if isinstance(error, UnicodeError) else getattr(error, "strerror", error)
        raise InputError(
            f"The job needs a secret, and {path} cannot hold it: {cause}. Put that right, or set {VARIABLE} to the"
            " same long, random text on every host."
        ) from None


def _create(path: Path) -> None:
    """Make the file. If hosts race for it on a shared home, one wins.

    Exclusive creation needs no hard links, which some lack.
    """
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        return
    try:
        with open(descriptor, "w") as file:
            file.write(Secret.random().text + "\n")
    except BaseException:
        path.unlink()
        raise


def _read(path: Path) -> str:
    status, deadline = path.stat(), time.monotonic() + _WRITING_SECONDS
    if not stat.S_ISREG(status.st_mode) or status.st_size > _LONGEST:
        raise ValueError(f"it is not a file of at most {_LONGEST} bytes")
    while not (text := path.read_text("utf-8-sig").strip()):
        if time.monotonic() > deadline:
            raise ValueError("it is empty, and is made anew if you delete it")
        time.sleep(0.05)
    if status.st_mode & stat.S_IROTH or (status.st_mode & stat.S_IRGRP and status.st_uid == os.getuid()):
        with contextlib.suppress(OSError):  # a mounted secret is read-only
            path.chmod(0o600)
            warnings.warn(f"Other users could read the secret in {path}, which now has mode 0600.", stacklevel=1)
    return text
