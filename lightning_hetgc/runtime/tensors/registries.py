"""Tells whether a model still holds the very layers and tensors that it held, without walking through it."""

import itertools
import operator
from collections.abc import Iterable
from typing import Any

from torch import nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.snapshots import Snapshot


class Registries:
    """The dicts in which layers hold their submodules, parameters and buffers."""

    def __init__(self, layers: Iterable[nn.Module], buffers: Iterable[tuple[nn.Module, str]]) -> None:
        """`buffers` has the layer and the key of each that is to be followed."""
        self._layers = list(layers)
        self._dicts = list(self._present_dicts())
        of_buffers = {id(torch_private.buffers_of(layer)) for layer in self._layers}
        self._structure = Snapshot.of(*(each for each in self._dicts if id(each) not in of_buffers))
        self._places = [(torch_private.buffers_of(layer), key) for layer, key in buffers]

    def have_the_same_layers(self) -> bool:
        """Whether layers and parameters are the same. A Sequential that loses an item gets a new dict."""
        return all(map(operator.is_, self._present_dicts(), self._dicts)) and self._structure.is_current()

    def buffers(self) -> list[Any]:
        """The buffers as they are now, with None for one that is gone. TorchScript's dicts have no `get`."""
        return [registry[key] if key in registry else None for registry, key in self._places]  # noqa: SIM401

    def _present_dicts(self) -> Iterable[Any]:
        return itertools.chain.from_iterable(map(torch_private.registries, self._layers))
