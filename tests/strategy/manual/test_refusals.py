"""What cannot be exact under manual optimization is refused with its cause."""

import pytest
import torch
from torch.utils.data import DataLoader

from lightning_hetgc.runtime.errors import UnsupportedError, WorkerError
from lightning_hetgc.runtime.tensors import updates
from tests.strategy.manual.models import Manual, Wasserstein
from tests.support import Net, Samples, assert_same, loader, three_workers


def variant(step, base=Manual, **more):
    return type("Variant", (base,), {"training_step": step, **more})()


def is_odd(batch):
    return bool(batch[1].sum() % 2)


def skips(self, batch, batch_idx):
    if is_odd(batch):
        Manual.training_step(self, batch, batch_idx)


def skips_the_step(self, batch, batch_idx):
    self.manual_backward(self.loss(batch))
    if is_odd(batch):
        self.optimizers().step()


def freezes(self, batch, batch_idx):
    self.layers[0].requires_grad_(is_odd(batch))
    Manual.training_step(self, batch, batch_idx)


def repeats(self, batch, batch_idx):
    for _ in range(1 + is_odd(batch)):
        self.manual_backward(self.loss(batch))
    self.optimizers().step()


@pytest.mark.parametrize("step", [skips, skips_the_step, freezes, repeats])
@pytest.mark.parametrize("way", ["coded", "dedicated-incremental"])
def test_partitions_that_take_different_paths_are_refused(step, way):
    with pytest.raises(UnsupportedError, match="take different paths through `training_step`: one calls"):
        three_workers(way).fit(model := variant(step), loader(10))
    if step is not repeats:  # a further pass shows only when the replays are run to their end
        assert_same(model, Net(), 0)


class Environment:
    def __init__(self):
        self.state = torch.zeros(6)

    def reset(self):
        self.state = torch.zeros(6)

    def step(self, action):
        self.state = self.state + action


@pytest.mark.parametrize("base", [Manual, Net])
def test_a_step_that_advances_an_environment_is_refused(base):
    def plays(self, batch, batch_idx):
        self.world.step(self(self.world.state).argmax())
        return base.training_step(self, batch, batch_idx)

    (model := variant(plays, base)).world = Environment()
    with pytest.raises(UnsupportedError, match=r"advances the environment `self.world`"):
        three_workers("incremental").fit(model, DataLoader(Samples(), 10))
    assert_same(model, Net(), 0)


def bypasses(self, batch, batch_idx):
    self.loss(batch).backward()
    self.optimizers().step()


def hides_an_optimizer(self, batch, batch_idx):
    self.manual_backward(self.loss(batch))
    torch.optim.SGD([torch.zeros(1, requires_grad=True)]).step()


def writes_before(self, batch, batch_idx):
    self.layers[2].bias.data += batch[0].mean()
    Manual.training_step(self, batch, batch_idx)


def writes_after(self, batch, batch_idx):
    Manual.training_step(self, batch, batch_idx)
    self.layers[2].bias.data += batch[0].mean()


def follows_the_loss(self, batch, batch_idx):
    loss = Manual.training_step(self, batch, batch_idx)
    self.optimizers().param_groups[0]["lr"] = 0.1 * loss.item()


def weighs(self, batch, batch_idx):
    return {"loss": Manual.training_step(self, batch, batch_idx), "loss_weight": 3}


REFUSALS = {
    bypasses: r"Call `self.manual_backward\(loss\)`",
    hides_an_optimizer: "steps a SGD that `configure_optimizers` has not returned",
    writes_before: "writes into the parameter `layers.2.bias`",
    writes_after: "writes into the parameter `layers.2.bias`",
    follows_the_loss: r"param_groups.0.lr` to a value that differs between the ranks",
    weighs: "`loss_weight`, which comes too late",
}


@pytest.mark.parametrize("step", REFUSALS)
def test_what_has_no_single_result_is_refused(step):
    with pytest.raises(UnsupportedError, match=REFUSALS[step]):
        three_workers("incremental").fit(variant(step), loader(10))


def test_an_attribute_that_depends_on_the_samples_and_feeds_a_later_loss_is_refused():
    def remembers(self, batch, batch_idx):
        loss = self.loss(batch)
        self.manual_backward((loss - self.baseline).square())
        self.optimizers().step()
        self.baseline = loss.item()

    trainer = three_workers("incremental")
    with pytest.raises(UnsupportedError, match=r"keeps `self.baseline`, which depends on its samples"):
        trainer.fit(variant(remembers, baseline=0.0), loader(10))
    assert trainer.global_step == 1


def sets_gradients(self, batch, batch_idx):
    if self.global_step < 3:
        Manual.training_step(self, batch, batch_idx)
        return
    weights = list(self.parameters())
    for weight, gradient in zip(weights, torch.autograd.grad(self.loss(batch), weights), strict=True):
        weight.grad = gradient
    self.optimizers().step()


def test_a_gradient_that_is_set_by_hand_is_refused_before_the_optimizer_uses_it():
    trainer = three_workers("incremental", max_epochs=1)
    with pytest.raises(UnsupportedError, match=r"sets `.grad` to something that depends on its own samples"):
        trainer.fit(variant(sets_gradients), loader(10, 180))
    assert trainer.global_step == 3


def test_an_error_about_gradients_says_why_they_are_nan():
    def insists(self, batch, batch_idx):
        self.manual_backward(self.loss(batch))
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, error_if_nonfinite=True)

    with pytest.raises(WorkerError, match="its other runs read NaN"):
        three_workers("incremental").fit(variant(insists), loader(10))


def test_more_versions_of_the_weights_than_there_is_room_for_are_refused(monkeypatch):
    monkeypatch.setattr(updates, "capacity_for", lambda layout: sum(layout.sizes) // 2)
    with pytest.raises(UnsupportedError, match=r"changes the parameters \d times or more"):
        three_workers("incremental").fit(Wasserstein(), loader(10))
