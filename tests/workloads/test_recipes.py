import os
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch.cli import LightningCLI

from lightning_hetgc import HetGCStrategy

RECIPES = Path(__file__).parents[2] / "recipes"


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["hetgc"])
    with mock.patch.dict(os.environ):  # seed_everything sets variables
        yield


def fit_digits(*overrides):
    cli = LightningCLI(args=["--config", str(RECIPES / "digits.yaml"), *overrides], run=False)
    cli.trainer.fit(cli.model, cli.datamodule)
    return cli


def test_digits_recipe_reaches_95_percent_with_the_weights_of_one_device():
    coded = fit_digits("--trainer.strategy.start_method=fork")
    single = fit_digits("--trainer.strategy=auto", "--trainer.devices=1", "--data.batch_size=144")
    assert isinstance(coded.trainer.strategy, HetGCStrategy)
    assert coded.trainer.callback_metrics["val_top1"] >= 0.95
    torch.testing.assert_close(coded.model.state_dict(), single.model.state_dict(), rtol=0, atol=1e-5)
