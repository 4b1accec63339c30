"""Makes torchmetrics in `training_step` count each sample once, on the master.

Each partition starts from empty metrics and reports what it put in. Beside `objects.ignored_fields`, this is the only
file that knows torchmetrics' private fields.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric, Metric, MetricCollection
from torchmetrics.utilities.data import dim_zero_cat, dim_zero_max, dim_zero_min, dim_zero_sum

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter.objects import METRICS
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects.merging import Joining, mean
from lightning_hetgc.runtime.mirror.state.graph import Graph
from lightning_hetgc.runtime.mirror.state.nodes import Node
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol.codec import record

_MERGE: dict[Any, Callable[[Any, Any], Any]] = {
    dim_zero_sum: torch.add,
    dim_zero_max: torch.maximum,
    dim_zero_min: torch.minimum,
}
_WATCHED = ("forward", "update", "compute", "reset")
_BOOKKEEPING = ("_update_count", "_computed", "_forward_cache")


@record
@dataclass(frozen=True)
class MetricState:
    """What one partition put into a metric whose states can be merged."""

    name: str
    states: dict[str, Any]
    called: bool  # through `forward`, which also yields the step's value


@record
@dataclass(frozen=True)
class MetricCall:
    """One call to any other metric, which the master makes again."""

    name: str
    method: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


Entry = MetricState | MetricCall


@dataclass
class Others:
    """The other calls of a step, for a real call that computes a metric."""

    fetch: Callable[[], list[list[Entry]]]  # waits for what they have put into the metrics
    merged: set[str] = field(default_factory=set)  # the metrics that have got that

    def unmerged(self, own: list[Entry]) -> set[str]:
        """The metrics of these entries of the real call. The others' come all at once, so none may have had them."""
        if not self.merged.isdisjoint(names := {entry.name for entry in own}):
            raise UnsupportedError(
                "`training_step` updates a metric, computes or resets it, and updates it again. HetGCStrategy cannot"
                " tell the other ranks' updates apart. Use one metric for each purpose, or its functional form."
            )
        return names


