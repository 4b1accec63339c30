"""`share_evaluation`, against a stock Trainer on one device."""

import dataclasses
import os
import signal
import warnings
from collections import defaultdict

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import BasePredictionWriter, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, IterableDataset, TensorDataset
from torchmetrics import MetricCollection, SumMetric
from torchmetrics.classification import MulticlassAccuracy, MulticlassAUROC, MulticlassRecall

from lightning_hetgc import FaultInjector
from lightning_hetgc.runtime.schedule import dealer
from tests.support import NEVER, Journal, Net, Script, dataset, hetgc, loader, stock


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """Rank 0 takes no batch from a worker for being late, so who ran what does not depend on the host's load."""
    monkeypatch.setattr(dealer, "_SLACK", NEVER)
    monkeypatch.setattr(dealer, "_FIRST_SLACK", NEVER)


def sharing(devices=3, strategy=None, **options):
    return hetgc(devices=devices, strategy={"scheme": "naive", "share_evaluation": True, **(strategy or {})}, **options)


class Scored(Net):
    def __init__(self):
        super().__init__()
        self.scores = MetricCollection([MulticlassAccuracy(3), MulticlassRecall(3), MulticlassAUROC(3)])
        self.outputs, self.by_loader, self.epochs = [], defaultdict(list), []
        self.scale = 1.0

    def on_validation_start(self):
        self.scale += 0.5

    def effect(self, batch, batch_idx):
        pass

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        Journal().add(rank=self.global_rank, batch=batch_idx)
        logits = self(batch[0]) * self.scale
        self.effect(batch, batch_idx)
        self.scores.update(logits, batch[1])
        self.log("loss", self.loss(batch) * self.scale, sync_dist=True)
        self.log("largest", logits.max(), reduce_fx="max", on_step=True, on_epoch=True)
        self.outputs.append({"logits": logits, "batch": batch_idx})
        self.by_loader[dataloader_idx].append(batch[1])
        return {"logits": logits, "size": len(logits)}

    test_step = validation_step

    def on_validation_epoch_end(self):
        self.log_dict(self.scores.compute())
        self.epochs.append((self.outputs.copy(), dict(self.by_loader)))
        self.scores.reset()
        self.outputs.clear()
        self.by_loader = defaultdict(list)

    def predict_step(self, batch, batch_idx, dataloader_idx=0):
        Journal().add(rank=self.global_rank, batch=batch_idx)
        return self(batch[0])


class Seen(Callback):
    def __init__(self):
        self.seen = []

    def on_validation_batch_end(self, trainer, pl_module, outputs, batch, batch_idx, dataloader_idx=0):
        self.seen.append((dataloader_idx, batch_idx, outputs))


class SeenWithBatches(Seen):
    def on_validation_batch_end(self, trainer, pl_module, outputs, batch, batch_idx, dataloader_idx=0):
        self.seen.append((dataloader_idx, batch_idx, outputs, batch))


def compare(make_model=Scored, make_data=lambda: loader(3, 59), seen=Seen, callbacks=(), strategy=None, **options):
    """Return the journal of the shared run, and its warnings."""

    def run(trainer, batch_size):
        trainer.fit(model := make_model(), loader(batch_size, 48), make_data())
        mine = next(each for each in trainer.callbacks if isinstance(each, Seen))
        return model.state_dict(), trainer.callback_metrics, model.epochs, mine.seen, getattr(model, "extra", 0)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = run(sharing(3 + bool(strategy), strategy, callbacks=[seen(), *callbacks], **options), 8)
    journal = Journal().read()
    torch.testing.assert_close(ours, run(stock(callbacks=[seen()], **options), 24), rtol=0, atol=2e-5)
    return journal, [text for each in caught if "evaluates alone" in (text := str(each.message))]


def share_of_the_workers(journal, total):
    return 1 - sum(entry["rank"] == 0 for entry in journal) / total


@pytest.mark.parametrize("seen", [Seen, SeenWithBatches])
def test_logs_metrics_lists_and_outputs_reach_the_hooks_in_order(seen):
    def data():
        return [loader(3, 59), DataLoader(dataset(41, seed=1), 2, num_workers=seen is Seen)]

    slow_master = FaultInjector([1, 4, 4], 0.004)
    journal, alone = compare(make_data=data, seen=seen, callbacks=[slow_master], val_check_interval=0.5)
    assert not alone
    assert share_of_the_workers(journal, 4 * 41) > 0.5


def test_a_dedicated_master_runs_only_each_loaders_first_batch():
    journal, alone = compare(strategy={"dedicated_master": True}, limit_val_batches=15)
    assert not alone
    assert [entry["batch"] for entry in journal if entry["rank"] == 0] == [0, 0]


