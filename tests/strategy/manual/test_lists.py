"""Lists that a manually optimizing step changes. Each replay finds them as the step began, and so leaves them."""

from collections import deque

import pytest
import torch

from lightning_hetgc.runtime.protocol.changes import Changes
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
        self.items[:] = [2.0 + self.global_step % 3, sum(self.items[:1])]

    def between(self, inputs):
        return self.items[1]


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


class LongRotating(Rotating):
    def first_items(self):
        return torch.linspace(-2, 2, 300).tolist()


class Taking(Listing):
    """Most of what a hook has put in."""

    taken = slice(400, None)

    def on_train_batch_start(self, *_):
        self.items[:] = torch.linspace(-1, 2 + self.global_step, 1000).tolist()

    def between(self, inputs):
        mean = sum(self.items[self.taken]) / 600
        del self.items[self.taken]
        return mean


class TakingFromTheFront(Taking):
    taken = slice(600)


class TakingAll(Taking):
    taken = slice(None)


class Swapping(LongRotating):
    """Its length and its last item stay, and it begins after the first close looks."""

    def between(self, inputs):
        first = self.items[0]
        if self.global_step >= 2:
            self.items[0] = 1 - first
        return first


class RotatingFlags(Rotating):
    """Small integers are the same objects, so a rotation can leave the last item as it was."""

    def first_items(self):
        return [1, 0, 0, 1, 1, 1, 0, 1] * 40

    def between(self, inputs):
        return super().between(inputs) if self.global_step >= 2 else 0


class GrowingFlags(RotatingFlags):
    """This can pass for an append."""

    def between(self, inputs):
        first = self.items.pop(0)
        self.items.extend([1, 1])
        return first


class Window(Listing):
    length = 60

    def first_items(self):
        return deque(torch.linspace(-2, 2, self.length).tolist(), maxlen=self.length)

    def between(self, inputs):
        oldest = self.items[0]
        self.items.extend(inputs[:, 0].tolist())
        return 3 * oldest


class LongWindow(Window):
    length = 300


class Caching(Listing):
    """What it keeps depends on when that was computed, and has a graph."""

    def between(self, inputs):
        if not self.items:
            self.items.append(self.layers[0].bias.clone())
        return 10 * self.items[0].detach().sum()


class CachingBesideInputGradients(Listing):
    """Its first replay has to be made again."""

    def training_step(self, batch, batch_idx):
        if not self.items:
            self.items = [] if self.items is None else self.items
            self.items.extend([0.1, 0.3])
        inputs = batch[0].clone().requires_grad_()
        self.optimizers().zero_grad()
        self.manual_backward(self.loss((inputs, batch[1])))
        self.manual_backward(self.loss((batch[0] + sum(self.items) * inputs.grad.sign(), batch[1])))
        self.optimizers().step()


class MakingACache(CachingBesideInputGradients):
    def first_items(self):
        return None


class FilledByHooks(Scratch):
    def on_train_epoch_start(self):
        self.items.extend([1.0] * 300)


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


class Averaging(Listing):
    def first_items(self):
        return [0.0]

    def between(self, inputs):
        mean = sum(self.items) / len(self.items)
        self.items.append(float(inputs.mean()))
        return 5 * mean


OF_TENSORS = [Scratch, FilledByHooks, Caching, KeepingGraphs]
OF_NUMBERS = [Carrying, Rotating, RotatingQueue, Draining, CachingBesideInputGradients, MakingACache, Recording]
LONG = [LongRotating, Taking, TakingFromTheFront, TakingAll, Swapping, RotatingFlags, GrowingFlags, Window, LongWindow]


def check_alone(kind):
    """With a single replay for each pass."""
    model = trained(hetgc(devices=1, strategy={"partitions": 2}), kind(), loader(30))
    assert_same(model, oracle := trained(stock(), kind(), loader(30)))
    return model, oracle


@pytest.mark.filterwarnings("error:.*(`training_step` gives|unverified)")
@pytest.mark.parametrize("kind", [*OF_TENSORS, *OF_NUMBERS, *LONG])
@pytest.mark.parametrize("ranks", [1, 3])
def test_it_equals_one_device(kind, ranks):
    model, oracle = check_alone(kind) if ranks == 1 else check_way("incremental", kind)
    assert kind in OF_TENSORS or model.items == oracle.items


def test_a_pass_that_depends_on_the_joined_items_of_earlier_batches_equals_one_device():
    model, oracle = check_way("incremental", Averaging)
    assert model.items == pytest.approx(oracle.items, abs=1e-6)


def test_a_hooks_change_to_one_item_of_a_long_list_sends_a_part_of_it(monkeypatch):
    class Ring(Listing):
        def first_items(self):
            return torch.linspace(-2, 2, 9000).tolist()

        def on_train_batch_start(self, *_):
            self.items[0] = 0.1 * self.global_step

        def between(self, inputs):
            return self.items[0]

    def add(changes, *new, real=Changes.add):
        kinds.update(change.kind for change in new if "items" in change.path)
        real(changes, *new)

    kinds = set()
    monkeypatch.setattr(Changes, "add", add)
    check_way("incremental", Ring)
    assert kinds == {"part"}


def test_outputs_in_a_list_that_the_step_empties_now_and_then_are_joined():
    class Restarting(Recording):
        def before(self):
            if self.trainer.fit_loop.batch_idx == 0:
                self.items.clear()

    model, oracle = check_way("incremental", Restarting, max_epochs=3)
    assert model.items == oracle.items


@pytest.mark.parametrize("taken", [slice(1), slice(100, None), slice(None)], ids=["one", "most", "all"])
def test_a_list_of_any_length_is_put_back(taken):
    class Long(Listing):
        def first_items(self):
            return torch.linspace(-2, 2, 10_100).tolist()

        def between(self, inputs):
            del self.items[taken]
            return 1.0

    model, oracle = check_alone(Long)
    assert model.items == oracle.items
