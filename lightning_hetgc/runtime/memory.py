"""The bytes of tensors on the host. `Tensor.numpy` would forbid resizing a user's tensor for good."""

import ctypes
import sys

import torch
from torch import Tensor, nn

_PLAIN = (Tensor, nn.Parameter)


class _Memory(ctypes.Array[ctypes.c_char]):
    """One type for all sizes, since making a type takes long."""

    _type_, _length_ = ctypes.c_char, sys.maxsize
    owner: Tensor


def addresses(tensors: list[Tensor]) -> list[int]:
    return list(map(Tensor.data_ptr, tensors))


def is_plain_memory(tensor: Tensor) -> bool:
    """Whether its bytes are its values, in their order. A subclass of Tensor may give them any meaning."""
    if type(tensor) not in _PLAIN or not tensor.is_cpu or tensor.layout is not torch.strided:
        return False
    is_special = tensor.is_nested or tensor.is_quantized or tensor.is_conj() or tensor.is_neg()
    return not is_special and _has_address(tensor) and tensor.is_contiguous()


def _has_address(tensor: Tensor) -> bool:
    """Autograd's tensors of zeros have none, nor have those that were made within a transform of `torch.func`."""
    try:
        return bool(tensor.data_ptr()) or not tensor.numel()
    except RuntimeError:
        return False


def memory_of(tensor: Tensor) -> memoryview:
    """From its first element to its last. Use it only while the tensor has the same address."""
    if not (size := tensor.nbytes):
        return memoryview(bytearray())
    if not tensor.is_contiguous():
        last = sum((length - 1) * stride for length, stride in zip(tensor.shape, tensor.stride(), strict=True))
        size = (last + 1) * tensor.dtype.itemsize
    if not (address := tensor.data_ptr()):
        raise RuntimeError(f"a {type(tensor).__qualname__} has no memory of its own")
    memory = _Memory.from_address(address)
    memory.owner = tensor
    return memoryview(memory).cast("B")[:size]
