"""A payload: the coded sum of some partitions' gradients and changes to buffers, in one flat, reused tensor."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.tensors.weights import Layout, host_buffer


class Pool:
    """Lends out byte buffers and takes them back, so that steps allocate nothing. It grows to its peak use."""

    def __init__(self, device: torch.device, on_host: bool = False) -> None:
        self._device, self._on_host = device, on_host
        self._free: list[Tensor] = []
        self._lock = threading.Lock()

    def lease(self, size: int) -> "Lease":
        with self._lock:
            while self._free:
                # The size changes only when layers are frozen or unfrozen.
                if (flat := self._free.pop()).numel() == size:
                    return Lease(flat, self)
        if self._on_host:
            return Lease(host_buffer(size, self._device), self)
        return Lease(torch.empty(size, dtype=torch.uint8, device=self._device), self)

    def give_back(self, flat: Tensor) -> None:
        with self._lock:
            self._free.append(flat)


class Lender(Protocol):
    def give_back(self, flat: Tensor) -> None: ...


@dataclass(frozen=True, eq=False)
class Lease:
    flat: Tensor
    pool: Lender

    def release(self) -> None:
        self.pool.give_back(self.flat)


class PayloadLayout:
    """Where each trainable parameter's gradient lies in a payload. The changes to the buffers follow them."""

    def __init__(self, layout: Layout, frozen: Sequence[int]) -> None:
        self.frozen = tuple(frozen)
        self.trainable = sorted(set(range(len(layout.parameters))) - set(frozen))
        specs = [layout.parameters[position] for position in self.trainable]
        # Decoding subtracts payloads from each other, which half precision would not survive.
        wide = any(spec.dtype in ("float64", "complex128") for spec in layout.parameters)
        self.dtype = torch.float64 if wide else torch.float32
        self._shapes = [_real_shape(spec.shape, spec.dtype) for spec in specs]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self._sizes.append(sum(math.prod(_real_shape(spec.shape, spec.dtype)) for spec in layout.buffers))
        self.size = sum(self._sizes) * self.dtype.itemsize

    def split(self, flat: Tensor) -> tuple[list[Tensor], Tensor]:
        *gradients, buffers = flat.view(self.dtype).split(self._sizes)
        return [part.view(shape) for part, shape in zip(gradients, self._shapes, strict=True)], buffers

    def combine(self, terms: Sequence[tuple[float, Tensor]]) -> Tensor:
        """The weighted sum of payloads. It overwrites the first."""
        (weight, total), *rest = terms
        values = total.view(self.dtype)
        if weight != 1:
            values.mul_(weight)
        for weight, flat in rest:
            values.add_(flat.view(self.dtype).to(values.device), alpha=weight)
        return total

    def divide_gradients(self, flat: Tensor, divisor: float) -> None:
        flat.view(self.dtype)[: sum(self._sizes[:-1])].div_(divisor)

    @torch.no_grad()
    def add_to_gradients(self, flat: Tensor, parameters: Sequence[Tensor], unused: set[int]) -> None:
        """Do to `.grad` what a backward pass over the whole batch would have done."""
        for position, value in zip(self.trainable, self.split(flat)[0], strict=True):
            parameter = parameters[position]
            if position in unused:
                continue
            if parameter.grad is None:
                parameter.grad = torch.empty_like(parameter)
                as_real(parameter.grad).copy_(value)
            else:
                as_real(parameter.grad).add_(value.to(parameter.device))


class Encoder:
    """Adds one partition's gradient after another into a payload.

    The coefficient is applied here and not to the loss. Copies of a partition thus run the very same backward pass
    and round alike, which mixed precision needs.
    """

    def __init__(self, layout: PayloadLayout, flat: Tensor) -> None:
        self._trainable = layout.trainable
        self._gradients, self.buffers = layout.split(flat)
        self.buffers.zero_()
        self._written = [False] * len(self._gradients)

    @torch.no_grad()
    def add(self, parameters: Sequence[Tensor], factor: float) -> tuple[int, ...]:
        """Add `factor` times each `.grad`, and return the positions of the parameters that have none."""
        unused = []
        for slot, (position, target) in enumerate(zip(self._trainable, self._gradients, strict=True)):
            gradient = parameters[position].grad
            if gradient is None:
                unused.append(position)
            elif gradient.layout is not torch.strided:
                raise UnsupportedError(
                    "HetGCStrategy sends dense gradients, but a parameter of shape"
                    f" {tuple(gradient.shape)} got a sparse one. Use `sparse=False` and a dense optimizer."
                )
            elif self._written[slot]:
                target.add_(as_real(gradient), alpha=factor)
            else:
                self._written[slot] = True
                torch.mul(as_real(gradient).to(target.dtype), factor, out=target)
        return tuple(unused)

    def finish(self) -> None:
        for target, written in zip(self._gradients, self._written, strict=True):
            if not written:
                target.zero_()


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _real_shape(shape: tuple[int, ...], dtype: str) -> tuple[int, ...]:
    return (*shape, 2) if dtype.startswith("complex") else shape
