"""Lightning loads and transfers a batch before its start hooks, and here that happens after them, in each call.

So each rank undoes what those hooks have changed while it makes a batch. The master knows that from its recorder. A
worker knows it from the changes that follow the moment `BATCH`.
"""

import contextlib
import copy
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import user_hooks
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state import contents, roots
from lightning_hetgc.runtime.mirror.state.edits import CONTAINERS, LARGEST_COPY, LONGEST_COPY, Edits, copy_of
from lightning_hetgc.runtime.mirror.state.graph import Graph
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node
from lightning_hetgc.runtime.mirror.state.weight_use import WeightUse
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import as_attribute
from lightning_hetgc.runtime.tensors.records import TensorRecord

_WAY_OUT = "Make that change in `on_train_batch_end`, or in `on_before_zero_grad`."


def may_shape_batches(root: str, in_data: bool, has_transfer_hooks: bool) -> bool:
    """Whether a write into such a value is worth undoing, which takes a copy."""
    return root != roots.OPTIMIZERS and (in_data or has_transfer_hooks or root in (roots.CLASSES, roots.GLOBALS))


class StartHooks:
    """On the master: what has changed since the present batch was due."""

    def __init__(self, trainer: Trainer, graph: Graph) -> None:
        self._module, self._graph = trainer.lightning_module, graph
        self._has_transfer_hooks = user_hooks.has_any(trainer, user_hooks.TRANSFER)
        self.is_open = False
        self._edits, self._lost = Edits(), list[Node]()
        self._copies: dict[Node, Any] = {}  # None for a value that is too large
        self._buffers: dict[str, Tensor] = {}
        self._parameters = TensorRecord()

    def open(self) -> None:
        """Just before the hooks."""
        self.is_open, self._edits, self._lost = True, Edits(), []
        wanted = filter(self._matters, self._graph.solid)
        self._copies = {node: self._copies[node] if node in self._copies else _copy(node) for node in wanted}
        if self._has_transfer_hooks:
            self._buffers = {name: each.clone() for name, each in _own_buffers(self._module)}
            self._parameters.take(list(self._module.parameters()))

    def note(self, difference: Difference, is_sent: bool) -> None:
        node, is_in_place = difference.node, difference.whole or bool(difference.spans)
        earlier, start = self._copies.pop(node, None), difference.appended_from
        if isinstance(earlier, list) and start == len(earlier) and not node.quick:
            earlier += contents.part(node.value, start, None)  # as a list of outputs grows at every step
            self._copies[node] = earlier
        if not (self.is_open and is_sent) or (is_in_place and not self._matters(node)):
            return
        if node.of_optimizer and not self._has_transfer_hooks:
            return
        if not is_in_place or start is not None or difference.seen is not None or _covers(earlier, node.value):
            self._edits += Edits.of(difference, earlier)
        elif isinstance(node.value, (Tensor, np.ndarray, *CONTAINERS)):
            self._lost.append(node)

    def edits(self, loads_here: bool) -> Edits:
        """Unless the rank `loads_here`, its loaders' processes run ahead of the hooks in any case."""
        if self._lost and (loads_here or self._has_transfer_hooks):
            raise UnsupportedError(
                f"`on_train_batch_start` writes into `{as_attribute(self._lost[0].path)}`. HetGCStrategy would have to"
                f" load that batch from the old contents, and keeps no copy of so large a value. {_WAY_OUT}"
            )
        return self._edits

    def replaced_tensors(self) -> bytes:
        """For `standing_in`: the old values of the buffers that have changed, and whether any parameter has."""
        if not self._has_transfer_hooks:
            return b""
        now = dict(_own_buffers(self._module))
        old = {name: each for name, each in self._buffers.items() if name in now and not torch.equal(each, now[name])}
        moved = self._parameters.has_changed()
        return codec.encode((old, moved)) if old or moved else b""

    def _matters(self, node: Node) -> bool:
        return may_shape_batches(node.root, node.in_data, self._has_transfer_hooks) and not node.local


@contextlib.contextmanager
def standing_in(module: nn.Module, replaced: bytes, device: torch.device) -> Iterator[None]:
    """Around the transfer hooks. The step's weights are those from after the start hooks."""
    buffers, has_moved_parameters = codec.decode(replaced, device) if replaced else ({}, False)
    with contextlib.ExitStack() as undo:
        for name, old in buffers.items():
            buffer = module.get_buffer(name)
            undo.callback(setattr, buffer, "data", buffer.data)
            buffer.data = old
        use = undo.enter_context(WeightUse(module.parameters())) if has_moved_parameters else None
        yield
    if use is not None and use.seen:
        raise UnsupportedError(
            "`on_train_batch_start` changes parameters, and a batch-transfer hook uses the model. In Lightning that"
            f" hook has the old values, which HetGCStrategy does not keep. {_WAY_OUT}"
        )


def _own_buffers(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    for prefix, layer in module.named_modules():
        if torch_private.buffers_of(layer) and not (layer.training and torch_private.is_normalising(layer)):
            yield from layer.named_buffers(prefix, recurse=False)


def _copy(node: Node) -> Any:
    value = node.value
    with contextlib.suppress(Exception):  # it cannot be copied
        if isinstance(value, Tensor | np.ndarray):
            return copy_of(value) if node.cost <= LARGEST_COPY else None
        if contents.is_small(value):
            return copy.deepcopy(value)
        if isinstance(value, CONTAINERS) and len(value) <= LONGEST_COPY:
            return copy_of(value)
    return None


def _covers(earlier: Any, value: Any) -> bool:
    """A long container's copy has the same items, and so misses a write into one of those."""
    if isinstance(earlier, list | dict) and len(earlier) == len(value):
        pairs = (each.values() if isinstance(each, dict) else each for each in (earlier, value))
        return not all(map(operator.is_, *pairs)) or contents.is_small(value)
    return earlier is not None
