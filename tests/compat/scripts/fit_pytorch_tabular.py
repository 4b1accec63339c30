"""A pytorch-tabular classifier, with the library's default early stopping and reloading of the best checkpoint."""

import _offline  # noqa: F401

# isort: split
import _runs
import numpy as np
import pandas as pd
from pytorch_lightning.strategies import StrategyRegistry
from pytorch_tabular import TabularModel
from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig
from pytorch_tabular.models import CategoryEmbeddingModelConfig
from torch.utils.data import SequentialSampler

from lightning_hetgc.pytorch_lightning import HetGCStrategy


def make_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(176, 3)), columns=["a", "b", "c"])
    table["kind"] = rng.choice(["x", "y", "z"], len(table))
    table["target"] = (table.a + table.b * (table.kind == "x") > 0).astype(int)
    return table[:144], table[144:]


def fit(run):
    strategy = run.strategy_name(HetGCStrategy, StrategyRegistry)
    fixed = run.case == "fixed"
    train, validation = make_table()
    model = TabularModel(
        data_config=DataConfig(target=["target"], continuous_cols=["a", "b", "c"], categorical_cols=["kind"]),
        model_config=CategoryEmbeddingModelConfig(
            task="classification",
            layers="8-8",
            learning_rate=0.1,
            dropout=0.0 if fixed else 0.1,
            use_batch_norm=not fixed,
            batch_norm_continuous_input=not fixed,
        ),
        optimizer_config=OptimizerConfig(optimizer="SGD"),
        trainer_config=TrainerConfig(
            batch_size=run.batch_size,
            max_epochs=2,
            accelerator="cpu",
            devices=run.devices,
            progress_bar="none",
            trainer_kwargs={"strategy": strategy},
        ),
    )
    model.fit(train, validation, train_sampler=SequentialSampler(range(len(train))) if fixed else None, seed=_runs.SEED)
    return model.model


if __name__ == "__main__":
    _runs.main(fit, ["fixed", "random"])
