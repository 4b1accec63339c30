"""neuralforecast's models, which cut and sample their windows inside `training_step`."""

import _offline  # noqa: F401

# isort: split
import _runs
import _series
import torch
from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import MSE
from neuralforecast.models import NHITS, MLPMultivariate

from lightning_hetgc.pytorch_lightning import HetGCStrategy


def fit(run):
    options = {
        "h": 4,
        "input_size": 8,
        "loss": MSE(),
        "max_steps": 6,
        "val_check_steps": 3,
        "batch_size": run.batch_size,
        "windows_batch_size": 32 if run.case == "random" else None,
        "optimizer": torch.optim.SGD,
        "learning_rate": 0.02,
        "random_seed": _runs.SEED,
        "dataloader_kwargs": None if run.case == "random" else {"generator": _runs.order()},
        **run.trainer_options(HetGCStrategy),
    }
    if run.case == "multivariate":
        frame = _series.waves(24, 30)
        model = MLPMultivariate(n_series=24, hidden_size=8, **options)
    else:
        frame = _series.waves(96, 30)
        frame["y"] = (frame.y - 3) * (1 + frame.index // 30 % 8)  # or every batch would give much the same gradient
        model = NHITS(mlp_units=3 * [[8, 8]], **options)
    forecaster = NeuralForecast([model], freq=1)
    forecaster.fit(frame, val_size=4)
    return forecaster.models[0]


if __name__ == "__main__":
    _runs.main(fit, ["fixed", "random", "multivariate"])
