"""The bytes of torch's object collectives. torch would pickle them, and so have the master unpickle a worker's."""

import pickle
import sys
from collections import deque
from typing import Any

import torch
from torch import Tensor

from lightning_hetgc.runtime.adapter import introspection
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.world import views
from lightning_hetgc.runtime.world.processes import Processes

_PLAIN, _PICKLED = b"c", b"p"
_FROM_THE_ROOT = ("broadcast_object_list", "scatter_object_list")
_own: deque[tuple[bytes, Any]] = deque(maxlen=1)  # the newest object of this process that is not plain


def to_tensor(value: Any, device: Any, *_: object) -> tuple[Tensor, Tensor]:
    try:
        data = _PLAIN + codec.encode(value)
    except codec.NotPlainError:
        _own.append((data := _PICKLED + pickle.dumps(value), value))
    tensor = torch.frombuffer(bytearray(data), dtype=torch.uint8).to(device, copy=True)
    return tensor, torch.tensor([len(data)], device=device)


def from_tensor(tensor: Tensor, size: Any, *_: object) -> Any:
    data, view = tensor.cpu().numpy().tobytes()[: int(size)], views.current()
    if data[:1] == _PLAIN:
        return codec.decode(data[1:], _accelerator())
    if _own and _own[0][0] == data:
        return _own[0][1]
    # In this view only the master's process can be the root.
    if isinstance(view, Processes) and view.rank and sys._getframe(1).f_code.co_name in _FROM_THE_ROOT:
        return pickle.loads(data[1:])
    raise UnsupportedError(
        "An object collective carries a value that only pickle can, and HetGCStrategy unpickles nothing from a worker."
        f" Use tensors, arrays, numbers, strings, and lists or dicts of them:\n  {introspection.asking_line()}"
    )


def _accelerator() -> torch.device | None:
    return torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
