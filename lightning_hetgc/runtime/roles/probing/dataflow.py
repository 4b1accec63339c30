"""Reads from the source of the user's hooks which attributes they compute from which others.

A hook runs once, on rank 0, and cannot be tried on other values as `training_step` can. So this goes by names.
"""

import ast
import contextlib
import inspect
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import packages, user_hooks

_MODULE = "the module"
_CALLBACKS = packages.either("Callback")


def computed_from(trainer: Trainer, attributes: set[str]) -> set[str]:
    """The module's attributes that a hook computes from any of these, and that `training_step` names."""
    module = trainer.lightning_module
    owners = [module, *user_hooks.user_callbacks(trainer)]
    hooks = [getattr(x, name) for x in owners for name in user_hooks.ALL if user_hooks.is_users(x, name)]
    found: set[str] = set()
    for tree in _with_helpers(module, hooks):
        tainted, count = {f".{name}" for name in attributes}, 0
        while len(tainted) > count:
            count = len(tainted)
            _spread(tree, tainted, False)
        found |= {name[1:] for name in tainted if name[0] == "."}
    step = _with_helpers(module, filter(user_hooks.is_users_code, [module.training_step, module.forward]))
    read = {name[1:] for tree in step for name in _names(tree) if name[0] == "."}
    return (found & read) - attributes


def _spread(node: ast.AST, tainted: set[str], is_decided: bool) -> None:
    """`is_decided` tells whether a tainted condition or loop is around it."""
    if isinstance(node, ast.Assign | ast.AugAssign | ast.AnnAssign):
        targets, sources = node.targets if isinstance(node, ast.Assign) else [node.target], [node.value]
    elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call) and isinstance(node.value.func, ast.Attribute):
        targets, sources = [node.value.func.value], [*node.value.args]  # such as `append` or `copy_`
    elif isinstance(node, ast.For):
        targets, sources = [node.target], [node.iter]
    else:
        targets, sources = [], []
    if is_decided or any(not tainted.isdisjoint(_names(each)) for each in sources if each is not None):
        tainted.update(name for each in targets for name in _names(each))
    if isinstance(node, ast.If | ast.While) and not isinstance(node.test, ast.Attribute):  # which asks only for "any"
        is_decided |= not tainted.isdisjoint(_names(node.test))
    for child in ast.iter_child_nodes(node):
        _spread(child, tainted, is_decided)


def _names(node: ast.AST) -> Iterator[str]:
    """Local variables, and the module's attributes with a dot in front. A length is the same on all ranks."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id == _MODULE:
        yield f".{node.attr}"
    elif isinstance(node, ast.Name):
        yield from {node.id} - {_MODULE}
    elif not (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "len"):
        for child in ast.iter_child_nodes(node):
            yield from _names(child)


def _parsed(function: Any) -> ast.AST:
    """Its name for the module becomes `_MODULE`. A callback's hook gets the module after the Trainer."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    arguments = [node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)]
    names = arguments[2:3] if isinstance(getattr(function, "__self__", None), _CALLBACKS) else arguments[:1]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in names:
            node.id = _MODULE
    return tree


def _with_helpers(module: object, functions: Iterable[Any]) -> list[ast.AST]:
    """These functions, and the module's own methods that they name."""
    trees: list[ast.AST] = []
    waiting, seen = list(functions), set[str]()
    while waiting:
        with contextlib.suppress(OSError, TypeError, SyntaxError):  # it has no source
            trees.append(_parsed(waiting.pop()))
            new = {name[1:] for name in _names(trees[-1]) if name[0] == "."} - seen
            seen |= new
            methods = (getattr(type(module), name, None) for name in new)
            waiting += (each for each in methods if inspect.isfunction(each) and user_hooks.is_users_code(each))
    return trees
