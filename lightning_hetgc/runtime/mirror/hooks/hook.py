"""One hook of the user's, and the lines in its source at which a value would leave its rank under DDP."""

import ast
import functools
import inspect
import re
from collections.abc import Collection
from typing import Any, Literal

from lightning.pytorch import LightningModule

from lightning_hetgc.runtime.adapter.introspection import Line
from lightning_hetgc.runtime.mirror.hooks.dataflow import RANK, SIZE, Flow, assignments, names_in

START, END = "on_train_batch_start", "on_train_batch_end"
# A "mean" is a synchronised log. A "total" is a metric or such a log with `reduce_fx`, which also counts the ranks.
Way = Literal["collective", "mean", "total"]

_COLLECTIVE = re.compile(r"all_?gather|all_?reduce|all_to_all|reduce_scatter|(dist\w*|strategy)\.(reduce|gather)")
_DATA = re.compile(r"dataloader|datamodule|dataset|sampler")
_WRITING = re.compile(r"\.(write\w*|save\w*|dump|to_csv)$")


class Hook:
    def __init__(self, module: LightningModule, owner: Any, name: str) -> None:
        function = getattr(owner, name)
        self.owner, self.name, self.flow = owner, name, Flow(function, (module, owner))
        self.function = inspect.unwrap(getattr(function, "__func__", function))
        self.code, self.has_source = getattr(self.function, "__code__", None), "" in self.flow.trees
        first, count = 1 if owner is module else 3, {START: 1, END: 2}.get(name, 0)
        # Its names for the batch and the outputs.
        self.inputs = set(self.flow.arguments[first : first + count] if self.has_source else ["unknown"] * count)
        self._calls = [node for node in self.flow.nodes() if isinstance(node, ast.Call)]
        self._ways: dict[ast.Call, Way] | None = None

    @functools.cached_property
    def collectives(self) -> list[ast.Call]:
        return [call for call in self._calls if _COLLECTIVE.search(ast.unparse(call.func))]

    def calls_at(self, line: int) -> list[ast.Call]:
        own = (node for node in ast.walk(self.flow.trees[""]) if isinstance(node, ast.Call))
        return [call for call in own if call.lineno <= line <= (call.end_lineno or call.lineno)]

    def combining(self, metrics: Collection[str]) -> dict[ast.Call, Way]:
        """Its calls that take a value to other ranks. `metrics` are the names under which those are held."""
        if self._ways is None:
            holders, self._ways = self.flow.tainted({f".{name}" for name in metrics}), {}
            for call in self._calls:
                options = {each.arg: getattr(each.value, "value", True) for each in call.keywords}
                is_held = not holders.isdisjoint(set(names_in(call.func)) - self.flow.trees.keys())
                if call in self.collectives:
                    self._ways[call] = "collective"
                elif options.get("sync_dist", False) is not False:
                    self._ways[call] = "total" if "reduce_fx" in options else "mean"
                elif is_held or (metrics and {*metrics, "getattr"} & set(re.findall(r"\w+", ast.unparse(call.func)))):
                    self._ways[call] = "total"
        return self._ways

    def line_of(self, call: ast.Call) -> Line:
        return Line(self.function.__code__.co_filename, call.lineno, self.name)

    def stores(self, tainted: set[str]) -> bool:
        """Whether the hook stores it in the data or its sampler, or in a file on every rank.

        Either would lack the other ranks' samples.
        """
        tests = (node.test for node in self.flow.nodes() if isinstance(node, ast.If))
        decorators = (each for tree in self.flow.trees.values() for each in tree.decorator_list)
        is_guarded = any(RANK in names_in(x) for x in tests) or any("rank_zero" in ast.unparse(x) for x in decorators)
        pairs = (pair for node in self.flow.nodes() for pair in assignments(node))
        targets = (ast.unparse(target) for target, source in pairs if not tainted.isdisjoint(names_in(source, False)))
        return any(_DATA.search(each) or (_WRITING.search(each) and not is_guarded) for each in targets)

    def gathers(self, tainted: set[str]) -> bool:
        return any(not tainted.isdisjoint(names_in(call)) for call in self.collectives)

    def scales(self, tainted: set[str]) -> bool:
        """Whether it computes with one of these and the number of ranks."""
        sizes = self.flow.tainted({SIZE})
        terms = (set(names_in(node)) for node in self.flow.nodes() if isinstance(node, ast.BinOp | ast.AugAssign))
        return any(names & sizes and names & tainted for names in terms)
