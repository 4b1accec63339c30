"""A `training_step` that changes parameters, the optimizer or a scheduler."""

import copy

import pytest
import torch
import torch.nn.functional as F

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import EVERY_WAY, WAYS, Net, assert_same, check_way, loader, stock, three_workers, trained


def rebind(teacher, student):
    teacher.data = teacher.data * 0.8 + student.data * 0.2


UPDATES = {
    "rebinding data": rebind,
    "in place through data": lambda teacher, student: teacher.data.mul_(0.8).add_(0.2 * student.detach().data),
    "in place": lambda teacher, student: teacher.lerp_(student, 0.2),
}


class Distilled(Net):
    def __init__(self, update="rebinding data", before=True, frozen=True, start=0):
        super().__init__()
        self.teacher = copy.deepcopy(self.layers).requires_grad_(not frozen)
        self.update, self.before, self.start = update, before, start
        self.unregistered = [torch.nn.Parameter(torch.ones(3))]

    @torch.no_grad()
    def follow(self, now):
        if now and self.global_step >= self.start:
            for pair in zip(self.teacher.parameters(), self.layers.parameters(), strict=True):
                UPDATES[self.update](*pair)

    def training_step(self, batch, batch_idx):
        self.follow(self.before)
        with torch.no_grad():
            target = self.teacher(batch[0])
        loss = self.loss(batch) + F.mse_loss(self(batch[0]), target)
        self.follow(not self.before)
        return loss


@pytest.mark.parametrize("way", EVERY_WAY)
def test_a_teachers_running_average_is_exact(way):
    check_way(way, Distilled)


@pytest.mark.parametrize(
    ("way", "variant"),
    [
        ("coded", ("in place through data", False, True, 0)),
        ("dedicated", ("in place through data", True, False, 5)),
        ("incremental", ("in place", False, False, 6)),
    ],
)
def test_however_and_whenever_it_is_written_and_with_a_worker_killed(way, variant):
    faults = FaultInjector(faults=[Fault("kill", [1], start=3), Fault("delay", [2], start=5, stop=8)])
    options = {"accumulate_grad_batches": 2, "max_epochs": 5}
    model = trained(three_workers(way, callbacks=[faults], **options), Distilled(*variant), loader(10))
    assert_same(model, trained(stock(**options), Distilled(*variant), loader(30)))


class Scheduled(Net):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        self.schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=20)
        return optimizer

    def training_step(self, batch, batch_idx):
        if self.global_step > 2:
            self.schedule.step()
        self.optimizers().param_groups[0]["weight_decay"] = 0.01 * self.global_step
        return self.loss(batch) * (1 + self.schedule.get_last_lr()[0])


@pytest.mark.parametrize("way", EVERY_WAY)
def test_a_scheduler_or_a_setting_that_the_step_changes_moves_once(way):
    model, oracle = check_way(way, Scheduled)
    assert model.schedule.state_dict() == oracle.schedule.state_dict()


def zero_momentum(model, batch):
    for state in model.optimizers().state.values():
        state["momentum_buffer"].data.zero_()


CHANGES = {
    "parameter `layers.0.bias` in place although": lambda model, _: model.layers[0].bias.data.neg_(),
    "freezes or unfreezes": lambda model, _: model.layers[0].requires_grad_(False),
    "`teacher.0.bias` by an amount that depends": lambda model, batch: model.teacher[0].bias.data.add_(batch[0].sum()),
    "lr` to a value that differs": lambda model, batch: (
        model.optimizers().param_groups[0].update(lr=float(batch[0].std()))
    ),
    "param_groups` in place": lambda model, _: model.optimizers().add_param_group({"params": [torch.nn.Parameter()]}),
    "is not one of the module's": lambda model, _: model.unregistered[0].detach().add_(1),
    "changes the optimizer's state": zero_momentum,
}


@pytest.mark.parametrize("way", ["incremental", "dedicated"])
@pytest.mark.parametrize("message", CHANGES)
def test_a_change_without_one_result_is_refused_at_the_first_step_that_makes_it(message, way):
    class Changing(Distilled):
        def training_step(self, batch, batch_idx):
            if self.global_step == 10:
                CHANGES[message](self, batch)
            return self.loss(batch)

    trainer = three_workers(way, max_epochs=4)
    with pytest.raises(UnsupportedError, match=message):
        trainer.fit(Changing(), loader(10))
    assert trainer.global_step == 10


@pytest.mark.parametrize("way", WAYS)
def test_reading_the_optimizers_state_or_a_clamp_that_changes_nothing_is_legal(way):
    class Peeking(Net):
        def training_step(self, batch, batch_idx):
            self.layers[0].weight.data.clamp_(-100, 100)
            self.log("buffers", float(len(self.optimizers().state.get(self.layers[0].bias, ()))))
            return self.loss(batch)

    check_way(way, Peeking)


def test_a_scheduler_that_the_step_advances_goes_on_after_a_resume():
    class Scheduled(Net):
        def training_step(self, batch, batch_idx):
            self.lr_schedulers().step()
            return self.loss(batch)

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]

    trained(three_workers("coded", max_epochs=1), Scheduled(), loader(10)).trainer.save_checkpoint("first.ckpt")
    resumed = trained(three_workers("coded"), Scheduled(), loader(10), ckpt_path="first.ckpt")
    assert_same(resumed, trained(stock(), Scheduled(), loader(30)))
