"""BatchNorm's running statistics within a series, whose calls all start from the statistics of its beginning."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors.buffers import BufferChanges
from lightning_hetgc.runtime.tensors.weights import Tensors


@dataclass(frozen=True)
class _Layer:
    momentum: float
    counter: int  # this and the next are positions among the buffers
    statistics: tuple[int, int]


class Statistics:
    def __init__(self, layers: list[_Layer]) -> None:
        self.layers = layers

    @classmethod
    def of(cls, tensors: Tensors) -> "Statistics | None":
        """None if a norm layer keeps buffers by another rule than BatchNorm's with a momentum."""
        if len(tensors.unusual) == len(tensors.buffers):
            return cls([])
        positions, layers = {id(buffer): i for i, buffer in enumerate(tensors.buffers)}, []
        for layer in filter(torch_private.is_normalising, tensors.module.modules()):
            held = {name: positions.get(id(each)) for name, each in layer.named_buffers(recurse=False)}
            mean, variance, counter = map(held.get, ("running_mean", "running_var", "num_batches_tracked"))
            if held:
                momentum = torch_private.plain_momentum(layer)
                if momentum is None or mean is None or variance is None or counter is None or len(held) > 3:
                    return None
                layers.append(_Layer(momentum, counter, (mean, variance)))
        return cls(layers)

    def in_turn(self, changes: Tensor, buffers: BufferChanges) -> list[Tensor]:
        """From a row of `changes` for each batch: how far the buffers have moved in all after each.

        A batch that comes in its turn also lets the earlier ones' changes fade, once for each pass through the layer.
        """
        momenta, counters = (
            torch.zeros_like(changes[0], device="cpu"),
            torch.zeros_like(changes[0], device="cpu").long(),
        )
        for layer in self.layers:
            for span in map(buffers.spans.__getitem__, layer.statistics):
                momenta[span], counters[span] = layer.momentum, buffers.spans[layer.counter].start
        momenta, passes = momenta.to(changes.device), changes[:, counters.to(changes.device)].clamp(min=0)
        kept = (1 - momenta) ** passes.floor() * (1 - passes.frac() * momenta)
        moved = [changes[0].clone()]
        for share, change in zip(kept[1:], changes[1:], strict=True):
            moved.append(share * moved[-1] + change)
        return moved

    @torch.no_grad()
    def spoil(self, tensors: Tensors, moved: Tensor, buffers: BufferChanges) -> None:
        """Put NaN into the statistics that have `moved`, so that whatever depends on them shows."""
        changes = moved.cpu()
        for layer in self.layers:
            for position in layer.statistics if changes[buffers.spans[layer.counter].start] > 0 else ():
                tensors.buffers[position].fill_(math.nan)
