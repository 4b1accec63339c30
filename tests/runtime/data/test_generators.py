"""Generators that the user's objects keep. The oracle is a run in one process, with the same partitions."""

import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, default_collate

from lightning_hetgc.runtime.data.generators import PrivateGenerators
from tests.support import WAYS, Net, assert_same, dataset, hetgc, three_workers, trained

IN_THE_SCRIPT = np.random.default_rng()


class Jitter:
    shared = np.random.RandomState()

    def __init__(self):
        self.own = {"numpy": np.random.default_rng(), "python": [random.Random()]}

    def __call__(self):
        return self.shared.rand() + self.own["numpy"].random() + self.own["python"][0].random() + IN_THE_SCRIPT.random()


class Jittered(Dataset):
    def __init__(self):
        dice = random.Random()
        self.data, self.transforms = dataset(), [Jitter(), lambda: dice.random()]

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        inputs, label = self.data[index]
        return inputs + 0.2 * sum(transform() for transform in self.transforms), label


class LazyCollate:
    generator = None

    def __call__(self, samples):
        self.generator = self.generator or torch.Generator().manual_seed(7)
        inputs, labels = default_collate(samples)
        return inputs * (torch.rand(inputs.shape, generator=self.generator) > 0.3), labels


class Dithered(Net):
    def __init__(self):
        super().__init__()
        self.layers.dice, self.lazy = np.random.default_rng(), None

    def training_step(self, batch, batch_idx):
        self.lazy = self.lazy or torch.Generator().manual_seed(3)
        noise = torch.randn(batch[0].shape, generator=self.lazy) * self.layers.dice.random()
        return self.loss((batch[0] + noise, batch[1]))


def run(trainer, batch_size, seed=0, num_workers=0):
    torch.manual_seed(seed)
    return trained(
        trainer, Dithered(), DataLoader(Jittered(), batch_size, collate_fn=LazyCollate(), num_workers=num_workers)
    )


def alone(seed=0):
    return run(hetgc(devices=1, strategy={"partitions": 6}), 30, seed)


@pytest.mark.parametrize("way", WAYS)
def test_private_generators_give_the_same_model_however_the_work_is_shared(way):
    assert_same(run(three_workers(way), 10, num_workers=way == "coded"), alone())


def test_they_follow_the_runs_seed():
    assert (alone(1).layers[0].weight - alone(2).layers[0].weight).abs().max() > 1e-2


def test_generators_that_were_seeded_alike_stay_alike_and_all_are_left_as_they_were():
    image, mask, other = (np.random.default_rng(seed) for seed in (1, 1, 2))
    found = PrivateGenerators([image, {"mask": mask}, [[other]] * 300])
    found.search()
    draws = []
    for key in ("first", "second"):
        with found.seeded(key):
            draws.append((image.random(), mask.random(), other.random()))
    assert draws[0][0] == draws[0][1] != draws[0][2] != draws[1][2]
    assert image.random() == np.random.default_rng(1).random()
