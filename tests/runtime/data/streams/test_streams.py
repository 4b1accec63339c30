"""Loaders that rank 0 has to read itself give one device's model."""

import os
import signal
import threading
from collections import namedtuple
from dataclasses import dataclass

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate, get_worker_info

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import (
    WAYS,
    At,
    Evaluated,
    Journal,
    Net,
    Pids,
    Samples,
    assert_same,
    check_way,
    dataset,
    hetgc,
    is_running,
    loader,
    stock,
    three_workers,
    trained,
)

pytestmark = pytest.mark.filterwarnings("ignore:The train loader yields whole batches", "ignore:Your `IterableDataset`")

Pair = namedtuple("Pair", "inputs label")


class Sized(Samples):
    def __len__(self):
        return self.size


class Named(Samples):
    def __iter__(self):
        return map(Pair._make, super().__iter__())


class Doubling(DataLoader):
    def __iter__(self):
        return ((2 * inputs, labels) for inputs, labels in super().__iter__())


class Endless(DataLoader):
    def __iter__(self):
        while True:
            yield from super().__iter__()


class Refilled:
    """It yields the same tensors again and again."""

    def __init__(self, size):
        self.size = size

    def __len__(self):
        return 90 // self.size

    def __iter__(self):
        inputs, labels = torch.empty(self.size, 6), torch.empty(self.size, dtype=torch.long)
        for batch in loader(self.size, 90):
            yield inputs.copy_(batch[0]), labels.copy_(batch[1])


@dataclass(frozen=True)
class Place:
    row: int


class ByPlace(Dataset):
    data = dataset()

    def __getitem__(self, place):
        return self.data[place.row if isinstance(place, Place) else place]


def slices(size):
    return [slice(start, start + size) for start in range(0, 100, size)]


LOADERS = {
    "no length": lambda size: DataLoader(Samples(), size),
    "a length": lambda size: DataLoader(Sized(), size),
    "drop_last": lambda size: DataLoader(Sized(), size, drop_last=True),
    "one sample left over": lambda size: DataLoader(Samples(61), size),
    "loader processes": lambda size: DataLoader(Samples(), size, num_workers=2),
    "persistent processes": lambda size: DataLoader(Named(), size, num_workers=2, persistent_workers=True),
    "objects": lambda size: DataLoader(
        Named(), size, collate_fn=lambda x: default_collate([(p.inputs, p.label) for p in x])
    ),
    "a generator": lambda size: (batch for batch in loader(size, 205)),
    "reused memory": Refilled,
    "ready-made batches": lambda size: DataLoader(list(loader(size, 95)), None),
    "a stream of batches": lambda size: DataLoader(Samples(batches_of=size), None),
    "its own __iter__": lambda size: Doubling(
        dataset(95), size, shuffle=True, generator=torch.Generator().manual_seed(0)
    ),
    "its own __iter__, drop_last": lambda size: Doubling(dataset(115), size, drop_last=True),
    "no end but a length": lambda size: Endless(dataset(), size),
    "objects as indices": lambda size: DataLoader(ByPlace(), size, sampler=[Place(i) for i in range(99, 4, -1)]),
    "slices as indices": lambda size: DataLoader(ByPlace(), None, sampler=slices(size)),
}


@pytest.mark.parametrize(("name", "way"), [(name, list(WAYS)[i % 3]) for i, name in enumerate(LOADERS)])
def test_every_kind_of_loader_gives_one_devices_model(name, way):
    model, oracle = check_way(way, Net, LOADERS[name])
    assert model.trainer.global_step == oracle.trainer.global_step > 0
    assert model.trainer.num_training_batches == oracle.trainer.num_training_batches


