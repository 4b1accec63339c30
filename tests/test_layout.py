import importlib
from pathlib import Path

import pytest

import lightning_hetgc
from lightning_hetgc import _moved

PACKAGE = Path(lightning_hetgc.__file__).parent


def test_every_folder_is_small_and_says_its_job():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert len(list(folder.glob("*.py"))) <= 14, folder
        assert importlib.import_module(".".join(folder.relative_to(PACKAGE.parent).parts)).__doc__, folder


@pytest.mark.parametrize(
    "path",
    [
        "cli:main",
        "configs:recipes",
        "demo:run",
        "plan:run",
        "forecast:forecasts",
        "trainer_cli:run",
        "strategy:HetGCStrategy",
        "callbacks.faults:Fault",
        "callbacks.rebalancer:ThroughputRebalancer",
        "bench.clusters:CLUSTERS",
        "bench.local:table",
        "bench.runs:measure",
        "runtime.errors:UnsupportedError",
    ],
)
def test_an_import_path_of_the_first_release_works(path):
    module, name = path.split(":")
    assert hasattr(importlib.import_module(f"lightning_hetgc.{module}"), name)


def test_an_old_path_gives_the_same_module_as_the_new_one():
    from lightning_hetgc import demo

    assert demo.__name__ == "lightning_hetgc.commands.demo"
    for old, new in _moved.MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)
