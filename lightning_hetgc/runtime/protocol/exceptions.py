"""Carries an exception's class between ranks by name, so that the same `except` clause catches it everywhere."""

from collections.abc import Iterable, Iterator
from typing import Any


def class_names(kind: type) -> tuple[str, ...]:
    """The names of the class and of its bases."""
    return tuple(_name(base) for base in kind.__mro__ if issubclass(base, Exception))


def rebuild(names: Iterable[str], args: tuple[object, ...]) -> Exception:
    """An instance of each of those classes that this process has loaded. No constructor of the user's is run."""
    loaded = {_name(kind): kind for kind in _descendants(Exception)}
    found = [loaded[name] for name in dict.fromkeys(names) if name in loaded] or [RuntimeError]
    bases = tuple(kind for kind in found if not any(other is not kind and issubclass(other, kind) for other in found))
    members = {"__str__": BaseException.__str__, "__reduce__": lambda error: (bases[0], error.args)}
    try:
        joined: Any = bases[0] if len(bases) == 1 else type(bases[0].__name__, bases, members)
        error: Exception = joined.__new__(joined, *args)
    except Exception:
        return bases[0](*args) if len(bases) > 1 else RuntimeError(*args)
    error.args = args
    return error


def _name(kind: type) -> str:
    # A spawned process knows the script by another name.
    return f"{kind.__module__}:{kind.__qualname__}".replace("__mp_main__", "__main__")


def _descendants(kind: type[Exception]) -> Iterator[type[Exception]]:
    if kind.__module__ != __name__:
        yield kind
    for child in type.__subclasses__(kind):
        yield from _descendants(child)
