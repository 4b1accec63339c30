import pytest
import torch
from torch import nn

from lightning_hetgc.runtime.tensors.buffers import BufferChanges
from lightning_hetgc.runtime.tensors.records import TensorRecord
from lightning_hetgc.runtime.tensors.weights import Layout

CPU = torch.device("cpu")
BUFFERS = {
    "vector": lambda: torch.arange(4.0),
    "scalar": lambda: torch.tensor(2.0),
    "empty": lambda: torch.zeros(0),
    "matrix": lambda: torch.arange(4.0).view(2, 2),
    "every other": lambda: torch.arange(8.0)[::2],
    "with an offset": lambda: torch.arange(8.0)[4:],
    "bfloat16": lambda: torch.arange(4.0).bfloat16(),
    "conjugate": lambda: torch.tensor([1 + 2j, 3 - 1j]).conj(),
    "integer": lambda: torch.arange(4),
}
WRITES = {
    "in place": lambda module: module.ours.add_(2),
    "assigned": lambda module: setattr(module, "ours", module.ours + 2),
    "through data": lambda module: setattr(module.ours, "data", module.ours + 2),
    "moved": lambda module: module.ours.share_memory_().add_(2),
    "assigned a view": lambda module: setattr(module, "ours", torch.stack([module.ours + 2] * 2, -1)[..., 0]),
}


def with_buffer(value):
    module = nn.Linear(2, 2)
    module.register_buffer("before", torch.ones(3))
    module.register_buffer("ours", value)
    return module, Layout.of(module)


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("kind", BUFFERS)
def test_each_partition_starts_from_the_steps_values_and_the_step_gets_their_mean(kind, write):
    module, layout = with_buffer(BUFFERS[kind]())
    changes, expected = BufferChanges(layout, CPU), BUFFERS[kind]().clone()
    for _ in range(2):
        tensors, total = layout.tensors(module), torch.zeros(3 + expected.numel() * (1 + expected.is_complex()))
        changes.begin_step(tensors)
        for writes in (True, False):
            assert torch.equal(module.ours, expected)
            if writes:
                WRITES[write](module)
            layout.follow_rebinding(tensors)
            changes.note(tensors)
            changes.restore(tensors)
            changes.add_to(total, 0.5)
        changes.apply(total, tensors)
        expected += 1
    assert torch.equal(module.ours, expected)
    assert module.before.tolist() == [1, 1, 1]


def test_watched_tensors_can_still_be_resized():
    module, layout = with_buffer(torch.ones(2))
    BufferChanges(layout, CPU).begin_step(layout.tensors(module))
    record = TensorRecord().take(layout.tensors(module).parameters)
    assert module.ours.resize_(1000).shape == module.weight.data.resize_(1000).shape == (1000,)
    assert record.has_changed()


def test_a_small_buffer_may_be_a_view_of_a_large_one():
    module, _ = with_buffer(torch.zeros(100, 64))
    module.register_buffer("head", module.ours[:2])
    tensors, total = (layout := Layout.of(module)).tensors(module), torch.zeros(3 + 102 * 64)
    (changes := BufferChanges(layout, CPU)).begin_step(tensors)
    module.ours.add_(1)
    changes.note(tensors)
    changes.restore(tensors)
    changes.add_to(total, 1.0)
    changes.apply(total, tensors)
    assert module.ours.unique().tolist() == [1]


@pytest.mark.parametrize("kind", ["vector", "matrix", "bfloat16", "integer"])
def test_each_write_gives_a_buffer_a_new_version_whatever_the_default_device(kind):
    module, layout = with_buffer(BUFFERS[kind]())
    changes, tensors, total, versions = BufferChanges(layout, CPU), layout.tensors(module), torch.ones(7), set()
    with torch.device("meta"):
        changes.begin_step(tensors)
        for write in (lambda: (changes.note(tensors), changes.restore(tensors)), lambda: changes.apply(total, tensors)):
            versions.add(module.ours._version)
            write()
            changes.add_to(torch.zeros_like(total), 1.0)
            assert module.ours._version not in versions
    assert torch.equal(module.ours, BUFFERS[kind]() + 1)


def test_infinities_stay_whichever_step_brings_them():
    module, layout = with_buffer(torch.zeros(2))
    changes, tensors = BufferChanges(layout, CPU), layout.tensors(module)
    for step, first in enumerate([0.0, -torch.inf, 1.0, torch.inf], 1):
        module.ours[0], total = first, torch.zeros(5)
        changes.begin_step(tensors)
        module.ours[1] += 1
        changes.note(tensors)
        changes.restore(tensors)
        changes.add_to(total, 1.0)
        changes.apply(total, tensors)
        assert module.ours.tolist() == [first, step]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("mean", "move"),
    [
        *[(0, 0), (3e-5, 0), (0.01, 1), (0.99999, 1), (1, 1), (1.00005, 1), (1.01, 2), (4096.01, 4096)],
        *[(1e5, 10**5), (999_999.9, 10**6), (1_000_000.1, 10**6), (9_000_001, 9_000_001)],
    ],
)
def test_a_counter_moves_if_any_partition_has_moved_it_but_not_by_rounding(mean, move, sign):
    module, layout = with_buffer(torch.tensor(2**40 + 1))
    (changes := BufferChanges(layout, CPU)).begin_step(tensors := layout.tensors(module))
    changes.apply(torch.tensor([0.0, 0.0, 0.0, sign * mean]), tensors)
    assert module.ours.item() == 2**40 + 1 + sign * move


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int8, torch.uint16, torch.uint32, torch.uint64])
def test_any_whole_type_can_move_either_way(dtype):
    module, layout = with_buffer(torch.tensor([0, 1, 1]).to(dtype))
    changes, tensors, total = BufferChanges(layout, CPU), layout.tensors(module), torch.zeros(6)
    changes.begin_step(tensors)
    module.ours.copy_(torch.tensor([1, 0, 1]))
    changes.note(tensors)
    changes.restore(tensors)
    changes.add_to(total, 0.5)
    changes.apply(total, tensors)
    assert module.ours.tolist() == [1, 0, 1]
