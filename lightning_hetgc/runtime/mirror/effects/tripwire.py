"""Tells cheaply whether a partition may have written to a parameter.

Assignments and writes that autograd knows of leave a mark. A write through `.data` shows only in the values, and
reading those of a large model around every row would cost more than all other bookkeeping. An accelerator adds them up.
A CPU reads all of them on the thinning schedule, and in between a window of each, which moves on with every step.
"""

from collections.abc import Collection

import torch
import xxhash
from torch import Tensor

from lightning_hetgc.runtime import thinning, torch_private
from lightning_hetgc.runtime.memory import addresses, memory_of
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors

_BYTES_READ = 1 << 21
_SMALLEST_WINDOW = 1 << 12


class Tripwire:
    def __init__(self, layout: Layout, device: torch.device) -> None:
        self.storages: list[Tensor] = []  # an assignment to `.data` replaces them
        self._staged = None if device.type == "cpu" else layout.staged(device)
        self._end, self._steps = layout.offsets[len(layout.parameters)], 0
        self._parameters: list[Tensor] = []
        self._addresses: list[int] = []
        self._bytes: list[memoryview] = []
        self._windows: list[memoryview] = []
        self._versions: list[int] = []
        self._digests: list[int] = []
        self._checksum: Tensor | None = None

    def arm(self, tensors: Tensors) -> None:
        parameters, self._steps = tensors.parameters, self._steps + 1
        self._versions = torch_private.versions(parameters)
        if self._staged is not None:
            self.storages, self._checksum = [each.data for each in parameters], self._add_up(tensors)
        elif parameters is not self._parameters or addresses(parameters) != self._addresses:
            self.storages, self._addresses = [each.data for each in parameters], addresses(parameters)
            self._bytes = [memory_of(each) for each in self.storages if type(each) is Tensor and each.numel()]
        self._parameters = parameters
        share = 1.0 if thinning.is_due(self._steps) else _BYTES_READ / max(1, self._end)
        self._windows = self._bytes if share >= 1 else [_window(each, share, self._steps) for each in self._bytes]
        self._digests = list(map(xxhash.xxh3_64_intdigest, self._windows))

    def alarm(self, tensors: Tensors) -> Tensor | bool:
        """Whether the values on an accelerator have changed. It is left there, to be read along with the loss."""
        return False if self._checksum is None else self._add_up(tensors) != self._checksum

    def is_tripped(self, but: Collection[int]) -> bool:
        """By anything else. The parameters at these positions are known to move, and have been put back."""
        versions = torch_private.versions(self._parameters)
        for position in but:
            versions[position] = self._versions[position]
        if versions != self._versions or (self._staged is None and addresses(self._parameters) != self._addresses):
            return True
        return list(map(xxhash.xxh3_64_intdigest, self._windows)) != self._digests

    def _add_up(self, tensors: Tensors) -> Tensor:
        assert self._staged is not None
        self._staged.pack(tensors)
        return self._staged.flat[: self._end].view(torch.int32).sum()


def _window(values: memoryview, share: float, turn: int) -> memoryview:
    size = max(_SMALLEST_WINDOW, int(len(values) * share))
    start = turn % -(-len(values) // size) * size
    return values[max(0, min(start, len(values) - size)) : start + size]
