"""Lists that a manually optimizing step changes. Each replay finds them as the step began, and so leaves them."""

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
    def between(self, inputs):
        if not self.items:
            self.items.extend([0.5, 2.0])
        return sum(self.items)


class Recording(Listing):
    def between(self, inputs):
        self.items.extend(inputs[:, 0].tolist())
        return 1.0


@pytest.mark.filterwarnings("error:.*`training_step` (changes|sets)")
@pytest.mark.parametrize("kind", [Scratch, Rotating, RotatingQueue, Draining, Caching, Recording])
@pytest.mark.parametrize("ranks", [1, 3])
def test_it_equals_one_device(kind, ranks):
    if ranks == 1:  # with a single replay for each pass
        model = trained(hetgc(devices=1, strategy={"partitions": 2}), kind(), loader(30))
        assert_same(model, oracle := trained(stock(), kind(), loader(30)))
    else:
        model, oracle = check_way("incremental", kind)
    assert kind is Scratch or model.items == oracle.items


def test_a_list_that_is_too_long_to_be_put_back_is_warned_of():
    class Long(Rotating):
        def first_items(self):
            return torch.linspace(-2, 2, 300).tolist()

    with pytest.warns(UserWarning, match="`training_step` changes `self.items`"):
        hetgc(devices=1, strategy={"partitions": 2}).fit(Long(), loader(30))
