"""An evaluation is a world of one that holds all samples, whether or not workers share it."""

import itertools
import os
import random
from pathlib import Path
from types import SimpleNamespace as Cache

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, Subset, default_collate, random_split
from torchmetrics import MeanMetric
from torchmetrics.wrappers import BootStrapper, MinMaxMetric, Running

from lightning_hetgc import FaultInjector
from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import Evaluated, Samples, assert_same, dataset, like_ddp, loader, stock, trained

SHARING = pytest.mark.parametrize("shares", [False, True], ids=["alone", "shared"])
pytestmark = pytest.mark.filterwarnings("ignore:Rank 0 evaluates alone")


def ours(shares=True, **options):
    """Rank 0 is slow, so that the workers get batches."""
    slow = [FaultInjector(speeds=[1, 10, 10], seconds_per_sample=0.001)] * shares
    return like_ddp(strategy={"share_evaluation": shares}, callbacks=[*slow, *options.pop("callbacks", [])], **options)


class Counting(Evaluated):
    def validation_step(self, batch, batch_idx):
        self.log("samples", float(len(batch[0])), reduce_fx="sum", sync_dist=True)

    test_step = validation_step


@SHARING
def test_a_whole_number_limits_each_ranks_batches(shares):
    limits = {f"limit_{stage}_batches": 2 for stage in ("val", "test", "predict")}
    trained(trainer := ours(shares, max_epochs=1, **limits), model := Counting(), loader(10), loader(5))
    assert trainer.callback_metrics["samples"] == 30
    assert trainer.test(model, DataLoader(Samples(), 5), verbose=False) == [{"samples": 30}]
    assert len(torch.cat(trainer.predict(model, loader(20)))) == 100
    assert ours(shares, limit_val_batches=0.1).validate(model, loader(5), verbose=False) == [{"samples": 10}]


class Gathering(Evaluated):
    def on_validation_epoch_start(self):
        self.hits = []

    def validation_step(self, batch, batch_idx):
        self.hits.append(self.all_gather(self(batch[0]).argmax(1) == batch[1]).flatten())

    def on_validation_epoch_end(self):
        dist.all_gather_object(counts := [None] * dist.get_world_size(), len(hits := torch.cat(self.hits).float()))
        self.found = sum(counts), self.all_gather(hits.mean()).sum() / self.trainer.world_size

    def on_save_checkpoint(self, checkpoint):
        checkpoint["ranks"] = self.trainer.world_size


@SHARING
def test_collectives_count_each_sample_once(shares):
    saver = ModelCheckpoint(".", "last", save_on_train_epoch_end=False)
    trainer = ours(shares, callbacks=[saver], enable_checkpointing=True, max_epochs=1)
    model = trained(trainer, Gathering(), loader(10), loader(5))
    inputs, labels = dataset().tensors
    assert model.found == (100, (model(inputs).argmax(1) == labels).float().mean())
    assert torch.load("last.ckpt")["ranks"] == 3


def test_a_bank_from_a_further_loader_has_all_samples_and_steps_count_all_ranks():
    class Banking(Evaluated):
        def setup(self, stage):
            self.bank = DataLoader(data := dataset(), 5, sampler=DistributedSampler(data))

        def on_validation_epoch_start(self):
            self.rows = self.all_gather(torch.cat([labels for _, labels in self.bank])).numel()
            self.seen = self.global_step * 10 * self.trainer.world_size

    model = trained(ours(False, max_epochs=1), Banking(), loader(10, 90), loader(5))
    assert (model.rows, model.seen) == (100, 90)


def test_a_number_of_ranks_from_elsewhere_is_refused_with_its_line():
    class Dividing(Gathering):
        def on_validation_epoch_end(self):
            self.all_gather(torch.cat(self.hits).sum()).sum() / self.trainer.num_devices

    with pytest.raises(UnsupportedError, match=r"test_evaluation.py:\d+: .*/ self.trainer.num_devices"):
        ours(False).validate(Dividing(), loader(5))


class Strided(IterableDataset):
    def __init__(self, first=None, stride=None):
        self.first, self.stride = first, stride

    def __iter__(self):
        first = int(os.environ.get("LOCAL_RANK", 0)) if self.first is None else self.first
        return itertools.islice(Samples(), first, None, self.stride or dist.get_world_size())


class Shuffling(IterableDataset):
    def __iter__(self):
        samples = list(Samples())[dist.get_rank() :: dist.get_world_size()]
        return iter(random.SystemRandom().sample(samples, len(samples)))


def by_a_harmless_line(trainer):
    print(len(log := Subset(dataset(99), range(0 if trainer.global_rank == 0 else 1, 99, 3))))
    return DataLoader(log, 5)


SPLITS = {
    "a stream": lambda trainer: DataLoader(Strided(trainer.global_rank, trainer.world_size), 5),
    "a stream by the variable": lambda trainer: DataLoader(Strided(None, trainer.world_size), 5, num_workers=1),
    "a subset": lambda trainer: DataLoader(Subset(dataset(99), range(dist.get_rank(), 99, 3)), batch_size=5),
    "a generator": lambda trainer: itertools.islice(loader(5), trainer.global_rank, None, trainer.world_size),
}
WHOLE = {
    "a stream that asks as it is read": lambda trainer: DataLoader(Strided(), 5),
    "a sampler": lambda trainer: DataLoader(
        data := dataset(), 5, sampler=DistributedSampler(data, 3, trainer.global_rank)
    ),
    "a random stream that asks as it is read": lambda trainer: DataLoader(Shuffling(), 5),
    "batches that hold an object of their process": lambda trainer: DataLoader(
        dataset(), 5, collate_fn=lambda samples, own=trainer.global_rank: [*default_collate(samples), Cache(own=own)]
    ),
    "a random order": lambda trainer: DataLoader(random_split(dataset(), [100 + 0 * trainer.global_rank])[0], 5),
}


