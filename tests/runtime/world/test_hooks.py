"""Training's hooks hold rank 0's batch among all ranks, or the whole batch in a world of one. Never a mixture."""

from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ThroughputMonitor
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanMetric

from lightning_hetgc import ThroughputRebalancer
from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import Journal, Net, assert_same, dataset, like_ddp, loader, trained, under_ddp

NAMES = ["hetgc", "hetgc_fast"]


def data():
    return loader(16, 192)


def observe(model):
    return {"found": model.found, **model.trainer.callback_metrics, **model.state_dict()}


class Returning(Net):
    def __init__(self):
        super().__init__()
        self.found = []

    def training_step(self, batch, batch_idx):
        return {"loss": self.loss(batch), "scores": self(batch[0]).detach()}


class Looking(Returning):
    def on_train_batch_start(self, batch, batch_idx):
        self.found.append(batch[0].clone())

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.found += [outputs["scores"], torch.tensor([len(batch[1]), self.trainer.world_size, dist.get_world_size()])]
        self.log("spread", outputs["scores"].std(), on_epoch=True)


class Measuring(Returning):
    """Under DDP its metric and its synchronised log cover all ranks."""

    def __init__(self):
        super().__init__()
        self.hits = MeanMetric()

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.hits.update((outputs["scores"].argmax(1) == batch[1]).float())
        self.log("size", outputs["scores"].abs().mean(), sync_dist=True)

    def on_train_epoch_end(self):
        self.found.append(self.hits.compute())


class Reducing(Returning):
    centre = 0.0

    def loss(self, batch):
        return super().loss((batch[0] - self.centre, batch[1]))

    def on_train_batch_end(self, outputs, batch, batch_idx):
        mean, count = batch[0].mean(0), (batch[1] > 0).sum()
        dist.all_reduce(mean)
        dist.all_reduce(count)
        self.centre = mean / dist.get_world_size()
        self.found.append(count)


class Alike(Returning):
    """Every rank of DDP has the same values for these."""

    def on_train_batch_end(self, outputs, batch, batch_idx):
        samples = torch.tensor(len(batch[0]))
        dist.all_reduce(samples)
        dist.barrier()
        mean = self.trainer.strategy.reduce(outputs["loss"].clone())
        self.found += [samples, mean, self.all_gather(self.layers[0].weight.norm())]


class Collecting(Net):
    def __init__(self):
        super().__init__()
        self.losses, self.labels, self.found = [], [], []

    def training_step(self, batch, batch_idx):
        self.losses.append((loss := self.loss(batch)).detach())
        self.labels.append(batch[1])
        return loss

    def on_train_epoch_end(self):
        self.found.append(self.all_gather(torch.cat(self.labels)).flatten().bincount())
        self.log("mean", torch.stack(self.losses).mean(), sync_dist=True)


class CollectingCoupled(Collecting):
    def loss(self, batch):
        return super().loss((batch[0] - batch[0].mean(0), batch[1]))


class CountingLengths(Returning):
    seen = 0

    def training_step(self, batch, batch_idx):
        self.seen += len(batch[0])
        return self.loss(batch)

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.log("samples", float(len(batch[0])), reduce_fx="sum", sync_dist=True, on_step=False, on_epoch=True)

    def on_train_epoch_end(self):
        dist.all_reduce(seen := torch.tensor(self.seen))
        self.found.append(seen)


class Inheriting(Measuring):
    def on_train_batch_end(self, outputs, batch, batch_idx):
        super().on_train_batch_end(outputs, batch, batch_idx)


class CountingClasses(Returning):
    def on_train_start(self):
        counts = sum(labels.bincount(minlength=3) for _, labels in self.trainer.train_dataloader)
        dist.all_reduce(counts)
        self.found.append(counts)


@pytest.mark.parametrize(
    "kind",
    [CountingLengths, Inheriting, CountingClasses, Looking, Measuring, Reducing, Alike, Collecting, CollectingCoupled],
)
def test_hooks_give_ddps_numbers(kind):
    oracle = under_ddp(kind, data, observe=observe)
    for name in NAMES:
        assert_same(observe(trained(like_ddp(name), kind(), data())), oracle)


