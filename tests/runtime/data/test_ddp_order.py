"""The order of the samples, and what hooks find of the loader, beside DDP."""

import pytest
import torch
from lightning.pytorch import seed_everything
from torch.utils.data import DataLoader, Dataset, Sampler, default_collate

from tests.support import (
    Journal,
    Net,
    assert_same,
    dataset,
    hetgc,
    like_ddp,
    loader,
    stock,
    trained,
    under_ddp,
)


@pytest.mark.parametrize("seed", [None, 7])
def test_a_loader_with_the_default_sampler_is_shuffled_as_under_ddp(seed):
    if seed is not None:
        seed_everything(seed, verbose=False)
    data = loader(8, 96)
    assert_same(trained(like_ddp(), Net(), data), under_ddp(Net, lambda: loader(8, 96)))
    assert torch.equal(next(iter(data))[1], dataset(96).tensors[1][:8])  # the user's own loader is left as it was


def test_the_epoch_that_a_hook_sets_decides_the_order_as_under_ddp():
    class Setting(Net):
        def on_train_epoch_start(self):
            self.trainer.train_dataloader.sampler.set_epoch(10 + self.current_epoch)

    assert_same(trained(like_ddp(), Setting(), loader(8, 96)), under_ddp(Setting, lambda: loader(8, 96)))
    assert trained(like_ddp(), Setting(), loader(8, 96, shuffle=True)).global_step == 8


def test_a_sampler_of_the_users_that_ddp_leaves_in_place_keeps_its_groups_together():
    class Pairs(Sampler):
        def __iter__(self):
            return iter([index // 2 for index in range(32)])

        def __len__(self):
            return 32

    class Noting(Net):
        def training_step(self, batch, batch_idx):
            Journal().add(is_paired=torch.equal(batch[0][::2], batch[0][1::2]))
            return self.loss(batch)

    hetgc(devices=2).fit(Noting(), loader(4, sampler=Pairs()))
    assert {entry["is_paired"] for entry in Journal().read()} == {True}


def drop_batches(indices):
    if indices[0] // 48 in (1, 3):
        return None
    return default_collate([dataset(240)[index] for index in indices])


class Skipping(Net):
    def __init__(self):
        super().__init__()
        self.ends = []

    def on_train_batch_end(self, outputs, *_):
        self.ends.append(outputs is None)


class Starting(Skipping):
    def on_train_batch_start(self, *_):
        self.ends.append("start")


@pytest.mark.filterwarnings("ignore:train_dataloader yielded None")
@pytest.mark.parametrize("kind", [Skipping, Starting])
def test_a_batch_that_is_collated_to_none_is_skipped_as_by_lightning(kind):
    model = trained(hetgc(devices=3), kind(), DataLoader(range(240), 16, collate_fn=drop_batches))
    oracle = trained(stock(), kind(), DataLoader(range(240), 48, collate_fn=drop_batches))
    assert_same(model, oracle)
    assert (model.ends, model.global_step) == (oracle.ends, 6)


class Growing:
    """A collate function with a schedule of its own."""

    calls = 0

    def __call__(self, samples):
        self.calls += 1
        inputs, labels = default_collate(samples)
        return inputs * (1 + 0.1 * self.calls), labels


@pytest.mark.parametrize("reads", [False, True])
def test_a_collate_functions_counter_moves_once_a_step_whether_or_not_a_hook_reads_the_batch(reads):
    class Reading(Net):
        def on_train_batch_end(self, outputs, batch, batch_idx):
            self.total = float(batch[0][:: len(batch[0]) // 16].sum())  # rank 0's samples

    kind = Reading if reads else Net
    model = trained(hetgc(devices=3), kind(), data := loader(16, 192, collate_fn=Growing()))
    assert_same(model, oracle := trained(stock(), kind(), loader(48, 192, collate_fn=Growing())))
    assert data.collate_fn.calls == 8
    assert not reads or model.total == pytest.approx(oracle.total, rel=1e-5)


class Handle:
    """Like LMDB's environment: it cannot be pickled, and is no file."""

    def __reduce__(self):
        raise TypeError("cannot pickle a Handle")


class Opening(Dataset):
    def __init__(self):
        self.handle, self.is_open = None, False

    def __len__(self):
        return 96

    def __getitem__(self, index):
        if not self.is_open:
            self.handle, self.is_open = Handle(), True
        assert isinstance(self.handle, Handle)
        return dataset(96)[index]


def test_a_dataset_may_open_a_handle_when_a_hook_reads_a_sample():
    class Peeking(Net):
        def on_train_batch_start(self, *_):
            self.trainer.train_dataloader.dataset[0]

    model = trained(hetgc(devices=4, strategy={"dedicated_master": True}), Peeking(), DataLoader(Opening(), 8))
    assert_same(model, trained(stock(), Net(), loader(24, 96)))
