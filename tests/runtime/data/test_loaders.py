from collections import namedtuple
from pathlib import Path

import pytest
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    Sampler,
    SequentialSampler,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
)

from tests.support import Net, assert_same, check_against_stock, dataset, hetgc, loader, stock, trained


class ByEpoch(Sampler):
    epoch = 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __len__(self):
        return 90

    def __iter__(self):
        return iter(torch.randperm(100, generator=torch.Generator().manual_seed(self.epoch))[:90].numpy())


class Unsized(Sampler):
    def __iter__(self):
        yield from range(99, 20, -1)


class Keyed(Dataset):
    def __init__(self):
        self.samples = {("sample", str(index)): sample for index, sample in enumerate(dataset())}

    def __getitem__(self, key):
        return self.samples[key]


def weighted():
    return WeightedRandomSampler(torch.arange(1.0, 101), 70, generator=torch.Generator().manual_seed(0))


LOADERS = {
    "drop_last": lambda size: loader(size, drop_last=True),
    "smaller than one batch": lambda size: loader(size, 3),
    "one sample left over": lambda size: loader(size, 33),
    "set_epoch": lambda size: loader(size, sampler=ByEpoch()),
    "weighted": lambda size: loader(size, sampler=weighted()),
    "no length": lambda size: loader(size, sampler=Unsized()),
    "keys": lambda size: DataLoader(Keyed(), size, sampler=list(Keyed().samples)),
    "whole-batch indexing": lambda size: loader(None, sampler=BatchSampler(SequentialSampler(range(100)), size, False)),
    "persistent processes": lambda size: loader(size, num_workers=2, persistent_workers=True),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_any_map_style_loader(kind):
    check_against_stock(Net, LOADERS[kind])


def test_a_batch_sampler_gives_one_batch_for_each_worker():
    batches = [list(range(start, start + 3 + start % 7)) for start in range(0, 90, 9)]
    joined = [[index for batch in batches[start : start + 4] for index in batch] for start in (0, 4, 8)]
    model = trained(hetgc(straggler=1), Net(), DataLoader(dataset(), batch_sampler=batches))
    assert_same(model, trained(stock(), Net(), DataLoader(dataset(), batch_sampler=joined)))


Pair = namedtuple("Pair", "inputs labels")


def nested(samples):
    return {"pair": Pair(*default_collate(samples)), "names": [f"sample {int(label)}" for _, label in samples]}


class Unpacking(Net):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        return {**batch, "scale": torch.tensor(0.5)}

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return {**batch, "inputs": batch["pair"].inputs * batch["scale"]}

    def training_step(self, batch):
        assert len(batch["names"]) == len(batch["inputs"])
        return self.loss((batch["inputs"], batch["pair"].labels))


def test_collate_functions_nested_batches_and_transfer_hooks():
    check_against_stock(Unpacking, lambda size: loader(size, collate_fn=nested))


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_users_distributed_sampler_yields_the_whole_dataset(shuffle):
    class Sharding(Net):
        def train_dataloader(self):
            trainer, data = self.trainer, dataset()
            sampler = DistributedSampler(data, trainer.world_size, trainer.global_rank, shuffle=shuffle)
            return DataLoader(data, 32 // trainer.world_size, sampler=sampler)

    check_against_stock(Sharding, lambda size: None, use_distributed_sampler=False)


def test_the_users_sampler_and_combined_loader_are_left_as_they_were():
    sampler = DistributedSampler(dataset(), 4, 0)
    combined = CombinedLoader(original := loader(8, sampler=sampler))
    hetgc(max_steps=1).fit(Net(), combined)
    assert len(sampler) == 25
    assert combined.flattened == [original]


class Prepared(LightningDataModule):
    """Its loader changes with each epoch, by a size that a hook of the module sets."""

    def __init__(self, batch_size):
        super().__init__()
        self.batch_size, self.size, self.path = batch_size, 50, Path(f"data-{batch_size}.pt")

    def prepare_data(self):
        assert not self.path.exists()
        torch.save(dataset(200).tensors, self.path)

    def setup(self, stage):
        self.tensors = torch.load(self.path)

    def train_dataloader(self):
        start = 10 * self.trainer.current_epoch
        return DataLoader(TensorDataset(*(t[start : start + self.size] for t in self.tensors)), self.batch_size)


class Growing(Net):
    def on_train_epoch_end(self):
        self.trainer.datamodule.size += 20


@pytest.mark.parametrize("every", [1, 2])
def test_a_data_module_that_prepares_and_reloads(every):
    check_against_stock(Growing, Prepared, reload_dataloaders_every_n_epochs=every, max_epochs=4)


class Summing(Net):
    def training_step(self, batch, batch_idx):
        return sum(self.loss(part) for part in batch.values() if part is not None)


@pytest.mark.parametrize("mode", ["min_size", "max_size_cycle", "max_size"])
@pytest.mark.filterwarnings("ignore:The combined train loaders")
def test_combined_loaders_of_different_lengths_and_batch_sizes(mode):
    def combined(size):
        return CombinedLoader({"long": loader(size, 110), "short": DataLoader(dataset(39, seed=1), size // 2)}, mode)

    check_against_stock(Summing, combined)


def test_hooks_can_iterate_the_train_loader():
    class Measuring(Net):
        def on_train_start(self):
            self.spread = torch.cat([inputs for inputs, _ in self.trainer.train_dataloader]).std()

        def training_step(self, batch, batch_idx):
            return self.loss(batch) / self.spread

    check_against_stock(Measuring)


def test_shuffling_without_a_seed_uses_each_sample_once_an_epoch_in_a_new_order():
    class Recording(Net):
        def __init__(self):
            super().__init__()
            self.seen = []

        def training_step(self, batch, batch_idx):
            self.seen.append(batch[2])
            return self.loss(batch)

    torch.seed()
    data = TensorDataset(*dataset().tensors, torch.arange(100))
    first, second = torch.cat(trained(hetgc(straggler=1), Recording(), DataLoader(data, 8, shuffle=True)).seen).chunk(2)
    assert sorted(first.tolist()) == sorted(second.tolist()) == list(range(100))
    assert first.tolist() != second.tolist()


def doubled(batch, *_):
    return 2 * batch[0], batch[1]


@pytest.mark.parametrize("hook", ["on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"])
def test_a_data_modules_transfer_hook_runs(hook):
    data = type("Data", (LightningDataModule,), {hook: lambda self, batch, *_: doubled(batch)})

    def make(size):
        (module := data()).train_dataloader = lambda: loader(size)
        return module

    model, _ = check_against_stock(Net, make)
    assert_same(model, trained(stock(), Net(), loader(32, collate_fn=lambda batch: doubled(default_collate(batch)))))


def test_a_profiler_sees_the_transfer_and_the_step():
    trainer = hetgc(devices=2, strategy={"scheme": "naive"}, profiler="simple", max_steps=2)
    trainer.fit(Net(), loader(8))
    for hook in ("transfer_batch_to_device", "training_step"):
        assert any(name.endswith(hook) for name in trainer.profiler.recorded_durations)
