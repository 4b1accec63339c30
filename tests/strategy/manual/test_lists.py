"""Lists that a manually optimizing step changes. Each replay finds them as the step began, and so leaves them."""

import copy
from collections import deque

import pytest
import torch

from tests.strategy.manual.models import Manual
from tests.support import assert_same, check_way, hetgc, loader, stock, trained


class Listing(Manual):
    """It calls `between` its two passes, which gives a shift for the second one's inputs."""

    def __init__(self):
        super().__init__()
        self.items = self.first_items()

    def first_items(self):
        return []

    def training_step(self, batch, batch_idx):
        self.before()
        self.optimizers().zero_grad()
        self.manual_backward(self.loss(batch))
        self.manual_backward(self.loss((batch[0] + self.between(batch[0]), batch[1])))
        self.optimizers().step()

    def before(self):
        pass


class Scratch(Listing):
    def before(self):
        self.items.clear()

    def between(self, inputs):
        self.items.append(inputs.sign())
        return sum(self.items)


class Carrying(Listing):
    """Each batch leaves one item for the next."""

    def before(self):
        self.shift = sum(self.items)
        self.items.clear()
        self.items.append(2.0 + self.global_step % 3)

    def between(self, inputs):
        return self.shift


class Rotating(Listing):
    def first_items(self):
        return [0.0, 1.0, -2.0, 0.5, 3.0]

    def between(self, inputs):
        self.items.append(first := self.items[0])
        del self.items[0]
        return first


class RotatingQueue(Rotating):
    def first_items(self):
        return deque(super().first_items())


class Draining(Listing):
    def first_items(self):
        return torch.linspace(-2, 2, 40).tolist()

    def between(self, inputs):
        return self.items.pop()


class Caching(Listing):
    """What it keeps depends on when that was computed, and is not plain."""

    def between(self, inputs):
        if not self.items:
            self.items.append(copy.deepcopy(self.layers[0]).requires_grad_(False))
        return 10 * self.items[0].bias.sum()


class KeepingGraphs(Listing):
    def before(self):
        self.items.clear()

    def between(self, inputs):
        self.items.append(self.layers[0](inputs))
        return self.items[0].mean(1, keepdim=True)


class Recording(Listing):
    def between(self, inputs):
        self.items.extend(inputs[:, 0].tolist())
        return 1.0


@pytest.mark.filterwarnings("error:.*(`training_step` (changes|sets|gives)|unverified)")
@pytest.mark.parametrize(
    "kind", [Scratch, Carrying, Rotating, RotatingQueue, Draining, Caching, KeepingGraphs, Recording]
)
@pytest.mark.parametrize("ranks", [1, 3])
def test_it_equals_one_device(kind, ranks):
    if ranks == 1:  # with a single replay for each pass
        model = trained(hetgc(devices=1, strategy={"partitions": 2}), kind(), loader(30))
        assert_same(model, oracle := trained(stock(), kind(), loader(30)))
    else:
        model, oracle = check_way("incremental", kind)
    assert kind in (Scratch, Caching, KeepingGraphs) or model.items == oracle.items


def test_a_list_that_is_too_long_to_be_put_back_is_warned_of():
    class Long(Rotating):
        def first_items(self):
            return torch.linspace(-2, 2, 300).tolist()

    with pytest.warns(UserWarning, match="`training_step` changes `self.items`"):
        hetgc(devices=1, strategy={"partitions": 2}).fit(Long(), loader(30))
