"""The values that parameters take within a step that optimizes manually.

They follow the step's weights in the flat buffer, and are only appended. So they reach the workers by the same routes,
and one that comes late or is restarted gets all that it needs to replay the step.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import cast

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.replays import Update
from lightning_hetgc.runtime.tensors.devices import host_buffer
from lightning_hetgc.runtime.tensors.flat import FlatWeights
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors

_COPIES, _LEAST_CAPACITY = 8, 1 << 30  # it takes up memory only as far as it is used
_CACHED = 64


def capacity_for(layout: Layout) -> int:
    return max(_LEAST_CAPACITY, _COPIES * sum(layout.sizes))


class Updates:
    def __init__(self, weights: FlatWeights) -> None:
        self.weights, self.flat, self._layout, self._device = weights, weights.flat, weights.layout, weights.device
        self._sizes = self._layout.sizes
        self.first = Update(weights.first_parameter, tuple(weights.parameters))  # the step's own
        self._views: dict[Update, list[Tensor]] = {}

    @torch.no_grad()
    def load(self, updates: Iterable[Update], tensors: Tensors) -> None:
        """Autograd is not told, since a graph that is still needed has only parameters whose values stay the same."""
        for update in updates:
            if update is self.first:
                tensors.static.restore(tensors.parameters)
            targets = [tensors.parameters[position].data for position in update.positions]
            if self._device.type == "cpu":
                torch_private.copy_each(targets, self.views(update))
            else:
                uploaded = self.flat[update.start : self.end_of(update)].to(self._device)
                torch_private.copy_each(targets, list(self._cut(uploaded, update.positions)))

    def values(self, updates: Iterable[Update], positions: Iterable[int]) -> list[Tensor]:
        """The values of some parameters after these updates, in host memory."""
        pairs = (zip(each.positions, self.views(each), strict=True) for each in (self.first, *updates))
        known = dict(itertools.chain.from_iterable(pairs))
        return [known[i] if i in known else cast(Tensor, self._layout.static.original(i)).cpu() for i in positions]

    def on_host(self, tensors: Tensors, updates: Iterable[Update]) -> dict[int, Tensor]:
        """By position, the parameters as they are now. Of those that are static, only the ones that have changed."""
        stirred = {
            *tensors.static.changed(tensors.parameters, in_call=True),
            *(i for x in updates for i in x.positions),
        }
        found = {i: tensors.parameters[i].cpu() for i in stirred if i in tensors.static.positions}
        if self._device.type == "cpu":
            return {i: tensors.parameters[i] for i in self.first.positions} | found
        self._scratch.pack(tensors)
        return dict(zip(self.first.positions, self._scratch.views[len(tensors.buffers) :], strict=True)) | found

    @torch.no_grad()
    def append(self, earlier: list[Update], tensors: Tensors) -> Update | None:
        """On the master: add the parameters that differ from what they were after the `earlier` ones."""
        now = self.on_host(tensors, earlier)
        changed = tuple(
            i for i, old in zip(now, self.values(earlier, now), strict=True) if not torch.equal(now[i], old)
        )
        if not changed:
            return None
        update = Update(self.end_of(earlier[-1]) if earlier else self.weights.size, changed)
        if self.end_of(update) > len(self.flat):
            raise UnsupportedError(
                f"`training_step` changes the parameters {len(earlier) + 1} times or more, and HetGCStrategy has to"
                f" keep each version for the workers. It has room for {_COPIES} copies of the model, or"
                f" {_LEAST_CAPACITY >> 30} GiB. Spread those optimizer steps over several batches, or use automatic"
                " optimization for LBFGS."
            )
        torch_private.copy_each(self.views(update), [now[position] for position in changed])
        return update

    def end_of(self, update: Update) -> int:
        return update.start + sum(self._sizes[position] for position in update.positions)

    def views(self, update: Update) -> list[Tensor]:
        if update not in self._views:
            if len(self._views) >= _CACHED:
                self._views.clear()
            self._views[update] = list(self._cut(self.flat[update.start :], update.positions))
        return self._views[update]

    @functools.cached_property
    def _scratch(self) -> FlatWeights:
        return self.weights.twin(host_buffer(self.weights.size, self._device))

    def _cut(self, flat: Tensor, positions: Iterable[int]) -> Iterator[Tensor]:
        offset = 0
        for position in positions:
            yield self._layout.view(flat, offset, position)
            offset += self._sizes[position]
