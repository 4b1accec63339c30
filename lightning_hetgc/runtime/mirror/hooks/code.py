"""What the user's training hooks do with values that are one rank's, or all ranks' together.

Under DDP a batch hook runs on each rank, and here it runs once, with rank 0's batch. That differs only if what it takes
from its batch then leaves its rank. Such a hook gets the **whole** batch in a world of one instead, as on one device.
"""

import ast
import functools
import inspect
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import CodeType
from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from lightning_hetgc.runtime.adapter import objects, user_hooks
from lightning_hetgc.runtime.adapter.introspection import Line
from lightning_hetgc.runtime.data.sampling import sharded_in
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.hooks.dataflow import LOADER, RANK, SIZE, Flow, assignments, names_in
from lightning_hetgc.runtime.protocol.changes import Path, dotted

START, END = "on_train_batch_start", "on_train_batch_end"
_COLLECTIVE = re.compile(r"all_?gather|all_?reduce|all_to_all|reduce_scatter|(dist\w*|strategy)\.(reduce|gather)")
_DATA = re.compile(r"dataloader|datamodule|dataset|sampler")
_WRITING = re.compile(r"\.(write\w*|save\w*|dump|to_csv)$")
_EVALUATION = re.compile("validation|test|predict|sanity")
_WAY_OUT = (
    "Under HetGCStrategy hooks run on rank 0 alone, which has only its own value. Make the collective in"
    " `training_step`, or give the value to `self.log` or to a torchmetrics metric there"
)


@dataclass(frozen=True, eq=False)
class Hook:
    owner: Any
    name: str
    code: CodeType | None
    flow: Flow
    inputs: frozenset[str]  # its names for the batch and the outputs

    @functools.cached_property
    def calls(self) -> list[ast.Call]:
        return [node for node in self.flow.nodes() if isinstance(node, ast.Call)]


Taints = dict[Hook, set[str]]


