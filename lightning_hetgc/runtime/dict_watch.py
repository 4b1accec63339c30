"""Finds out that many dicts are as they were, and reads only those that have been written to."""

import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from lightning_hetgc.runtime import torch_private

T = TypeVar("T")


def has_version(container: Any) -> bool:
    return torch_private.HAS_DICT_VERSIONS and type(container) is dict and len(container) > 0


class DictWatch(Generic[T]):
    """Each dict comes with what `is_unchanged` needs to judge it. One that has no version is judged every time."""

    def __init__(self, watched: Iterable[tuple[Any, T]], is_unchanged: Callable[[T], bool]) -> None:
        self._is_unchanged = is_unchanged
        self._dicts: list[dict[Any, Any]] = []
        self._versioned: list[T] = []
        self._others: list[T] = []
        for container, record in watched:
            if has_version(container):
                self._dicts.append(container)
                self._versioned.append(record)
            else:
                self._others.append(record)
        self._versions = [-1] * len(self._dicts)

    def is_calm(self) -> bool:
        if (versions := torch_private.dict_versions(self._dicts)) != self._versions:
            written = itertools.compress(self._versioned, map(operator.ne, versions, self._versions))
            if not all(map(self._is_unchanged, written)):
                return False
            self._versions = versions
        return all(map(self._is_unchanged, self._others))
