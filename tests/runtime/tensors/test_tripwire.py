import pytest
import torch
from torch import nn

from lightning_hetgc.runtime.mirror.effects.tripwire import Tripwire
from lightning_hetgc.runtime.tensors.weights import Layout


class Tagged(nn.Parameter):
    pass


@pytest.mark.parametrize("kind", [nn.Parameter, Tagged])
def test_a_write_through_data_is_seen(kind):
    module = nn.Module()
    module.weight = kind(torch.ones(4))
    layout = Layout.of(module)
    tripwire = Tripwire(layout, torch.device("cpu"))
    tripwire.arm(layout.tensors(module))
    assert not tripwire.is_tripped(but=())
    module.weight.data[2] = 5
    assert tripwire.is_tripped(but=())
