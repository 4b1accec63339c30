"""Reads from a function's source which names it computes from which others.

A hook runs once, on rank 0, and cannot be tried on other values as `training_step` can. So this goes by names. What
outlives a call has a dot in front: an attribute of the module or of the hook's callback, a global, or a closure's cell.
"""

import ast
import builtins
import contextlib
import inspect
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

from lightning.pytorch import LightningModule

from lightning_hetgc.runtime.adapter import packages, user_hooks

RANK, SIZE = "a rank", "the size"  # stand for any question about those
LOADER = "the train loader"  # the Trainer's, which yields all ranks' samples
_ASKING = {
    **dict.fromkeys(("global_rank", "local_rank", "node_rank", "is_global_zero", "get_rank"), RANK),
    **dict.fromkeys(("world_size", "get_world_size"), SIZE),
}
_OWNER = "the owner"
_CALLBACKS = packages.either("Callback")
_LIGHTNINGS = frozenset(dir(LightningModule)) - {"hparams", "forward"}
_MOST_HELPERS = 64


class Flow:
    """The flow of data through a function, and through the user's methods and functions that it names."""

    def __init__(self, function: Any, owners: Iterable[object]) -> None:
        self.trees: dict[str, ast.FunctionDef] = {}  # by the name that calls them. The function's own is empty.
        waiting, kinds = {"": function}, list(map(type, owners))
        while waiting and len(self.trees) < _MOST_HELPERS:
            name, each = waiting.popitem()
            with contextlib.suppress(OSError, TypeError, ValueError, SyntaxError):  # it has no source
                self.trees[name] = tree = _parsed(each)
                inherited = _name_inherited(tree, each, kinds)
                for other in set(names_in(tree)) - self.trees.keys():
                    found = [getattr(kind, other[1:], None) for kind in kinds] if other[0] == "." else []
                    found += [inspect.unwrap(each).__globals__.get(other), inherited.get(other)]
                    waiting.update((other, x) for x in found if inspect.isfunction(x) and user_hooks.is_script_code(x))

    @property
    def arguments(self) -> list[str]:
        """The positional ones. `*args` stands for all that follow."""
        own = self.trees[""].args
        return [each.arg for each in (*own.posonlyargs, *own.args, *([own.vararg] * 5 if own.vararg else ()))]

    def nodes(self) -> Iterator[ast.AST]:
        return (node for tree in self.trees.values() for node in ast.walk(tree))

    def read(self) -> set[str]:
        """All names, apart from those of lists that are only added to."""
        calls = (node.func for node in self.nodes() if isinstance(node, ast.Call))
        filled = {x.value for x in calls if isinstance(x, ast.Attribute) and x.attr in ("append", "extend")}
        return {name for node in self.nodes() if node not in filled and (name := _name_of(node))}

    def tainted(self, sources: set[str], by_lengths: bool = False) -> set[str]:
        """The `sources` and all that is computed from them. The ranks' batches have one length, unless `by_lengths`."""
        found, count = set(sources), -1
        while len(found) > count:
            count = len(found)
            for name, tree in self.trees.items():
                _spread(tree, found, False, by_lengths)
                if name and not found.isdisjoint(names_in(tree, by_lengths)):
                    found.add(name)
            for call in (node for node in self.nodes() if isinstance(node, ast.Call)):
                helper = self.trees.get(_name_of(call.func) or "-")
                given = (name for each in (*call.args, *call.keywords) for name in names_in(each, by_lengths))
                if helper is not None and not found.isdisjoint(given):
                    found.update(each.arg for each in ast.walk(helper.args) if isinstance(each, ast.arg))
        return found


def names_in(node: ast.AST, by_lengths: bool = True) -> Iterator[str]:
    """The loss among a hook's outputs is the step's, and so no rank's own."""
    if name := _name_of(node):
        yield name
    elif isinstance(node, ast.Attribute) and _name_of(node.value) == LOADER:
        return  # its dataset, say
    elif not _is_loss(node) and (by_lengths or not _is_length(node)):
        for child in ast.iter_child_nodes(node):
            yield from names_in(child, by_lengths)


def _name_of(node: ast.AST) -> str:
    if isinstance(node, ast.Attribute):
        if node.attr == "train_dataloader" and ast.unparse(node.value).endswith("trainer"):
            return LOADER
        is_owners = getattr(node.value, "id", "") == _OWNER and node.attr not in _LIGHTNINGS
        return f".{node.attr}" if is_owners else _ASKING.get(node.attr, "")
    return (
        _ASKING.get(node.id, node.id) if isinstance(node, ast.Name) and node.id != _OWNER and node.id[0] != " " else ""
    )


