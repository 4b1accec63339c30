import pytest
import torch
from lightning.pytorch.loggers import Logger
from torchmetrics import ClasswiseWrapper, MeanMetric, MetricCollection, PearsonCorrCoef, SumMetric
from torchmetrics.classification import (
    BinaryAccuracy,
    MulticlassAccuracy,
    MulticlassAUROC,
    MulticlassF1Score,
    MulticlassRecall,
)

from tests.support import Net, hetgc, loader, stock, trained


class Memory(Logger):
    name, version = "memory", 0

    def __init__(self):
        super().__init__()
        self.rows = []

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step=None):
        if ours := {name: float(v) for name, v in metrics.items() if name != "epoch" and "hetgc" not in name}:
            self.rows.append({**ours, "step": step})


def assert_logs_as_one_device(make_model, dedicated):
    strategy = {"stragglers": 2, "dedicated_master": dedicated, "partitions": 7}
    ours = hetgc(devices=4 + dedicated, straggler=2, strategy=strategy, logger=Memory(), log_every_n_steps=1)
    theirs = stock(logger=Memory(), log_every_n_steps=1)
    models = trained(ours, make_model(), loader(8, 110)), trained(theirs, make_model(), loader(32, 110))
    assert len(ours.logger.rows) == 10
    torch.testing.assert_close(ours.logger.rows, theirs.logger.rows, rtol=0, atol=1e-5)
    torch.testing.assert_close(ours.callback_metrics, theirs.callback_metrics, rtol=0, atol=1e-5)
    assert ours.progress_bar_metrics == pytest.approx(theirs.progress_bar_metrics, abs=1e-5)
    return models


class Scalars(Net):
    def __init__(self, sync_dist):
        super().__init__()
        self.options = {"on_step": True, "on_epoch": True, "sync_dist": sync_dist}

    def training_step(self, batch, batch_idx):
        inputs, loss = batch[0][:, 0], self.loss(batch)
        self.log("loss", loss, prog_bar=True, **self.options)
        self.log("samples", float(len(inputs)), reduce_fx="sum", **self.options)
        self.log("largest", inputs.max(), reduce_fx="max", **self.options)
        self.log("smallest", inputs.min(), reduce_fx=torch.min, **self.options)
        if batch_idx % 2:
            self.log_dict({"odd batches": inputs.mean()}, **self.options)
        if (rare := inputs[inputs > 1.2]).numel():
            self.log("rare samples", rare.mean(), batch_size=len(rare), **self.options)
        return loss

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.log("from a hook", outputs["loss"], **self.options)


@pytest.mark.parametrize(("sync_dist", "dedicated"), [(False, False), (True, True)])
def test_logged_scalars_count_each_sample_once(sync_dist, dedicated):
    model, _ = assert_logs_as_one_device(lambda: Scalars(sync_dist), dedicated)
    assert model.trainer.callback_metrics["samples_epoch"] == 110


class Measured(Net):
    def __init__(self):
        super().__init__()
        self.f1, self.area, self.correlation = MulticlassF1Score(3), MulticlassAUROC(3), PearsonCorrCoef()
        self.group = MetricCollection([MulticlassAccuracy(3), MulticlassRecall(3), MulticlassF1Score(3)])
        self.classwise = ClasswiseWrapper(MulticlassRecall(3, average=None))
        self.count, self.mean_loss = SumMetric(), MeanMetric()

    def training_step(self, batch, batch_idx):
        logits, labels, loss = self(batch[0]), batch[1], self.loss(batch)
        self.f1(logits, labels)
        self.correlation(logits[:, 0].detach(), batch[0][:, 0])
        self.log_dict({"f1": self.f1, "correlation": self.correlation}, on_step=True, on_epoch=True)
        for metric in (self.area, self.group, self.classwise):
            metric.update(logits.detach(), labels)
        self.count.update(len(labels))
        self.mean_loss.update(loss.detach(), len(labels))
        self.log_dict({"area": self.area, "mean_loss": self.mean_loss}, on_step=False, on_epoch=True)
        return loss

    def on_train_epoch_end(self):
        self.log_dict({**self.group.compute(), **self.classwise.compute(), "count": self.count.compute()})
        self.group.reset()
        self.classwise.reset()


@pytest.mark.parametrize("dedicated", [False, True])
def test_torchmetrics_count_each_sample_once(dedicated):
    model, _ = assert_logs_as_one_device(Measured, dedicated)
    assert model.count.compute() == 220


def test_a_hook_may_change_a_metrics_settings_and_compute_may_keep_its_result():
    class Keeping(MeanMetric):
        def compute(self):
            self.result = super().compute()
            return self.result

    class Judging(Net):
        def __init__(self):
            super().__init__()
            self.hits, self.mean = BinaryAccuracy(0.9), Keeping()

        def on_train_batch_end(self, *_):
            self.hits.threshold -= 0.05

        def training_step(self, batch, batch_idx):
            self.hits(batch[0][:, 0].sigmoid(), batch[1] == 0)
            self.mean(batch[0][:, 0])
            self.log_dict({"hits": self.hits, "mean": self.mean}, on_step=True, on_epoch=True)
            return self.loss(batch)

    assert_logs_as_one_device(Judging, dedicated=True)


@pytest.mark.parametrize("dedicated", [False, True])
def test_a_metrics_own_list_is_joined_and_its_own_count_moves_once_a_step(dedicated):
    class Keeping(SumMetric):
        def __init__(self):
            super().__init__()
            self.kept, self.calls = [], 0

        def update(self, values):
            super().update(values)
            self.kept.append(values)
            self.calls += 1

    class Counting(Net):
        def __init__(self):
            super().__init__()
            self.total = Keeping()

        def training_step(self, batch, batch_idx):
            self.total.update(batch[1])
            return self.loss(batch)

    ours = trained(hetgc(devices=3 + dedicated, strategy={"dedicated_master": dedicated}), Counting(), loader(8))
    theirs = trained(stock(), Counting(), loader(24))
    assert torch.cat(ours.total.kept).tolist() == torch.cat(theirs.total.kept).tolist()
    assert ours.total.calls == theirs.total.calls
    assert ours.total.compute() == theirs.total.compute()