class Data(LightningDataModule):
    def __init__(self, make):
        super().__init__()
        self.make = make

    def train_dataloader(self):
        return loader(10)

    def val_dataloader(self):
        return self.make(self.trainer)

    test_dataloader = predict_dataloader = val_dataloader


@pytest.mark.parametrize(("stage", "shares"), [("fit", False), ("test", True), ("predict", False)])
@pytest.mark.parametrize("split", SPLITS)
def test_a_split_is_refused_in_every_stage(split, stage, shares):
    trainer = ours(shares)
    with pytest.raises(UnsupportedError, match=r"split by rank(.|\n)*test_evaluation.py:\d+"):
        getattr(trainer, stage)(Counting(), datamodule=Data(SPLITS[split]))
    assert trainer.global_step == 0 or split == "a generator"


@pytest.mark.parametrize("stage", ["fit", "test"])
def test_a_split_is_refused_however_harmless_its_line_looks(stage):
    with pytest.raises(UnsupportedError, match="begins with other samples"):
        getattr(ours(False), stage)(Counting(), datamodule=Data(by_a_harmless_line))


def test_a_split_in_setup_is_refused_before_a_late_first_validation():
    class Splitting(Data):
        def setup(self, stage):
            self.own = Subset(dataset(99), range(self.trainer.global_rank, 99, 3))

        def val_dataloader(self):
            return DataLoader(self.own, 5)

    with pytest.raises(UnsupportedError, match="validation data begins with other samples"):
        (trainer := ours(False, check_val_every_n_epoch=2)).fit(Counting(), Splitting(None))
    assert trainer.global_step == 0


@pytest.mark.parametrize("kind", WHOLE)
def test_data_that_only_looks_split_loses_no_sample(kind):
    trained(trainer := ours(max_epochs=1), model := Counting(), Data(WHOLE[kind]))
    assert trainer.callback_metrics["samples"] == 100
    assert ours(False).test(model, Data(WHOLE[kind]), verbose=False) == [{"samples": 100}]


@pytest.mark.parametrize("split", ["a stream", "a stream by the variable"])
@pytest.mark.parametrize("steps", [2, 4])
def test_a_train_stream_is_checked_on_a_resume(split, steps):
    class Streaming(Data):
        train_dataloader = Data.val_dataloader

    options = {"limit_val_batches": 0, "limit_train_batches": 4}
    whole = Streaming(lambda trainer: DataLoader(Samples(), 5))
    trained(trainer := ours(False, max_steps=steps, **options), Counting(), whole)
    trainer.save_checkpoint("early.ckpt")
    with pytest.raises(UnsupportedError, match="train stream begins with other samples"):
        ours(False, **options).fit(Counting(), Streaming(SPLITS[split]), ckpt_path="early.ckpt")


def write(name, batch):
    with open(name, "a") as file:
        file.writelines(f"{value:.5f}\n" for value in batch[0][:, 0])


class Writing(Evaluated):
    def test_step(self, batch, batch_idx):
        if batch_idx > 3:
            write("rows", batch)


class Guarded(Evaluated):
    def test_step(self, batch, batch_idx):
        if batch_idx > 3 and self.trainer.is_global_zero:
            self.log("late", batch[0].mean())


class GuardedEarlier(Evaluated):
    def setup(self, stage):
        self.writes = self.trainer.is_global_zero

    def test_step(self, batch, batch_idx):
        if self.writes:
            write("rows", batch)


class HoldingAFile(Evaluated):
    def on_test_start(self):
        self.file = open("rows", "a")  # noqa: SIM115

    def test_step(self, batch, batch_idx):
        print(batch[1].tolist(), file=self.file)

    def on_test_end(self):
        self.file.close()


class Seeded(Evaluated):
    def on_test_epoch_start(self):
        torch.manual_seed(7)

    def test_step(self, batch, batch_idx):
        self.log("noisy", self.loss((batch[0] + torch.randn_like(batch[0]), batch[1])))


class SeededAtTheFirstBatch(Evaluated):
    test_step = Seeded.test_step

    def on_test_batch_start(self, batch, batch_idx):
        if not batch_idx:
            torch.manual_seed(7)


class Wrapping(Evaluated):
    def __init__(self, metric=None):
        super().__init__()
        self.metric = metric

    def test_step(self, batch, batch_idx):
        values = self.metric(batch[0][:, 0])
        for name, value in values.items() if isinstance(values, dict) else [("value", values)]:
            self.log(f"step {name}", value)

    def on_test_epoch_end(self):
        values = self.metric.compute()
        self.log_dict(values if isinstance(values, dict) else {"value": values})


class Bootstrapping(Wrapping):
    on_test_epoch_start = Seeded.on_test_epoch_start


SCRIPTS = {
    **{kind.__name__: kind for kind in (Writing, Guarded, GuardedEarlier, HoldingAFile, Seeded, SeededAtTheFirstBatch)},
    "MinMaxMetric": lambda: Wrapping(MinMaxMetric(MeanMetric())),
    "Running": lambda: Wrapping(Running(MeanMetric(), 3)),
    "BootStrapper": lambda: Bootstrapping(BootStrapper(MeanMetric(), 3, sampling_strategy="multinomial")),
}


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_shared_evaluation_gives_what_one_device_does(script):
    found = []
    for trainer in (stock(), ours()):
        (logged,) = trainer.test(SCRIPTS[script](), loader(5), verbose=False)
        rows = Path("rows")
        found.append((logged, rows.exists() and rows.read_text()))
        rows.unlink(missing_ok=True)
    assert_same(found[1][0], found[0][0])
    assert found[1][1] == found[0][1]
    assert any(found[0])
