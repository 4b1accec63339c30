import csv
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


def test_ddp_hides_traffic_behind_one_pass_and_the_relay_behind_both(plan):
    arguments = ("--speeds", *[10] * 8, "--model-mb", 125, "--link-gbps", 1)  # 3.2 s of work, and 1 s for a model
    predicted = plan(*arguments, "--json")["predictions"]
    assert predicted["ddp"]["healthy_seconds"] == pytest.approx(3.2 + 1.75 / 5)  # all but the last of five buckets
    ours = predicted["incremental"]
    assert (ours["route"], ours["master_mb"], ours["left_out"]) == ("chain", 2 * 125, [])
    assert 3.2 + 2 / 16 < ours["healthy_seconds"] < 3.2 + 0.3  # a layer each way, and the chain's filling
    coded = predicted["heter_aware"]  # whose calls take 0.8 s
    assert 6.4 + 2 - 0.8 < coded["healthy_seconds"] < 6.4 + 2 - 0.5
    assert coded["stalled_seconds"] == pytest.approx(coded["healthy_seconds"] + 0.8 * 2 / 3 * 15 / 16)
    long_steps = ("--speeds", *[1] * 8, "--model-mb", 2500, "--link-gbps", 2)  # whose last bucket is next to nothing
    assert "DDP would be faster while no worker straggles" in plan(*long_steps)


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


def test_the_table_names_shares_groups_and_what_does_not_apply(plan):
    text = plan("--speeds", "4,4,1")
    assert "Worth it: incremental is" in text
    assert "under the group scheme: {0} {1}" in plan("--speeds", 5, 5)
    assert "fractional is left out, since it does not apply" in text
    assert "Not possible" not in text
    assert "no faster than DDP" in plan("--speeds", 5, 5)


def test_whole_batches_are_predicted_beside_the_cut_ones_by_default(plan):
    # Cut, 64 samples are split 4:2 in six partitions. Whole, each worker has one batch, or the faster has both.
    arguments = ("--speeds", 32, 16)
    both = plan(*arguments, "--json")
    whole = both["whole_batches"]
    assert (both["format"], both["partitions"], whole["partitions"]) == (1, 6, 2)
    assert both["predictions"]["incremental"]["healthy_seconds"] == pytest.approx(64 / 48)
    assert whole["predictions"]["incremental"]["healthy_seconds"] == pytest.approx(2)
    assert whole["predictions"].keys() == both["predictions"].keys()
    cut_text, _, whole_text = plan(*arguments).partition("The above holds for batches that are cut.")
    assert "Worth it: incremental is 1.50x faster" in cut_text
    assert "one partition for each worker" in whole_text
    assert "no faster than DDP" in whole["verdict"]
    assert whole["verdict"] in whole_text


@pytest.mark.parametrize("source", ["--speeds 4 4 1", "--speeds 7", "--cluster D -s 2", "--speeds 90 1 1 1 -s 2"])
def test_fine_and_whole_each_give_one_of_the_default_predictions(plan, source):
    both = plan(*source.split(), "--json")
    assert plan(*source.split(), "--partitions", "fine", "--json") == {**both, "whole_batches": None}
    whole = plan(*source.split(), "--partitions", "whole", "--json")
    assert whole == {**both, **both["whole_batches"], "whole_batches": None}
    for partitions in ("fine", "whole", 2 * len(both["speeds"])):
        assert "whole batches" not in plan(*source.split(), "--partitions", partitions)


def test_batches_that_are_too_small_to_cut_get_one_prediction(plan):
    text = plan("--speeds", 4, 1, "--batch-size", 8)
    assert "would not cut these batches" in text
    assert text.count("Predicted step time") == 1


def test_an_unknown_cut_is_named_with_the_choices(plan, capsys):
    with pytest.raises(SystemExit):
        plan("--speeds", 1, 2, "--partitions", "coarse")
    assert "'coarse' is unknown. Pass a number, fine or whole." in capsys.readouterr().err


def test_speeds_come_from_a_finished_runs_checkpoint_or_log(plan):
    checkpoint, logger = ModelCheckpoint("."), CSVLogger(".")
    options = {"enable_checkpointing": True, "logger": logger, "log_every_n_steps": 1, "max_epochs": 4}
    trainer = hetgc(devices=3, strategy={"scheme": "naive"}, callbacks=[checkpoint], **options)
    trainer.fit(Net(), loader(8))
    saved = trainer.callbacks[-1].state_dict()["speeds"]
    assert plan("--run", checkpoint.best_model_path, "--json")["speeds"] == saved
    *_, last = (
        row
        for row in csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines())
        if row["hetgc/speed/0"]
    )
    logged = [float(last[f"hetgc/speed/{rank}"]) for rank in range(3)]
    assert plan("--run", logger.log_dir, "--json")["speeds"] == pytest.approx(logged)
    for run in (checkpoint.best_model_path, logger.log_dir):
        assert plan("--run", run, "--json")["batch_size"] == 8
        assert plan("--run", run, "--batch-size", 64, "--json")["batch_size"] == 64