@pytest.mark.parametrize("name", ["objects", "its own __iter__"])
@pytest.mark.parametrize("devices", [1, 3])
def test_streams_under_fuse_and_on_one_rank(name, devices):
    trainer = hetgc(
        devices=devices, strategy={"scheme": "incremental", "fuse": True, "throughputs": [3, 1, 1][:devices]}
    )
    model = trained(trainer, Net(), LOADERS[name](30 // devices))
    assert_same(model, trained(stock(), Net(), LOADERS[name](30)))


@pytest.mark.parametrize("other", ["no length", "its own __iter__"])
@pytest.mark.parametrize("mode", ["min_size", "max_size_cycle"])
def test_a_stream_can_be_combined_with_an_indexed_loader(other, mode):
    class Two(Net):
        def training_step(self, batch, batch_idx):
            return self.loss(batch["a"]) + 0.5 * self.loss(batch["b"])

    def both(size):
        stream = DataLoader(Samples(120), size) if other == "no length" else Doubling(dataset(120), size)
        return CombinedLoader({"a": loader(size, 60), "b": stream}, mode)

    check_way("incremental", Two, both)


class Schedule(Evaluated):
    def __init__(self):
        super().__init__()
        self.events = []

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.events.append((batch_idx, self.global_step, self.trainer.is_last_batch, batch[1].tolist()))

    def on_validation_end(self):
        self.events.append(("validated", self.global_step))

    def val_dataloader(self):
        return DataLoader(Samples(20), 10)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("no length", {"accumulate_grad_batches": 3}),
        ("no length", {"val_check_interval": 3, "check_val_every_n_epoch": None, "max_steps": 7}),
        ("no length", {"limit_train_batches": 3}),
        ("no length", {"limit_train_batches": 9, "accumulate_grad_batches": 3}),
        ("a length", {"limit_train_batches": 0.5, "val_check_interval": 0.5}),
        ("a generator", {"limit_train_batches": 2, "max_epochs": 3}),
        ("its own __iter__", {"val_check_interval": 2, "max_steps": 5}),
    ],
    ids=str,
)
def test_limits_and_validation_fall_as_on_one_device(name, options):
    model, oracle = check_way("coded", Schedule, LOADERS[name], **options)
    assert model.events == oracle.events


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
@pytest.mark.parametrize("name", ["no length", "its own __iter__"])
def test_killed_and_frozen_workers_cost_no_sample(scheme, name):
    pids, kill = Pids(), FaultInjector(faults=[Fault("kill", [1], start=5, stop=6)])
    stops = At({1: lambda _: pids.send(2, signal.SIGSTOP), 4: lambda _: pids.send(2, signal.SIGCONT)})
    trainer = hetgc(devices=3, strategy={"scheme": scheme, "timeout": 2}, callbacks=[pids, stops, kill], max_epochs=3)
    assert_same(trained(trainer, Net(), LOADERS[name](10)), trained(stock(max_epochs=3), Net(), LOADERS[name](30)))


def test_the_workers_collate_and_only_rank_0_reads():
    class Noted(Samples):
        def __iter__(self):
            for sample in super().__iter__():
                Journal().add(event="read", pid=os.getpid())
                yield sample

    def collate(samples):
        Journal().add(event="collate", pid=os.getpid(), size=len(samples))
        return default_collate(samples)

    three_workers("naive", max_epochs=1).fit(Net(), DataLoader(Noted(90), 10, collate_fn=collate))
    assert len(Journal().read(event="read", pid=os.getpid())) == 90
    assert len(Journal().read(event="read")) <= 90 + 2 * 30  # each worker may compare its first batch
    assert len({entry["pid"] for entry in Journal().read(event="collate", size=5)}) == 3


@pytest.mark.parametrize(
    "processes",
    [
        {},
        {"num_workers": 1},
        pytest.param({"num_workers": 1, "multiprocessing_context": "spawn"}, marks=pytest.mark.slow),
    ],
    ids=len,
)
def test_a_stream_that_shards_by_environment_variables_sees_a_world_of_one(processes):
    class Launched(Callback):
        def setup(self, trainer, pl_module, stage):
            os.environ.update(WORLD_SIZE="3", RANK=str(trainer.global_rank))

        def on_train_batch_end(self, *_):
            assert os.environ["WORLD_SIZE"] == "3"

    def loaders(size):
        return DataLoader(Samples(240, by_environment=True), size, **processes), DataLoader(
            Samples(by_environment=True), 7
        )

    oracle = trained(stock(max_epochs=1), Evaluated(), DataLoader(Samples(240), 30), DataLoader(Samples(), 7))
    model = trained(three_workers("incremental", max_epochs=1, callbacks=[Launched()]), Evaluated(), *loaders(10))
    assert_same(model, oracle)
    torch.testing.assert_close(model.trainer.callback_metrics, oracle.trainer.callback_metrics)


def test_a_sample_that_cannot_be_sent_is_named():
    class Locks(IterableDataset):
        def __iter__(self):
            assert get_worker_info() is None
            yield threading.Lock()

    with pytest.raises(UnsupportedError, match=r"yields a sample \(a lock\).*cannot be pickled"):
        hetgc(devices=2).fit(Net(), DataLoader(Locks(), 4))


def test_whole_batches_are_not_cut_whatever_partitions_says(said):
    with pytest.warns(UserWarning, match="`partitions=6` has no effect"):
        three_workers("coded", max_epochs=1).fit(Net(), LOADERS["a generator"](10))
    assert said.having("30 samples in 3 partitions")


@pytest.mark.parametrize("persistent", [False, True])
def test_a_run_that_stops_within_an_epoch_leaves_no_loader_process(persistent):
    class Noted(Samples):
        def __iter__(self):
            Journal().add(pid=os.getpid())
            return super().__iter__()

    stream = DataLoader(Noted(2000), 10, num_workers=1, persistent_workers=persistent)
    (trainer := hetgc(devices=2, max_steps=6)).fit(Net(), stream)
    assert trainer.global_step == 6
    assert not any(is_running(entry["pid"]) for entry in Journal().read())
