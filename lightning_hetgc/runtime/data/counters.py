"""The counters and generators that samplers and streams advance themselves, and on which the next epoch depends."""

import contextlib
import random
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.data import generators
from lightning_hetgc.runtime.protocol.changes import Path

_DEEPEST, _WIDEST, _MOST = 8, 64, 2000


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
    found, seen, waiting = {}, {id(root)}, deque[tuple[Path, Any]]([((), root)])
    while waiting and len(seen) < _MOST:
        path, owner = waiting.popleft()
        is_container = isinstance(owner, (dict, *objects.SEQUENCES))
        if not is_container:
            found[path] = owner
        if len(path) == _DEEPEST or (is_container and len(owner) > _WIDEST):
            continue
        for key, value in list((objects.members(owner) or {}).items()):
            is_foreign = (
                objects.is_constant(value) or objects.is_local(value) or isinstance(value, (type, *objects.OWNERS))
            )
            if objects.is_plain_key(key) and id(value) not in seen and not is_foreign:
                seen.add(id(value))
                waiting.append(((*path, key), value))
    return found


def _attributes(owner: object) -> list[tuple[str, Any]]:
    return list(getattr(owner, "__dict__", {}).items())  # at once, since a thread may be reading the stream


def _is_generator(value: Any) -> bool:
    return (
        isinstance(value, torch.Generator | np.random.RandomState | np.random.Generator) or type(value) is random.Random
    )
