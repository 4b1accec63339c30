"""What a look finds, in one process."""

from collections import OrderedDict
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.demos.boring_classes import BoringModel
from lightning.pytorch.utilities.types import LRSchedulerConfig
from torch import nn
from torch.optim.lr_scheduler import StepLR

from lightning_hetgc.runtime.mirror.state import contents, roots
from lightning_hetgc.runtime.mirror.state.graph import Depth, Graph
from lightning_hetgc.runtime.protocol import codec


class Plain:
    def __init__(self):
        self.first, self.second = 1, 2

    def set(self, value):
        self.first = value


def refill(fields, **values):
    fields.clear()
    fields.update(values)


OWNERS = {
    "object": Plain,
    "module": lambda: (module := nn.ReLU(), vars(module).update(first=1, second=2))[0],
    "namespace": lambda: SimpleNamespace(first=1, second=2),
}
WRITES = {
    "by a method": lambda owner: Plain.set(owner, 3),
    "by name": lambda owner: setattr(owner, "first", 3),
    "added": lambda owner: setattr(owner, "third", 3),
    "deleted": lambda owner: delattr(owner, "first"),
    "renamed": lambda owner: setattr(owner, "third", vars(owner).pop("first")),
    "updated": lambda owner: vars(owner).update(first=3),
    "refilled": lambda owner: refill(vars(owner), **{**vars(owner), "first": 3}),
}


def calm(value):
    graph = Graph({"module": [value]})
    assert [graph.differences() for _ in range(3)] == [[], [], []]
    return graph


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("kind", OWNERS)
def test_a_write_to_an_attribute_is_found_until_a_look_takes_it_in(kind, write):
    graph = calm(owner := OWNERS[kind]())
    for _ in range(200):  # by then Python has a faster way to make this write
        Plain.set(owner, 1)
        assert graph.differences() == []
    WRITES[write](owner)
    for found in (graph.differences(), graph.differences(), graph.look()[0]):
        assert [each.node.value for each in found] == [owner]
    assert graph.differences() == []


@pytest.mark.parametrize(
    ("value", "write"),
    [
        (dict, lambda value: value.update({"a": 1})),
        (lambda: {"a": 1, "b": 1}, lambda value: refill(value, b=1, a=1)),
        (lambda: OrderedDict(a=1, b=1), lambda value: value.move_to_end("a")),
    ],
)
def test_so_is_a_dict_that_is_filled_or_reordered(value, write):
    graph = calm(value := value())
    write(value)
    assert [each.rekeyed for each in graph.differences()] == [True]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.bool, torch.complex128])
def test_a_tensor_that_has_been_read_and_sent_shows_a_write_and_can_be_resized(dtype):
    graph = calm(tensor := torch.zeros(3, dtype=dtype))
    assert graph.read(Depth.ALL) == graph.read(Depth.ALL) == []
    tensor.data[1] = 1
    assert [each.spans for each in graph.read(Depth.ALL)] == [((0, 3),)]
    assert torch.equal(codec.decode(codec.encode(tensor)), tensor)
    assert tensor.resize_(1000).shape == (1000,)


def escaped():
    kept = []
    torch.func.grad(lambda x: (kept.append((x * 0).detach()), x.sum())[1])(torch.ones(3))
    return kept[0]


@pytest.mark.parametrize("make", [escaped, lambda: torch._efficientzerotensor(3), lambda: torch.zeros(1).expand(3)])
def test_a_tensor_without_memory_for_its_values_is_read_and_sent_like_any_other(make):
    assert contents.digest(make()) == contents.digest(torch.zeros(3))
    assert calm(make()).read(Depth.ALL) == []
    assert codec.decode(codec.encode(make())).tolist() == [0, 0, 0]


@pytest.mark.filterwarnings("ignore:.*MaskedTensor", "ignore:.*is not implemented")
def test_a_tensor_that_wraps_others_has_a_digest():
    masked = torch.masked.masked_tensor(torch.ones(2), torch.tensor([True, False]))
    assert contents.digest([1, masked]) == contents.digest([1, masked])


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(
    "write",
    [
        lambda held: held.__setitem__(1, nn.Parameter(held[1].detach().clone())),
        lambda held: held.__setitem__(1, nn.Parameter(torch.ones(5))),
        lambda held: held.__setitem__(1, None),
        lambda held: held.append(held[0]),
        list.reverse,
        list.pop,
    ],
)
def test_a_change_to_an_optimizers_parameters_is_found_also_if_their_values_are_equal(size, write):
    optimizer = torch.optim.SGD([nn.Parameter(torch.ones(size)) for _ in range(2)])
    graph, held = calm(optimizer), optimizer.param_groups[0]["params"]
    write(held)
    assert [each.node.value is held for each in graph.look()[0]] == [True]
    assert graph.differences() == []


@pytest.mark.parametrize("copies_first", [False, True])
@pytest.mark.parametrize(
    "write",
    [
        lambda trainer, other: setattr(trainer, "optimizers", [other.optimizer]),
        lambda trainer, other: trainer.optimizers.__setitem__(0, other.optimizer),
        lambda trainer, other: trainer.optimizers.append(other.optimizer),
        lambda trainer, other: trainer.lr_scheduler_configs.clear(),
        lambda trainer, other: trainer.lr_scheduler_configs.__setitem__(0, LRSchedulerConfig(other)),
        lambda trainer, other: setattr(trainer.lr_scheduler_configs[0], "scheduler", other),
    ],
)
def test_another_optimizer_or_scheduler_is_found_also_after_their_lists_were_copied(copies_first, write):
    trainer, module = Trainer(accelerator="cpu", logger=False), BoringModel()
    strategy, (first, other) = trainer.strategy, (StepLR(torch.optim.SGD(module.parameters()), 1) for _ in range(2))
    strategy.connect(module)
    strategy.optimizers, strategy.lr_scheduler_configs = [first.optimizer], [LRSchedulerConfig(first)]
    graph = Graph(roots.of(trainer))
    if copies_first:
        strategy.optimizers, strategy.lr_scheduler_configs = [first.optimizer], [LRSchedulerConfig(first)]
    assert graph.differences() == []
    write(trainer, other)
    assert [each.node.path for each in graph.look()[0]] == [(roots.OPTIMIZERS,)]
    assert graph.differences() == []
