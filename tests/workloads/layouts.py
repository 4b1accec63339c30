"""Writes tiny data sets in the layouts of the real ones."""

import hashlib
import io
import pickle
import tarfile
from pathlib import Path

import numpy as np
import scipy.io
from PIL import Image
from torchvision.datasets import CIFAR10, imagenet

WNIDS = ["n01440764", "n02102040", "n03000684"]
CIFAR_CLASSES = ["airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck"]


def jpeg(seed=0, size=(40, 36)):
    pixels = np.random.default_rng(seed).integers(0, 256, (size[1], size[0], 3), np.uint8)
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG")
    return file.getvalue()


def folders(root, classes=WNIDS, **images_per_class):
    for split, count in images_per_class.items():
        for label, name in enumerate(classes):
            (folder := Path(root, split, name)).mkdir(parents=True)
            for index in range(count):
                (folder / f"{index}.JPEG").write_bytes(jpeg(100 * label + index, (40 + index, 36)))
    return Path(root)


def cifar_archive(root, monkeypatch):
    """Write 20 training and 4 test images as the official archive, and have torchvision accept their checksums."""
    pixels = np.random.default_rng(0).integers(0, 256, (6, 4, 3072), np.uint8)
    names = [name for name, _ in CIFAR10.train_list + CIFAR10.test_list]
    files = {name: pickle.dumps({"data": pixels[i], "labels": [i, 9, 3, 0]}) for i, name in enumerate(names)}
    sums = [[name, _md5(content)] for name, content in files.items()]
    files["batches.meta"] = pickle.dumps({"label_names": CIFAR_CLASSES})
    archive = _tar({f"{CIFAR10.base_folder}/{name}": content for name, content in files.items()}, "w:gz")
    monkeypatch.setattr(CIFAR10, "train_list", sums[:5])
    monkeypatch.setattr(CIFAR10, "test_list", sums[5:])
    monkeypatch.setitem(CIFAR10.meta, "md5", _md5(files["batches.meta"]))
    monkeypatch.setattr(CIFAR10, "tgz_md5", _md5(archive))
    return _write(Path(root, CIFAR10.filename), archive)


def imagenet_archives(root, monkeypatch):
    """The same for ImageNet: four training images a class, and validation images of the classes 2, 0, 1 and 2."""
    fields = [(name, object) for name in ("ILSVRC2012_ID", "WNID", "words", "gloss", "num_children")]
    synsets = np.array([(i + 1, wnid, "a thing", "what it is", 0) for i, wnid in enumerate(WNIDS)], fields)
    scipy.io.savemat(meta := io.BytesIO(), {"synsets": synsets})
    devkit = {"meta.mat": meta.getvalue(), "ILSVRC2012_validation_ground_truth.txt": b"3\n1\n2\n3\n"}
    archives = {
        "train": _tar({f"{wnid}.tar": _tar({f"{wnid}_{i}.JPEG": jpeg(i) for i in range(4)}) for wnid in WNIDS}),
        "val": _tar({f"ILSVRC2012_val_{i:08}.JPEG": jpeg(i) for i in range(1, 5)}),
        "devkit": _tar({f"ILSVRC2012_devkit_t12/data/{name}": content for name, content in devkit.items()}, "w:gz"),
    }
    for part, content in archives.items():
        name = imagenet.ARCHIVE_META[part][0]
        monkeypatch.setitem(imagenet.ARCHIVE_META, part, (name, _md5(content)))
        _write(Path(root, name), content)
    return Path(root)


def _tar(files, mode="w"):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode=mode) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def _md5(content):
    return hashlib.md5(content).hexdigest()


def _write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path
