"""Data that the script has split by rank is refused before the first step, with the line that does it."""

import itertools
import random
import re

import pytest
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from lightning_hetgc.runtime.errors import MismatchError, UnsupportedError
from tests.support import Net, Samples, assert_same, dataset, loader, three_workers


class Strided(IterableDataset):
    def __init__(self, first, stride, shuffle=False):
        self.first, self.stride, self.shuffle = first, stride, shuffle

    def __iter__(self):
        samples = list(itertools.islice(Samples(), self.first, None, self.stride))
        return iter(random.SystemRandom().sample(samples, len(samples)) if self.shuffle else samples)


class SplitStream(Net):
    def train_dataloader(self):
        return DataLoader(Strided(self.global_rank, self.trainer.world_size), 10)


class SplitRandomStream(Net):
    def train_dataloader(self):
        return DataLoader(Strided(self.global_rank, self.trainer.world_size, shuffle=True), 10)


class SplitBatches(Net):
    def train_dataloader(self):
        return itertools.islice(loader(5), self.global_rank, None, self.trainer.world_size)


class SplitTensors(Net):
    def train_dataloader(self):
        return DataLoader(TensorDataset(*dataset(99)[self.global_rank :: 3]), 10)


class SplitUnevenly(Net):
    def train_dataloader(self):
        return DataLoader(TensorDataset(*dataset(100)[self.global_rank :: 3]), 10)


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        (SplitStream, "Strided(self.global_rank, self.trainer.world_size), 10)"),
        (SplitRandomStream, "shuffle=True), 10)"),
        (SplitBatches, "return itertools.islice(loader(5), self.global_rank"),
        (SplitTensors, "dataset(99)[self.global_rank :: 3]"),
        (SplitUnevenly, "dataset(100)[self.global_rank :: 3]"),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
@pytest.mark.filterwarnings("ignore:The train loader yields whole batches")
def test_a_split_is_refused_with_its_line(kind, line):
    model, trainer = kind(), three_workers("incremental")
    with pytest.raises(
        (UnsupportedError, MismatchError), match=rf"here:\n  \S+test_splitting.py:\d+: .*{re.escape(line)}"
    ):
        trainer.fit(model)
    assert trainer.global_step == 0
    assert_same(model, Net(), 0)


def test_a_random_stream_that_is_not_split_trains_with_a_warning():
    with pytest.warns(UserWarning, match="cannot be checked for a split by rank"):
        (trainer := three_workers("coded")).fit(Net(), DataLoader(Strided(0, 1, shuffle=True), 10))
    assert trainer.global_step == 8
