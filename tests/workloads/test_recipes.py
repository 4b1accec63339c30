import csv
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import lightning
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningCLI

from lightning_hetgc import FaultInjector, HetGCStrategy
from lightning_hetgc.coding.arguments import SCHEMES
from lightning_hetgc.commands import configs
from lightning_hetgc.commands.cli import main
from lightning_hetgc.commands.clusters import CLUSTERS
from lightning_hetgc.workloads import CIFAR10DataModule, DigitsDataModule, ImageClassifier, SmallCNN
from tests.support import assert_same, hetgc, stock
from tests.workloads import layouts
from tests.workloads.layouts import WNIDS

STORED = Path(__file__).parent / "stored"
QUIET = "--trainer.accelerator=cpu --trainer.enable_progress_bar=false --trainer.enable_model_summary=false"
FORKED = "--trainer.devices=3 --trainer.strategy.start_method=fork"
SMALL_ALEXNET = "-c cifar10_alexnet --model.network.width=4 --data.root=root --data.batch_size=4 --trainer.max_epochs=2"


def run(command):
    main([*command.split(), *QUIET.split()])


def trainer_of(command):
    """The Trainer that a command would fit with."""
    with mock.patch.object(Trainer, "fit", autospec=True) as fit:
        run(f"fit {command}")
    return fit.call_args.args[0]


def output(version, name="checkpoints/last.ckpt"):
    return Path(f"lightning_logs/version_{version}/{name}")


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def logged(version, name):
    return [float(row[name]) for row in rows(output(version, "metrics.csv")) if row[name]]


def fit_digits_in_own_cli(*overrides):
    cli = LightningCLI(args=["--config", str(configs.recipes()["digits"]), *overrides], run=False)
    cli.trainer.fit(cli.model, cli.datamodule)
    return cli


def test_digits_recipe_reaches_95_percent_with_the_weights_of_one_device():
    straggler = configs.recipes()["straggler"]
    coded = fit_digits_in_own_cli("--trainer.strategy.start_method=fork", f"--config={straggler}")
    single = fit_digits_in_own_cli("--trainer.strategy=auto", "--trainer.devices=1", "--data.batch_size=144")
    assert isinstance(coded.trainer.strategy, HetGCStrategy)
    assert coded.trainer.callback_metrics["val_top1"] >= 0.95
    assert_same(coded.model, single.model)


@pytest.mark.slow
def test_the_command_starts_its_other_ranks_by_running_itself_again():
    options = f"fit -c digits {QUIET} --trainer.devices=2 --trainer.max_epochs=1"
    subprocess.run([Path(sys.executable).with_name("hetgc"), *options.split()], check=True)
    run(f"{options} --trainer.strategy.start_method=fork")
    assert_same(*(torch.load(output(version), weights_only=False)["state_dict"] for version in (0, 1)))


def test_cifar_recipe_gives_the_same_weights_with_a_straggler_and_validates_from_its_saved_config(monkeypatch):
    layouts.cifar_archive("root", monkeypatch)
    options = f"{SMALL_ALEXNET} {FORKED} --trainer.strategy.partitions=3"
    run(f"fit {options} -c straggler")
    run(f"fit {options} -c naive")
    assert_same(*(torch.load(output(version))["state_dict"] for version in (0, 1)))
    run(f"validate -c {output(0, 'config.yaml')} --ckpt_path {output(0)}")
    for name in ("loss", "top1", "top5"):
        assert logged(2, f"val_{name}") == pytest.approx(logged(0, f"val_{name}")[-1:])


@pytest.mark.slow
def test_imagenet_recipe_trains_from_the_archives_saves_and_resumes(monkeypatch):
    layouts.imagenet_archives("root", monkeypatch)
    run(
        f"fit -c imagenet_resnet34 -c straggler {FORKED} --data.root=root --data.image_size=33 --data.batch_size=4"
        " --data.num_workers=1 --trainer.strategy.partitions=3 --trainer.max_epochs=1"
    )
    assert output(0, "checkpoints/best.ckpt").is_file()
    run(f"fit -c {output(0, 'config.yaml')} --ckpt_path {output(0)} --trainer.max_epochs=2")
    assert torch.load(output(1), mmap=True)["global_step"] == 2
    assert len(logged(0, "val_top5")) == len(logged(1, "val_top5")) == 1
    shutil.rmtree("lightning_logs")  # most of a gigabyte


def test_checkpoint_keeps_the_meaning_of_labels_on_other_data():
    root = layouts.folders("root", train=2, test=1)
    run(f"fit {SMALL_ALEXNET}")
    checkpoint = torch.load(output(0))
    checkpoint["state_dict"]["network.15.bias"][2] = 1e6  # so it always answers with the last class
    torch.save(checkpoint, "sure.ckpt")
    for folder in [f"train/{WNIDS[0]}", f"test/{WNIDS[0]}", f"test/{WNIDS[1]}"]:
        shutil.rmtree(root / folder)
    run(f"test {SMALL_ALEXNET} --ckpt_path sure.ckpt")
    assert logged(1, "test_top1") == [1]
    run(f"predict {SMALL_ALEXNET} {FORKED} --ckpt_path sure.ckpt")
    assert rows(output(2, "predictions.csv")) == [{"image": f"root/test/{WNIDS[2]}/0.JPEG", "class": WNIDS[2]}]
    with pytest.raises(SystemExit, match=f"other classes.*{WNIDS[0]}"):
        run(f"fit {SMALL_ALEXNET} --ckpt_path sure.ckpt")


