"""Images in one folder for each class, as people have them: of any colour mode, and among other files."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from torchvision.datasets.folder import IMG_EXTENSIONS

_CLUTTER = (".", "__MACOSX", "@eaDir")  # hidden files, and what archivers and file servers leave behind


class DataError(Exception):
    """The data is missing or cannot be read. The message says what to put where."""


def class_names(folder: Path) -> list[str]:
    """The classes in `folder`, in the order of their labels."""
    entries = _visible(folder)
    if names := [entry.name for entry in entries if entry.is_dir()]:
        return names
    if any(entry.name.endswith(".tar") for entry in entries):
        raise DataError(f"{folder} holds archives but no class folders. Unpack each one into a folder of its name.")
    raise DataError(f"{folder} holds no class folders. Put each image in {folder / '<class>'}/.")


class ClassFolders:
    """The RGB images under `folder`, each with its class's position in `classes`, of which some may be absent."""

    def __init__(self, folder: Path, classes: Sequence[str]) -> None:
        label_of = {name: label for label, name in enumerate(classes)}
        files, labels = [], []
        for name in class_names(folder):
            if name not in label_of:
                raise DataError(
                    f"{folder / name} is not one of the {len(classes)} classes that the model is trained on, such as"
                    f" {classes[0]!r}. Rename or remove it."
                )
            found = [os.fsencode(file) for file in _image_files(folder, name)]
            if not found:
                raise DataError(
                    f"{folder / name} holds no images. Add files that end in {', '.join(IMG_EXTENSIONS)}, or remove it."
                )
            files += found
            labels += [label_of[name]] * len(found)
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


def _image_files(root: Path, folder: str) -> Iterator[str]:
    for entry in _visible(root / folder):
        if entry.is_dir():
            yield from _image_files(root, f"{folder}/{entry.name}")
        elif entry.name.lower().endswith(IMG_EXTENSIONS):
            yield f"{folder}/{entry.name}"


def _read(path: Path) -> Image.Image:
    try:
        with Image.open(path) as image:
            if image.mode.startswith("I;16"):  # converting it would clip nearly every pixel to white
                return Image.fromarray((np.asarray(image) >> 8).astype(np.uint8)).convert("RGB")
            return image.convert("RGB")
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise DataError(f"Cannot read the image {path}: {error}. Replace or remove it.") from None
