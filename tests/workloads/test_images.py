import contextlib
import csv
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

from lightning_hetgc.workloads import CIFAR10DataModule, DataError, ImageNetDataModule, folders
from lightning_hetgc.workloads.predictions import write_predictions
from tests.workloads import layouts
from tests.workloads.layouts import WNIDS


def labels(data, split):
    return [label for _, label in data.dataset(split)]


def test_every_colour_mode_is_read_and_clutter_is_not():
    folder = layouts.folders("root", train=1, val=1) / "val" / WNIDS[0]
    (folder / "0.JPEG").unlink()
    grey = Image.new("L", (30, 50), 128)
    grey.save(folder / "grey.jpg")
    grey.convert("CMYK").save(folder / "print.JPG")
    grey.convert("RGBA").save(folder / "png in disguise é.JPEG", "PNG")
    Image.fromarray(np.full((9, 9), 128 << 8, np.uint16)).save(folder / "deep.PNG")
    for clutter in (".DS_Store", "._grey.jpg", "Thumbs.db", ".cache/a.jpg", "../.git/a.jpg", "../__MACOSX/a.jpg"):
        (folder / clutter).parent.mkdir(exist_ok=True)
        (folder / clutter).write_text("not an image")
    images, found = next(iter(ImageNetDataModule("root", image_size=16).val_dataloader()))
    assert found.tolist() == [0, 0, 0, 0, 1, 2]
    expected = (128 / 255 - torch.tensor([0.485, 0.456, 0.406])) / torch.tensor([0.229, 0.224, 0.225])
    torch.testing.assert_close(images[:4], expected.view(3, 1, 1).expand(4, 3, 16, 16))


@pytest.mark.parametrize("module", [CIFAR10DataModule, ImageNetDataModule])
def test_only_training_images_are_augmented(module):
    data = module(layouts.folders("root", train=1, val=1))
    for split, varies in (("train", True), ("val", False), ("test", False)):
        first, *others = (data.dataset(split)[0][0] for _ in range(8))
        assert any(not torch.equal(first, other) for other in others) == varies


def test_labels_follow_the_training_classes_when_validation_lacks_some():
    layouts.folders("root", train=1)
    assert labels(ImageNetDataModule(layouts.folders("root", WNIDS[1:], val=1)), "val") == [1, 2]


@pytest.mark.parametrize("content", [b"", b"<html>", layouts.jpeg()[:-400]])
def test_unreadable_image_is_named(content):
    (layouts.folders("root", train=1) / "train" / WNIDS[1] / "bad.jpg").write_bytes(content)
    with pytest.raises(DataError, match=f"root/train/{WNIDS[1]}/bad.jpg"):
        labels(ImageNetDataModule("root"), "train")


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ([], "ILSVRC2012_img_train.tar.*\n.*train/<class>/"),
        (["train/a/0.jpg"], "limit_val_batches.*\n.*ILSVRC2012_img_val.tar and ILSVRC2012_devkit_t12.tar.gz"),
        (["ILSVRC2012_img_train.tar", "ILSVRC2012_img_val.tar"], "devkit"),
        (["ILSVRC2012_img_train.tar", "val/a/0.jpg"], "ILSVRC2012_img_train.tar .* corrupted"),
        (["train/a/0.jpg", "val/0.jpg"], "root/val holds no class folders"),
        (["train/a.tar", "val/a/0.jpg"], "Unpack each one"),
        (["train/a/0.jpg", "val/b/0.jpg"], "root/val/b is not one of the 1 classes"),
        (["train/a/0.txt", "val/a/0.jpg"], "root/train/a holds no images"),
    ],
)
def test_incomplete_imagenet_says_what_to_put_where(files, expected):
    for file in files:
        Path("root", file).parent.mkdir(parents=True, exist_ok=True)
        Path("root", file).touch()
    with pytest.raises(DataError, match=expected):
        ImageNetDataModule("root").prepare_data()


def test_imagenet_archives_are_unpacked_once_by_ranks_that_start_together(monkeypatch):
    root = layouts.imagenet_archives("root", monkeypatch)
    ranks = [ImageNetDataModule(root, image_size=8) for _ in range(3)]
    with ThreadPoolExecutor() as pool:
        list(pool.map(ImageNetDataModule.prepare_data, ranks))
    for data in ranks:
        assert labels(data, "train") == [0] * 4 + [1] * 4 + [2] * 4
        images = data.dataset("val").images
        assert {images.path(i).stem[-1]: images[i][1] for i in range(4)} == {"1": 2, "2": 0, "3": 1, "4": 2}