def test_a_cifar_checkpoint_from_before_images_were_held_out_resumes_on_all_of_them(monkeypatch):
    layouts.folders("root", train=20, test=1)
    with monkeypatch.context() as earlier:
        earlier.setattr(CIFAR10DataModule, "_holds_out", False)
        earlier.delattr(CIFAR10DataModule, "state_dict")
        run(f"fit {SMALL_ALEXNET} {FORKED} --data.batch_size=2 --trainer.max_epochs=1")
    run(f"fit -c {output(0, 'config.yaml')} --ckpt_path {output(0)} --trainer.max_epochs=2")
    assert [torch.load(output(version))["global_step"] for version in (0, 1)] == [10, 20]


def test_unreadable_image_stops_the_cluster_with_its_name():
    (layouts.folders("root", train=4, test=1) / "train" / WNIDS[0] / "0.JPEG").write_text("not an image")
    with pytest.raises((SystemExit, RuntimeError), match=f"Cannot read the image root/train/{WNIDS[0]}/0.JPEG"):
        run(f"fit {SMALL_ALEXNET} {FORKED}")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("-c cifar10_alexnet", "CIFAR-10 is not in .*data/cifar10.*name resolution"),
        ("-c imagenet_resnet34", "ILSVRC2012_img_train.tar"),
        (f"{SMALL_ALEXNET} --model.num_classes=2", "root has 3 classes"),
        ("-c digits --trainer.strategy.scheme=fast", "hetgc: error: .*'fast' is unknown"),
        ("-c digits --ckpt_path gone.ckpt", "no checkpoint gone.ckpt"),
        ("-c digits -c straggler --trainer.callbacks.jitter=3", "^hetgc: error: jitter=3.0 is not valid.*$"),
    ],
)
def test_what_cannot_run_is_reported_before_fit(options, expected):
    layouts.folders("root", train=1, test=1)
    with mock.patch.object(Trainer, "fit", autospec=True), pytest.raises(SystemExit, match=expected):
        run(f"fit {options}")


def test_validation_images_are_not_needed_when_validation_is_off():
    layouts.folders("root", train=1)
    assert trainer_of(f"{SMALL_ALEXNET} --trainer.limit_val_batches=0")


@pytest.mark.parametrize(("scheme", "cluster"), list(zip(SCHEMES, "ABCDAB", strict=False)))
def test_overlays_add_to_the_recipe_and_to_each_other(scheme, cluster):
    overlays = [f"-c {scheme}", f"-c cluster_{cluster}", "-c straggler"][:: 1 if cluster in "AC" else -1]
    trainer = trainer_of(f"-c digits --trainer.strategy.timeout=7 {' '.join(overlays)}")
    settings = trainer.strategy._settings
    assert (settings.scheme, settings.timeout, settings.throughputs) == (scheme, 7, CLUSTERS[cluster])
    assert settings.partitions == "fine"
    settings.check_cluster(trainer.world_size)
    speeds = {callback._speeds for callback in trainer.callbacks if isinstance(callback, FaultInjector)}
    assert speeds == {None, CLUSTERS[cluster]}
    assert trainer.checkpoint_callback.filename == "last"


@pytest.mark.parametrize(
    ("options", "partitions"),
    [
        ("-c digits", None),
        (SMALL_ALEXNET, "fine"),
        ("-c digits --trainer.strategy.partitions fine", "fine"),
        ("-c digits --trainer.strategy.partitions=whole", "whole"),
        ("-c digits -c cluster_a --trainer.strategy.partitions=48", 48),
        (f"{SMALL_ALEXNET} --trainer.strategy.partitions=null", None),
    ],
)
def test_partitions_are_set_by_a_config_or_on_the_command_line(options, partitions):
    layouts.folders("root", train=1, test=1)
    assert trainer_of(options).strategy._settings.partitions == partitions


def test_naive_overlay_withdraws_an_earlier_number_of_stragglers():
    assert trainer_of("-c digits --trainer.strategy.stragglers=2 -c naive").strategy._settings.check_cluster(4) == 0


@pytest.mark.parametrize(
    ("make_trainer", "global_batch"),
    [
        (lambda: stock(max_steps=1, accumulate_grad_batches=2), 20),
        (lambda: stock(max_steps=1, accumulate_grad_batches=20), 100),  # the cap
        (lambda: hetgc(max_steps=1, devices=3), 30),
        (lambda: hetgc(max_steps=1, devices=3, strategy={"dedicated_master": True}), 20),
    ],
)
def test_learning_rate_follows_the_global_batch(make_trainer, global_batch):
    trainer = make_trainer()
    trainer.fit(
        ImageClassifier(SmallCNN(), 10, 0.1, schedule="constant", reference_batch_size=50, max_batch_scale=2),
        DigitsDataModule(10),
    )
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.1 * global_batch / 50)


@pytest.mark.skipif(lightning.__version__.startswith("2.5."), reason="they hold arguments of Lightning 2.6's own")
@pytest.mark.parametrize("name", ["cifar10_alexnet-0.1.yaml", "imagenet_resnet34-0.1.yaml"])
def test_config_saved_by_an_earlier_release_still_opens(name):
    layouts.folders("root", train=1, val=1)
    assert isinstance(trainer_of(f"-c {STORED / name} --data.root=root").strategy, HetGCStrategy)


def test_predictions_without_file_names_go_by_number():
    with pytest.warns(UserWarning, match="no --ckpt_path"):
        run("predict -c digits --trainer.devices=1")
    assert [row["image"] for row in rows(output(0, "predictions.csv"))] == [str(index) for index in range(360)]