class Metrics:
    @classmethod
    def within(cls, graph: Graph) -> "Metrics":
        nodes = (node for node in graph.nodes() if isinstance(node.value, METRICS))
        outermost = (node for node in nodes if sum(isinstance(each.value, METRICS) for each in node.lineage()) == 1)
        return cls({repr(node.path): node.value for node in outermost})

    def __init__(self, outermost: dict[str, nn.Module]) -> None:
        inner = (pair for name, each in outermost.items() for pair in each.named_modules(prefix=name))
        modules = dict({id(module): (name, module) for name, module in reversed(list(inner))}.values())
        self._collections = [m for m in modules.values() if isinstance(m, MetricCollection)]
        self._metrics = {name: m for name, m in modules.items() if isinstance(m, Metric)}
        by_calls = (m for m in self._metrics.values() if not _mergeable(m))
        self._by_calls = {id(inner) for metric in by_calls for inner in metric.modules()}
        self._depth = 0
        self._reading: object = None  # of the innermost call of `training_step`

    def carries(self, node: Node) -> bool:
        """Whether it belongs to a metric whose calls the master makes again. Of the others only states are merged."""
        return id(metric_of(node)) in self._by_calls

    def remembers(self, name: str) -> bool:
        """Whether it holds tensors beside its states, as MinMaxMetric does. A batch's value may depend on them."""
        metric = self._metrics[name]
        held = {key for key, value in (vars(metric) | metric._buffers).items() if isinstance(value, Tensor)}
        return any(key[0] != "_" for key in held - metric.metric_state.keys())

    def name_of(self, metric: Metric) -> str | None:
        return next((name for name, known in self._metrics.items() if known is metric), None)

    def named(self, name: str) -> Metric:
        return self._metrics[name]

    def capture(self, found: list[Entry]) -> contextlib.AbstractContextManager[None]:
        """Append to `found` what the block does to the metrics, and leave them as they were."""
        return self._capture(found) if self._metrics or self._collections else contextlib.nullcontext()

    def in_step(
        self, found: list[Entry], on_read: Callable[[], None], others: Others | None
    ) -> contextlib.AbstractContextManager[None]:
        """Capture the use of the metrics by a step that may also call `compute` or `reset`.

        For the real call, which has `others`, those act on all samples so far. Any other call computes NaN.
        """
        return self._in_step(found, on_read, others) if self._metrics else contextlib.nullcontext()

    @contextlib.contextmanager
    def _in_step(self, found: list[Entry], on_read: Callable[[], None], others: Others | None) -> Iterator[None]:
        def read(name: str, method: Callable[[], Any]) -> Any:
            if self._reading is not read:  # another call runs in the middle of this one
                return method()
            on_read()
            if others is None:
                return _unknown(method) if name == "compute" else None
            capturing.close()
            own, found[:] = list(found), []
            names = others.unmerged(own)
            others.merged |= names
            theirs = [[entry for entry in each if entry.name in names] for each in (others.fetch() if names else ())]
            self.merge([own, *theirs], Joining([1] * (1 + len(theirs))))
            try:
                return method()
            finally:
                capturing.enter_context(self._capture(found))

        with replaced(self, _reading=read), self._reads_through(read), contextlib.ExitStack() as capturing:
            capturing.enter_context(self._capture(found))
            yield
        if others is not None:
            others.unmerged(found)

    @contextlib.contextmanager
    def _capture(self, found: list[Entry]) -> Iterator[None]:
        with contextlib.ExitStack() as restore:
            for collection in self._collections:
                # Compute groups update one member only, and which one is guessed from each rank's first data.
                restore.enter_context(replaced(collection, _enable_compute_groups=False, _groups_checked=False))
                restore.enter_context(replaced(collection, _groups={}, _state_is_copy=False))
            for name, metric in self._metrics.items():
                restore.enter_context(_emptied(metric))
                if id(metric) in self._by_calls:
                    spies = {method: self._spy(name, metric, method, found) for method in ("update", "forward")}
                    restore.enter_context(replaced(metric, **spies))
            yield
            found += [
                MetricState(name, dict(metric.metric_state), metric._forward_cache is not None)
                for name, metric in self._metrics.items()
                if metric.update_called and id(metric) not in self._by_calls
            ]

    def watched(self, used: list[str]) -> contextlib.AbstractContextManager[None]:
        """Append to `used` each call of `compute` or `reset`, whose result depends on what earlier batches put in."""

        def read(name: str, method: Callable[[], Any]) -> Any:
            used.append(name)
            return method()

        return self._reads_through(read)

    @contextlib.contextmanager
    def _reads_through(self, read: Callable[[str, Callable[[], Any]], Any]) -> Iterator[None]:
        """`read` makes each call of `compute` or `reset` that is not part of another call to a metric."""
        note = functools.partial(_noting, read, [])
        with contextlib.ExitStack() as restore:
            for metric in self._metrics.values():
                spies = {name: functools.partial(note, name, getattr(metric, name)) for name in _WATCHED}
                restore.enter_context(replaced(metric, **spies))
            yield

    def totals(self) -> dict[str, dict[str, Any]]:
        """Copies of the states that are sums or lists, from which `gains` can tell what has been added."""
        return {
            name: {key: list(state) if isinstance(state, list) else state.clone() for key, state in _additive(metric)}
            for name, metric in self._metrics.items()
            if id(metric) not in self._by_calls
        }

    def gains(self, totals: dict[str, dict[str, Any]]) -> list[MetricState]:
        found = []
        for name, before in totals.items():
            now = _additive(self._metrics[name])
            gained = {k: v[len(before[k]) :] if isinstance(v, list) else v - before[k] for k, v in now}
            if any(len(each) if isinstance(each, list) else each.any() for each in gained.values()):
                found.append(MetricState(name, gained, False))
        return found

    def totals_of(self, partitions: Sequence[Sequence[Entry]], joining: Joining) -> dict[object, Any]:
        """What `merge` would put into the metrics, as plain values."""
        states, calls = self._grouped(partitions, joining)
        found: dict[Any, Any] = dict(calls)
        for name, parts in states.items():
            merged = _step_states(self._metrics[name], parts).items()
            found[name] = {key: _flat(each) if isinstance(each, list) else each for key, each in merged}
        return found

    @torch.no_grad()
    def merge(self, partitions: Sequence[Sequence[Entry]], joining: Joining) -> None:
        states, calls = self._grouped(partitions, joining)
        for name, parts in states.items():
            _merge_states(self._metrics[name], parts)
        for (name, method, _), inputs in calls.items():
            for args, kwargs in inputs:
                (self._metrics[name] if method == "forward" else self._metrics[name].update)(*args, **kwargs)

    def _grouped(
        self, partitions: Sequence[Sequence[Entry]], joining: Joining
    ) -> tuple[dict[str, list[MetricState]], dict[tuple[str, str, int], list[Any]]]:
        states, calls = _grouped(partitions, joining)
        for name, parts in states.items() if joining.weights and max(joining.sizes) > 1 else ():
            # Each call has given it one value, such as its loss. The step counts once, however many calls it had.
            is_mean = type(self._metrics[name]) is MeanMetric and len(parts) == len(partitions)
            if is_mean and all(part.states["weight"] == 1 for part in parts):
                value = mean([part.states["mean_value"] for part in parts], joining.weights)
                states[name] = [MetricState(name, {**parts[0].states, "mean_value": value}, parts[0].called)]
        return states, calls

    def _spy(self, name: str, metric: Metric, method: str, found: list[Any]) -> Callable[..., Any]:
        original = getattr(metric, method)

        @torch.compiler.disable  # type: ignore[untyped-decorator]
        @functools.wraps(original)
        def spy(*args: Any, **kwargs: Any) -> Any:
            if not self._depth:
                found.append(MetricCall(name, method, args, kwargs))
            self._depth += 1
            try:
                return original(*args, **kwargs)
            finally:
                self._depth -= 1

        return spy  # type: ignore[no-any-return]