def test_interrupted_unpacking_is_not_taken_for_a_subset(monkeypatch):
    root = layouts.imagenet_archives("root", monkeypatch)
    with mock.patch("os.remove", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        ImageNetDataModule(root).prepare_data()
    assert len(ImageNetDataModule(root).dataset("train")) == 12


@pytest.mark.parametrize("allowed", [True, False])
def test_cifar_archive_and_its_folder_need_no_network(allowed, monkeypatch, download):
    archive = layouts.cifar_archive("root", monkeypatch)
    assert len(CIFAR10DataModule("root", download=allowed).dataset("train")) == 18
    archive.unlink()
    data = CIFAR10DataModule("root/cifar-10-batches-py", download=allowed)
    assert labels(data, "test") == [5, 9, 3, 0]
    assert data.classes == layouts.CIFAR_CLASSES
    download.assert_not_called()


def test_cifar_is_downloaded_into_the_root(monkeypatch):
    archive = layouts.cifar_archive("server", monkeypatch)
    with mock.patch("torchvision.datasets.utils.download_url", lambda url, root, *_: shutil.copy(archive, root)):
        assert len(CIFAR10DataModule("new/root").dataset("train")) == 18


@pytest.mark.parametrize(("allowed", "reason"), [(True, "name resolution"), (False, "download is off")])
def test_missing_cifar_says_what_to_put_where(allowed, reason, download):
    with pytest.raises(DataError, match=f"(?s){Path.cwd()}/root.*{reason}.*cifar-10-python.tar.gz.*train/<class>"):
        CIFAR10DataModule("root", download=allowed).prepare_data()
    assert download.called == allowed


def test_half_of_cifar_is_not_completed_by_a_download(download):
    with pytest.raises(DataError, match="no folder root/test"):
        CIFAR10DataModule(layouts.folders("root", train=1)).prepare("test")
    download.assert_not_called()


def test_damaged_cifar_is_named(monkeypatch):
    archive = layouts.cifar_archive("root", monkeypatch)
    CIFAR10DataModule("root").prepare_data()
    Path("root/cifar-10-batches-py/data_batch_2").write_text("cut short")
    with pytest.raises(DataError, match="cifar-10-batches-py is damaged"):
        CIFAR10DataModule("root").prepare_data()
    shutil.rmtree("root/cifar-10-batches-py")
    archive.write_text("cut short")
    with pytest.raises(DataError, match=r"tar\.gz is damaged"):
        CIFAR10DataModule("root", download=False).prepare_data()


def only_image(name, save):
    folder = Path("root/train/a")
    folder.mkdir(parents=True)
    save(folder / name)
    return np.asarray(ImageNetDataModule("root").dataset("train").images[0][0]).astype(int)


CORNER = np.kron([[255, 0, 0], [0, 0, 0]], np.ones((16, 16))).astype(np.uint8)  # white at the top left


@pytest.mark.parametrize(
    ("orientation", "stored"),
    [(2, CORNER[:, ::-1]), (3, CORNER[::-1, ::-1]), (6, np.rot90(CORNER)), (8, np.rot90(CORNER, -1))],
)
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "a.webp"])
def test_an_image_is_turned_as_its_exif_data_says(orientation, stored, name):
    (exif := Image.Exif())[0x0112] = orientation
    found = only_image(name, lambda path: Image.fromarray(stored.copy()).save(path, exif=exif, quality=100))
    assert np.abs(found[..., 0] - CORNER).mean() < 2


def test_corrupt_exif_data_does_not_make_an_image_unreadable():
    found = only_image("a.jpg", lambda path: Image.fromarray(CORNER).save(path, exif=b"Exif\0\0garbage"))
    assert found.shape == (32, 48, 3)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("a.jfif", "JPEG"),
        ("a.GIF", "GIF"),
        ("a.jpe", "JPEG"),
        ("a.avif", "AVIF"),
        ("a.jp2", "JPEG2000"),
        ("a", "PNG"),
        ("a.1", "JPEG"),
    ],
)
def test_whatever_pillow_opens_is_taken(name, form):
    assert np.abs(only_image(name, lambda path: Image.fromarray(CORNER).save(path, form))[..., 0] - CORNER).mean() < 2