def _is_length(node: ast.AST) -> bool:
    match node:
        case ast.Call(ast.Name(" len")) | ast.Call(ast.Attribute(attr="size"), [ast.Constant(0)]):
            return True
        case ast.Subscript(ast.Attribute(attr="shape"), ast.Constant(0)):
            return True
    return False


def _is_loss(node: ast.AST) -> bool:
    match node:
        case ast.Subscript(ast.Name(), ast.Constant("loss")):
            return True
    return False


def assignments(node: ast.AST) -> list[tuple[ast.AST, ast.AST]]:
    """Its targets, each with a source. A method that is called for its effect, as `append` is, counts as a target."""
    if isinstance(node, ast.Assign | ast.AugAssign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return [(each, node.value) for each in targets if node.value is not None]
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call) and isinstance(node.value.func, ast.Attribute):
        return [(node.value.func, each) for each in node.value.args or [ast.Constant(None)]]
    return [(node.target, node.iter)] if isinstance(node, ast.For | ast.comprehension) else []


def _spread(node: ast.AST, tainted: set[str], is_decided: bool, by_lengths: bool) -> None:
    """`is_decided` tells whether a tainted condition or loop is around it."""
    for target, source in assignments(node):
        if is_decided or not tainted.isdisjoint(names_in(source, by_lengths)):
            owner = target.value if isinstance(node, ast.Expr) and isinstance(target, ast.Attribute) else target
            tainted.update(name for name in names_in(owner) if name not in (RANK, SIZE, LOADER))
    # A bare attribute asks only whether there is any, and a size only whether there are several.
    if isinstance(node, ast.If | ast.While) and not _name_of(node.test).startswith("."):
        is_decided |= not (tainted - {SIZE}).isdisjoint(names_in(node.test, by_lengths))
    for child in ast.iter_child_nodes(node):
        _spread(child, tainted, is_decided, by_lengths)


def _name_inherited(tree: ast.AST, function: Any, kinds: list[type]) -> dict[str, Any]:
    """Give `super().method` and `Class.method` plain names in the tree, and return the functions of those names."""
    plain, found = inspect.unwrap(getattr(function, "__func__", function)), {}
    own = inspect.getclosurevars(plain).nonlocals.get("__class__")
    for call in (x for x in ast.walk(tree) if isinstance(x, ast.Call) and isinstance(x.func, ast.Attribute)):
        match call.func:
            case ast.Attribute(ast.Call(ast.Name(" super")), attribute) if isinstance(own, type):
                owner: Any = next((super(own, kind) for kind in kinds if issubclass(kind, own)), None)
            case ast.Attribute(ast.Name(name), attribute) if name[0] == " ":
                owner = plain.__globals__.get(name[1:])
            case _:
                continue
        if inspect.isfunction(method := getattr(owner, attribute, None)) and user_hooks.is_script_code(method):
            found[name := f"{method.__qualname__} {attribute}"] = method
            call.func = ast.copy_location(ast.Name(name), call.func)
    return found


def _parsed(function: Any) -> ast.FunctionDef:
    """Its names for its owners become `_OWNER`. Those of modules, classes and builtins get a space in front."""
    lines, first = inspect.getsourcelines(function)
    tree = ast.increment_lineno(ast.parse(textwrap.dedent("".join(lines))), first - 1).body[0]
    if not isinstance(tree, ast.FunctionDef):
        raise TypeError("a lambda")
    arguments = [each.arg for each in (*tree.args.posonlyargs, *tree.args.args)]
    is_callbacks = isinstance(getattr(function, "__self__", None), _CALLBACKS)
    is_method = inspect.ismethod(function) or "." in function.__qualname__.rpartition("<locals>.")[2]
    owners = {"self", "pl_module", *arguments[:is_method], *arguments[2 : 3 * is_callbacks]}
    plain = inspect.unwrap(getattr(function, "__func__", function))
    known, own = inspect.getclosurevars(plain), {*plain.__code__.co_varnames, *plain.__code__.co_cellvars}
    outer = {
        name: x for name, x in (vars(builtins) | plain.__globals__ | dict(known.nonlocals)).items() if name not in own
    }
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in owners:
            node.id = _OWNER
        elif isinstance(node, ast.Name) and node.id in outer and not inspect.isfunction(value := outer[node.id]):
            is_fixed = inspect.ismodule(value) or inspect.isclass(value) or inspect.isbuiltin(value)
            node.id = f"{' ' if is_fixed else '.'}{node.id}"
    return tree
