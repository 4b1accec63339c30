"""Writes down what `ImageClassifier` predicted."""

import csv
from collections.abc import Sequence
from pathlib import Path

from lightning.pytorch import LightningDataModule

from lightning_hetgc.workloads.folders import ClassFolders
from lightning_hetgc.workloads.images import ImageDataModule


def write_predictions(path: Path, labels: Sequence[int], data: LightningDataModule | None) -> None:
    """Write a row for each image. An image without a file and a class without a name go by their numbers."""
    images, classes = (data.dataset("test").images, data.classes) if isinstance(data, ImageDataModule) else (None, [])
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8", errors="surrogateescape") as file:
        table = csv.writer(file)
        table.writerow(["image", "class"])
        for index, label in enumerate(labels):
            image = images.path(index) if isinstance(images, ClassFolders) else index
            table.writerow(map(_as_text, [image, classes[label] if label < len(classes) else label]))


def _as_text(value: object) -> str:
    """A spreadsheet would take it for a formula otherwise."""
    text = str(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
