"""Tells whether a model still holds the very layers and tensors that it held, and reads little of it for that."""

import operator
from collections.abc import Iterable
from typing import Any

from torch import nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.dict_watch import DictWatch


class Registries:
    def __init__(self, layers: Iterable[nn.Module], buffers: Iterable[tuple[nn.Module, str]]) -> None:
        """`buffers` has the layer and the key of each that is to be followed."""
        self._layers = list(layers)
        self._fields = list(map(vars, self._layers))
        owners = [(layer, torch_private.registries(layer)) for layer in self._layers]
        self._owners = DictWatch(zip(self._fields, owners, strict=True), _has_its_dicts)
        of_buffers = {id(torch_private.buffers_of(layer)) for layer in self._layers}
        others = [each for _, dicts in owners for each in dicts if id(each) not in of_buffers]
        self._empty = [each for each in others if not each]
        self._filled = DictWatch(((each, (each, list(each.values()))) for each in others if each), _has_the_same_values)
        self._places = [(torch_private.buffers_of(layer), key) for layer, key in buffers]
        self._held: dict[int, tuple[Any, dict[str, Any]]] = {id(each): (each, {}) for each, _ in self._places}
        self.adopt(self._read_buffers())
        self._buffers = DictWatch(((held[0], held) for held in self._held.values()), _still_has)

    def have_the_same_layers(self) -> bool:
        """With the same parameters. A layer may get new dicts too, as a Sequential does when it loses an item."""
        has_them = all(map(operator.is_, map(vars, self._layers), self._fields)) and self._owners.is_calm()
        return has_them and not any(self._empty) and self._filled.is_calm()

    def rebound_buffers(self) -> list[Any] | None:
        """All buffers, if any is another object than was last adopted. None stands for one that is gone."""
        return None if self._buffers.is_calm() else self._read_buffers()

    def adopt(self, buffers: list[Any]) -> None:
        for (registry, key), buffer in zip(self._places, buffers, strict=True):
            self._held[id(registry)][1][key] = buffer

    def _read_buffers(self) -> list[Any]:
        return [_get(registry, key) for registry, key in self._places]


def _has_its_dicts(held: tuple[nn.Module, tuple[Any, ...]]) -> bool:
    return all(map(operator.is_, torch_private.registries(held[0]), held[1]))


def _has_the_same_values(held: tuple[Any, list[Any]]) -> bool:
    return len(held[0]) == len(held[1]) and all(map(operator.is_, held[0].values(), held[1]))


def _still_has(held: tuple[Any, dict[str, Any]]) -> bool:
    return all(_get(held[0], key) is buffer for key, buffer in held[1].items())


def _get(registry: Any, key: str) -> Any:
    return registry[key] if key in registry else None  # noqa: SIM401 (TorchScript's have no `get`)
