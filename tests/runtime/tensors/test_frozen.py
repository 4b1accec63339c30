"""Frozen parameters are compared once, cost nothing while they stay as they are, and stay exact when they do not."""

import copy
import os
import signal

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.protocol.relaying import Pull
from lightning_hetgc.runtime.tensors import records
from lightning_hetgc.runtime.tensors.spans import size_of
from lightning_hetgc.runtime.tensors.static import StaticParameters
from lightning_hetgc.runtime.transport import links
from tests.support import (
    WAYS,
    At,
    Evaluated,
    Journal,
    Pids,
    assert_same,
    check_way,
    hetgc,
    loader,
    process_rank,
    stock,
    three_workers,
    trained,
    wait_for_return,
    wait_for_status,
)

BASE, HEAD = 4 * (6 * 64 + 64), 768 + 64  # bytes, the latter with its padding


class Tuned(Evaluated):
    def build(self):
        return nn.Sequential(nn.Linear(6, 64).requires_grad_(False), nn.Tanh(), nn.Linear(64, 3))

    @property
    def base(self):
        return self.layers[0]


@pytest.fixture
def pulled(monkeypatch):
    """Gives the bytes of a kind that each process has pulled."""

    def send(link, message, *buffers, real=links.Link.send):
        if isinstance(message, Pull):
            Journal("pulled").add(kind=message.key[0], size=size_of(message.spans), pid=os.getpid())
        real(link, message, *buffers)

    def sizes(kind):
        found = {}
        for entry in Journal("pulled").read(kind=kind):
            found.setdefault(entry["pid"], []).append(entry["size"])
        return list(found.values())

    monkeypatch.setattr(links.Link, "send", send)
    return sizes


def test_an_equal_base_is_hashed_once_and_never_sent_or_moved(pulled, monkeypatch):
    def digest(tensor, real=records.digest):
        if tensor.shape == (64, 6):
            Journal("hashed").add()
        return real(tensor)

    def run(trainer, size):
        addresses = []
        look = At({step: lambda _: addresses.append(torch_private.address(model.base.weight)) for step in (0, 9)})
        trainer.callbacks += [look, ModelCheckpoint()]
        model = Tuned()
        return trained(trainer, model, loader(size), loader(5)), len(set(addresses))

    monkeypatch.setattr(records, "digest", digest)
    model, places = run(hetgc(devices=3, strategy={"scheme": "naive", "share_evaluation": True}), 8)
    assert_same(model, run(stock(), 24)[0])
    assert (places, len(Journal("hashed").read())) == (1, 3)
    assert (pulled("frozen"), {size for each in pulled("weights") for size in each}) == ([], {HEAD})
    assert not torch_private.is_shared_copy(model.base.weight)


class Unseeded(Tuned):
    def setup(self, stage):
        self.base.weight.data += self.global_rank

    def on_train_start(self):
        Journal("seen").add(total=float(self.base.weight.sum()))

    def on_train_end(self):
        self.on_train_start()


def test_only_what_differs_is_sent_and_again_to_a_rank_that_is_restarted(pulled):
    def kill(trainer):
        pids.send(2, signal.SIGKILL)
        wait_for_status(trainer, 2, "joining")

    pids = Pids()
    actions = At({2: kill, 3: lambda trainer: wait_for_return(trainer, 2)})
    model = trained(hetgc(devices=3, strategy={"scheme": "naive"}, callbacks=[pids, actions]), Unseeded(), loader(8))
    assert_same(model, trained(stock(), Unseeded(), loader(24)))
    assert pulled("frozen") == [[4 * 6 * 64]] * 3
    assert len({entry["total"] for entry in Journal("seen").read()}) == 1


def rebind(model):
    model.base.weight = nn.Parameter(model.base.weight * 0.9, requires_grad=False)


WRITES = {
    "through data": lambda model: model.base.weight.data.mul_(0.9),
    "assigned to data": lambda model: setattr(model.base.weight, "data", model.base.weight.data * 0.9),
    "in place": lambda model: model.base.weight.mul_(0.9),
    "foreach": lambda model: torch._foreach_mul_(list(model.base.parameters()), 0.9),
    "as an output": lambda model: torch.neg(model.base.weight, out=model.base.weight),
    "permuted": lambda model: model.base.weight.data.copy_(model.base.weight.flip(0)),
    "through a new array": lambda model: model.base.weight.numpy().__imul__(0.9),
    "through an old array": lambda model: model.held().__imul__(0.9),
    "through an old view": lambda model: model.held().mul_(0.9),
    "loaded": lambda model: model.base.load_state_dict({k: 0.9 * v for k, v in model.base.state_dict().items()}),
}


