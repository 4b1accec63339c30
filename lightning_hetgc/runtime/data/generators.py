"""Finds the random generators that the user's objects keep for themselves, and seeds them like the global ones."""

import contextlib
import functools
import hashlib
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from lightning_hetgc.runtime.adapter import introspection, objects, user_hooks, walking
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path

_BESIDE = object()
_CALLED = ("__call__", "__getitem__", "__getitems__")
_GLOBAL = (torch.default_generator, *(getattr(each.random, "__self__", None) for each in (np.random, random)))


class PrivateGenerators:
    def __init__(self, root: object) -> None:
        self._root = root
        self._places: list[tuple[Any, Any, Path]] = []  # an owner, the key of its generator, and its stream's name
        self._streams: dict[Path, Path] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return PrivateGenerators, (self._root,)  # a class attribute is another object in a spawned process

    def search(self) -> bool:
        """Return whether there is a generator where none was before, such as one that is made on first use."""
        known, by_state = len(self._streams), dict[bytes, Path]()
        self._places = []
        for path, owner, key in _find(self._root):
            # Generators that were seeded alike, say for an image and its mask, must go on drawing alike.
            twin = by_state.setdefault(codec.encode(get_state(objects.member(owner, key))), path)
            self._places.append((owner, key, self._streams.setdefault(path, twin)))
        return len(self._streams) > known

    def seeded(self, *key: int | str) -> contextlib.AbstractContextManager[None]:
        """Seed each from `key` for this block, and leave it as it was."""
        return self._seeded(key) if self._places else contextlib.nullcontext()

    @contextlib.contextmanager
    def _seeded(self, key: tuple[int | str, ...]) -> Iterator[None]:
        with contextlib.ExitStack() as restore:
            for owner, name, stream in self._places:
                if is_private(generator := objects.member(owner, name)):
                    restore.callback(set_state, generator, get_state(generator))
                    _seed(generator, hashlib.blake2b(repr((key, stream)).encode(), digest_size=8).digest())
            yield


def get_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        # The tuple is what checkpoints hold. It exists only for the default bit generator.
        state = generator.get_state(legacy=False)
        return generator.get_state() if state["bit_generator"] == "MT19937" else state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _seed(generator: Any, digest: bytes) -> None:
    number = int.from_bytes(digest) >> 1
    if isinstance(generator, torch.Generator):
        generator.manual_seed(number)
    elif isinstance(generator, random.Random):
        generator.seed(number)
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(number).state
    elif (kind := generator.get_state(legacy=False)["bit_generator"]) == "MT19937":
        generator.seed(number >> 31)
    else:
        generator.set_state({**getattr(np.random, kind)(number).state, "has_gauss": 0, "gauss": 0.0})


def is_private(value: Any) -> bool:
    """The global ones can be reached too, and are seeded elsewhere."""
    if not issubclass(type(value), objects.GENERATORS) or isinstance(value, random.SystemRandom):
        return False
    return all(value is not each for each in _GLOBAL)


def _find(root: object) -> list[tuple[Path, Any, Any]]:
    """Each generator once, with the name of its stream, its owner and its key there."""
    opened: set[int] = set()
    is_searched: dict[int, bool] = {}  # of wide containers, which are only if their first item has a generator

    def inside(owner: Any) -> dict[Any, Any]:
        if objects.is_wide(owner) and id(owner) not in is_searched:
            is_searched[id(owner)], first = False, next(iter(owner.values() if isinstance(owner, dict) else owner))
            visits = walking.walk(first, lambda each: None if id(each) in opened else inside(each))
            is_searched[id(owner)] = any(is_private(visit.value) for visit in visits)
        return _inside(owner) if is_searched.get(id(owner), True) else {}

    found: dict[int, tuple[Path, Any, Any]] = {}
    for path, owner, value in walking.walk([root], inside):
        opened.add(id(value))
        if is_private(value):
            name = tuple(key if objects.is_plain_key(key) else None for key in path if key is not _BESIDE)
            found.setdefault(id(value), (name, owner, path[-1]))
    return list(found.values())


def _inside(value: Any) -> dict[Any, Any]:
    """Its members, and under one more key what its code can reach."""
    is_open = isinstance(value, types.MethodType) or not (objects.is_constant(value) or objects.is_closed(value))
    members, ignored = (objects.members(value) or {}) if is_open else {}, objects.ignored_fields(value)
    found = {key: each for key, each in members.items() if type(each) not in objects.SCALARS and key not in ignored}
    return found | ({_BESIDE: beside} if (beside := _beside(value)) else {})


def _beside(value: Any) -> dict[str, Any]:
    """What its code can reach without its being a member: class attributes, closures and the script's globals."""
    if isinstance(value, types.BuiltinMethodType):
        return {"__self__": value.__self__}
    if not isinstance(value, types.FunctionType):
        return (
            {}
            if isinstance(value, type) or objects.is_constant(value) or objects.is_closed(value)
            else _of_class(type(value))
        )
    found = objects.closure_of(value)
    names = introspection.global_names(value) if user_hooks.is_script_code(value) else ()
    return found | {name: value.__globals__[name] for name in sorted(names)}


def _of_class(kind: type) -> dict[str, Any]:
    return {name: vars(base).get(name) for base, name in _class_entries(kind)}


@functools.lru_cache(1024)
def _class_entries(kind: type) -> list[tuple[type, str]]:
    return [
        (base, name)
        for base in reversed(kind.__mro__)
        for name, value in vars(base).items()
        if is_private(value) or (user_hooks.is_script_code(base) and (name[:2] != "__" or name in _CALLED))
    ]
