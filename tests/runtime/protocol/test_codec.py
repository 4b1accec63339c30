import enum
import json
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_hetgc.runtime.protocol import codec, flat_samples
from lightning_hetgc.runtime.protocol.messages import Report


class Stage(enum.Enum):
    WARM = 1


@pytest.mark.parametrize(
    "value",
    [
        None,
        [1, 2.5, "é", True, float("inf"), 2**70],
        {(1, "a"): {3: b"\x00\xff"}, "tuple": ()},
        {1, 2},
        Stage.WARM,
        Path("a/b"),
        np.float32(0.1),
        Report(1, 2, {0: 0.1, 1: None}, 8, 0.5),
    ],
)
def test_a_value_comes_back_equal_and_of_the_same_type(value):
    back = codec.decode(codec.encode(value))
    assert back == value
    assert type(back) is type(value)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64, torch.int64, torch.bool, torch.complex64])
@pytest.mark.parametrize("shape", [(), (0, 3), (2, 3)])
def test_a_tensor_comes_back_bit_for_bit(dtype, shape):
    tensor = torch.randn(shape).mul(3).to(dtype).t()
    torch.testing.assert_close(codec.decode(codec.encode(tensor)), tensor, rtol=0, atol=0)


@pytest.mark.parametrize("value", [object(), lambda: 0, np.array([object()]), [range(3)]])
def test_other_objects_are_refused(value):
    with pytest.raises(codec.NotPlainError):
        codec.encode(value)


def framed(tree):
    text = json.dumps(tree).encode()
    return struct.pack("<I", len(text)) + text + bytes(8)


@pytest.mark.parametrize(
    "data",
    [
        b"",
        pickle.dumps([1]),
        framed({"Popen": [["true"]]}),
        framed({"enum": ["os", "environ", "PATH"]}),
        framed({"array": ["O", [1], False, [0, 8]]}),
        framed({"tensor": ["float32", [5], False, [0, 8]]}),
        framed({"Report": [1]}),
    ],
)
def test_malformed_bytes_build_nothing(data):
    with pytest.raises(ValueError, match="malformed"):
        codec.decode(data)


@pytest.mark.parametrize(
    "sample",
    [
        torch.arange(6.0).view(2, 3).T,
        (torch.tensor(3), -7, torch.empty(0, 2)),
        [torch.tensor([True, False]), torch.ones(3, requires_grad=True)],
        {"a\nb": torch.arange(5, dtype=torch.uint8)[::2], "label": 2**63 - 1},
        {},
    ],
)
def test_a_flat_sample_comes_back_as_it_was(sample):
    back = flat_samples.unpack(flat_samples.pack(sample))
    assert type(back) is type(sample)
    torch.testing.assert_close(back, sample, rtol=0, atol=0)


def test_a_stream_may_resize_a_tensor_that_it_has_yielded():
    data = flat_samples.pack(reused := torch.ones(2))
    assert reused.resize_(1000).zero_().shape == (1000,)
    assert flat_samples.unpack(data).tolist() == [1, 1]


@pytest.mark.parametrize("sample", [3, (True,), (2**63,), {1: 2}, [[1]], torch.ones(1, dtype=torch.bfloat16)])
def test_any_other_sample_is_left_to_the_codec(sample):
    assert flat_samples.pack(sample) is None