HEADER = ["epoch", "hetgc/global_batch", "hetgc/speed/0", "hetgc/speed/1", "hetgc/speed/2", "step", "loss"]
ROWS = [[0, 48.0, 900.5, 800.25, 70.5, 4, ""], [0, 48.0, 1696.375, 1250.0, 85.125, 9, ""], [0, "", "", "", "", 9, 0.25]]


def sheet(delimiter=",", number=str, name=str, above="", end="\r\n", encoding="utf-8"):
    cells = [map(name, HEADER), *([number(cell) if cell != "" else "" for cell in row] for row in ROWS)]
    return (above + "".join(delimiter.join(row) + end for row in cells)).encode(encoding)


def comma(number):
    return str(number).replace(".", ",")


SHEETS = {
    "clean": sheet(),
    "semicolons": sheet(";"),
    "decimal commas": sheet(";", comma),
    "quoted decimal commas": sheet(",", lambda x: f'"{comma(x)}"'),
    "tabs": sheet("\t", comma),
    "utf-8 with a mark": sheet(encoding="utf-8-sig"),
    "sep line": sheet(";", comma, above="sep=;\r\n"),
    "titles": sheet(";", above="Läufe, März;;;;\r\n;;;;\r\n\r\n"),
    "padded": sheet(" , ", name=lambda name: f" {name.title()}  "),
    "old mac": sheet(end="\r"),
    "thousands": sheet(",", lambda x: f'"{x:,}"'),
    "german thousands": sheet(";", lambda x: f"{x:,}".translate({44: ".", 46: ","})),
    "french thousands": sheet(";", lambda x: f"{x:,}".translate({44: "\xa0", 46: ","})),
    "exponents": sheet(";", lambda x: comma(f"{x:.6E}")),
}


@pytest.mark.parametrize("form", SHEETS)
def test_a_log_that_a_spreadsheet_has_saved_again_gives_the_same_plan(plan, form):
    Path("metrics.csv").write_bytes(SHEETS[form])
    assert plan("--run", ".", "--json") == plan("--speeds", 1696.375, 1250, 85.125, "--batch-size", 16, "--json")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"])
@pytest.mark.parametrize("space", ["", "\xa0"])
def test_a_log_in_another_encoding_gives_the_same_plan_or_asks_for_utf_8(plan, encoding, space):
    data = sheet(";", lambda x: f"{x:,}".translate({44: space, 46: ","}), encoding=encoding)
    Path("metrics.csv").write_bytes(data)
    if data == sheet(";", comma):
        assert plan("--run", ".", "--json")["speeds"] == [1696.375, 1250, 85.125]
    else:
        with pytest.raises(
            SystemExit, match=r"^hetgc plan: metrics\.csv is not a CSV file in UTF-8.*saved as UTF-8.*$"
        ):
            plan("--run", ".")


def test_the_batch_size_of_the_first_releases_run_comes_from_its_config(plan):
    Path("metrics.csv").write_text("hetgc/speed/0,hetgc/speed/1\n5.5,7.5\n")
    assert plan("--run", ".", "--json")["batch_size"] == 32
    Path("config.yaml").write_text("data:\n  init_args:\n    batch_size: 36\n")
    assert plan("--run", ".", "--json")["batch_size"] == 36


def test_a_runs_config_in_another_encoding_is_not_skipped(plan):
    Path("metrics.csv").write_text("hetgc/speed/0,hetgc/speed/1\n5.5,7.5\n")
    Path("config.yaml").write_text("data:\n  batch_size: 36  # Größe\n", "cp1252")
    with pytest.raises(SystemExit, match=r"config\.yaml: Its line 2 is not UTF-8"):
        plan("--run", ".")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step;hetgc/speed/0\n1;1,696\n", "Line 2 .* '1,696' .* a fraction or thousands"),
        ("step,hetgc/speed/0\n1,####\n", "Line 2 .* '####' .* no number"),
        ("step,hetgc/speed/0\n1,16,5\n", "Line 2 .* more cells than the header"),
        ("epoch,step,val_loss\n0,9,0.5\n", "too short.*`log_every_n_steps`"),
        ("", "too short"),
    ],
)
def test_a_log_that_tells_nothing_for_certain_is_explained(plan, text, message):
    Path("metrics.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        plan("--run", "metrics.csv")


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
