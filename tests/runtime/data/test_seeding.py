import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, RandomSampler

from lightning_hetgc.runtime.data import seeding
from tests.support import Net, assert_same, dataset, hetgc, trained


def draw():
    return torch.rand(()).item(), np.random.normal(), random.gauss()  # the last two keep a spare value


def test_streams_that_are_set_aside_go_on_only_where_they_are_taken_up():
    seeding.seed("run")
    expected = [draw() for _ in range(4)]
    seeding.seed("run")
    drawn = [draw()]
    with seeding.set_aside():
        for _ in range(2):
            with seeding.set_aside(), seeding.seeded("partition"):
                draw()
            with seeding.taken_up():
                with seeding.seeded("hook"):
                    draw()
                drawn.append(draw())
    assert [*drawn, draw()] == expected


@pytest.fixture(params=[np.random.MT19937, np.random.PCG64])
def bits(request):
    usual = np.random.get_bit_generator()
    yield request.param
    np.random.set_bit_generator(usual)


@pytest.mark.parametrize("inside", [0, 1, 2])
def test_numpys_stream_goes_on_as_if_no_block_had_been_seeded(bits, inside):
    """From every position in its key, with and without a normal number left over."""
    np.random.set_bit_generator(bits(3))
    oracle = np.random.RandomState(bits(3))
    for count in range(700):
        with seeding.seeded("block"):
            np.random.normal(size=inside)
        assert np.random.normal(size=count % 3).tolist() == oracle.normal(size=count % 3).tolist()
        assert np.random.randint(1000) == oracle.randint(1000)


@pytest.mark.parametrize("generator", [None, torch.default_generator], ids=["none", "the global one"])
def test_the_order_of_samples_does_not_depend_on_what_hooks_draw(generator):
    class Drawing(Net):
        def on_train_batch_end(self, *_):
            torch.rand(7)

    def run(model):
        torch.manual_seed(0)
        sampler = RandomSampler(data := dataset(200), replacement=True, generator=generator)
        return trained(hetgc(devices=1, strategy={"scheme": "naive"}), model, DataLoader(data, 8, sampler=sampler))

    assert_same(run(Drawing()), run(Net()), 0)
