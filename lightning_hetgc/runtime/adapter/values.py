"""Packs a value of the master's for the workers: plain if it is, and otherwise by a signed pickle.

Objects that the workers have too, such as parameters or the dataset, are named by their paths and not copied.
"""

import contextlib
import io
import pickle
import pkgutil
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.authentication import SIGNATURE_SIZE, Secret
from lightning_hetgc.runtime.protocol.changes import Path

PLAIN, _PICKLED = b"=", b"*"
_DEVICE = "device"


class UnsendableError(Exception):
    """Says why, in words that can follow a colon."""


def pack(value: Any, secret: Secret, refer: Callable[[Any], Path | None] = lambda value: None) -> bytes:
    # Pickle comes first for containers, since it keeps their exact types and what they share.
    if _is_simple(value):
        with contextlib.suppress(codec.NotPlainError):
            return PLAIN + codec.encode(value, refer)
    return pickled(value, secret, refer)


def pickled(value: Any, secret: Secret, refer: Callable[[Any], Path | None] = lambda value: None) -> bytes:
    file = io.BytesIO()
    try:
        _Pickler(file, refer).dump(value)
    except Exception as error:
        raise UnsendableError(f"it cannot be pickled ({error})") from None
    data = file.getvalue()
    return b"".join([_PICKLED, secret.sign("pickle", data), data])


def unsigned(data: bytes) -> memoryview:
    """The part of a packed value that is the same in every job."""
    return memoryview(data)[1 + SIGNATURE_SIZE if data[:1] == _PICKLED else 1 :]


def unpack(data: bytes, secret: Secret, device: torch.device, resolve: Callable[[Path], Any] | None = None) -> Any:
    """Rebuild a packed value, which only a worker may do."""
    try:
        if data[:1] == PLAIN:
            return codec.decode(data[1:], device, resolve)
        if not secret.has_signed(data[1 : 1 + SIGNATURE_SIZE], "pickle", signed := data[1 + SIGNATURE_SIZE :]):
            raise PermissionError("it is not signed with the job's secret")

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: Any) -> Any:
                return device if name == _DEVICE or resolve is None else resolve(name)

        return Unpickler(io.BytesIO(signed)).load()
    except Exception as error:
        raise UnsendableError(f"a worker could not rebuild it ({error!r})") from None


def describe(value: Any) -> str:
    if isinstance(value, types.FunctionType | types.MethodType | types.BuiltinFunctionType | type):
        return f"{'class' if isinstance(value, type) else 'function'} {value.__qualname__}"
    return type(value).__qualname__


def _is_simple(value: Any) -> bool:
    return type(value) in objects.SCALARS or type(value) is np.ndarray or _is_bare_tensor(value)


def _is_bare_tensor(value: Any) -> bool:
    """A leaf that collects a gradient must stay one. A result of autograd is sent detached."""
    return type(value) is Tensor and not (value.is_leaf and value.requires_grad)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, refer: Callable[[Any], Path | None]) -> None:
        super().__init__(file)
        self._refer = refer

    def persistent_id(self, value: Any) -> object:
        if type(value) in objects.SCALARS:
            return None
        if value is _Accelerator or (isinstance(value, torch.device) and value.type not in ("cpu", "meta")):
            return _DEVICE
        return self._refer(value)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType):
            # cloudpickle would copy the script's classes and functions, although every rank has run the script.
            return NotImplemented if _is_named(value) else super().reducer_override(value)
        if objects.is_local(value):
            raise pickle.PicklingError(f"a {describe(value)} belongs to one process")
        if isinstance(value, Optimizer):
            return object.__new__, (type(value),), {**value.__getstate__(), "state": type(value.state)(dict)}
        if isinstance(value, Tensor) and (type(value) in (Tensor, nn.Parameter) or not value.is_cpu):
            with contextlib.suppress(codec.NotPlainError):
                kind = (isinstance(value, nn.Parameter), value.is_leaf and value.requires_grad)
                return _tensor, (codec.encode(value), _Accelerator, *kind)
        return NotImplemented


class _Accelerator:
    """Stands for the device of the rank that unpickles."""


def _tensor(data: bytes, device: torch.device, is_parameter: bool, requires_grad: bool) -> Tensor:
    tensor: Tensor = codec.decode(data, device)
    return nn.Parameter(tensor, requires_grad) if is_parameter else tensor.requires_grad_(requires_grad)


def _is_named(code: Any) -> bool:
    with contextlib.suppress(Exception):
        return code.__module__ == "__main__" and pkgutil.resolve_name(f"__main__:{code.__qualname__}") is code
    return False