def test_a_hook_that_every_rank_would_write_its_samples_from_loses_none():
    class Writing(Returning):
        def on_train_batch_end(self, outputs, batch, batch_idx):
            with open(f"rows-{self.global_rank}", "a") as file:
                file.writelines(f"{each}\n" for each in outputs["scores"][:, 0])

    class Mining(Callback):
        def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
            trainer.train_dataloader.dataset.seen += batch[1].tolist()

    (samples := data()).dataset.seen = []
    trained(like_ddp(callbacks=[Mining()], max_epochs=1), Writing(), samples)
    assert len(Path("rows-0").read_text().splitlines()) == len(samples.dataset.seen) == 192


def test_rank_0_loads_only_its_own_batch_for_a_hook():
    class Counted(TensorDataset):
        def __getitem__(self, index):
            Journal().add(is_masters=dist.get_rank() == 0)
            return super().__getitem__(index)

    strategy = {"dedicated_master": True, "scheme": "naive", "partitions": "whole"}
    loads = []
    for kind in (Returning, Looking):
        trained(like_ddp(devices=4, strategy=strategy), kind(), DataLoader(Counted(*dataset(192).tensors), 16))
        loads.append(len(Journal().read(is_masters=True)) - sum(loads))
    assert loads[1] - loads[0] == pytest.approx(8 * 16, rel=0.75)  # checks load too. Whole batches would be 8 * 48.


def test_one_callback_gets_the_whole_batch_and_the_next_rank_0s():
    class Sizes(Callback):
        def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
            pl_module.found.append((len(batch[0]), len(outputs["scores"]), trainer.world_size))

    model = trained(like_ddp(callbacks=[Sizes()], max_epochs=1), Measuring(), data())
    assert model.found[:-1] == [(16, 16, 3)] * 4
    assert model.hits.weight == 192


@pytest.mark.parametrize("strategy", [{}, {"logical_workers": 3, "dedicated_master": True}, {"partitions": 6}])
def test_the_throughput_monitor_counts_each_sample_once(strategy):
    monitor = ThroughputMonitor(lambda batch: len(batch[0]), window_size=2)
    options = {"logger": CSVLogger("."), "log_every_n_steps": 1, "max_epochs": 1}
    trained(trainer := like_ddp(callbacks=[monitor], strategy=strategy, **options), Net(), data())
    logged, ranks = trainer.logged_metrics, 1 if "partitions" in strategy else 3
    assert logged["train/samples"] * ranks == 192
    rate = logged.get("train/samples_per_sec", logged["train/device/samples_per_sec"])
    assert rate == pytest.approx(48 * logged["train/device/batches_per_sec"])
    assert not [name for name in logged if name.startswith("hetgc/")]


class Summing(Net):
    total = 0.0

    def training_step(self, batch, batch_idx):
        self.total += (loss := self.loss(batch)).item()
        return loss


class GathersOwnState(Summing):
    def on_train_epoch_end(self):
        self.all_gather(torch.tensor(self.total))


class GathersInItsBase(GathersOwnState):
    def on_train_epoch_end(self):
        super().on_train_epoch_end()


class SynchronisesOwnState(Summing):
    def on_train_epoch_end(self):
        self.log("total", self.total, sync_dist=True)


class GathersItsRank(Net):
    def on_train_start(self):
        self.all_gather(torch.tensor(self.global_rank))


class KeepsTheSize(Reducing):
    def setup(self, stage):
        self.count = self.trainer.world_size

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.found.append(self.all_gather(batch[0].mean()).sum() / self.count)


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        (GathersOwnState, r"all_gather\(torch.tensor\(self.total"),
        (GathersInItsBase, r"all_gather\(torch.tensor\(self.total"),
        (SynchronisesOwnState, "sync_dist=True"),
        (GathersItsRank, r"tensor\(self.global_rank"),
        (KeepsTheSize, "/ self.count"),
    ],
)
def test_a_mixture_is_refused_with_its_line(kind, line):
    with pytest.raises(UnsupportedError, match=rf"test_hooks.py:\d+: .*{line}"):
        like_ddp().fit(kind(), data())


def test_our_callback_comes_last():
    class Configuring(Net):
        def configure_callbacks(self):
            return ThroughputMonitor(len)

    trained(trainer := like_ddp(callbacks=[first := Callback()], max_steps=1), Configuring(), data())
    assert trainer.callbacks[0] is first
    assert isinstance(trainer.callbacks[-1], ThroughputRebalancer)