class HookCode:
    """The source is read when it is first needed, after the start hooks have made their metrics."""

    def __init__(self, trainer: Trainer, ranks: int, all_are_whole: bool) -> None:
        self._trainer, self.ranks = trainer, ranks
        self.all_are_whole = all_are_whole  # partitions that the user has chosen are no ranks' batches
        self.lengths_differ = False  # between the ranks' batches
        self.want_first_outputs = False
        self._learned: tuple[set[str], set[str]] | None = None
        self._own: Taints = {}
        self._whole: Taints = {}
        self._alone: set[Hook] = set()

    def is_whole(self, owner: object, name: str) -> bool:
        return self.all_are_whole or any(x.owner is owner and x.name == name for x in self._whole_hooks)

    def at(self, code: CodeType) -> Hook | None:
        return next((each for each in self._hooks if each.code is code), None)

    def size_for(self, hook: Hook | None) -> int:
        """It is one if the hook combines all ranks' data over the ranks, or multiplies that by their number."""
        if self._learned is None and hook is not None and (hook.inputs or any(map(_is_collective, hook.calls))):
            self.learn((), ())
        return 1 if hook in self._alone else self.ranks

    @functools.cached_property
    def synchronised(self) -> set[str]:
        """The attributes that a hook combines over the ranks."""
        named = {name for hook in self._hooks if self._combining(hook) for name in hook.flow.read() if name[0] == "."}
        return {name[1:] for name in named if self.ranks > 1 and self._first_combined(self._spread({name}))}

    def computed_from(self, attributes: set[str]) -> set[str]:
        """The attributes that a hook computes from any of these, and that `training_step` names."""
        found = _lasting(self._spread({f".{name}" for name in attributes}, hooks=self._every_hook)) & self._step_reads
        return {name[1:] for name in found} - attributes

    def learn(self, own: Iterable[Path], of_samples: Iterable[Path]) -> None:
        """What `training_step` keeps of one rank's batch, and the lists in which it collects all ranks' samples."""
        learned = _attributes(own), _attributes(of_samples)
        if self.ranks == 1 or learned == self._learned:
            return
        self._learned, whole = learned, self._whole_hooks
        self._own = self._spread(learned[0], lambda hook: hook not in whole)
        self._whole = self._spread(set(), whole.__contains__, by_lengths=True)
        loaders = {LOADER, *(f".{name}" for name in sharded_in(user_hooks.owners(self._trainer)))}
        joined = self._spread(learned[1] | loaders, whole.__contains__, by_lengths=True)
        self._alone = {hook for hook in self._hooks if _gathers(hook, joined[hook]) or _scales(hook, self._whole[hook])}
        self._whole = joined
        if (line := self._first_combined(self._own, collectives=False)) is not None:
            raise UnsupportedError(f"A hook synchronises a value that differs between the ranks. {_WAY_OUT}:\n  {line}")

    def check_collective(self, hook: Hook | None, line: int, unseen: set[str], counts_copies: bool, at: Line) -> None:
        """Refuse one at this line of the hook, unless its value is the same on all of the ranks that it is told of.

        `unseen` are the names in the libraries' functions between the two.
        """
        if self.ranks == 1:
            return
        is_alone = self.size_for(hook) == 1
        if hook is None or not hook.flow.trees:
            differs = any(self._learned or ()) or bool(hook and hook.inputs)
        else:
            sources = self._own.get(hook, set()) | (set() if is_alone else {RANK})
            tainted = hook.flow.tainted(sources, self.lengths_differ)
            calls = [x for x in ast.walk(hook.flow.trees[""]) if isinstance(x, ast.Call)]
            here = [x for x in calls if x.lineno <= line <= (x.end_lineno or x.lineno)]
            differs = any(self._mentions(call, tainted) for call in here)
            differs |= (
                counts_copies and not is_alone and any(self._mentions(x, self._whole.get(hook, set())) for x in here)
            )
            # What the source does not show: a library's code on the way to the collective.
            differs |= not {name[1:] for name in self._own.get(hook, ()) if name[0] == "."}.isdisjoint(unseen)
        if differs:
            raise UnsupportedError(
                f"A hook calls a collective on a value that may differ between the ranks. {_WAY_OUT}:\n  {at}"
            )

    @functools.cached_property
    def _every_hook(self) -> list[Hook]:
        module, found = self._trainer.lightning_module, []
        for owner in (module, *user_hooks.user_callbacks(self._trainer)):
            for name in (each for each in user_hooks.ALL if user_hooks.is_users(owner, each)):
                flow, first = Flow(function := getattr(owner, name), (module, owner)), 1 if owner is module else 3
                count = {START: 1, END: 2}.get(name, 0)
                inputs = flow.arguments[first : first + count] if flow.trees else ["unknown"] * count
                code = getattr(inspect.unwrap(getattr(function, "__func__", function)), "__code__", None)
                found.append(Hook(owner, name, code, flow, frozenset(inputs)))
        return found

    @functools.cached_property
    def _hooks(self) -> list[Hook]:
        return [each for each in self._every_hook if not _EVALUATION.search(each.name)]

    @functools.cached_property
    def _step_reads(self) -> set[str]:
        module = self._trainer.lightning_module
        steps = filter(user_hooks.is_users_code, [module.training_step, module.forward])
        return {name for step in steps for name in Flow(step, [module]).read() if name[0] == "."}

    @functools.cached_property
    def _whole_hooks(self) -> list[Hook]:
        """DDP gives rank 0's buffers to all ranks before a step, so those may come from its batch."""
        trainer, module = self._trainer, self._trainer.lightning_module
        shares_buffers = module.automatic_optimization and trainer.accumulate_grad_batches == 1
        shared = {f".{name}" for name, _ in module.named_buffers(recurse=False) if shares_buffers}

        def leaves_its_rank(hook: Hook) -> bool:
            taints = self._spread(set(), lambda other: other is hook)
            is_read = not self._step_reads.isdisjoint(_lasting(taints) - shared - set(hook.flow.trees))
            is_stored = any(_stores(other, tainted) for other, tainted in taints.items())
            return not hook.flow.trees or is_read or is_stored or self._first_combined(taints) is not None

        readers = [hook for hook in self._hooks if hook.inputs and self.ranks > 1]
        return [hook for hook in readers if self.all_are_whole or leaves_its_rank(hook)]

    @functools.cached_property
    def _metrics(self) -> set[str]:
        """The names under which metrics are held, or lists and dicts of them."""
        owners = [*self._trainer.lightning_module.modules(), *user_hooks.user_callbacks(self._trainer)]
        spaces = [dict(x.named_children()) | vars(x) if isinstance(x, nn.Module) else vars(x) for x in owners]
        spaces += [inspect.unwrap(getattr(x.owner, x.name)).__globals__ for x in self._hooks if x.flow.trees]
        return {
            name for space in spaces for name, value in space.items() if name != "_modules" and _holds_metrics(value)
        }

    def _spread(
        self,
        attributes: set[str],
        reads_inputs: Callable[[Hook], bool] = lambda hook: False,
        by_lengths: bool = False,
        hooks: list[Hook] | None = None,
    ) -> Taints:
        """Through all hooks, from these attributes and from the batches of those that `reads_inputs`."""
        while True:
            taints = {
                hook: hook.flow.tainted(
                    attributes | (hook.inputs if reads_inputs(hook) else set()), by_lengths or self.lengths_differ
                )
                for hook in hooks or self._hooks
            }
            if (lasting := _lasting(taints)) <= attributes:
                return taints
            attributes = attributes | lasting

    def _combining(self, hook: Hook, collectives: bool = True) -> list[ast.Call]:
        """Its calls that take a value to other ranks under DDP."""
        holders = hook.flow.tainted({f".{name}" for name in self._metrics})

        def is_metric(callee: ast.AST) -> bool:
            words = set(re.findall(r"\w+", ast.unparse(callee)))
            is_held = not holders.isdisjoint(set(names_in(callee)) - hook.flow.trees.keys())
            return is_held or bool(self._metrics and words & {*self._metrics, "getattr"})

        def is_synchronised(call: ast.Call) -> bool:
            return any(x.arg == "sync_dist" and getattr(x.value, "value", True) is not False for x in call.keywords)

        return [x for x in hook.calls if is_synchronised(x) or is_metric(x.func) or (collectives and _is_collective(x))]

    def _first_combined(self, taints: Taints, collectives: bool = True) -> Line | None:
        for hook, tainted in taints.items():
            for call in self._combining(hook, collectives) if tainted else ():
                if hook.code is not None and any(self._mentions(x, tainted) for x in (*call.args, *call.keywords)):
                    return Line(hook.code.co_filename, call.lineno, hook.name)
        return None

    def _mentions(self, node: ast.AST, tainted: set[str]) -> bool:
        return not tainted.isdisjoint(names_in(node, self.lengths_differ))


