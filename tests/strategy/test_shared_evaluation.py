"""`share_evaluation`, against a stock Trainer on one device."""

import dataclasses
import io
import os
import signal
import warnings
from collections import OrderedDict, defaultdict

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import BasePredictionWriter, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset
from torchmetrics import Metric, MetricCollection, SumMetric
from torchmetrics.classification import BinaryAccuracy, MulticlassAccuracy, MulticlassAUROC, MulticlassRecall

from lightning_hetgc import FaultInjector
from lightning_hetgc.runtime.schedule import dealer
from tests.support import NEVER, Journal, Net, Script, dataset, hetgc, loader, process_rank, stock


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
        Journal().add(rank=process_rank(self), batch=batch_idx)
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
        Journal().add(rank=process_rank(self), batch=batch_idx)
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
    journal, alone = compare(strategy={"dedicated_master": True}, limit_val_batches=0.75)
    assert not alone
    assert [entry["batch"] for entry in journal if entry["rank"] == 0] == [0, 0]


@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_workers_batches_are_dealt_again(signum, monkeypatch):
    class Struck(Scored):
        def effect(self, batch, batch_idx):
            if process_rank(self) == 2 and batch_idx and not Journal("struck").read():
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


class OwnCount(Metric):
    def __init__(self):
        super().__init__()
        self.add_state("total", torch.zeros(()), "sum")
        self.samples = 0

    def update(self, values):
        self.total += values.mean()
        self.samples += len(values)

    def compute(self):
        return self.total / self.samples


UNCARRIED = {
    "changes `self.extra`": count,
    "changes `self.mean.samples`": lambda model, batch, _: model.mean.update(batch[0]),
    "changes `train_dataloader.dataset.tensors.0`": lambda m, *_: m.trainer.train_dataloader.dataset.tensors[0].mul_(
        0.99
    ),
    " changes `self.extra`.": keep_one,
    "changes `self.table`": lambda model, batch, batch_idx: np.add.at(model.table, batch[1].numpy(), 1),
    "changes `self.wide`": lambda model, batch, batch_idx: np.add.at(model.wide, batch[1].numpy(), 1),
    "changes `self.pair.0`": lambda model, _, batch_idx: model.pair[0].append(batch_idx),
    "changes `self.noise`": lambda model, *_: model.log("noise", torch.rand((), generator=model.noise)),
    "TypeError": running_mean,
    "other results on rank": lambda model, batch, _: process_rank(model) or model.losses.append(batch[0].sum()),
    "other results on rank ": lambda model, batch, _: model.sum.update(batch[0].sum() + process_rank(model)),
    "reads `self.outputs`": keep_a_few,
    "calls a metric's `compute`": running_score,
    "changes a parameter or a buffer": lambda model, batch, batch_idx: model.total.add_(batch[0].sum()),
    "uses a logger": lambda model, _, batch_idx: model.logger.log_metrics({"own": batch_idx}),
    "gives other results on rank": lambda model, *_: model.log("rank", float(process_rank(model))),
    "fails on rank": lambda model, _, batch_idx: 1 / (not process_rank(model) or batch_idx < 5),
}


@pytest.mark.parametrize("reason", UNCARRIED)
def test_rank_0_evaluates_alone_what_cannot_be_carried_and_says_why(reason):
    class Odd(Scored):
        def __init__(self):
            super().__init__()
            self.extra, self.table = 0, np.zeros(3)
            self.wide, self.pair, self.losses = np.zeros(4_000_000), ([], []), []
            self.noise, self.sum = torch.Generator().manual_seed(0), SumMetric()
            self.mean = OwnCount()
            self.register_buffer("total", torch.zeros(()))

        def effect(self, batch, batch_idx):
            UNCARRIED[reason](self, batch, batch_idx)

        def on_validation_end(self):
            self.epochs.append([self.table.copy(), self.wide[:3].copy(), [*self.pair[0], *self.losses]])
            self.epochs.append([self.mean.total.clone(), self.mean.samples])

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


class Rescaling(Scored):
    def on_validation_batch_start(self, batch, batch_idx):
        if batch_idx == 9:
            self.scale += 1


class RescalingByTheBatch(Scored):
    def on_validation_batch_start(self, batch, batch_idx):
        if batch_idx == 9:
            self.scale += float(batch[0].std())


class Toggling(Scored):
    def on_validation_batch_start(self, batch, batch_idx):
        if batch_idx:
            self.scale *= 2

    def on_validation_batch_end(self, outputs, batch, batch_idx):
        if batch_idx:
            self.scale /= 2


