import codecs
import contextlib
import functools
import io
import sys
from pathlib import Path

import pytest
import yaml

from lightning_hetgc import HetGCStrategy
from lightning_hetgc.commands import configs
from lightning_hetgc.commands.cli import main

TEXT = "# Größe\nmodel:\n  init_args:\n    learning_rate: 1e-3\n"


@pytest.fixture(autouse=True)
def no_arguments(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["hetgc"])
    monkeypatch.setattr(sys, "path", list(sys.path))


def printed(*options):
    with contextlib.redirect_stdout(io.StringIO()) as output, pytest.raises(SystemExit) as stop:
        main(["fit", "--config", "digits", *options, "--print_config"])
    assert stop.value.code == 0
    return yaml.safe_load(output.getvalue())


@functools.cache
def clean():
    return printed("--model.learning_rate=0.001")


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_config_saved_on_windows_gives_the_same_run(mark, encoding):
    Path("mine.yaml").write_bytes(mark + TEXT.replace("\n", "\r\n").encode(encoding))
    assert printed("--config", "mine.yaml") == clean()


@pytest.mark.parametrize(
    ("text", "encoding"), [(TEXT, "cp1252"), (TEXT, "utf-16-be"), ("seed_everything: 1", "utf-16-le"), (TEXT, "utf-32")]
)
def test_config_in_another_encoding_asks_for_utf_8(text, encoding, capsys):
    Path("mine.yaml").write_text(text, encoding)
    with pytest.raises(SystemExit):
        main(["fit", "-c", "digits", "-c", "mine.yaml", "--print_config"])
    assert capsys.readouterr().err.endswith("is not UTF-8 text. Save the file as UTF-8.\n")


def test_json_is_read_too():
    Path("mine.json").write_text('{\n\t"model": {\n\t\t"init_args": {"learning_rate": 1e-3}\n\t}\n}', "utf-16")
    assert printed("--config", "mine.json") == clean()


@pytest.mark.parametrize(("spelling", "scheme"), [("heter-aware", "heter_aware"), ("Group", "group")])
def test_scheme_may_be_spelled_freely(spelling, scheme):
    strategy = printed("--config", f"trainer: {{strategy: {{init_args: {{scheme: {spelling}}}}}}}")["trainer"][
        "strategy"
    ]
    assert HetGCStrategy(**strategy["init_args"])._settings.scheme == scheme


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("trainer:\n  max_epoch: 3", "max_epoch'"),
        ("trainer:\n  strategy:\n    init_args:\n      straglers: 2", "straglers"),
        ("model:\n  init_args:\n    learningrate: 2", "learningrate"),
        ("trainer:\n  devices: 2\ntrainer:\n  max_epochs: 3", "'trainer' is set on line 1 and again on line 3"),
        ("trainer:\n  default_root_dir: Läufe", "line 2 is not UTF-8"),
        ("trainer:\n\tdevices: 2", r"mine.yaml: It is not valid YAML at or before line 2, '\tdevices: 2'"),
        ("# nothing", "no settings"),
    ],
)
def test_mistake_in_a_config_is_named(text, expected, capsys):
    Path("mine.yaml").write_text(text, "cp1252")
    with pytest.raises(SystemExit) as stop:
        main(["fit", "-c", "digits", "-c", "mine.yaml"])
    assert stop.value.code == 2
    assert expected in capsys.readouterr().err.partition("error:")[2]


def test_recipes_are_found_by_name_unless_a_file_has_it():
    Path("cluster_a").mkdir()
    for spelling in ("cluster_a", "Cluster-A", "cluster_a.yaml", "recipes/cluster_a.yaml"):
        assert configs.locate(spelling) == str(configs.recipes()["cluster_a"])
    Path("digits.yaml").touch()
    assert configs.locate("digits.yaml") == "digits.yaml"
    with pytest.raises(ValueError, match=r"mine/digits\.yaml is neither.*cifar10_alexnet"):
        configs.locate("mine/digits.yaml")


def test_config_names_other_files_relative_to_itself():
    Path("folder").mkdir()
    Path("folder/data.yaml").write_text("class_path: DigitsDataModule\ninit_args: {batch_size: 5}")
    Path("folder/mine.yaml").write_text("data: data.yaml")
    assert printed("-c", "folder/mine.yaml")["data"]["init_args"]["batch_size"] == 5