def attribute_of(path: Path) -> str:
    """Of the module, in which that path lies."""
    return dotted(path[1:]).partition(".")[0] if path[0] == "module" else ""


def _attributes(paths: Iterable[Path]) -> set[str]:
    return {f".{name}" for name in map(attribute_of, paths) if name}


def _lasting(taints: Taints) -> set[str]:
    return {
        name for hook, tainted in taints.items() for name in tainted if name[0] == "." and name not in hook.flow.trees
    }


def _is_collective(call: ast.Call) -> bool:
    return bool(_COLLECTIVE.search(ast.unparse(call.func)))


def _stores(hook: Hook, tainted: set[str]) -> bool:
    """In the data or its sampler, or in a file on every rank. Either would lack the other ranks' samples."""
    tests = (node.test for node in hook.flow.nodes() if isinstance(node, ast.If))
    decorators = (each for tree in hook.flow.trees.values() for each in tree.decorator_list)
    is_guarded = any(RANK in names_in(x) for x in tests) or any("rank_zero" in ast.unparse(x) for x in decorators)
    for node in hook.flow.nodes():
        for target, source in assignments(node):
            text = ast.unparse(target)
            if not tainted.isdisjoint(names_in(source, False)) and (
                _DATA.search(text) or (isinstance(node, ast.Expr) and _WRITING.search(text) and not is_guarded)
            ):
                return True
    return False


def _gathers(hook: Hook, tainted: set[str]) -> bool:
    return any(_is_collective(call) and not tainted.isdisjoint(names_in(call)) for call in hook.calls)


def _scales(hook: Hook, tainted: set[str]) -> bool:
    sizes = hook.flow.tainted({SIZE})
    products = [set(names_in(node)) for node in hook.flow.nodes() if isinstance(node, ast.BinOp | ast.AugAssign)]
    return any(names & sizes and names & tainted for names in products) or (not hook.flow.trees and bool(hook.inputs))


def _holds_metrics(value: Any, depth: int = 2) -> bool:
    if isinstance(value, objects.METRICS):
        return True
    items = value.values() if isinstance(value, dict | nn.ModuleDict) else value
    is_container = isinstance(value, dict | list | tuple | nn.ModuleDict | nn.ModuleList)
    return (
        bool(depth)
        and is_container
        and any(_holds_metrics(x, depth - 1) for _, x in zip(range(8), items, strict=False))
    )