@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_workers_batches_are_dealt_again(signum, monkeypatch):
    class Struck(Scored):
        def effect(self, batch, batch_idx):
            if self.global_rank == 2 and batch_idx and not Journal("struck").read():
                Journal("struck").add(batch=batch_idx)
                os.kill(os.getpid(), signum)

    if signum == signal.SIGSTOP:
        monkeypatch.setattr(dealer, "_SLACK", 0.05)
        monkeypatch.setattr(dealer, "_FIRST_SLACK", 3.0)
    options = {"strategy": {"dedicated_master": True}, "max_epochs": 1}
    assert not compare(Struck, **options)[1]
    assert Journal("struck").read()


def count(model, batch, batch_idx):
    model.extra += len(batch[1])


def keep_one(model, batch, batch_idx):
    if batch_idx == 7:
        model.extra = batch[0]


def keep_a_few(model, batch, batch_idx):
    if len(model.outputs) < 9:
        model.outputs.append(batch[1])


def running_score(model, batch, batch_idx):
    if batch_idx > 2:
        model.log("so far", model.scores["MulticlassAccuracy"].compute())


def running_mean(model, batch, batch_idx):
    model.losses.append(batch[0].sum())
    if batch_idx:
        model.log("running", torch.stack(model.losses).mean())


UNCARRIED = {
    "changes `self.extra`": count,
    " changes `self.extra`.": keep_one,
    "changes `self.table`": lambda model, batch, batch_idx: np.add.at(model.table, batch[1].numpy(), 1),
    "changes `self.wide`": lambda model, batch, batch_idx: np.add.at(model.wide, batch[1].numpy(), 1),
    "changes `self.pair.0`": lambda model, _, batch_idx: model.pair[0].append(batch_idx),
    "changes `self.noise`": lambda model, *_: model.log("noise", torch.rand((), generator=model.noise)),
    "TypeError": running_mean,
    "other results on rank": lambda model, batch, _: model.global_rank or model.losses.append(batch[0].sum()),
    "other results on rank ": lambda model, batch, _: model.sum.update(batch[0].sum() + model.global_rank),
    "reads `self.outputs`": keep_a_few,
    "calls a metric's `compute`": running_score,
    "changes a parameter or a buffer": lambda model, batch, batch_idx: model.total.add_(batch[0].sum()),
    "uses the logger itself": lambda model, _, batch_idx: model.logger.log_metrics({"own": batch_idx}),
    "gives other results on rank": lambda model, *_: model.log("rank", float(model.global_rank)),
    "fails on rank": lambda model, _, batch_idx: 1 / (not model.global_rank or batch_idx < 5),
}


@pytest.mark.parametrize("reason", UNCARRIED)
def test_rank_0_evaluates_alone_what_cannot_be_carried_and_says_why(reason):
    class Odd(Scored):
        def __init__(self):
            super().__init__()
            self.extra, self.table = 0, np.zeros(3)
            self.wide, self.pair, self.losses = np.zeros(4_000_000), ([], []), []
            self.noise, self.sum = torch.Generator().manual_seed(0), SumMetric()
            self.register_buffer("total", torch.zeros(()))

        def effect(self, batch, batch_idx):
            UNCARRIED[reason](self, batch, batch_idx)

        def on_validation_end(self):
            self.epochs.append([self.table.copy(), self.wide[:3].copy(), [*self.pair[0], *self.losses]])

    _, alone = compare(Odd, strategy={"dedicated_master": True}, logger=CSVLogger("."))
    assert reason in alone[0]


def test_what_only_the_first_batch_does_is_no_obstacle():
    class Showing(Scored):
        def effect(self, batch, batch_idx):
            if batch_idx == 0:
                self.extra = batch[0]
                self.logger.log_metrics({"example": 1.0})

    journal, alone = compare(Showing, strategy={"dedicated_master": True}, logger=CSVLogger("."))
    assert (alone, share_of_the_workers(journal, 40)) == ([], 0.95)


def test_a_hook_that_changes_what_the_step_reads_is_followed():
    class Drifting(Scored):
        def on_validation_batch_end(self, outputs, batch, batch_idx):
            self.scale += batch_idx == 6

    assert "or a hook around it changes `self.scale`" in compare(Drifting)[1][0]


def test_data_that_differs_between_the_ranks_is_noticed():
    class Own(Scored):
        def val_dataloader(self):
            return DataLoader(dataset(30, seed=self.global_rank), 3)

    assert "gets other samples on rank" in compare(Own, lambda: None, strategy={"dedicated_master": True})[1][0]


