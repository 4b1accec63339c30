"""Checkpoint files: written whole or not at all, and named with the cause when they are damaged."""

import contextlib
import errno
import io
import os
import pickle
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities.rank_zero import rank_zero_warn

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.errors import CheckpointError

ZIP = b"PK\x03\x04"
_FULL = (errno.ENOSPC, errno.EDQUOT)
_REFUSED = (
    errno.ENOSYS,
    errno.ENOTSUP,
    errno.EPERM,
    errno.EACCES,
    errno.EINVAL,
    errno.EXDEV,
    errno.EEXIST,
    errno.EBUSY,
)
_without_renaming: set[Path] = set()  # folders


def local_path(plugin: object, target: Any) -> Path | None:
    """None if the file is remote, or in the hands of a plugin of the user's."""
    is_local = type(plugin) in packages.either("plugins.io.TorchCheckpointIO") and "://" not in str(target)
    return Path(target).expanduser().absolute() if is_local else None


def write_whole(checkpoint: dict[str, Any], path: Path) -> None:
    """Leave the old file or the new one at `path`, whenever this process or its host dies.

    Lightning writes to the temporary folder and moves the file. To another file system that is a copy, and a restart
    would then find half of it. Where files cannot be renamed, as on Mountpoint for S3, that is all that can be done.
    """
    torch.save(checkpoint, data := io.BytesIO())  # straight into a file, it would hide the system's errors
    partial = path.with_name(f".{zlib.crc32(os.fsencode(path.name)):08x}.partial")  # no search for checkpoints finds it
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.parent not in _without_renaming:
            partial.unlink(missing_ok=True)
            _write(data, partial)
            if _rename(partial, path):
                return
        _write(data, path)
    except OSError as error:
        advice = " Free some space there, or save elsewhere." if error.errno in _FULL else ""
        raise type(error)(
            error.errno, f"The checkpoint {path} could not be written: {error.strerror}.{advice}"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _write(data: io.BytesIO, path: Path) -> None:
    with path.open("wb") as file:
        file.write(data.getbuffer())
        file.flush()
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _REFUSED:
                raise


def _rename(partial: Path, path: Path) -> bool:
    try:
        partial.replace(path)
    except OSError as error:
        if error.errno not in _REFUSED:
            raise
        _without_renaming.add(path.parent)
        return False
    return True


@contextlib.contextmanager
def naming_damage(path: Any) -> Iterator[None]:
    """Around the loading of a checkpoint, whose own errors name neither the file nor the cause."""
    try:
        yield
    except Exception:
        check_file(path)
        raise


def warn_if_garbled(path: Any) -> None:
    """torch compares no checksums, so it loads what a disk has garbled. This reads the whole file."""
    if (member := _garbled(path)) is not None:
        rank_zero_warn(
            f"The checkpoint {path} seems to be damaged: the checksum of {member} is wrong. Use another one."
        )


def check_file(path: Any) -> None:
    """Raise if it is a local file that torch cannot have written whole, or a folder."""
    if "://" in str(path) or not (file := Path(path).expanduser()).exists():
        return
    if file.is_dir():
        raise CheckpointError(f"The checkpoint {path} is a folder. Name a .ckpt file in it.")
    with file.open("rb") as opened:
        start = opened.read(len(ZIP))
    if not start:
        cause = "it is empty, as a full disk leaves one"
    elif ZIP.startswith(start) and not zipfile.is_zipfile(file):
        cause = f"it ends after {file.stat().st_size:,} bytes, so its writing or copying was cut short"
    elif start != ZIP and not start.startswith(pickle.PROTO):
        cause = f"it begins with {start!r}, as no file of torch's does"
    elif (member := _garbled(file, everything=True)) is not None:
        cause = f"{member} in it is garbled"
    else:
        return
    raise CheckpointError(f"The checkpoint {path} is damaged: {cause}. Copy it again, or use an earlier one.") from None


def _garbled(path: Any, everything: bool = False) -> str | None:
    """The first member of a local archive whose checksum is wrong, or with `everything` that cannot be read at all."""
    if not os.path.isfile(path) or not zipfile.is_zipfile(path):
        return None
    name = "the list of contents"
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                name = member.filename
                with archive.open(member) as data:
                    while member.CRC and data.read(1 << 24):  # torch can be told to write none
                        pass
    except (zipfile.BadZipFile, OSError, EOFError, ValueError, NotImplementedError) as error:
        return name if everything or "CRC" in str(error) else None
    return None
