import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset

from lightning_hetgc import Fault, FaultInjector
from tests.support import (
    At,
    Net,
    Noisy,
    assert_same,
    block_forever,
    coordinator_of,
    dataset,
    hetgc,
    loader,
    process_rank,
    stock,
    trained,
)


class Stalling(Net):
    def __init__(self, ranks):
        super().__init__()
        self.ranks = ranks

    def backward(self, loss):
        if process_rank(self) in self.ranks:
            block_forever()
        loss.backward()


class Augmented(Dataset):
    def __init__(self):
        self.data = dataset()

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        inputs, label = self.data[index]
        return inputs + 0.1 * (torch.randn(6) + random.random() + float(np.random.rand())), label


@pytest.mark.parametrize(
    ("scheme", "stalled", "throughputs"),
    [
        ("naive", [], None),
        ("cyclic", [1], None),
        ("cyclic", [1, 3], None),
        ("fractional", [2], None),
        ("heter_aware", [3], [1, 2, 3, 4]),
        ("heter_aware", [1, 2], [3, 4, 2, 3]),
        ("group", [1], [1, 2, 3, 4]),
        ("group", [2, 3], [3, 4, 2, 3]),
        ("incremental", [], [1, 2, 3, 4]),
        ("incremental", [3], [1, 2, 3, 4]),
        ("incremental", [1, 2, 3], None),
    ],
)
def test_every_scheme_matches_one_device_while_s_workers_stall(scheme, stalled, throughputs):
    strategy = {"scheme": scheme, "stragglers": len(stalled), "throughputs": throughputs, "partitions": 12}
    # 110 samples leave a last batch of 14, and 32 do not divide evenly into 12 partitions.
    model = trained(hetgc(strategy=strategy), Stalling(stalled), loader(8, 110))
    assert_same(model, trained(stock(), Net(), loader(32, 110)))


@pytest.mark.parametrize("scheme", ["heter_aware", "group", "incremental"])
def test_a_dedicated_master_holds_no_row_and_does_not_count_in_the_batch(scheme):
    holders = set()
    watch = At({3: lambda trainer: holders.update(coordinator_of(trainer).balancer.plan.rows)})
    trainer = hetgc(strategy={"scheme": scheme, "dedicated_master": True}, callbacks=[watch])
    assert_same(trained(trainer, Stalling([2]), loader(8)), trained(stock(), Net(), loader(24)))
    assert holders == {1, 2, 3}


def test_the_master_can_be_the_straggler():
    assert_same(trained(hetgc(straggler=0), Net(), loader(8)), trained(stock(), Net(), loader(32)))


def test_a_single_device_needs_no_other_process():
    assert_same(trained(hetgc(devices=1), Net(), loader(32)), trained(stock(), Net(), loader(32)))


def test_workers_with_all_or_none_of_the_data_do_not_change_the_model():
    trainer = hetgc(straggler=2, strategy={"throughputs": [1e-6, 1e6, 1, 1]})
    assert_same(trained(trainer, Net(), loader(8)), trained(stock(), Net(), loader(32)))


def test_batches_follow_the_users_shuffling():
    def shuffled(batch_size):
        return loader(batch_size, shuffle=True, generator=torch.Generator().manual_seed(3))

    model = trained(hetgc(straggler=1, max_epochs=3), Net(), shuffled(8))
    assert_same(model, trained(stock(max_epochs=3), Net(), shuffled(32)))


def noisy_run(seed=5, num_workers=0, faults=(), **strategy):
    torch.manual_seed(seed)
    trainer = hetgc(strategy={"partitions": 8, **strategy}, callbacks=[FaultInjector(faults=faults)], max_epochs=3)
    return trained(trainer, Noisy(), DataLoader(Augmented(), 16, shuffle=True, num_workers=num_workers))


@pytest.mark.parametrize(
    "variant",
    [
        {
            "scheme": "heter_aware",
            "stragglers": 2,
            "faults": [Fault("kill", [1], start=1), Fault("kill", [3], start=3)],
        },
        {"scheme": "group", "throughputs": [4, 1, 2, 3], "faults": [Fault("delay")]},
        {"scheme": "cyclic", "num_workers": 2, "faults": [Fault("delay")]},
        {"scheme": "incremental", "num_workers": 1, "faults": [Fault("delay"), Fault("kill", [2], start=2)]},
    ],
    ids=["killed", "group", "loader-processes", "incremental"],
)
def test_dropout_batchnorm_and_augmentation_depend_only_on_seed_and_partitions(variant):
    assert_same(noisy_run(**variant), noisy_run(scheme="naive"))


def test_another_seed_gives_another_model():
    first, second = noisy_run(seed=1), noisy_run(seed=2)
    assert (first.layers[0].weight - second.layers[0].weight).abs().max() > 1e-2
