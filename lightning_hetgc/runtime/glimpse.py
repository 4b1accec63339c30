"""Remembers how some objects were reached, so that the same way can be gone again without running Python code."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


class Glimpse:
    """All that was read through it is as it was while `reads`, called in order, give the very same objects."""

    def __init__(self) -> None:
        self.reads: list[Callable[[], Any]] = []

    def attribute(self, owner: object, name: str) -> Any:
        return self._read(getattr, owner, name)

    def entry(self, mapping: Mapping[str, Any], key: str, default: object) -> Any:
        return self._read(mapping.get, key, default)

    def items(self, sequence: Sequence[T]) -> list[T]:
        return [self._read(operator.getitem, sequence, position) for position in range(self._read(len, sequence))]

    def _read(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.reads.append(functools.partial(function, *arguments))
        return function(*arguments)
