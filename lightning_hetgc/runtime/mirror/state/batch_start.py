"""Lightning loads and transfers a batch before its start hooks, and here that happens after them, in each call.

So the values that those hooks have replaced travel with the step, and stand in again while its batch is made.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.graph import resolve
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path


class Replaced:
    """The small, plain values that hooks have replaced since a batch was due."""

    def __init__(self) -> None:
        self._values: dict[Path, Any] = {}

    def note(self, difference: Difference) -> None:
        node = difference.node
        if node.of_optimizer or node.key in torch_private.REGISTRIES:
            return
        for key, old in difference.members.items():
            value = getattr(type(node.value), key, ABSENT) if old is ABSENT and type(key) is str else old
            with contextlib.suppress(codec.NotPlainError):
                if value is not ABSENT and (type(value) in objects.SCALARS or contents.is_small(value)):
                    codec.check((path := (*node.path, key), value))
                    self._values.setdefault(path, value)

    def encoded(self) -> bytes:
        return codec.encode(list(self._values.items())) if self._values else b""


@contextlib.contextmanager
def standing_in(named: dict[str, Any], encoded: bytes, device: torch.device) -> Iterator[None]:
    """`named` has this rank's roots."""
    with contextlib.ExitStack() as undo:
        for (*path, key), value in codec.decode(encoded, device) if encoded else ():
            owner = resolve(named, path)
            if (present := objects.member(owner, key)) is not ABSENT:
                undo.callback(objects.assign, owner, key, present)
                objects.assign(owner, key, value)
        yield