class Written(Tuned):
    def __init__(self, write, where, steps):
        super().__init__()
        self.write, self.where, self.steps = WRITES.get(write, rebind), where, steps
        alias = self.base.weight.detach() if "old" in write else None
        alias = alias.numpy() if "old array" in write else alias
        self.held = lambda: alias

    def act(self, where, step):
        if where == self.where and step in self.steps:
            self.write(self)

    def on_train_batch_end(self, *_):
        self.act("hook", self.trainer.fit_loop.total_batch_idx)

    def on_train_epoch_start(self):
        self.act("epoch", self.current_epoch)

    def training_step(self, batch, batch_idx):
        self.act("step", self.trainer.fit_loop.total_batch_idx)
        return self.loss(batch)


@pytest.mark.parametrize("where", ["hook", "step"])
@pytest.mark.parametrize("write", WRITES)
def test_a_write_is_exact_however_late_it_begins(write, where):
    check_way("coded", lambda: Written(write, where, (5, 6)))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("write", "where", "accumulate"),
    [("rebound", "hook", 1), ("through data", "hook", 3), ("through data", "step", 3), ("through data", "epoch", 1)],
)
def test_a_base_that_wakes_and_rests_again_is_exact(way, write, where, accumulate):
    def lagging():
        return [FaultInjector(faults=[Fault("delay", [2], start=1, stop=4)])]

    options = {"max_epochs": 6, "accumulate_grad_batches": accumulate}
    model = trained(three_workers(way, callbacks=lagging(), **options), Written(write, where, (1, 4, 17)), loader(10))
    assert_same(model, trained(stock(**options), Written(write, where, (1, 4, 17)), loader(30)))


def test_what_one_worker_does_to_its_base_is_undone():
    class Straying(Tuned):
        def on_train_epoch_start(self):
            self.base.weight.data += process_rank(self)

    check_way("incremental", Straying)


def test_a_layer_that_is_frozen_later_stops_travelling_and_one_that_thaws_learns(pulled):
    class Swapping(Tuned):
        def on_train_epoch_start(self):
            self.base.requires_grad_(self.current_epoch >= 1)
            self.layers[2].requires_grad_(self.current_epoch < 2)

    check_way("coded", Swapping, max_epochs=6, strategy={"scheme": "naive"})
    assert (pulled("weights")[0][0], pulled("weights")[0][-1], pulled("frozen")) == (HEAD, BASE, [])


class Manual(Tuned):
    """From its third step on it moves the base between two backward passes."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        for _ in range(2):
            self.optimizers().zero_grad()
            self.manual_backward(self.loss(batch))
            self.optimizers().step()
            if self.global_step > 4:
                self.base.weight.data.mul_(0.95)


@pytest.mark.parametrize("way", WAYS)
def test_a_manual_step_may_move_the_base(way):
    check_way(way, Manual)


def test_a_model_that_is_frozen_whole_is_evaluated_by_all_and_can_be_trained_afterwards():
    class Thawed(Unseeded):
        def on_fit_start(self):
            self.requires_grad_(True)

    model, oracle = Thawed().requires_grad_(False), Thawed()
    trainer = hetgc(devices=3, strategy={"share_evaluation": True, "dedicated_master": True})
    assert trainer.validate(model, loader(5)) == [pytest.approx(stock().validate(oracle, loader(5))[0])]
    assert_same(trained(hetgc(devices=1), model, loader(24)), trained(stock(), oracle, loader(24)))


@pytest.mark.parametrize("in_call", [True, False])
def test_reading_an_address_is_no_change_and_a_kernels_address_stays_valid(in_call):
    parameter, statics = nn.Parameter(torch.tensor([1.0, torch.nan]), requires_grad=False), StaticParameters()
    statics.add(0, parameter)
    first = parameter.data_ptr()
    assert not statics.changed([parameter], in_call)
    assert (parameter.data_ptr() == first) == in_call
    parameter.data[0] = 2
    assert statics.changed([parameter], in_call) == [0]
    statics.restore([parameter])
    assert parameter[0] == 1


def test_a_parameter_that_wakes_is_back_at_its_address():
    parameter, statics = nn.Parameter(torch.ones(3), requires_grad=False), StaticParameters()
    address, before = parameter.data_ptr(), copy.deepcopy(parameter)
    statics.add(0, parameter)
    parameter.mul_(2)
    statics.remove(0, parameter)
    assert (parameter.data_ptr(), parameter.tolist()) == (address, (2 * before).tolist())
