"""pytorch-forecasting's Temporal Fusion Transformer, with validation and the sanity check."""

import _offline  # noqa: F401

# isort: split
import _runs
import _series
import lightning as L
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor
from pytorch_forecasting import GroupNormalizer, QuantileLoss, TemporalFusionTransformer, TimeSeriesDataSet


def fit(run):
    L.seed_everything(_runs.SEED)
    frame = _series.waves(6, 38)
    training = TimeSeriesDataSet(
        frame[frame.ds < 34],
        time_idx="ds",
        target="y",
        group_ids=["unique_id"],
        max_encoder_length=7,
        min_encoder_length=7 if run.case == "fixed" else 4,
        max_prediction_length=4,
        static_categoricals=["unique_id"],
        time_varying_unknown_reals=["y"],
        target_normalizer=GroupNormalizer(groups=["unique_id"]),
        add_relative_time_idx=True,
        add_target_scales=True,
        randomize_length=run.case == "random",
    )
    validation = TimeSeriesDataSet.from_dataset(training, frame, predict=True, stop_randomization=True)
    model = TemporalFusionTransformer.from_dataset(
        training,
        hidden_size=8,
        hidden_continuous_size=4,
        attention_head_size=1,
        dropout=0.0 if run.case == "fixed" else 0.1,
        loss=QuantileLoss(),
        optimizer="sgd",
        learning_rate=0.05,
    )
    callbacks = [EarlyStopping("val_loss"), LearningRateMonitor()]
    trainer = L.Trainer(max_epochs=2, gradient_clip_val=0.1, callbacks=callbacks, **run.trainer_options())
    trainer.fit(
        model,
        training.to_dataloader(train=True, batch_size=run.batch_size, generator=_runs.order()),
        validation.to_dataloader(train=False, batch_size=6),
    )
    return model


if __name__ == "__main__":
    _runs.main(fit, ["fixed", "random"])
