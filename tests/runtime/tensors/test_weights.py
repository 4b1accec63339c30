import pytest
import torch
from torch import nn

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.tensors.flat import FlatWeights
from lightning_hetgc.runtime.tensors.weights import Layout

WEIGHTS = {
    "small": lambda: torch.randn(3, 3),
    "large": lambda: torch.randn(100, 100),
    "empty": lambda: torch.randn(0, 0),
    "transposed": lambda: torch.randn(3, 3).T,
    "bfloat16": lambda: torch.randn(3, 3).bfloat16(),
    "complex": lambda: torch.randn(3, 3, dtype=torch.complex64),
}
WRITES = {
    "in place": lambda module: module.ours.data.mul_(2),
    "assigned": lambda module: setattr(module, "ours", nn.Parameter(module.ours * 2)),
    "through data": lambda module: setattr(module.ours, "data", module.ours.data * 2),
    "moved": lambda module: module.ours.share_memory_().data.mul_(2),
    "transposed where it is": lambda module: setattr(module.ours, "data", module.ours.data.T),
    "conjugated where it is": lambda module: setattr(module.ours, "data", module.ours.data.conj()),
}


def with_weight(value):
    module = nn.BatchNorm1d(2)
    module.ours = nn.Parameter(value)
    return module


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("kind", WEIGHTS)
def test_a_worker_gets_the_present_values_however_they_were_written(kind, write):
    master, worker = with_weight(WEIGHTS[kind]()), with_weight(WEIGHTS[kind]())
    layout = Layout.of(master)
    flat = FlatWeights(layout, torch.zeros(sum(layout.sizes), dtype=torch.uint8))
    for _ in range(3):
        flat.pack(layout.tensors(master))
        flat.unpack(Layout.of(worker).tensors(worker))
        torch.testing.assert_close(worker.state_dict(), master.state_dict(), rtol=0, atol=0)
        WRITES[write](master)
        master(torch.randn(4, 2))


def stack():
    return nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.ReLU())


def after_a_deletion(model):
    model.append(nn.Identity())
    del model[-1]  # which gives it another dict of layers
    model[0] = nn.Linear(2, 2)


REPLACEMENTS = {
    "parameter": lambda model: setattr(model[0], "bias", nn.Parameter(torch.ones(2))),
    "buffer": lambda model: setattr(model[1], "running_var", torch.ones(2)),
    "layer": lambda model: model.__setitem__(1, nn.BatchNorm1d(2)),
    "layer after a deletion": after_a_deletion,
    "dict of parameters": lambda model: setattr(model[0], "_parameters", nn.Linear(2, 2)._parameters),
    "all attributes": lambda model: setattr(model[0], "__dict__", vars(nn.Linear(2, 2))),
    "dict of buffers": lambda model: setattr(model[1], "_buffers", nn.BatchNorm1d(2)._buffers),
    "loaded by assignment": lambda model: model.load_state_dict(stack().state_dict(), assign=True),
    "frozen": lambda model: model[0].requires_grad_(not model[0].bias.requires_grad),
}
MISFITS = {
    "a first parameter": lambda model: setattr(model[2], "slope", nn.Parameter(torch.ones(1))),
    "a further parameter": lambda model: setattr(model[0], "slope", nn.Parameter(torch.ones(1))),
    "a first layer": lambda model: model[2].add_module("inner", nn.Linear(1, 1)),
    "no buffer": lambda model: delattr(model[1], "running_var"),
    "another shape at the same address": lambda model: setattr(model[0].weight, "data", model[0].weight.data.view(4)),
    "a buffer of another shape": lambda model: setattr(model[1], "running_var", torch.ones(3)),
    "a shorter buffer": lambda model: model[1].running_var.resize_(1),
    "another type": lambda model: model.double(),
    "another type at the same address": lambda model: setattr(
        model[1].running_var, "data", model[1].running_var.view(torch.int32)
    ),
}


@pytest.fixture
def settled():
    layout = Layout.of(model := stack())
    assert layout.tensors(model) is layout.tensors(model.eval()) is layout.tensors(model.train())
    return model, layout


def are_the_models(tensors, model):
    return list(map(id, tensors.every)) == list(map(id, [*model.parameters(), *model.buffers()]))


@pytest.mark.parametrize("replace", REPLACEMENTS)
def test_replaced_tensors_are_found(settled, replace):
    model, layout = settled
    for _ in range(3):
        REPLACEMENTS[replace](model)
        assert are_the_models(layout.tensors(model), model)


@pytest.mark.parametrize("misfit", MISFITS)
def test_a_model_that_no_longer_fits_is_refused_each_time(settled, misfit):
    model, layout = settled
    MISFITS[misfit](model)
    for _ in range(2):
        with pytest.raises(UnsupportedError, match="tensors changed during training"):
            layout.tensors(model)


def test_a_parameter_that_is_replaced_along_with_a_buffer_is_found(settled):
    model, layout = settled
    tensors = layout.tensors(model)
    REPLACEMENTS["loaded by assignment"](model)
    assert layout.follow_rebinding(tensors)
    assert not layout.follow_rebinding(tensors)
    assert tensors.buffers[0] is model[1].running_mean
    assert are_the_models(layout.tensors(model), model)


def test_a_cache_that_appears_later_is_not_followed(settled):
    model, layout = settled
    tensors = layout.tensors(model)
    for size in (1, 2):
        model[1].register_buffer("cache", torch.ones(size))
        assert not layout.follow_rebinding(tensors)
        assert layout.tensors(model) is tensors


def test_a_rebound_buffer_is_followed_without_a_new_search(settled):
    model, layout = settled
    parameters = (tensors := layout.tensors(model)).parameters
    for _ in range(2):
        REPLACEMENTS["buffer"](model)
        assert layout.follow_rebinding(tensors)
        assert are_the_models(tensors, model)
        assert layout.tensors(model).parameters is parameters
