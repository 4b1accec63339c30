"""Reads a tensor's values as bytes."""

import ctypes
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from lightning_hetgc.runtime import torch_private


def bytes_of(tensor: Tensor) -> NDArray[Any]:
    """The values of a dense tensor in their order, on the host. They may be its own memory, so use them at once.

    This goes through DLPack because `Tensor.numpy` forbids resizing the user's tensor for good.
    """
    if not is_plain_memory(tensor):
        with torch_private.plain_tensors():
            if not is_plain_memory(tensor := tensor.detach()):
                tensor = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor)
    if not tensor.numel():
        return np.empty(0, np.uint8)
    if torch_private.is_shared_copy(tensor):  # which DLPack would give memory of its own
        memory: Any = (ctypes.c_uint8 * tensor.nbytes).from_address(torch_private.address(tensor))
        memory.owner = tensor
        return np.frombuffer(memory, np.uint8)
    return np.from_dlpack(tensor.detach().as_strided((tensor.numel(),), (1,)).view(torch.uint8))


def is_plain_memory(tensor: Tensor) -> bool:
    """Whether its bytes are its values, in their order. A subclass of Tensor may give them any meaning."""
    if type(tensor) not in (Tensor, nn.Parameter) or not tensor.is_cpu or tensor.layout is not torch.strided:
        return False
    is_special = tensor.is_nested or tensor.is_quantized or tensor.is_conj() or tensor.is_neg()
    return not is_special and _has_address(tensor) and tensor.is_contiguous()


def _has_address(tensor: Tensor) -> bool:
    """Autograd's tensors of zeros have none, nor have those that were made within a transform of `torch.func`."""
    try:
        return torch_private.is_shared_copy(tensor) or bool(tensor.data_ptr()) or not tensor.numel()
    except RuntimeError:
        return False
