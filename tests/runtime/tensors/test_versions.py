import random

import pytest
import torch

from lightning_hetgc.runtime.tensors.spans import cut, size_of
from lightning_hetgc.runtime.tensors.versions import WeightsVersions

OFFSETS = [0, 64, 64, 192, 256, 512]


def copy(spans, size, source, target):
    for chunk in cut(spans, size):
        assert size_of(chunk.spans) <= size
        room = chunk.room(target)
        room.copy_(chunk.read(source))
        chunk.settle(room, target)


def test_neighbours_that_changed_are_one_span_and_no_change_is_no_new_version():
    flat = torch.zeros(512, dtype=torch.uint8)
    editions = WeightsVersions(flat, OFFSETS)
    assert editions.next(compare=True).since(0) == ((0, 512),)
    flat[[0, 511]] = 1
    editions.next(compare=True)
    flat[200] = 1
    third = editions.next(compare=True)
    assert [third.since(version) for version in (1, 2, 3)] == [((0, 64), (192, 512)), ((192, 256),), ()]
    assert editions.next(compare=True) is third
    assert editions.next(compare=False).since(3) == ((0, 512),)


@pytest.mark.parametrize("seed", range(5))
def test_a_copy_that_lags_or_was_torn_catches_up(seed):
    dice, flat, theirs = random.Random(seed), torch.zeros(512, dtype=torch.uint8), torch.ones(512, dtype=torch.uint8)
    editions, held = WeightsVersions(flat, OFFSETS), 0
    edition = editions.next(compare=True)
    for _ in range(200):
        sent, size = edition, dice.choice((7, 64, 100, 1000))
        if dice.random() < 0.5:
            copy(sent.since(held), size, flat, theirs)
            assert torch.equal(theirs, flat)
            held = sent.version
        flat[dice.randrange(512)] ^= 1
        edition = editions.next(compare=dice.random() < 0.9)
        if dice.random() < 0.3:  # the transfer of the older edition reads the newer weights
            copy(sent.since(held), size, flat, theirs)
            held = sent.version
