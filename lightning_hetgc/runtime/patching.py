"""Gives an object other attributes for the length of a block."""

import contextlib
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def replaced(owner: object, **values: Any) -> Iterator[None]:
    fields = vars(owner)
    before = {name: fields[name] for name in values if name in fields}
    fields.update(values)
    try:
        yield
    finally:
        for name in values:
            fields.pop(name, None)
        fields.update(before)
