"""A darts forecaster, which builds its own Trainer and loaders."""

import _offline  # noqa: F401

# isort: split
import _runs
import _series
import torch
from darts import TimeSeries
from darts.models import TiDEModel
from pytorch_lightning.strategies import StrategyRegistry
from torchmetrics import MeanAbsoluteError

from lightning_hetgc.pytorch_lightning import HetGCStrategy


def fit(run):
    series = TimeSeries.from_dataframe(_series.waves(1, 190), time_col="ds", value_cols="y")
    train, validation = series[:155], series[155:]
    model = TiDEModel(
        input_chunk_length=8,
        output_chunk_length=4,
        hidden_size=8,
        dropout=0.0 if run.case == "fixed" else 0.1,
        batch_size=run.batch_size,
        n_epochs=2,
        optimizer_cls=torch.optim.SGD,
        optimizer_kwargs={"lr": 0.01, "momentum": 0.9},
        torch_metrics=MeanAbsoluteError(),
        random_state=_runs.SEED,
        pl_trainer_kwargs={**run.trainer_options(), "strategy": run.strategy_name(HetGCStrategy, StrategyRegistry)},
    )
    model.fit(train, val_series=validation, dataloader_kwargs={"shuffle": run.case == "random"})
    if run.strategy != "ddp":  # which cannot split one series between two ranks
        print(model.predict(4))
    return model.model


if __name__ == "__main__":
    _runs.main(fit, ["fixed", "random"])
