import pytest
import torch
from torch import nn

from lightning_hetgc.runtime.tensors.records import TensorRecord


class Tagged(nn.Parameter):
    pass


@pytest.mark.parametrize("kind", [nn.Parameter, Tagged])
def test_a_write_through_data_is_seen(kind):
    module = nn.Module()
    module.weight = kind(torch.ones(4))
    record = TensorRecord().take([module.weight])
    assert not record.has_changed()
    module.weight.data[2] = 5
    assert record.has_changed()


@pytest.mark.parametrize("order", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("place", [(0, 0, 0, 0), (17, 5, 2, 1), (63, 63, 2, 2)])
def test_the_windows_of_a_large_tensor_come_to_every_value(order, place):
    tensor, record, seen = torch.zeros(64, 64, 3, 3).to(memory_format=order), TensorRecord(budget=16_000), []
    for _ in range(40):
        record.take([tensor])
        tensor.data[place] += 1
        seen.append(record.has_changed())
    assert 1 <= sum(seen[20:30]) < 10
