"""Tells whether a model still holds the very layers and tensors that it held, without visiting each."""

import operator
from collections.abc import Iterable
from typing import Any

from torch import nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.dict_watch import DictWatch


class Registries:
    def __init__(self, layers: Iterable[nn.Module], buffers: Iterable[tuple[nn.Module, str]]) -> None:
        """`buffers` has the layer and the key of each."""
        # A layer may get new dicts too, as a Sequential does when it loses an item.
        held = [(layer, torch_private.registries(layer)) for layer in layers]
        self._layers = DictWatch(((vars(each[0]), each) for each in held), _has_the_same_dicts)
        dicts = [registry for _, registries in held for registry in registries]
        self._empty = [each for each in dicts if not each]
        self._filled = DictWatch(((each, (each, list(each.values()))) for each in dicts if each), _has_the_same_values)
        places: dict[int, tuple[Any, dict[str, Any]]] = {}
        for layer, key in buffers:
            registry = torch_private.buffers_of(layer)
            places.setdefault(id(layer), (registry, {}))[1][key] = registry[key]
        self._buffers = DictWatch(((each[0], each) for each in places.values()), _still_has)

    def are_unchanged(self) -> bool:
        return self._layers.is_calm() and not any(self._empty) and self._filled.is_calm()

    def have_the_same_buffers(self) -> bool:
        return self._buffers.is_calm()


def _has_the_same_dicts(held: tuple[nn.Module, tuple[Any, ...]]) -> bool:
    return all(map(operator.is_, torch_private.registries(held[0]), held[1]))


def _has_the_same_values(held: tuple[Any, list[Any]]) -> bool:
    return len(held[0]) == len(held[1]) and all(map(operator.is_, held[0].values(), held[1]))


def _still_has(held: tuple[Any, dict[str, Any]]) -> bool:
    return all(key in held[0] and held[0][key] is buffer for key, buffer in held[1].items())
