"""Undoes what a call of `training_step` does to the user's objects, and can do it again.

The graph remembers the members of ordinary objects. For values that are written in place, copies are kept here.
"""

import contextlib
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor

from lightning_hetgc.runtime.mirror.state import contents, roots
from lightning_hetgc.runtime.mirror.state.edits import CONTAINERS, FILLABLE, LARGEST_COPY, LONGEST_COPY, Edits, copy_of
from lightning_hetgc.runtime.mirror.state.graph import Graph
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node

_MOST_SIBLINGS = 16  # arrays in a longer list are collected outputs, and are not read around every call


class Rollback:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._copies: dict[Node, Any] = {}
        self._is_small: dict[Node, bool] = {}
        self._written: set[Node] = set()  # by any call so far
        self._always: list[Node] = []  # whose contents are read after every call
        self._follow(())

    def take_in(self, contents_too: bool = False, in_detail: bool = False) -> tuple[list[Difference], list[Node]]:
        """Make the present state the one to go back to. Return what has changed, and the new nodes."""
        differences, new = self._graph.look()
        if differences:
            self._follow(differences)
        for node in self._readable(in_detail) if differences or contents_too or in_detail else ():
            if node.read() is not None or (contents_too and node in self._written):
                self._keep(node)
        return differences, new

    def changes(self, in_detail: bool = False) -> list[Difference]:
        """What has changed since `take_in`, which must have read in as much detail. One for each object."""
        found = {each.node: each for each in self._graph.differences()}
        for node in self._readable(in_detail):
            if node.read() is not None and (node not in found or self._is_small[node]):
                found[node] = Difference(node, whole=True)
        return [each for each in found.values() if each != Difference(each.node)]

    def earlier_items(self, node: Node) -> list[Any]:
        """The items that a changed sequence had before."""
        return list(node.seen.values()) if node.kind == "open" else self._copies.get(node, [])

    def can_undo(self, difference: Difference) -> bool:
        node = difference.node
        return node.kind == "open" or difference.appended_from is not None or node in self._copies

    def edits(self, differences: Iterable[Difference]) -> Edits:
        """Before anything else is changed."""
        known = list(differences)
        self._written.update(each.node for each in known if each.node.kind == "solid" and each.appended_from is None)
        return Edits(known, [edit for each in known if self.can_undo(each) for edit in self._edits(each).each])

    def _edits(self, difference: Difference) -> Edits:
        node = difference.node
        is_swapped = not isinstance(node.value, FILLABLE)  # so that its copy becomes the live object
        return Edits.of(difference, (self._copies.pop if is_swapped else self._copies.get)(node, None))

    def _readable(self, in_detail: bool) -> list[Node]:
        if not in_detail:
            return self._always
        solid = (node for node in self._is_small if not node.in_data)
        return [node for node in solid if node in self._copies and (self._is_small[node] or node.is_worth_one_reading)]

    def _follow(self, differences: Iterable[Difference]) -> None:
        self._graph.keep_items()
        changed, solid = {each.node: each.appended_from for each in differences}, self._graph.solid
        for node in self._is_small.keys() - set(solid):
            del self._is_small[node]
            self._copies.pop(node, None)
            self._written.discard(node)
        for node in solid:
            kept = self._copies.get(node)
            if isinstance(kept, list) and changed.get(node) == len(kept):
                # It has only grown, as a list of outputs does at every step.
                kept += contents.part(node.value, len(kept), None)
                node.contents = None
            elif node in changed or node not in self._is_small:
                node.contents = None
                self._keep(node)
        self._always = [node for node in self._copies if self._is_read_always(node)]

    def _is_read_always(self, node: Node) -> bool:
        """A write to a tensor shows in its version, and a change to a list in its items."""
        if isinstance(node.value, list | deque):
            return False
        if node in self._written:
            return self._is_small[node] or isinstance(node.value, np.ndarray | Tensor)
        siblings = node.parent is not None and isinstance(node.parent.value, list | deque) and len(node.parent.value)
        is_hidden = not isinstance(node.value, Tensor) and not node.in_data
        return is_hidden and self._is_small[node] and siblings <= _MOST_SIBLINGS

    def _keep(self, node: Node) -> None:
        value = node.value
        is_array = isinstance(value, Tensor | np.ndarray)
        is_small = node.quick if is_array else not node.in_data and contents.is_small(value)
        self._is_small[node] = is_small
        self._copies.pop(node, None)
        # A callback's copy of the model, or a dataset, would take as much memory again.
        may_be_large = not node.in_data and node.root not in (roots.CALLBACKS, "datamodule")
        if is_array:
            is_wanted = is_small or (may_be_large and node.cost <= LARGEST_COPY)
        else:
            is_wanted = is_small or (not node.in_data and isinstance(value, CONTAINERS) and len(value) <= LONGEST_COPY)
        if is_wanted and not isinstance(value, tuple):
            with contextlib.suppress(Exception):  # an object that cannot be copied, such as an iterator
                self._copies[node] = copy_of(value)
