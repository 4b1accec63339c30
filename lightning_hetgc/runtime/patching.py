"""Gives an object other attributes for the length of a block."""

import contextlib
from collections.abc import Iterator
from typing import Any


class replaced:
    """Sets attributes past any `__setattr__` of their owner's, and puts the old ones back.

    It is a class since it is entered many times for each partition.
    """

    def __init__(self, owner: object, **values: Any) -> None:
        self._fields, self._values = vars(owner), values

    def __enter__(self) -> None:
        self._before = {name: self._fields[name] for name in self._values if name in self._fields}
        self._fields.update(self._values)

    def __exit__(self, *_: object) -> None:
        for name in self._values.keys() - self._before.keys():
            self._fields.pop(name, None)
        self._fields.update(self._before)


@contextlib.contextmanager
def in_class(owner: type, name: str, value: Any) -> Iterator[None]:
    """The same for an attribute of a class."""
    before = vars(owner).get(name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if before is None:
            delattr(owner, name)
        else:
            setattr(owner, name, before)
