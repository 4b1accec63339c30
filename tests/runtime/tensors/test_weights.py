import pytest
import torch
from torch import nn

from lightning_hetgc.runtime.tensors.weights import FlatWeights, Layout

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
    flat = FlatWeights(layout, torch.zeros(layout.size, dtype=torch.uint8))
    for _ in range(3):
        flat.pack(layout.tensors(master))
        flat.unpack(Layout.of(worker).tensors(worker))
        torch.testing.assert_close(worker.state_dict(), master.state_dict(), rtol=0, atol=0)
        WRITES[write](master)
        master(torch.randn(4, 2))
