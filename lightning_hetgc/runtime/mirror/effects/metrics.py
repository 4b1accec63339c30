"""Makes torchmetrics in `training_step` count each sample once, on the master.

Each partition starts from empty metrics and reports what it put in. Beside `objects.ignored_fields`, this is the only
file that knows torchmetrics' private fields.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torchmetrics import Metric, MetricCollection
from torchmetrics.utilities.data import dim_zero_cat, dim_zero_max, dim_zero_min, dim_zero_sum

from lightning_hetgc.runtime.adapter.objects import METRICS
from lightning_hetgc.runtime.mirror.effects.merging import concatenated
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

    def carries(self, node: Node) -> bool:
        """Whether it belongs to a metric whose calls the master makes again. Of the others only states are merged."""
        return id(metric_of(node)) in self._by_calls

    def name_of(self, metric: Metric) -> str | None:
        return next((name for name, known in self._metrics.items() if known is metric), None)

    def named(self, name: str) -> Metric:
        return self._metrics[name]

    def capture(self, found: list[MetricState | MetricCall]) -> contextlib.AbstractContextManager[None]:
        """Append to `found` what the block does to the metrics, and leave them as they were."""
        return self._capture(found) if self._metrics or self._collections else contextlib.nullcontext()

    @contextlib.contextmanager
    def _capture(self, found: list[MetricState | MetricCall]) -> Iterator[None]:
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

    @contextlib.contextmanager
    def watched(self, used: list[str]) -> Iterator[None]:
        """Append to `used` each call of `compute` or `reset`, whose result depends on what earlier batches put in."""
        note = functools.partial(_noting, used, [])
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

    @torch.no_grad()
    def merge(self, partitions: Sequence[Sequence[MetricState | MetricCall]], sizes: Sequence[int]) -> None:
        states: dict[str, list[MetricState]] = {}
        calls: dict[tuple[str, str, int], list[tuple[MetricCall, int]]] = {}
        for entries, size in zip(partitions, sizes, strict=True):
            for position, entry in enumerate(entries):
                if isinstance(entry, MetricState):
                    states.setdefault(entry.name, []).append(entry)
                else:
                    calls.setdefault((entry.name, entry.method, position), []).append((entry, size))
        for name, parts in states.items():
            _merge_states(self._metrics[name], parts)
        for (name, method, _), made in calls.items():
            call = self._metrics[name] if method == "forward" else self._metrics[name].update
            inputs = [(entry.args, entry.kwargs) for entry, _ in made]
            whole = concatenated(inputs, [size for _, size in made])
            for args, kwargs in inputs if whole is None else [whole]:
                call(*args, **kwargs)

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
def _noting(used: list[str], within: list[str], name: str, method: Any, /, *args: Any, **kwargs: Any) -> Any:
    if not within and name in ("compute", "reset"):
        used.append(name)
    within.append(name)
    try:
        return method(*args, **kwargs)
    finally:
        within.pop()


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


def _merge_states(metric: Metric, parts: list[MetricState]) -> None:
    def joined(name: str, first: Any, second: Any) -> Any:
        # Never in place: the members of a compute group share their states.
        return [*first, *second] if isinstance(first, list) else _MERGE[metric._reductions[name]](first, second)

    step = {
        name: functools.reduce(functools.partial(joined, name), (part.states[name] for part in parts))
        for name in metric._defaults
    }
    if any(part.called for part in parts):
        with _emptied(metric), replaced(metric, _update_count=1, **step):
            value = metric.compute()
        metric._forward_cache = value
    for name, state in step.items():
        setattr(metric, name, joined(name, getattr(metric, name), state))
    metric._update_count += 1
    metric._computed = None


def _emptied(metric: Metric) -> contextlib.AbstractContextManager[None]:
    empty: dict[str, Any] = {
        name: [] if isinstance(default, list) else default.to(metric.device, copy=True)
        for name, default in metric._defaults.items()
    }
    return replaced(metric, **empty, **dict(zip(_BOOKKEEPING, (0, None, None), strict=True)))
