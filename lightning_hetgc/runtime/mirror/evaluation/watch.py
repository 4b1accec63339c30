"""Notices what the batches of an evaluation change on this rank. Logs and metrics have their own way."""

import contextlib
import functools
import math
from collections.abc import Collection, Iterable
from typing import Any

from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.adapter.combined_loaders import flat_loaders
from lightning_hetgc.runtime.adapter.evaluation import Evaluation
from lightning_hetgc.runtime.data import generators
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects.metrics import Metrics
from lightning_hetgc.runtime.mirror.isolation.outlets import Outlets
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.graph import Depth, Graph, resolve
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import EVALUATION_DATA, TRAIN_DATA, Path, as_attribute
from lightning_hetgc.runtime.tensors.records import TensorRecord
from lightning_hetgc.runtime.tensors.weights import Layout, ParameterRecord


class EvaluationWatch:
    """Notices an evaluation's changes, for as long as the model has the weights that this was made with."""

    def __init__(self, loop: Evaluation, layout: Layout, lists: Collection[Path] = ()) -> None:
        """On rank 0 it leaves out the `lists` that are known to collect outputs, and the callbacks, whose hooks run."""
        trainer = loop.trainer
        ignored = (roots.OPTIMIZERS, *([roots.CALLBACKS] * trainer.is_global_zero))
        named = {name: value for name, value in roots.of(trainer).items() if name not in ignored}
        named[TRAIN_DATA] = named.pop(roots.DATA)
        named[EVALUATION_DATA] = roots.LoaderData(functools.partial(flat_loaders, loop))
        self.graph = Graph(named)
        self._tensors = layout.tensors(trainer.lightning_module)
        self.graph.close(self._tensors.every)
        self.metrics, self._lists = Metrics.within(self.graph), lists
        self.outlets = Outlets(trainer, self.graph)
        self._parameters = ParameterRecord().of(self._tensors)
        self._buffers = TensorRecord(math.inf).take(self._tensors.buffers)
        self._layout, self._batches = layout, 0
        self._generators = _generators(self.graph.nodes())
        self._streams: list[tuple[Node, bytes]] = []
        self._large: list[Node] = []
        self._written: list[Difference] = []  # since `before`; reading finds each only once

    def before(self, is_first: bool) -> None:
        """Take in what loading has done. Large arrays are read around a loader's first batch, then ever more rarely."""
        self._batches, self._written = self._batches + 1, []
        in_detail = is_first or thinning.is_due(self._batches)
        _, new = self.graph.look(Depth.QUICK)
        if any(isinstance(node.value, objects.METRICS) for node in new):
            self.metrics = Metrics.within(self.graph)
        self._large = [node for node in self.graph.nodes() if node.is_worth_one_reading] if in_detail else []
        for node in self._large:
            node.read()
        self._generators = [*filter(self.graph.holds, self._generators), *_generators(new)]
        self._streams = [(node, _stream(node)) for node in self._generators]

    def so_far(self) -> list[Difference]:
        self._written += filter(None, (*self.graph.read(Depth.QUICK), *(node.read() for node in self._large)))
        found = self.graph.differences() + self._written
        found += (Difference(node, whole=True) for node, state in self._streams if _stream(node) != state)
        found = [each for each in found if not self._is_collected(each.node) and not self.metrics.carries(each.node)]
        return [each for each in found if not _is_idle(each)]

    def after(self) -> list[Difference]:
        found = self.so_far()
        for node in self._large:
            node.contents = None
        return found

    def appended(self) -> dict[Path, list[Any]]:
        """What lists have gained since `before`."""
        grown = ((each, path) for each in self.graph.differences() for path in grown_lists(each))
        ours = ((each, path) for each, path in grown if not self.metrics.carries(each.node))
        return {path: resolve(self.graph.roots, path)[each.appended_from or 0 :] for each, path in ours}

    def weights_have_changed(self) -> bool:
        try:
            is_rebound = self._layout.follow_rebinding(self._tensors)
        except UnsupportedError:  # a buffer has another shape
            return True
        return is_rebound or self._buffers.has_changed() or self._parameters.has_changed()

    def _is_collected(self, node: Node) -> bool:
        return any(each.path in self._lists for each in node.lineage())


def _is_idle(difference: Difference) -> bool:
    """Whether it has at most put equal numbers or strings in the place of others, or tuples of them."""
    if not difference.members:
        return difference == Difference(difference.node)
    pairs = ((old, objects.member(difference.node.value, key)) for key, old in difference.members.items())
    return all(
        type(old) is type(new) and objects.is_constant(old) and objects.is_constant(new) and old == new
        for old, new in pairs
    )


def _generators(nodes: Iterable[Node]) -> list[Node]:
    return [node for node in nodes if generators.is_private(node.value)]


def _stream(node: Node) -> bytes:
    return codec.encode(generators.get_state(node.value))


def grown_lists(difference: Difference) -> list[Path]:
    """The lists that it has appended to or made, if it has done nothing else."""
    node = difference.node
    if type(node.value) is list:
        return [node.path] if difference.appended_from is not None else []
    new = [key for key, old in difference.members.items() if old is objects.ABSENT or old is None]
    made = [(*node.path, key) for key in new if type(objects.member(node.value, key)) is list]
    return made if len(made) == len(difference.members) else []


def undo(difference: Difference) -> None:
    """Undo a difference as far as that can be done without a copy.

    Rank 0 makes a write in place too, and then sends the result.
    """
    value = difference.node.value
    for key, old in difference.members.items():
        with contextlib.suppress(TypeError):
            objects.assign(value, key, old)
    if isinstance(value, list) and difference.appended_from is not None:
        del value[difference.appended_from :]


def describe(difference: Difference) -> str:
    key = () if isinstance(difference.node.value, dict | list) else tuple(difference.members)[:1]
    return f"changes `{as_attribute((*difference.node.path, *key))}`"
