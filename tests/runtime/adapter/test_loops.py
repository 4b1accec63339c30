import functools
import gc

import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.callbacks import (
    DeviceStatsMonitor,
    EarlyStopping,
    LearningRateMonitor,
    StochasticWeightAveraging,
    Timer,
)
from lightning.pytorch.loggers import CSVLogger

from tests.runtime.tensors.test_models import Normalised
from tests.support import At, Evaluated, Net, assert_same, check_against_stock, hetgc, loader, stock, trained


class Validated(Evaluated):
    validations = 0

    def val_dataloader(self):
        return loader(10, 40)

    def on_validation_batch_end(self, *_):
        self.validations += 1


@pytest.mark.parametrize(
    "options",
    [
        {"fast_dev_run": 2},
        {"limit_train_batches": 3, "limit_val_batches": 2},
        {"limit_train_batches": 0.5, "limit_val_batches": 0.25},
        {"max_steps": 6},
        {"overfit_batches": 2},
        {"val_check_interval": 3},
        {"val_check_interval": 3, "check_val_every_n_epoch": None},
        {"profiler": "simple", "detect_anomaly": True, "num_sanity_val_steps": 2, "check_val_every_n_epoch": 2},
    ],
    ids=lambda options: "-".join(options),
)
def test_limits_and_intervals_count_global_batches(options):
    class Scaled(Validated):
        def val_dataloader(self):
            """One device gets four ranks' batches at once, if a number of them is what counts."""
            is_counted = isinstance(self.trainer.limit_val_batches, int) and self.trainer.world_size == 1
            return loader(40 if is_counted else 10, 120)

        def on_validation_batch_end(self, outputs, batch, batch_idx):
            self.validations += len(batch[0])

    model, oracle = check_against_stock(Scaled, **options)
    assert model.validations == oracle.validations > 0


def test_early_stopping_stops_where_one_device_does():
    model, _ = check_against_stock(
        Validated, make_callbacks=lambda: [EarlyStopping("val_loss", min_delta=0.1, patience=1)], max_epochs=50
    )
    assert model.trainer.current_epoch < 10


def test_max_time_stops_the_run():
    def run_out(trainer):
        next(callback for callback in trainer.callbacks if isinstance(callback, Timer))._offset = 7200

    trainer = hetgc(straggler=1, max_time={"hours": 1}, callbacks=[At({4: run_out})], max_epochs=100)
    assert_same(trained(trainer, Net(), loader(8)), trained(stock(max_steps=5), Net(), loader(32)))


def test_monitors_log_on_the_master():
    def monitors():
        return [LearningRateMonitor("step"), DeviceStatsMonitor()]

    model, _ = check_against_stock(Net, make_callbacks=monitors, logger=CSVLogger("."), log_every_n_steps=1)
    assert next(c for c in model.trainer.callbacks if isinstance(c, LearningRateMonitor)).lrs == {"lr-SGD": [0.2] * 8}


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="it came with Lightning 2.6")
def test_exponential_weight_averaging():
    model, _ = check_against_stock(Validated, make_callbacks=lambda: [callbacks.EMAWeightAveraging(decay=0.7)])
    assert not torch.allclose(model.layers[0].weight, trained(stock(), Net(), loader(32)).layers[0].weight, atol=1e-3)


def test_stochastic_weight_averaging_with_its_last_pass_for_batchnorm():
    def averaging():
        return [StochasticWeightAveraging(0.05, swa_epoch_start=2, annealing_epochs=1)]

    # With one partition, BatchNorm sees what it sees on one device.
    strategy = {"partitions": 1, "throughputs": [1, 2, 2, 1]}
    check_against_stock(Normalised, make_callbacks=averaging, max_epochs=4, strategy=strategy)


class Remembering(torch.optim.SGD):
    def zero_grad(self, set_to_none=True):
        for parameter in self.param_groups[0]["params"]:
            if parameter.grad is not None:
                parameter.grad.mul_(0.5)


class OwnZeroGrad(Net):
    def configure_optimizers(self):
        return Remembering(self.parameters(), lr=0.1)


class SkipsZeroGrad(Net):
    def optimizer_zero_grad(self, epoch, batch_idx, optimizer):
        if batch_idx % 2:
            optimizer.zero_grad()


class SkipsItLater(Net):
    def on_train_epoch_end(self):
        self.optimizer_zero_grad = functools.partial(SkipsZeroGrad.optimizer_zero_grad, None)


class ReadsOldGradients(Net):
    def on_before_zero_grad(self, optimizer):
        if (gradient := self.layers[0].bias.grad) is not None:
            optimizer.param_groups[0]["lr"] = 0.1 + float(gradient.norm())


@pytest.mark.parametrize("model", [OwnZeroGrad, SkipsZeroGrad, SkipsItLater, ReadsOldGradients])
def test_the_last_steps_gradients_stay_for_code_that_uses_them(model):
    check_against_stock(model)


def test_a_parameter_can_be_given_another_shape_after_the_fit():
    gc.disable()  # the fit's objects may outlive it
    try:
        bias = trained(hetgc(devices=1), Net(), loader(8)).layers[0].bias
        bias.data, bias.grad = bias.data[:2], None
        (2 * bias).sum().backward()
    finally:
        gc.enable()
    assert bias.grad.tolist() == [2, 2]
