"""Tells whether dicts and lists still hold the very objects that they held.

A model has thousands of them and nearly always none has changed, so the comparison runs no Python code for each.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

_flatten = itertools.chain.from_iterable


@dataclass(frozen=True)
class Snapshot:
    _empty: list[Collection[Any]]
    _filled: list[Collection[Any]]
    _lengths: list[int]
    _readers: list[Callable[[], Iterable[Any]]]
    _held: list[Any]

    @classmethod
    def of(cls, *containers: Any) -> "Snapshot":
        filled = [each for each in containers if len(each)]
        readers = list(_flatten((x.keys, x.values) if hasattr(x, "values") else (x.__iter__,) for x in filled))
        held = list(_flatten(map(operator.call, readers)))
        return cls([each for each in containers if not len(each)], filled, list(map(len, filled)), readers, held)

    @classmethod
    def of_fields(cls, fields: dict[str, Any], ignored: Collection[str]) -> "Snapshot":
        """A snapshot of an object's attributes, whose order means nothing. It leaves out the `ignored` ones' values."""
        if len(names := [name for name in list(fields) if name not in ignored]) < 2:
            return cls.of(fields)
        read = functools.partial(operator.itemgetter(*names), fields)
        return cls([], [fields], [len(fields)], [read], list(read()))

    @classmethod
    def joined(cls, parts: Iterable["Snapshot"]) -> "Snapshot":
        """A snapshot that is current while all its parts are."""
        whole = cls([], [], [], [], [])
        for part in parts:
            whole._empty.extend(part._empty)
            if part._filled:
                whole._filled.extend(part._filled)
                whole._lengths.extend(part._lengths)
                whole._readers.extend(part._readers)
                whole._held.extend(part._held)
        return whole

    def is_current(self) -> bool:
        if any(self._empty) or list(map(len, self._filled)) != self._lengths:
            return False
        try:
            return all(map(operator.is_, _flatten(map(operator.call, self._readers)), self._held))
        except (KeyError, RuntimeError):  # an attribute is gone, or another thread is changing a dict
            return False
