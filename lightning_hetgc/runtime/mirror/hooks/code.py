"""What the user's training hooks do with values that are one rank's, or all ranks' together.

Under DDP a batch hook runs on each rank, and here it runs once, with rank 0's batch. That differs only if what it takes
from its batch then leaves its rank. Such a hook gets the **whole** batch in a world of one instead, as on one device.
"""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable
from types import CodeType
from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from lightning_hetgc.runtime.adapter import objects, user_hooks, walking
from lightning_hetgc.runtime.adapter.introspection import Line
from lightning_hetgc.runtime.data.sampling import sharded_in
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.hooks.dataflow import LOADER, RANK, Flow, assignments, names_in
from lightning_hetgc.runtime.mirror.hooks.hook import Hook, Way
from lightning_hetgc.runtime.protocol.changes import Path, dotted

_EVALUATION = re.compile("validation|test|predict|sanity")
_WAY_OUT = (
    "Under HetGCStrategy hooks run on rank 0 alone, which has only its own value. Make the collective in"
    " `training_step`, or give the value to `self.log` or to a torchmetrics metric there"
)

Taints = dict[Hook, set[str]]


class HookCode:
    """The source is read when it is first needed, after the start hooks have made their metrics."""

    def __init__(self, trainer: Trainer, ranks: int, all_are_whole: bool) -> None:
        self._trainer, self.ranks = trainer, ranks
        self.all_are_whole = all_are_whole  # partitions that the user has chosen are no ranks' batches
        self.lengths_differ = False  # between the ranks' batches
        self.want_first_outputs = False
        self._learned: tuple[set[str], ...] | None = None
        self._own: Taints = {}  # what differs between DDP's ranks
        self._whole: Taints = {}  # what holds all ranks' samples
        self._alone: set[Hook] = set()

    def is_whole(self, owner: object, name: str) -> bool:
        return self.all_are_whole or any(x.owner is owner and x.name == name for x in self._whole_hooks)

    def at(self, code: CodeType) -> Hook | None:
        return next((each for each in self._hooks if each.code is code), None)

    def size_for(self, hook: Hook | None) -> int:
        """It is one if the hook combines all ranks' data over the ranks, or multiplies that by their number."""
        if self._learned is None and hook is not None and (hook.inputs or hook.collectives):
            self.learn((), (), ())
        return 1 if hook in self._alone else self.ranks

    @functools.cached_property
    def synchronised(self) -> set[str]:
        """The attributes that a hook combines over the ranks."""
        hooks = (hook for hook in self._hooks if self.ranks > 1 and hook.combining(self._metrics))
        named = {name for hook in hooks for name in hook.flow.read() if name[0] == "."}
        return {
            name[1:] for name in named if self._first_combined(self._spread({name}), ("collective", "mean", "total"))
        }

    def computed_from(self, attributes: set[str]) -> set[str]:
        """The attributes that a hook computes from any of these, and that `training_step` names."""
        found = _lasting(self._spread({f".{name}" for name in attributes}, hooks=self._every_hook)) & self._step_reads
        return {name[1:] for name in found} - attributes

    def learn(self, own: Iterable[Path], sampled: Iterable[Path], of_samples: Iterable[Path]) -> None:
        """What `training_step` keeps of one rank's batch, and the lists in which it collects all ranks' samples.

        Of the former, the `sampled` have differed between two batches of one size.
        """
        learned = tuple(map(_attributes, (own, sampled, of_samples)))
        if self.ranks == 1 or learned == self._learned:
            return
        self._learned, (kept, differing, lists), whole = learned, learned, self._whole_hooks
        self._own = self._spread(kept - (self._counts - differing), lambda hook: hook not in whole)
        loaders = {LOADER, *(f".{name}" for name in sharded_in(user_hooks.owners(self._trainer)))}
        self._whole = self._spread(lists | loaders, whole.__contains__, by_lengths=True)
        batches = self._spread(set(), whole.__contains__, by_lengths=True)
        self._alone = {x for x in self._hooks if x.gathers(self._whole[x]) or x.scales(batches[x])}
        self._alone.update(hook for hook in whole if not hook.has_source)
        if line := self._first_combined(self._own, ["mean"]) or self._first_combined(self._spread(kept), ["total"]):
            raise UnsupportedError(f"A hook synchronises a value that differs between the ranks. {_WAY_OUT}:\n  {line}")

    def check_collective(self, hook: Hook | None, line: int, unseen: set[str], counts_copies: bool, at: Line) -> None:
        """Refuse one at this line of the hook, unless its value is the same on all of the ranks that it is told of.

        `unseen` are the names in the libraries' functions between the two, whose source is not read.
        """
        if self.ranks == 1:
            return
        is_alone = self.size_for(hook) == 1
        if hook is None or not hook.has_source:
            differs = any(self._learned or ()) or bool(hook and hook.inputs and not is_alone)
        else:
            own = self._own.get(hook, set())
            tainted = hook.flow.tainted(own if is_alone else own | {RANK}, self.lengths_differ)
            tainted |= self._whole.get(hook, set()) if counts_copies and not is_alone else set()
            differs = any(self._mentions(call, tainted) for call in hook.calls_at(line))
            differs |= any(f".{name}" in own for name in unseen)
        if differs:
            raise UnsupportedError(
                f"A hook calls a collective on a value that may differ between the ranks. {_WAY_OUT}:\n  {at}"
            )

    @functools.cached_property
    def _every_hook(self) -> list[Hook]:
        module = self._trainer.lightning_module
        pairs = itertools.product((module, *user_hooks.user_callbacks(self._trainer)), user_hooks.ALL)
        return [Hook(module, owner, name) for owner, name in pairs if user_hooks.is_users(owner, name)]

    @functools.cached_property
    def _hooks(self) -> list[Hook]:
        return [each for each in self._every_hook if not _EVALUATION.search(each.name)]

    @functools.cached_property
    def _step_reads(self) -> set[str]:
        module = self._trainer.lightning_module
        steps = filter(user_hooks.is_users_code, [module.training_step, module.forward])
        return {name for step in steps for name in Flow(step, [module]).read() if name[0] == "."}

    @functools.cached_property
    def _counts(self) -> set[str]:
        """The attributes that `training_step` computes from no more of its batch than the length."""
        module = self._trainer.lightning_module
        if self.all_are_whole or self.lengths_differ or not (step := Flow(module.training_step, [module])).trees:
            return set()
        assigned = {name for node in step.nodes() for target, _ in assignments(node) for name in names_in(target)}
        return assigned - step.tainted({*step.arguments[1:2], RANK})

    @functools.cached_property
    def _whole_hooks(self) -> list[Hook]:
        """DDP gives rank 0's buffers to all ranks before a step, so those may come from its batch."""
        trainer, module = self._trainer, self._trainer.lightning_module
        shares_buffers = module.automatic_optimization and trainer.accumulate_grad_batches == 1
        shared = {f".{name}" for name, _ in module.named_buffers(recurse=False) if shares_buffers}

        def leaves_its_rank(hook: Hook) -> bool:
            taints = self._spread(set(), lambda other: other is hook)
            is_read = not self._step_reads.isdisjoint(_lasting(taints) - shared - set(hook.flow.trees))
            if not hook.has_source or is_read or any(other.stores(tainted) for other, tainted in taints.items()):
                return True
            with_lengths = self._spread(set(), lambda other: other is hook, by_lengths=True)
            return bool(
                self._first_combined(taints, ["collective", "mean"]) or self._first_combined(with_lengths, ["total"])
            )

        readers = [hook for hook in self._hooks if hook.inputs and self.ranks > 1]
        return [hook for hook in readers if self.all_are_whole or leaves_its_rank(hook)]

    @functools.cached_property
    def _metrics(self) -> set[str]:
        """The names under which metrics are held, or lists and dicts of them."""
        owners = [*self._trainer.lightning_module.modules(), *user_hooks.user_callbacks(self._trainer)]
        spaces = [dict(x.named_children()) | vars(x) if isinstance(x, nn.Module) else vars(x) for x in owners]
        spaces += [hook.function.__globals__ for hook in self._hooks if hook.has_source]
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

    def _first_combined(self, taints: Taints, ways: Collection[Way]) -> Line | None:
        for hook, tainted in taints.items():
            for call, way in hook.combining(self._metrics).items() if tainted else ():
                given = (*call.args, *(each for each in call.keywords if each.arg != "batch_size"))
                names = (name for each in given for name in names_in(each, self.lengths_differ or way == "total"))
                if way in ways and not tainted.isdisjoint(names):
                    return hook.line_of(call)
        return None

    def _mentions(self, node: ast.AST, tainted: set[str]) -> bool:
        return not tainted.isdisjoint(names_in(node, self.lengths_differ))


def attribute_of(path: Path) -> str:
    """The attribute of the module in which a path lies."""
    return dotted(path[1:]).partition(".")[0] if path[0] == "module" else ""


def _attributes(paths: Iterable[Path]) -> set[str]:
    return {f".{name}" for name in map(attribute_of, paths) if name}


def _lasting(taints: Taints) -> set[str]:
    return {
        name for hook, tainted in taints.items() for name in tainted if name[0] == "." and name not in hook.flow.trees
    }


def _holds_metrics(value: Any) -> bool:
    def inside(owner: Any) -> dict[int, Any] | None:
        is_container = objects.is_container(owner) or isinstance(owner, nn.ModuleDict | nn.ModuleList)
        if objects.is_wide(owner) or not is_container:
            return None
        return dict(enumerate(owner.values() if isinstance(owner, dict | nn.ModuleDict) else owner))

    return any(isinstance(visit.value, objects.METRICS) for visit in walking.walk(value, inside))