def metric_of(node: Node) -> nn.Module | None:
    """The metric that it is, or that holds it other than within a submodule."""
    owner = next((each.value for each in node.lineage() if isinstance(each.value, nn.Module)), None)
    return owner if isinstance(owner, METRICS) else None


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _noting(read: Callable[..., Any], within: list[str], name: str, method: Any, /, *args: Any, **kwargs: Any) -> Any:
    is_read = not within and name in ("compute", "reset")
    within.append(name)
    try:
        return read(name, functools.partial(method, *args, **kwargs)) if is_read else method(*args, **kwargs)
    finally:
        within.pop()


def _unknown(compute: Callable[[], Any]) -> Any:
    """A result of the right form that is NaN, so that whatever depends on it shows."""
    try:
        with warnings.catch_warnings(action="ignore"):
            result = compute()
    except (ValueError, RuntimeError, IndexError):  # it has no samples yet
        return torch.tensor(math.nan)
    return torch_private.tree_map(lambda x: x * math.nan if isinstance(x, torch.Tensor) else x, result)


def _additive(metric: Metric) -> list[tuple[str, Any]]:
    states = metric.metric_state.items()
    return [(name, each) for name, each in states if isinstance(each, list) or metric._reductions[name] is dim_zero_sum]


def _mergeable(metric: Metric) -> bool:
    if any(isinstance(inner, Metric) and inner is not metric for inner in metric.modules()):
        return False
    return bool(metric._defaults) and all(
        metric._reductions[name] in (dim_zero_cat, None)
        if isinstance(default, list)
        # A sum that does not start at zero would count its start once for each partition.
        else metric._reductions[name] in _MERGE and not (metric._reductions[name] is dim_zero_sum and default.any())
        for name, default in metric._defaults.items()
    )


def _grouped(
    partitions: Sequence[Sequence[Entry]], joining: Joining
) -> tuple[dict[str, list[MetricState]], dict[tuple[str, str, int], list[Any]]]:
    """The states by metric, and the arguments of each call, which are joined into the whole batch's if they can be."""
    states: dict[str, list[MetricState]] = {}
    calls: dict[tuple[str, str, int], dict[int, Any]] = {}
    for partition, entries in enumerate(partitions):
        for position, entry in enumerate(entries):
            if isinstance(entry, MetricState):
                states.setdefault(entry.name, []).append(entry)
            else:
                calls.setdefault((entry.name, entry.method, position), {})[partition] = entry.args, entry.kwargs
    inputs = {key: list(made.values()) for key, made in calls.items()}
    wholes = {key: joining.among(list(made)).as_arguments(inputs[key]) for key, made in calls.items()}
    return states, {key: inputs[key] if whole is None else [whole] for key, whole in wholes.items()}


def _flat(items: list[Any]) -> list[Any]:
    """A list state, whatever calls its items came in."""
    is_plain = bool(items) and all(isinstance(each, torch.Tensor) for each in items)
    return [torch.cat([each.reshape(-1) for each in items])] if is_plain else items


def _joined(metric: Metric, name: str, first: Any, second: Any) -> Any:
    # Never in place: the members of a compute group share their states.
    return [*first, *second] if isinstance(first, list) else _MERGE[metric._reductions[name]](first, second)


def _step_states(metric: Metric, parts: list[MetricState]) -> dict[str, Any]:
    return {
        name: functools.reduce(functools.partial(_joined, metric, name), (part.states[name] for part in parts))
        for name in metric._defaults
    }


def _merge_states(metric: Metric, parts: list[MetricState]) -> None:
    step = _step_states(metric, parts)
    if any(part.called for part in parts):
        with _emptied(metric), replaced(metric, _update_count=1, **step):
            value = metric.compute()
        metric._forward_cache = value
    for name, state in step.items():
        setattr(metric, name, _joined(metric, name, getattr(metric, name), state))
    metric._update_count += 1
    metric._computed = None


def _emptied(metric: Metric) -> contextlib.AbstractContextManager[None]:
    empty: dict[str, Any] = {
        name: [] if isinstance(default, list) else default.to(metric.device, copy=True)
        for name, default in metric._defaults.items()
    }
    return replaced(metric, **empty, **dict(zip(_BOOKKEEPING, (0, None, None), strict=True)))
