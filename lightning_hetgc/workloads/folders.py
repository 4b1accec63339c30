"""Images in one folder for each class, as people have them: of any colour mode, and among other files."""

import contextlib
import errno
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from lightning.pytorch.utilities import rank_zero_info
from PIL import Image, ImageOps

from lightning_hetgc.runtime.errors import InputError

# Pillow knows these, but needs another program to read them.
_NOT_READ = frozenset({"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"})
_CLUTTER = (".", "__MACOSX", "@eaDir")  # hidden files, and what archivers and file servers leave behind


class DataError(InputError):
    """The data is missing or cannot be read. The message says what to put where."""


def class_names(folder: Path) -> list[str]:
    """The classes in `folder`, in the order of their labels."""
    entries = _visible(folder)
    if names := [entry.name for entry in entries if _is_folder(entry)]:
        return names
    if any(entry.name.endswith(".tar") for entry in entries):
        raise DataError(f"{folder} holds archives but no class folders. Unpack each one into a folder of its name.")
    raise DataError(f"{folder} holds no class folders. Put each image in {folder / '<class>'}/.")


class ClassFolders:
    """The RGB images under `folder`, each with its class's position in `classes`, of which some may be absent."""

    def __init__(self, folder: Path, classes: Sequence[str]) -> None:
        label_of = {name: label for label, name in enumerate(classes)}
        files, labels = [], []
        skipped = [entry.name for entry in _visible(folder) if not _is_folder(entry)]
        for name in class_names(folder):
            if name not in label_of:
                raise DataError(
                    f"{folder / name} is not one of the {len(classes)} classes that the model is trained on, such as"
                    f" {classes[0]!r}. Rename or remove it."
                )
            listed = {file: _is_image(folder, file) for file in _files(folder, name, {folder.resolve()})}
            found = [os.fsencode(file) for file, is_image in listed.items() if is_image]
            skipped += [file for file, is_image in listed.items() if not is_image]
            if not found:
                raise DataError(f"{folder / name} holds no images that Pillow can open. Add some, or remove it.")
            files += found
            labels += [label_of[name]] * len(found)
        if skipped:
            rank_zero_info(
                f"Found {len(files):,} images in {folder}, and skipped {len(skipped):,} file{'s' * (len(skipped) > 1)}"
                f" of other kinds or outside the class folders, such as {skipped[0]}."
            )
        # Arrays, because each forked loader would end up with its own copy of a list of a million strings.
        self._folder, self._files, self._labels = folder, np.array(files), np.array(labels)

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> tuple[Image.Image, int]:
        return _read(self.path(index)), int(self._labels[index])

    def path(self, index: int) -> Path:
        return self._folder / os.fsdecode(self._files[index])


def _visible(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return sorted((entry for entry in entries if not entry.name.startswith(_CLUTTER)), key=lambda e: e.name)
    except OSError as error:
        raise DataError(f"Cannot list {folder}: {error.strerror}.") from None


@functools.cache
def _formats() -> list[str]:
    Image.init()
    return [each for each in Image.ID if each not in _NOT_READ]


@functools.cache
def _extensions() -> tuple[str, ...]:
    return tuple(extension for extension, form in Image.registered_extensions().items() if form in _formats())


def _is_image(folder: Path, name: str) -> bool:
    """A file with an image's extension counts unseen, so that listing is quick and a damaged one is named later."""
    if name.lower().endswith(_extensions()):
        return True
    if (folder / name).is_file():
        with contextlib.suppress(Exception), Image.open(folder / name, formats=_formats()):
            return True
    return False


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError as error:
        cause = "it is a loop of symbolic links" if error.errno == errno.ELOOP else error.strerror
        raise DataError(f"Cannot follow {entry.path}: {cause}. Remove it.") from None


def _files(root: Path, folder: str, above: set[Path]) -> Iterator[str]:
    """`above` has the real paths of the folders that it is in."""
    real = (root / folder).resolve()
    if any(each.is_relative_to(real) for each in above):
        raise DataError(f"{root / folder} is a loop of symbolic links: it leads back to {real}. Remove it.")
    for entry in _visible(root / folder):
        if _is_folder(entry):
            yield from _files(root, f"{folder}/{entry.name}", above | {real})
        else:
            yield f"{folder}/{entry.name}"


def _read(path: Path) -> Image.Image:
    try:
        # Given a name, Pillow maps a raw TIFF into memory, and garbles it if it is also turned.
        with path.open("rb") as file, Image.open(file, formats=_formats()) as image:
            image.load()
            # Pillow opens a deep PGM as "I", scaled to 16 bits. Converting either would clip nearly all to white.
            is_deep = image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PPM", "PNG"))
            upright = _upright(image)
            return (Image.fromarray((np.asarray(upright) >> 8).astype(np.uint8)) if is_deep else upright).convert("RGB")
    except (OSError, SyntaxError, ValueError, EOFError, Image.DecompressionBombError) as error:
        raise DataError(f"Cannot read the image {path}: {error}. Replace or remove it.") from None


def _upright(image: Image.Image) -> Image.Image:
    with contextlib.suppress(Exception):  # ImageNet itself has good images with corrupt EXIF data
        ImageOps.exif_transpose(image, in_place=True)
    return image
