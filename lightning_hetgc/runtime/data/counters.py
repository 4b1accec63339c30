"""The counters and generators that samplers and streams advance themselves, and on which the next epoch depends."""

import contextlib
import itertools
import random
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch

from lightning_hetgc.runtime.adapter import objects, walking
from lightning_hetgc.runtime.data import generators
from lightning_hetgc.runtime.protocol.changes import Path

_MOST_OWNERS = 2000


def of(owner: object) -> dict[str, int]:
    return {name: value for name, value in _attributes(owner) if type(value) is int}


def state(owner: object, at_first: dict[str, int]) -> dict[str, Any]:
    """A number that has not changed is a setting, which a resumed run may choose anew."""
    changed = {name: count for name, count in of(owner).items() if count != at_first.get(name)}
    return changed | {name: generators.get_state(value) for name, value in _attributes(owner) if _is_generator(value)}


def restore(owner: object, saved: dict[str, Any]) -> None:
    for name, value in saved.items():
        current = getattr(owner, name, None)
        if _is_generator(current):
            generators.set_state(current, value)
        elif type(current) is int and type(value) is int:
            setattr(owner, name, value)


@contextlib.contextmanager
def kept(functions: Iterable[Any]) -> Iterator[None]:
    """Put back the numbers that these collate functions count during the block."""
    roots = (getattr(each, "__self__", each) for each in functions)
    owners = [owner for root in roots for owner in owners_within(root).values() if not isinstance(owner, type)]
    before = [{name: value for name, value in _attributes(owner) if type(value) in (int, float)} for owner in owners]
    try:
        yield
    finally:
        for owner, numbers in zip(owners, before, strict=True):
            for name, value in _attributes(owner):
                if name in numbers and value is not numbers[name]:
                    vars(owner)[name] = numbers[name]
                elif name not in numbers and type(getattr(type(owner), name, None)) in (int, float):
                    del vars(owner)[name]


def owners_within(root: object) -> dict[Path, object]:
    """A stream is often a pipeline, of which any stage may count the epochs."""
    owners: dict[int, tuple[Path, object]] = {}
    visits = (each for each in walking.walk(root, _inside_stage) if not objects.is_container(each.value))
    for path, _, owner in itertools.islice(visits, _MOST_OWNERS):
        owners.setdefault(id(owner), (path, owner))
    return dict(owners.values())


def _inside_stage(owner: Any) -> Mapping[Any, Any]:
    members = () if objects.is_wide(owner) else list((objects.members(owner) or {}).items())
    return {
        key: value
        for key, value in members
        if objects.is_plain_key(key)
        and not (objects.is_constant(value) or objects.is_local(value) or isinstance(value, (type, *objects.OWNERS)))
    }


def _attributes(owner: object) -> list[tuple[str, Any]]:
    return list(getattr(owner, "__dict__", {}).items())  # at once, since a thread may be reading the stream


def _is_generator(value: Any) -> bool:
    return (
        isinstance(value, torch.Generator | np.random.RandomState | np.random.Generator) or type(value) is random.Random
    )
