"""The model's parameters and buffers, which have fixed positions for a run."""

import math
import operator
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.errors import MismatchError, UnsupportedError
from lightning_hetgc.runtime.protocol.messages import TensorSpec
from lightning_hetgc.runtime.tensors import folds
from lightning_hetgc.runtime.tensors.records import TensorRecord
from lightning_hetgc.runtime.tensors.registries import Registries
from lightning_hetgc.runtime.tensors.static import StaticParameters

_ALIGNMENT = 64
_form_of = operator.attrgetter("shape", "dtype")
_flag_of = operator.attrgetter("requires_grad")


@dataclass
class Tensors:
    """A module's live tensors, in the order of its layout. A list is never changed, only replaced."""

    module: nn.Module
    parameters: list[Tensor]
    buffers: list[Tensor]
    every: list[Tensor]  # the parameters, then the buffers
    registries: Registries
    unusual: frozenset[int]  # the positions of the buffers that are not a norm layer's

    static: StaticParameters
    _carried: tuple[int, list[int]] = (-1, [])

    @property
    def carried(self) -> list[int]:
        """The positions of the parameters that are not static."""
        if self._carried[0] != self.static.revision:
            self._carried = (
                self.static.revision,
                [i for i in range(len(self.parameters)) if i not in self.static.positions],
            )
        return self._carried[1]

    def flags(self) -> list[bool]:
        """Which parameters need a gradient."""
        return list(map(_flag_of, self.parameters))

    def set_flags(self, flags: list[bool]) -> None:
        for parameter, flag in zip(self.parameters, flags, strict=True):
            if parameter.requires_grad != flag:
                parameter.requires_grad_(flag)


class ParameterRecord(TensorRecord):
    """A record of a model's parameters. It hashes none that is static, and compares those with their originals."""

    _model: Tensors | None = None

    def of(self, tensors: Tensors) -> "ParameterRecord":
        self._model = tensors
        self.take([tensors.parameters[position] for position in tensors.carried])
        return self

    @override
    def differs_on_host(self, restored: Collection[int] = ()) -> bool:
        if (model := self._model) is None:
            return False
        places = [place for place, position in enumerate(model.carried) if position in restored] if restored else ()
        return super().differs_on_host(places) or bool(model.static.changed(model.parameters, True, restored))


class Layout:
    """The names, shapes and types of a model's tensors, which are fixed for a run."""

    def __init__(self, parameters: tuple[TensorSpec, ...], buffers: tuple[TensorSpec, ...]) -> None:
        self.parameters, self.buffers = parameters, buffers
        self._forms = [(spec.shape, getattr(torch, spec.dtype)) for spec in parameters + buffers]
        self.sizes = [-(-math.prod(shape) * dtype.itemsize // _ALIGNMENT) * _ALIGNMENT for shape, dtype in self._forms]
        self.large = [i for i, spec in enumerate(parameters) if math.prod(spec.shape) >= folds.LARGE]
        self.static = StaticParameters()
        self._found: Tensors | None = None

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
        """The tensors as they are now, since hooks may have replaced some."""
        found = self._found
        if found is not None and found.module is module and found.registries.have_the_same_layers():
            self.follow_rebinding(found)
            if list(map(_form_of, found.every)) == self._forms:
                return found
        self._found = self._look_up(module)
        return self._found

    def follow_rebinding(self, tensors: Tensors) -> bool:
        """A forward pass may assign a new tensor to a buffer instead of writing to the old one. Has it?"""
        if all(map(operator.is_, buffers := tensors.registries.buffers(), tensors.buffers)):
            return False
        if _forms_of(buffers) != self._forms[len(self.parameters) :]:
            buffers = self._look_up(tensors.module).buffers  # which says what is wrong, unless they have only moved
        tensors.buffers, tensors.every = buffers, tensors.parameters + buffers
        return True

    def _look_up(self, module: nn.Module) -> Tensors:
        parameters, buffers = dict(module.named_parameters()), dict(module.named_buffers(remove_duplicate=False))
        named: dict[str, Tensor] = {**parameters, **buffers}
        names, count = [spec.name for spec in self.parameters + self.buffers], len(parameters)
        if count != len(self.parameters) or _forms_of(map(named.get, names)) != self._forms:
            raise UnsupportedError(
                "The model's tensors changed during training:"
                f" {self._difference(module, 'at the first step', 'now')}. HetGCStrategy needs a fixed set of"
                " parameters and buffers. Create them all by `on_train_start` and freeze those that are not in use"
                " yet; keep a cache that changes size in a plain attribute."
            )
        every = [named[name] for name in names]
        by_name = dict(module.named_modules(remove_duplicate=False))
        places = [(by_name[owner], key) for owner, _, key in (spec.name.rpartition(".") for spec in self.buffers)]
        unusual = frozenset(i for i, (owner, _) in enumerate(places) if not torch_private.is_normalising(owner))
        return Tensors(
            module, every[:count], every[count:], every, Registries(module.modules(), places), unusual, self.static
        )

    def view(self, flat: Tensor, offset: int, position: int) -> Tensor:
        shape, dtype = self._forms[position]
        return flat[offset : offset + math.prod(shape) * dtype.itemsize].view(dtype).view(shape)

    def _difference(self, module: nn.Module, first: str, second: str) -> str | None:
        other = Layout.of(module)
        ours = {spec.name: spec for spec in self.parameters + self.buffers}
        theirs = {spec.name: spec for spec in other.parameters + other.buffers}
        # A buffer that appears later is taken for a cache, and stays with the rank that made it.
        for name in [*ours, *(spec.name for spec in other.parameters)]:
            if ours.get(name) != theirs.get(name):
                return f"`{name}` is {_show(ours.get(name))} {first} and {_show(theirs.get(name))} {second}"
        return None


def _forms_of(tensors: Iterable[Tensor | None]) -> list[object]:
    return [None if each is None else _form_of(each) for each in tensors]


def _describe(named: Iterable[tuple[str, Tensor]]) -> tuple[TensorSpec, ...]:
    return tuple(TensorSpec(name, tuple(t.shape), str(t.dtype).removeprefix("torch.")) for name, t in named)


def _show(spec: TensorSpec | None) -> str:
    return "missing" if spec is None else f"{spec.dtype} of shape {spec.shape}"