@pytest.mark.parametrize("white", [65535, 4095, 1023])
def test_a_deep_pgm_is_scaled_by_its_own_maximum(white):
    content = b"P5 3 1 %d\n" % white + np.array([0, white // 4 + 1, white], ">u2").tobytes()
    assert only_image("a.pgm", lambda path: path.write_bytes(content))[0, :, 0].tolist() == [0, 64, 255]


def test_skipped_files_are_counted():
    train = layouts.folders("root", train=2) / "train"
    for name in (f"{WNIDS[0]}/a.heic", f"{WNIDS[1]}/b.txt", "stray.jpg", ".DS_Store"):
        (train / name).touch()
    with mock.patch.object(folders, "rank_zero_info") as info:
        ImageNetDataModule("root").dataset("train")
    assert "Found 6 images in root/train, and skipped 3 files" in info.call_args.args[0]


@pytest.mark.parametrize(
    ("link", "target"), [("a/up", ".."), ("a/here", "."), ("a/self", "self"), ("b", ".."), ("c", "c")]
)
def test_a_loop_of_links_is_named(link, target):
    (layouts.folders("root", ["a"], train=1) / "train" / link).symlink_to(target)
    with pytest.raises(DataError, match=f"root/train/{link}\\b.* loop of symbolic links"):
        ImageNetDataModule("root").dataset("train")


def test_two_links_to_one_folder_are_no_loop():
    train = layouts.folders("root", ["a"], train=2) / "train"
    (train / "b").symlink_to("a")
    assert labels(ImageNetDataModule("root"), "train") == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("unpacked", "kept", "expected"),
    [
        ([4, 0, 0], [1, 2], "2 archives have no folder yet"),
        ([4, 4, 2], [0, 1, 2], f"{WNIDS[2]} lacks 2 of the images"),
        ([4, 4, 0], [], "lacks 1 of the classes in ILSVRC2012_img_train.tar"),
        ([4, 4, 4], [0, 1, 2], None),
    ],
)
def test_imagenet_that_was_unpacked_halfway_by_hand_is_refused(unpacked, kept, expected, monkeypatch):
    root = layouts.imagenet_archives("root", monkeypatch)
    shutil.unpack_archive(root / "ILSVRC2012_img_train.tar", train := root / "train")
    for number, (wnid, count) in enumerate(zip(WNIDS, unpacked, strict=True)):
        if count:
            shutil.unpack_archive(train / f"{wnid}.tar", train / wnid)
            for path in sorted((train / wnid).iterdir())[count:]:
                path.unlink()
            os.utime(train / wnid, (number, number))
        if number not in kept:
            (train / f"{wnid}.tar").unlink()
    with (
        pytest.raises(DataError, match=f"only partly unpacked: .*{expected}") if expected else contextlib.nullcontext()
    ):
        assert len(ImageNetDataModule(root).dataset("train")) == 12


def test_validation_images_that_were_sorted_halfway_are_refused():
    (layouts.folders("root", train=1, val=1) / "val" / "ILSVRC2012_val_00000009.JPEG").touch()
    with pytest.raises(DataError, match="1 images are in no class folder yet"):
        ImageNetDataModule("root").prepare_data()


def test_a_pipe_and_a_file_that_needs_another_program_are_skipped():
    folder = layouts.folders("root", ["a"], train=2) / "train" / "a"
    os.mkfifo(folder / "pipe")
    Image.new("L", (4, 4)).save(folder / "figure.eps")
    assert labels(ImageNetDataModule("root"), "train") == [0, 0]


@pytest.mark.parametrize(("layout", "sizes"), [("archive", [18, 2, 4]), ("test", [27, 3, 3]), ("val", [30, 6, 3])])
def test_cifar_validates_on_images_that_are_neither_trained_nor_tested_on(layout, sizes, monkeypatch):
    if layout == "archive":
        layouts.cifar_archive("root", monkeypatch)
    else:
        layouts.folders("root", train=10, test=1, **{"val": 2} if layout == "val" else {})
    train, val, test = (CIFAR10DataModule("root").dataset(split).images for split in ("train", "val", "test"))
    assert [len(train), len(val), len(test)] == sizes
    if layout != "val":
        assert {image.tobytes() for image, _ in train}.isdisjoint(image.tobytes() for image, _ in val)


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", " =1"])
def test_a_name_stays_text_in_the_predictions(name):
    write_predictions(Path("out.csv"), [0], ImageNetDataModule(layouts.folders(name, [name], train=1, val=1)))
    assert list(csv.reader(Path("out.csv").read_text().splitlines()))[1] == [f"'{name}/val/{name}/0.JPEG", f"'{name}"]