def test_a_stream_is_evaluated_by_rank_0():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(dataset(20))

    assert "Stream is an IterableDataset" in compare(make_data=lambda: DataLoader(Stream(), 4))[1][0]


def test_a_batch_sampler_may_yield_fewer_batches_than_its_length_says():
    class Overstating(list):
        def __len__(self):
            return 9

    def data():
        return [
            DataLoader(dataset(30), batch_sampler=Overstating([[i, i + 1] for i in range(12, 24, 2)])),
            loader(3, 9),
        ]

    assert not compare(make_data=data)[1]


def test_a_buffer_that_grows_in_a_test_is_no_error():
    class Caching(Scored):
        def __init__(self):
            super().__init__()
            self.register_buffer("cache", torch.zeros(1))

        def effect(self, batch, batch_idx):
            self.cache = torch.zeros(batch_idx + 2)

    with pytest.warns(UserWarning, match="the model's tensors have been replaced"):
        assert sharing().test(Caching(), loader(3, 20)) == stock().test(Caching(), loader(3, 20))


class Writer(BasePredictionWriter):
    def write_on_epoch_end(self, trainer, pl_module, predictions, batch_indices):
        self.indices = batch_indices


def test_validate_test_and_predict_are_shared_with_the_weights_of_a_checkpoint():
    def run(make, batch_size, folder, **options):
        callbacks = [Writer("epoch"), ModelCheckpoint(folder, monitor="loss", mode="max")]
        trainer, model = make(callbacks=callbacks, enable_checkpointing=True, **options), Scored()
        trainer.fit(model, loader(batch_size, 48), loader(30))
        data, results = loader(3, 59), []
        for call in (trainer.validate, trainer.test, trainer.predict):
            Journal().path.unlink()
            results.append(call(dataloaders=data, ckpt_path="best"))
            assert not options or sum(entry["rank"] == 0 for entry in Journal().read()) == 1
        return results, callbacks[0].indices

    ours = run(sharing, 8, "ours", devices=4, strategy={"dedicated_master": True})
    torch.testing.assert_close(ours, run(stock, 24, "theirs"), rtol=0, atol=2e-5)


@dataclasses.dataclass
class Prediction:
    total: float


class Tagged(torch.Tensor):
    pass


@pytest.mark.parametrize("wrap", [lambda x: Prediction(float(x)), lambda x: x.as_subclass(Tagged)])
def test_predictions_that_need_pickle_are_made_by_rank_0(wrap):
    class Wrapping(Net):
        def predict_step(self, batch):
            return wrap(batch[0].sum())

    data = DataLoader(TensorDataset(torch.arange(12.0)), 2)
    with pytest.warns(UserWarning, match="`predict_step` returns or collects a (Prediction|Tagged)"):
        predictions = sharing(strategy={"dedicated_master": True}).predict(Wrapping(), data)
    expected = [wrap(torch.tensor(4.0 * i + 1)) for i in range(6)]
    assert [(type(each), each) for each in predictions] == [(type(each), each) for each in expected]


def test_an_error_in_the_step_is_raised_as_on_one_device():
    class Failing(Scored):
        def effect(self, batch, batch_idx):
            if batch_idx == 9:
                raise KeyError("nine")

    with pytest.raises(KeyError, match="nine"):
        sharing().test(Failing(), loader(3, 59))


@pytest.mark.slow
def test_a_script_gets_the_same_results_on_every_rank():
    with Script("evaluation.py") as script:
        script.succeeds()
    results = Journal("results").read()
    assert sorted(entry.pop("rank") for entry in results) == [0, 1]
    assert results[0] == results[1]
    assert {entry["stage"] for entry in Journal().read(rank=1)} == {"validate", "test", "predict"}


@pytest.mark.parametrize("method", ["update", "forward"])
def test_rank_0s_random_stream_does_not_depend_on_how_many_batches_workers_took(method):
    class Sampled(SumMetric):
        def compute(self):
            return super().compute() + 0 * torch.rand(())

    class Drawing(Net):
        def __init__(self):
            super().__init__()
            self.total = Sampled()

        def validation_step(self, batch):
            Journal().add(rank=self.global_rank)
            getattr(self.total, method)(batch[1].sum())
            self.log("loss", self.loss(batch))

    def stream_after(batches):
        torch.manual_seed(0)
        sharing(max_epochs=1).fit(Drawing(), loader(8, 48), loader(2, 2 * batches))
        return torch.get_rng_state()

    assert torch.equal(stream_after(10), stream_after(40))
    assert share_of_the_workers(Journal().read(), 50) > 0.2
