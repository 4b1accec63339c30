"""Tests, trains, predicts and tests on rank 0 only, under `hetgc_fast`."""

import torch
from lightning.pytorch import Trainer

import lightning_hetgc  # noqa: F401
from lightning_hetgc.runtime.schedule import dealer
from tests.support import NEVER, QUIET, Evaluated, Journal, assert_same, loader, process_rank, stock


class Noting(Evaluated):
    testing_now = False

    def on_test_start(self):
        Noting.testing_now = True

    def on_test_end(self):
        Noting.testing_now = False

    def on_fit_start(self):
        assert not Noting.testing_now

    def on_predict_end(self):
        self.trainer.predict_dataloaders.dataset.tensors[0][30:] *= 2  # on rank 0 alone

    def forward(self, inputs):
        if not self.training:
            Journal().add(rank=process_rank(self), stage=self.trainer.state.stage.value)
        return super().forward(inputs)


def run(trainer, batch_size):
    model, data = Noting(), loader(3, 59)
    before = trainer.test(model, data, verbose=False)
    trainer.fit(model, loader(batch_size), data)
    return model, before[0]["test_loss"], torch.cat([*trainer.predict(model, data), *trainer.predict(model, data)])


dealer._SLACK = dealer._FIRST_SLACK = NEVER
trainer = Trainer(**QUIET, devices=2, strategy="hetgc_fast")
model, loss, predictions = run(trainer, 8)
Journal("results").add(rank=trainer.global_rank, loss=loss, predictions=predictions.tolist())
if trainer.is_global_zero:
    last = trainer.test(model, loader(3, 59), verbose=False)
    oracle, *expected = run(alone := stock(), 16)
    assert_same(model, oracle)
    torch.testing.assert_close(
        [loss, predictions, last], [*expected, alone.test(oracle, loader(3, 59))], rtol=0, atol=1e-5
    )