class Shrinking(Scored):
    def on_validation_batch_start(self, batch, batch_idx):
        if batch_idx == 9:
            next(self.parameters()).data.mul_(0.5)


class Retouching(Scored):
    def on_validation_batch_start(self, batch, batch_idx):
        if batch_idx > 2:
            batch[0].mul_(3)


class Annotating(Scored):
    def effect(self, batch, batch_idx):
        batch.append(batch[0] + 1)


class Consulting(Scored):
    def effect(self, batch, batch_idx):
        self.log("seen", float(sum(len(each.seen) for each in self.trainer.callbacks if isinstance(each, Seen))))


@pytest.mark.parametrize(
    ("make_model", "seen", "reason"),
    [
        (Rescaling, Seen, "changes `self.scale`"),
        (RescalingByTheBatch, Seen, "changes `self.scale`"),
        (Toggling, Seen, "a hook before `validation_step` changes `self.scale`"),
        (Shrinking, Seen, "changes a parameter"),
        (Retouching, Seen, "a hook before `validation_step` changes the batch"),
        (Annotating, SeenWithBatches, "changes its batch, which a hook then reads"),
        (Consulting, Seen, "reads `trainer.callbacks`"),
    ],
)
def test_the_step_and_the_hooks_around_it_see_each_others_changes_at_once(make_model, seen, reason):
    assert reason in compare(make_model, seen=seen, strategy={"dedicated_master": True})[1][0]


def test_a_step_may_change_a_batch_that_no_hook_reads():
    assert not compare(Annotating, strategy={"dedicated_master": True})[1]


class Cached(Dataset):
    def __init__(self):
        self.inputs, self.labels = (each.numpy() for each in dataset(59).tensors)
        self.shifts, self.cache = np.zeros(100_000, np.float32), {}

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        return self.cache.setdefault(index, self.inputs[index]) + self.shifts[index], self.labels[index]


def shift_late_samples(model):
    model.trainer.val_dataloaders.dataset.shifts[30:] += 1


def relabel(model):
    data = model.trainer.val_dataloaders.dataset
    data.labels = np.concatenate([data.labels[:30], (data.labels[30:] + 1) % 3])


def keep_and_shift(model):
    model.kept = model.trainer.val_dataloaders.dataset
    shift_late_samples(model)


@pytest.mark.parametrize("sanity", [0, 2])
@pytest.mark.parametrize(
    ("hook", "change"),
    [
        ("on_train_batch_end", shift_late_samples),
        ("on_train_epoch_end", relabel),
        ("on_train_epoch_end", keep_and_shift),
        ("on_validation_epoch_start", shift_late_samples),
        ("on_validation_batch_end", relabel),
    ],
)
def test_a_change_to_an_evaluation_dataset_that_is_not_mirrored_is_noticed(hook, change, sanity):
    def once(model, *args):
        if not model.trainer.sanity_checking and model.current_epoch == 0 and (not args or args[2] == 1):
            change(model)

    def by_name(model, outputs, batch, batch_idx):
        once(model, outputs, None, batch_idx)

    changing = type("Changing", (Scored,), {hook: by_name if "batch" in hook else once})
    options = {"strategy": {"dedicated_master": True}, "num_sanity_val_steps": sanity}
    assert (
        "only rank 0 changes `loader.dataset." in compare(changing, lambda: DataLoader(Cached(), 3), **options)[1][-1]
    )


def test_so_is_one_that_outlasts_its_loader():
    def make_model():
        whole = Cached()

        class Reloading(Scored):
            def val_dataloader(self):
                return DataLoader(Subset(whole, range(50)), 3)

            def on_train_epoch_end(self):
                whole.shifts[30:] += 1

        return Reloading()

    options = {"strategy": {"dedicated_master": True}, "reload_dataloaders_every_n_epochs": 1}
    assert "only rank 0 changes `loader.dataset.dataset.shifts`" in compare(make_model, lambda: None, **options)[1][0]


def test_a_dataset_may_work_out_its_length_and_open_its_file_when_it_is_first_asked():
    class Lazy(Cached):
        file = None

        def __len__(self):
            return vars(self).setdefault("length", 59)

        def __getitem__(self, index):
            self.file = self.file or io.BytesIO()
            return self.inputs[index], self.labels[index]

    class Peeking(Scored):
        def on_validation_epoch_start(self):
            self.trainer.val_dataloaders.dataset[0]

    assert not compare(Peeking, lambda: DataLoader(Lazy(), 3), strategy={"dedicated_master": True})[1]


