"""CIFAR-10 (Krizhevsky, Nair and Hinton), as torchvision stores it or as folders of images."""

import contextlib
import http.client
import socket
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torchvision import transforms
from torchvision.datasets import CIFAR10
from torchvision.datasets.utils import check_integrity, extract_archive
from typing_extensions import override

from lightning_hetgc.workloads.folders import DataError
from lightning_hetgc.workloads.images import ImageDataModule, LabelledImages, Split, Transform, sole_writer

_SIDE = 32
_MEAN, _DEVIATION = (0.4914, 0.4822, 0.4465), (0.2470, 0.2435, 0.2616)
_FOLDERS = {"train": ("train",), "val": ("val", "test"), "test": ("test", "val")}
_SILENCE_SECONDS = 30.0
_HELD_OUT_EVERY = 10


class _Part:
    def __init__(self, images: LabelledImages, is_held_out: bool) -> None:
        self._images = images
        self._indices = np.flatnonzero((np.arange(len(images)) % _HELD_OUT_EVERY == 0) == is_held_out)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: int) -> tuple[Image.Image, int]:
        return self._images[int(self._indices[index])]


class CIFAR10DataModule(ImageDataModule):
    """32 × 32 colour images, normalised. Training pads, crops and mirrors them at random.

    Every tenth training image is held out for validation, whatever the seed, unless there is a folder ``val``.

    Args:
        root: Holds torchvision's ``cifar-10-batches-py`` or its archive, or ``train/<class>/`` and ``test/<class>/``.
        batch_size: The samples in a step for each worker, as under DDP.
        num_workers: The loader processes of each rank.
        download: Whether to download the data set into ``root`` when it holds none of those.
    """

    def __init__(
        self, root: str = "data/cifar10", batch_size: int = 32, num_workers: int = 0, download: bool = True
    ) -> None:
        super().__init__(root, batch_size, num_workers)
        if self.root.name == CIFAR10.base_folder:
            self.root = self.root.parent
        self.download = download
        self._may_hold_out = True

    @override
    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "may_hold_out": self._may_hold_out}

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A checkpoint of 0.2 was trained on all the training images, and goes on validating on the test images."""
        super().load_state_dict(state_dict)
        if (may_hold_out := state_dict.get("may_hold_out", False)) != self._may_hold_out:
            self._may_hold_out, self._datasets = may_hold_out, {}

    @property
    def _holds_out(self) -> bool:
        return self._may_hold_out and not (self._has_folders and (self.root / "val").is_dir())

    @property
    def _has_folders(self) -> bool:
        return any((self.root / name).is_dir() for name in _FOLDERS) and not self._has_batches

    @property
    def _has_batches(self) -> bool:
        names = [name for name, _ in CIFAR10.train_list + CIFAR10.test_list] + [CIFAR10.meta["filename"]]
        return all((self.root / CIFAR10.base_folder / name).is_file() for name in names)

    @override
    def _folder(self, split: Split) -> Path:
        folders = [self.root / name for name in _FOLDERS[split]]
        return next((folder for folder in folders if folder.is_dir()), folders[0])

    @override
    def _fetch(self, split: Split) -> None:
        archive, split = self.root / CIFAR10.filename, "train" if split == "val" and self._holds_out else split
        if self._has_folders:
            if not self._folder(split).is_dir():
                wanted = self.root / ("train" if split == "train" else "test")
                raise DataError(f"There is no folder {wanted}. Put those images in {wanted / '<class>'}/.")
        elif not self._has_batches:
            if not (self.download or archive.is_file()):
                raise self._missing("download is off")
            with sole_writer(self.root):
                if not self._has_batches:
                    self._unpack(archive)

    def _unpack(self, archive: Path) -> None:
        try:
            if self.download:
                with _impatient_sockets():
                    CIFAR10(self.root, download=True)  # which uses the archive if it is there and whole
            elif check_integrity(archive, CIFAR10.tgz_md5):
                extract_archive(archive)
            else:
                raise self._missing(f"{archive.name} is damaged")
        except (OSError, RuntimeError, http.client.HTTPException, tarfile.TarError) as error:
            raise self._missing(f"fetching it failed ({error})") from None

    def _missing(self, reason: str) -> DataError:
        return DataError(
            f"CIFAR-10 is not in {self.root.absolute()}, and {reason}. Put one of these there, or set data.root to"
            " where it is:\n"
            f"  - {CIFAR10.filename}, from {CIFAR10.url}\n"
            f"  - the folder {CIFAR10.base_folder} that it unpacks to\n"
            "  - images in train/<class>/ and test/<class>/"
        )

    @override
    def _open(self, split: Split) -> LabelledImages:
        if split == "test" or not self._holds_out:
            return self._open_whole(split)
        if not len(part := _Part(self._open_whole("train"), is_held_out=split == "val")):
            raise DataError(f"{self.root / 'train'} has one image, which is held out for validation. Add more.")
        return part

    def _open_whole(self, split: Split) -> LabelledImages:
        if self._has_folders:
            return super()._open(split)
        try:
            batches = CIFAR10(self.root, train=split == "train")
        except RuntimeError:
            raise DataError(
                f"{self.root / CIFAR10.base_folder} is damaged: a checksum differs. Delete it, and it is unpacked or"
                " downloaded again."
            ) from None
        self.classes = list(batches.classes)
        images: LabelledImages = batches
        return images

    @override
    def _transform(self, split: Split) -> Transform:
        steps = [transforms.Resize((_SIDE, _SIDE))]
        if split == "train":
            steps += [transforms.RandomCrop(_SIDE, padding=4), transforms.RandomHorizontalFlip()]
        transform: Transform = transforms.Compose(
            [*steps, transforms.ToTensor(), transforms.Normalize(_MEAN, _DEVIATION)]
        )
        return transform


@contextlib.contextmanager
def _impatient_sockets() -> Iterator[None]:
    """torchvision sets no time limit, so behind a firewall that drops packets it would wait in silence."""
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(before or _SILENCE_SECONDS)
    try:
        yield
    finally:
        socket.setdefaulttimeout(before)
