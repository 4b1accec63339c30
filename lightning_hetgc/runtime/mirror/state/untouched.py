"""Spares the master from reading a large value, such as a dataset's records, again and again for writes in place.

A hook has to get hold of a value before it can write to it. If the only ways there are attributes, each gets a
gate that tells when it is read, and the value counts as *untouched*. It is read again only once a hook has passed a
gate, or has changed something that may be a part of it.
"""

import contextlib
import gc
import itertools
import sys
import types
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import DataLoader

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import evaluation, introspection, objects, user_hooks, walking
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.graph import Graph
from lightning_hetgc.runtime.mirror.state.nodes import Difference, Node
from lightning_hetgc.runtime.patching import in_class

_WORTH_WATCHING = 16 << 20  # as `Node.cost`
# These have run before any value counts as untouched. None does once the loaders are built again.
_EARLY = frozenset({"__init__", "__post_init__", "prepare_data", "setup", "train_dataloader", "__len__"})
_OF_COPIES = frozenset({"__getstate__", "__setstate__", "__reduce__", "__deepcopy__"})
_PAST_GATES = frozenset({"vars", "__dict__"})

_IS_PYTHONS = 1 << 9  # among the flags of a class: it can be given attributes

Traits = set[Hashable]


class _Gate:
    """Stands in a class for an attribute of its instances, and notes the values that it gives out."""

    def __init__(self, name: str, passed: set[int] | None = None) -> None:
        self._name, self._passed = name, set() if passed is None else passed

    def __get__(self, instance: object, kind: type | None = None) -> Any:
        value = objects.ABSENT if instance is None else vars(instance).get(self._name, objects.ABSENT)
        if value is objects.ABSENT:
            raise AttributeError(self._name)
        if id(value) not in self._passed and not _only_looks(sys._getframe(1)):
            self._passed.add(id(value))
        return value

    def __set__(self, instance: object, value: object) -> None:
        vars(instance)[self._name] = value

    def __delete__(self, instance: object) -> None:
        if vars(instance).pop(self._name, objects.ABSENT) is objects.ABSENT:
            raise AttributeError(self._name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Gate, (self._name,)


class UntouchedValues:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._watched: dict[Node, Traits] = {}
        self._judged: set[int] = set()  # the numbers of the nodes. One that has been removed stays so.
        self._behind: defaultdict[int, list[Node]] = defaultdict(list)  # by the id of what a gate gives out
        self._passed: set[int] = set()
        self._loaded: set[Node] = set()  # the master's own loading or calls have had them
        self._gates: dict[tuple[type, str], contextlib.ExitStack] = {}

    @property
    def nodes(self) -> list[Node]:
        return list(self._watched)

    def add_quiet(self) -> None:
        """After a reading in mid-training, which has shown whether loading or the hooks write to a value."""
        large = [node for node in self._graph.solid if node.cost >= _WORTH_WATCHING and node.number not in self._judged]
        self._judged.update(node.number for node in large)
        if not (quiet := {x for x in large if x.contents and not (x.quick or x.hot or x.diverged or x.local)}):
            return
        places = (each for each in self._graph.edges() if _has_room_for_gate(*each))
        ways = [(node, key, behind) for node, key, child in places if (behind := quiet & self._within(child))]
        exposed = self._exposed({(type(node.value), key) for node, key, _ in ways})
        if any(map(_gets_past_gates, exposed.values())):
            return
        # Another long container may have the same records, and another array the same memory.
        strays = {key: each for key, each in exposed.items() if self._graph.node(each) is None}
        shared = set().union(*(_traits(each) for each in strays.values() if _is_bulk(each)))
        for node in quiet:
            traits, is_apart = _traits(node.value), strays.keys().isdisjoint(map(id, _items(node.value)))
            if id(node.value) not in exposed and traits.isdisjoint(shared) and is_apart:
                self._watched[node] = traits
        for owner, key, behind in ways:
            self._behind[id(owner.seen[key])] += behind
            if (place := (type(owner.value), key)) not in self._gates and not self._watched.keys().isdisjoint(behind):
                self._gates[place] = contextlib.ExitStack()
                self._gates[place].enter_context(in_class(*place, _Gate(key, self._passed)))
        for node in self._watched:
            node.is_untouched = True

    def forget_passes(self) -> None:
        """They were the master's own loading and calls."""
        self._loaded.update(node for key in list(self._passed) for node in self._behind.get(key, ()))
        self._passed.clear()

    def is_loaded_from(self, node: Node) -> bool:
        return node in self._loaded

    def remove_used(self, differences: list[Difference]) -> list[Node]:
        """After hooks have run, with their `differences`: remove and return what they may have written to."""
        if not self._watched:
            return []
        used = {node for key in list(self._passed) for node in self._behind.get(key, ()) if node in self._watched}
        used.update(each.node for each in differences if each.node in self._watched)
        self._passed.clear()
        changed = (each for each in differences if each.appended_from is None and not each.node.of_optimizer)
        traits = set().union(*map(self._watched.__getitem__, used), *(_traits(each.node.value) for each in changed))
        used.update(node for node, own in self._watched.items() if own & traits or not self._graph.holds(node))
        return self.remove(used)

    def remove(self, nodes: Iterable[Node]) -> list[Node]:
        removed = list(nodes)
        for node in removed:
            node.is_untouched = False
            del self._watched[node]
        while self._gates and not self._watched:
            self._gates.popitem()[1].close()
            self._behind.clear()
        return [node for node in removed if self._graph.holds(node)]

    def _within(self, node: Node) -> set[Node]:
        """The node, and those that it holds in containers alone."""

        def inside(value: Any) -> Mapping[Any, Any] | None:
            return objects.members(value) if objects.is_container(value) and not objects.is_wide(value) else None

        return {each for visit in walking.walk(node.value, inside) if (each := self._graph.node(visit.value))}

    def _exposed(self, gates: set[tuple[type, Any]]) -> dict[int, Any]:
        """By id, all that the user's code can reach without passing one of the gates, but for plain constants."""

        def inside(value: Any) -> Mapping[Any, Any] | None:
            if isinstance(value, types.FunctionType | types.ModuleType | type):
                return _named_by(value)
            if _is_bulk(value) or objects.is_constant(value):
                return None
            if isinstance(value, DataLoader):
                return {"dataset": value.dataset, "collate_fn": value.collate_fn}
            if objects.is_closed(value):
                return _callables_of(value)
            if (members := objects.members(value)) is None:  # such as an iterator
                return None if isinstance(value, set) else dict(enumerate(gc.get_referents(value)))
            ignored = objects.ignored_fields(value)
            found = {key: x for key, x in members.items() if key not in ignored and (type(value), key) not in gates}
            return found | {type: type(value)}

        trainer = self._graph.roots["trainer"]
        starts = [x for name, x in self._graph.roots.items() if name != roots.GLOBALS]
        starts += [*user_hooks.owners(trainer), *evaluation.of_this_call(trainer).loaders]
        values = (visit.value for visit in walking.walk(dict(enumerate(starts)), inside))
        return {id(each): each for each in values if callable(each) or not objects.is_constant(each)}


def _is_bulk(value: Any) -> bool:
    return objects.is_wide(value) or isinstance(value, Tensor | np.ndarray)


def _items(value: Any) -> Iterable[Any]:
    return () if not objects.is_wide(value) else value.values() if isinstance(value, dict) else value


def _gets_past_gates(value: Any) -> bool:
    is_function = isinstance(value, types.FunctionType) and user_hooks.is_script_code(value)
    return is_function and not _PAST_GATES.isdisjoint(introspection.names_in(value))


def _only_looks(reader: types.FrameType) -> bool:
    is_ours = user_hooks.is_runtime(reader.f_globals.get("__name__"))
    return is_ours or reader.f_code.co_name == "__len__"


def _has_room_for_gate(owner: Node, key: Any, child: Node) -> bool:
    """The compiler would trace a gate of the model's own."""
    kind, fields = type(owner.value), getattr(owner.value, "__dict__", None)
    if not isinstance(fields, dict) or fields.get(key) is not child.value or not kind.__flags__ & _IS_PYTHONS:
        return False
    is_taken = any(key in vars(base) and not isinstance(vars(base)[key], _Gate) for base in kind.__mro__)
    return not is_taken and (child.in_data or not isinstance(owner.value, nn.Module))


def _named_by(code: Any) -> dict[Any, Any] | None:
    """What a function, a class or a module of the script's can reach by name."""
    if isinstance(code, types.ModuleType):
        is_scripts = user_hooks.is_script_module(code.__name__) and not code.__name__.startswith("lightning_hetgc")
        return {name: x for name, x in vars(code).items() if name[:2] != "__"} if is_scripts else None
    if isinstance(code, type):
        entries = (each for base in code.__mro__ if user_hooks.is_script_code(base) for each in vars(base).items())
        later = (x for name, x in entries if name not in _EARLY and name not in _OF_COPIES)
        return dict(enumerate(getattr(x, "__func__", None) or getattr(x, "fget", x) for x in later))
    names = introspection.global_names(code) if user_hooks.is_script_code(code) else ()
    defaults = dict(enumerate([*(code.__defaults__ or ()), *(code.__kwdefaults__ or {}).values()]))
    return {**objects.closure_of(code), **defaults, **{(name,): code.__globals__[name] for name in names}}


def _callables_of(value: Any) -> dict[Any, Any] | None:
    """A callback of Lightning's may have been given functions of the user's."""
    fields = getattr(value, "__dict__", None)
    return {key: x for key, x in fields.items() if callable(x)} if type(fields) is dict else None


def _traits(value: Any) -> Traits:
    """Two values can have a changeable part in common only if they have one of these in common.

    A long container goes by its first and last items. Anything else may be such an item, or a part of one.
    """
    if not objects.is_wide(value):
        return set(_own_traits(value))
    items: Any = _items(value)
    ends = [*itertools.islice(items, 2), *itertools.islice(reversed(items), 2)]
    visits = walking.walk(ends, lambda each: None if objects.is_wide(each) else walking.inside_batch(each))
    return {trait for visit in visits if visit.path for trait in _own_traits(visit.value)}


def _own_traits(value: Any) -> Iterator[Hashable]:
    if isinstance(value, Tensor | np.ndarray):
        while isinstance(value, np.ndarray) and isinstance(value.base, Tensor | np.ndarray):
            value = value.base
        yield "memory", torch_private.start_of_memory(value) if isinstance(value, Tensor) else value.ctypes.data
    elif isinstance(value, dict):
        yield from ((dict, key) for key in itertools.islice(value, 64))
    elif not objects.is_constant(value) and not isinstance(value, tuple):
        yield "kind", id(type(value))