@pytest.mark.parametrize("hook", ["on_validation_epoch_start", "on_validation_batch_start"])
def test_a_metrics_settings_follow_rank_0(hook):
    class Judging(Scored):
        def __init__(self):
            super().__init__()
            self.hits = MetricCollection([BinaryAccuracy(0.99)])

        def effect(self, batch, batch_idx):
            if batch_idx:
                self.hits.update(batch[0][:, 0].sigmoid(), batch[1] == 0)

        def on_validation_end(self):
            self.epochs.append(self.hits.compute())

    def lower(model, batch=None, batch_idx=5):
        if batch_idx == 5:
            model.hits["BinaryAccuracy"].threshold -= 0.4

    setattr(Judging, hook, lower)
    assert bool(compare(Judging, strategy={"dedicated_master": True})[1]) == ("batch" in hook)


def test_a_dataset_that_the_module_holds_may_change_and_any_may_fill_a_cache():
    class Holding(Scored):
        def __init__(self):
            super().__init__()
            self.data = Cached()

        def val_dataloader(self):
            return [DataLoader(Subset(self.data, range(50)), 3), DataLoader(Cached(), 3)]

        def on_train_epoch_end(self):
            self.data.shifts[30:] += 1

    assert not compare(Holding, lambda: None, strategy={"dedicated_master": True}, num_sanity_val_steps=2)[1]


def test_so_may_one_that_training_uses_too():
    class Shifting(Scored):
        def on_train_epoch_end(self):
            self.trainer.val_dataloaders.dataset.dataset.shifts[30:] += 1

    def run(trainer, batch_size):
        whole, model = Cached(), Shifting()
        trainer.fit(
            model, DataLoader(Subset(whole, range(24)), batch_size), DataLoader(Subset(whole, range(24, 59)), 3)
        )
        return model.epochs

    ours = run(sharing(4, {"dedicated_master": True}), 8)
    assert [entry["batch"] for entry in Journal().read(rank=0)] == [0, 0]
    torch.testing.assert_close(ours, run(stock(), 24), rtol=0, atol=2e-5)


def test_a_list_that_a_metric_keeps_beside_its_states_is_carried():
    class Keeping(SumMetric):
        def __init__(self):
            super().__init__()
            self.kept = []

        def update(self, values):
            super().update(values)
            self.kept.append(values)
            self.shape = (*values.shape[1:], 1)

    class Collecting(Scored):
        def __init__(self):
            super().__init__()
            self.keeping = Keeping()

        def effect(self, batch, batch_idx):
            self.keeping.update(batch[1])

        def on_validation_end(self):
            self.epochs.append(self.keeping.kept.copy())

    assert not compare(Collecting, strategy={"dedicated_master": True})[1]


def test_data_that_differs_between_the_ranks_is_noticed():
    class Own(Scored):
        def val_dataloader(self):
            return DataLoader(dataset(30, seed=process_rank(self)), 3)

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


@pytest.mark.parametrize("reads", [False, True])
def test_a_writer_gets_each_batch_if_it_reads_it_and_predictions_keep_their_types(reads):
    class Counted(TensorDataset):
        def __getitem__(self, index):
            Journal("loaded").add(pid=os.getpid())
            return super().__getitem__(index)

    class Shaping(Net):
        def predict_step(self, batch):
            return OrderedDict(total=float(batch[0].sum()), shape=batch[0].shape)

    class Blind(BasePredictionWriter):
        def write_on_batch_end(self, trainer, pl_module, prediction, batch_indices, batch, *_):
            written.append((repr(prediction), batch_indices))

    class Reading(BasePredictionWriter):
        def write_on_batch_end(self, trainer, pl_module, prediction, batch_indices, batch, *_):
            written.append((repr(prediction), batch[0].long().tolist()))

    written, data = [], DataLoader(Counted(torch.arange(12.0)), 2)
    sharing(strategy={"dedicated_master": True}, callbacks=[(Reading if reads else Blind)()]).predict(Shaping(), data)
    expected = [OrderedDict(total=4.0 * i + 1, shape=torch.Size([2])) for i in range(6)]
    assert written == [(repr(each), [2 * i, 2 * i + 1]) for i, each in enumerate(expected)]
    assert sum(entry["pid"] == os.getpid() for entry in Journal("loaded").read()) == (12 if reads else 2)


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
            Journal().add(rank=process_rank(self))
            getattr(self.total, method)(batch[1].sum())
            self.log("loss", self.loss(batch))

    def stream_after(batches):
        torch.manual_seed(0)
        sharing(max_epochs=1).fit(Drawing(), loader(8, 48), loader(2, 2 * batches))
        return torch.get_rng_state()

    assert torch.equal(stream_after(10), stream_after(40))
    assert share_of_the_workers(Journal().read(), 50) > 0.2
