import random

import numpy as np
import torch

from lightning_hetgc.runtime.data import seeding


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
