import json
from pathlib import Path

import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from lightning_hetgc.commands.cli import main
from tests.support import Net, hetgc, loader


@pytest.fixture
def plan(capsys):
    def run(*arguments):
        capsys.readouterr()
        main(["plan", *map(str, arguments)])
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in arguments else printed

    return run


def test_cluster_a_by_hand(plan):
    # 48 partitions of 8 samples. The speeds are 2, 2, 4, 4, 8, 8, 8 and 12, which sum to 48.
    predicted = plan("--cluster", "a", "--batch-size", 48, "--partitions", 48, "--json")["predictions"]
    times = {name: (each["healthy_seconds"], each["stalled_seconds"]) for name, each in predicted.items()}
    assert times["limit"] == pytest.approx((8, 384 / 36))
    assert times["ddp"] == times["naive"] == (24, None)
    assert times["cyclic"][1] == pytest.approx(48)
    assert times["heter_aware"] == times["group"] == pytest.approx((16, 16))
    assert times["incremental"] == pytest.approx((8, 12))  # the others fit 11 more into 3 s, and 18 into 4 s
    assert predicted["heter_aware"]["loads"] == [4, 4, 8, 8, 16, 16, 16, 24]
    assert [sum(predicted["group"]["loads"][w] for w in group) for group in predicted["group"]["groups"]] == [48, 48]


def test_the_relay_is_counted_and_ddp_hides_traffic_behind_its_backward_pass(plan):
    arguments = ("--speeds", *[10] * 8, "--model-mb", 125, "--link-gbps", 1)  # 3.2 s of work, and 1 s for a model
    predicted = plan(*arguments, "--json")["predictions"]
    assert predicted["ddp"]["healthy_seconds"] == pytest.approx(3.2 + 1.75 / 5)  # all but the last of five buckets
    ours = predicted["incremental"]
    assert (ours["route"], ours["master_mb"], ours["left_out"]) == ("chain", 2 * 125, [])
    assert 3.2 + 2 < ours["healthy_seconds"] < 3.2 + 2.5
    assert "DDP would be faster while no worker straggles" in plan(*arguments)


def test_workers_whose_transfers_outweigh_their_work_are_left_out(plan):
    predicted = plan("--speeds", *[100] * 8, "--model-mb", 250, "--link-gbps", 1, "--json")["predictions"]
    assert predicted["ddp"]["healthy_seconds"] == pytest.approx(0.32 * (1 / 3 + 2 / 3 / 10) + 3.5)
    ours = predicted["incremental"]
    assert (ours["loads"], ours["master_mb"], ours["left_out"]) == ([32] + [0] * 7, 0, list(range(1, 8)))
    assert ours["healthy_seconds"] == pytest.approx(2.56)


@pytest.mark.parametrize(("workers", "megabytes", "route"), [(8, 0.01, "star"), (8, 100, "chain"), (300, 1, "tree")])
def test_the_route_follows_the_sizes_of_the_model_and_the_cluster(plan, workers, megabytes, route):
    predicted = plan("--speeds", *[10] * workers, "--model-mb", megabytes, "--link-gbps", 10, "--json")["predictions"]
    assert predicted["heter_aware"]["route"] == route


def test_the_table_names_shares_groups_and_what_is_not_possible(plan):
    text = plan("--speeds", "4,4,1")
    assert "Worth it: incremental is" in text
    assert "under the group scheme: {0} {1}" in plan("--speeds", 5, 5)
    assert "Not possible: scheme='fractional'" in text
    assert "no faster than DDP" in plan("--speeds", 5, 5)


def test_speeds_come_from_a_finished_runs_checkpoint_or_log(plan):
    checkpoint, logger = ModelCheckpoint("."), CSVLogger(".")
    options = {"enable_checkpointing": True, "logger": logger, "log_every_n_steps": 1, "max_epochs": 4}
    trainer = hetgc(devices=3, strategy={"scheme": "naive"}, callbacks=[checkpoint], **options)
    trainer.fit(Net(), loader(8))
    saved = trainer.callbacks[0].state_dict()["speeds"]
    assert plan("--run", checkpoint.best_model_path, "--json")["speeds"] == saved
    logged = [float(trainer.logged_metrics[f"hetgc/speed/{rank}"]) for rank in range(3)]
    assert plan("--run", logger.log_dir, "--json")["speeds"] == pytest.approx(logged)


def test_a_picture_is_drawn(plan):
    plan("--cluster", "B", "--picture", "allocation.png")
    assert Path("allocation.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--speeds 1 0", r"throughputs\[1\]=0.0 is not valid"),
        ("--speeds 1,5 2", "takes numbers"),
        ("--speeds 1 2 -s 2", "at most 1"),
        ("--speeds 1 2 --model-mb 5", "needs both"),
        ("--speeds 1 2 --model-mb 5 --link-gbps 0", "--link-gbps=0.0 is not valid"),
        ("--speeds 1 2 --partitions 65", "more than the 64 samples"),
        ("--run missing.ckpt", "No such file"),
        ("--run empty.csv", "holds no measured speeds"),
        ("--run notes.txt", "is not a checkpoint"),
    ],
)
def test_bad_input_is_named(plan, arguments, message):
    Path("empty.csv").write_text("step\n1\n")
    Path("notes.txt").write_text("hello")
    with pytest.raises(SystemExit, match=message):
        plan(*arguments.split())
