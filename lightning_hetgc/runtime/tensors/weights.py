"""The model's parameters and buffers as one flat buffer of bytes."""

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from lightning_hetgc.runtime.errors import MismatchError, UnsupportedError
from lightning_hetgc.runtime.protocol.messages import TensorSpec

_ALIGNMENT = 64


@dataclass(frozen=True)
class Tensors:
    """A module's live tensors, in the order of its layout."""

    module: nn.Module
    parameters: list[Tensor]
    buffers: list[Tensor]

    @functools.cached_property
    def owners(self) -> dict[str, nn.Module]:
        return dict(self.module.named_modules(remove_duplicate=False))


class Layout:
    """The names, shapes and types of a model's tensors, which are fixed for a run."""

    def __init__(self, parameters: tuple[TensorSpec, ...], buffers: tuple[TensorSpec, ...]) -> None:
        self.parameters, self.buffers = parameters, buffers
        self._specs = [(spec, getattr(torch, spec.dtype)) for spec in parameters + buffers]
        sizes = (-(-math.prod(spec.shape) * dtype.itemsize // _ALIGNMENT) * _ALIGNMENT for spec, dtype in self._specs)
        self.offsets = [0, *itertools.accumulate(sizes)]
        self.size = self.offsets[-1]

    @classmethod
    def of(cls, module: nn.Module) -> "Layout":
        return cls(_describe(module.named_parameters()), _describe(module.named_buffers()))

    def fits(self, module: nn.Module) -> bool:
        return self._difference(module, "", "") is None

    def check_worker(self, module: nn.Module) -> None:
        """Raise `MismatchError`, naming the first difference, unless `module` has this layout."""
        difference = self._difference(module, "on the master", "on the worker")
        if difference:
            raise MismatchError(f"its model differs from the master's: {difference}")

    def tensors(self, module: nn.Module) -> Tensors:
        """Look the tensors up afresh, because hooks may have replaced some."""
        parameters, buffers = dict(module.named_parameters()), dict(module.named_buffers(remove_duplicate=False))
        named: dict[str, Tensor] = {**parameters, **buffers}
        if len(parameters) != len(self.parameters) or any(
            (tensor := named.get(spec.name)) is None or tensor.shape != spec.shape or tensor.dtype != dtype
            for spec, dtype in self._specs
        ):
            raise UnsupportedError(
                "The model's tensors changed during training:"
                f" {self._difference(module, 'at the first step', 'now')}. HetGCStrategy needs a fixed set of"
                " parameters and buffers. Create them all by `on_train_start` and freeze those that are not in use"
                " yet; keep a cache that changes size in a plain attribute."
            )
        return Tensors(module, *([named[spec.name] for spec in specs] for specs in (self.parameters, self.buffers)))

    def follow_rebinding(self, tensors: Tensors) -> None:
        """A forward pass may assign a new tensor to a buffer instead of writing to the old one."""
        for position, spec in enumerate(self.buffers):
            owner, _, name = spec.name.rpartition(".")
            if getattr(tensors.owners[owner], name) is not tensors.buffers[position]:
                tensors.buffers[:] = self.tensors(tensors.module).buffers
                return

    def views(self, flat: Tensor) -> list[Tensor]:
        return [
            flat[offset : offset + math.prod(spec.shape) * dtype.itemsize].view(dtype).view(spec.shape)
            for (spec, dtype), offset in zip(self._specs, self.offsets, strict=False)
        ]

    def _difference(self, module: nn.Module, first: str, second: str) -> str | None:
        other = Layout.of(module)
        ours = {spec.name: spec for spec in self.parameters + self.buffers}
        theirs = {spec.name: spec for spec in other.parameters + other.buffers}
        # A buffer that appears later is taken for a cache, and stays with the rank that made it.
        for name in [*ours, *(spec.name for spec in other.parameters)]:
            if ours.get(name) != theirs.get(name):
                return f"`{name}` is {_show(ours.get(name))} {first} and {_show(theirs.get(name))} {second}"
        return None


class FlatWeights:
    """Copies a model to and from `flat`, which is what crosses the links."""

    def __init__(self, layout: Layout, flat: Tensor) -> None:
        self.flat = flat
        self._views, self._specs = layout.views(flat), layout.parameters + layout.buffers

    @torch.no_grad()
    def pack(self, tensors: Tensors) -> None:
        for view, tensor in zip(self._views, tensors.parameters + tensors.buffers, strict=True):
            view.copy_(tensor)

    @torch.no_grad()
    def unpack(self, tensors: Tensors) -> None:
        for view, tensor in zip(self._views, tensors.parameters + tensors.buffers, strict=True):
            tensor.copy_(view)

    @torch.no_grad()
    def unpack_matching(self, module: nn.Module) -> None:
        """For a model that is not complete yet, because a start hook has still to add to it."""
        named = dict(itertools.chain(module.named_parameters(), module.named_buffers()))
        for view, spec in zip(self._views, self._specs, strict=True):
            tensor = named.get(spec.name)
            if tensor is not None and not nn.parameter.is_lazy(tensor) and tensor.shape == view.shape:
                tensor.copy_(view)


def host_buffer(size: int, device: torch.device | None = None) -> Tensor:
    """Zeroed bytes in host memory, pinned if they will be copied to or from a GPU."""
    if device is not None and device.type == "cuda":
        return torch.zeros(size, dtype=torch.uint8, device="cpu", pin_memory=True)
    # NumPy leaves the zeroing to the system, so this returns at once however large the model is.
    return torch.from_numpy(np.zeros(size + 1, np.uint8))[:size]


def _describe(named: Iterable[tuple[str, Tensor]]) -> tuple[TensorSpec, ...]:
    return tuple(TensorSpec(name, tuple(t.shape), str(t.dtype).removeprefix("torch.")) for name, t in named)


def _show(spec: TensorSpec | None) -> str:
    return "missing" if spec is None else f"{spec.dtype} of shape {spec.shape}"
