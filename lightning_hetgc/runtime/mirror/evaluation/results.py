"""Captures an evaluation step on a worker, and gives rank 0's hooks what they would have got from it."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import logs, objects
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.mirror.effects import logged
from lightning_hetgc.runtime.mirror.effects.merging import Joining
from lightning_hetgc.runtime.mirror.effects.metrics import MetricCall, MetricState
from lightning_hetgc.runtime.mirror.evaluation import watch as watching
from lightning_hetgc.runtime.mirror.evaluation.watch import EvaluationWatch
from lightning_hetgc.runtime.mirror.hooks.readers import EvaluationHooks
from lightning_hetgc.runtime.mirror.isolation.scope import DESCRIPTIONS, Scope, Stopped
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.graph import resolve
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute
from lightning_hetgc.runtime.protocol.fingerprints import METRIC, Values


@codec.record
@dataclass
class EvaluationResult:
    logs: list[logged.Logged] = field(default_factory=list)
    metrics: list[MetricState | MetricCall] = field(default_factory=list)
    appended: dict[Path, list[Any]] = field(default_factory=dict)
    output: Any = None

    def replay(self, trainer: Trainer, watch: EvaluationWatch, samples: int) -> Any:
        watch.metrics.merge([self.metrics], Joining([samples]))
        for call in self.logs:
            logged.repeat(trainer, watch.metrics, call)
        for path, items in self.appended.items():
            resolve(watch.graph.roots, path).extend(items)
        return self.output

    @property
    def is_inert(self) -> bool:
        """Whether replaying it only adds to the epoch's logs and to metrics, with no `compute` and no logger."""
        only_adds = all(isinstance(each, MetricState) and not each.called for each in self.metrics)
        return only_adds and not self.appended and not any(call.options["on_step"] for call in self.logs)

    def fits(self, watch: EvaluationWatch) -> bool:
        """Whether its lists are still there."""
        return all(type(resolve(watch.graph.roots, path)) is list for path in self.appended)

    def values(self) -> Values:
        """The numbers that go into its fingerprint."""
        logs = [(call.name, call.value) for call in self.logs if not isinstance(call.value, str)]
        return values_of(logs, self.output, self.appended, [m for m in self.metrics if isinstance(m, MetricState)])

    def encoded(self) -> bytes:
        def refuse(value: Any) -> None:
            if torch_private.has_own_behaviour(value):
                raise codec.NotPlainError(f"a {type(value).__qualname__}")

        codec.check([self.output, self.appended], refuse)
        return codec.encode(self)


def values_of(
    values: Iterable[tuple[str, Any]], output: Any, appended: dict[Path, list[Any]], metrics: Iterable[MetricState]
) -> Values:
    """A few numbers that differ if two ranks have computed different things."""
    parts: dict[tuple[object, ...], Any] = {("output",): output}
    parts |= {("list", path): [len(items), items] for path, items in appended.items() if items}
    parts |= {(METRIC, each.name, key): state for each in metrics for key, state in each.states.items()}
    found = {(*key, position): size for key, part in parts.items() for position, size in enumerate(_sizes(part))}
    return found | {("log", name): float(value) for name, value in values}


def capture(
    trainer: Trainer,
    watch: EvaluationWatch,
    hooks: EvaluationHooks,
    lists: Sequence[Path],
    transfer: Callable[[], Any],
    step: Callable[[Any], Any],
) -> tuple[EvaluationResult, str]:
    """`step` gets the batch that `transfer` gives. Return also what it did that cannot be carried, if anything."""
    found, obstacles, calls, used = EvaluationResult(), list[str](), list[logs.LogCall](), list[str]()
    stopping, scope = trainer.should_stop, Scope()  # rank 0 of one, and so stopped if it asks or opens a file
    try:
        with (
            watch.metrics.capture(found.metrics),
            watch.metrics.watched(used),
            logs.intercepted(trainer, calls),
            _write_only(watch, lists, obstacles) as found.appended,
            watch.outlets.muted(scope),
            scope.entered(),
        ):
            batch = transfer()
            digest = contents.digest(batch) if hooks.end_reads_batch else None
            with _callbacks_watched(trainer, obstacles) if hooks.in_callbacks else contextlib.nullcontext():
                found.output = step(batch)
            if digest is not None and digest != contents.digest(batch):
                obstacles.append("changes its batch, which a hook then reads")
    except Stopped:
        return found, DESCRIPTIONS[max(scope.uses & {"rank", "file"})]
    finally:
        for difference in watch.after():
            obstacles.append(watching.describe(difference))
            watching.undo(difference)
        obstacles += ["sets `trainer.should_stop`"] * (trainer.should_stop and not stopping)
        trainer.should_stop = stopping
    obstacles += (DESCRIPTIONS[use] for use in sorted(scope.uses))
    obstacles += (f"calls a metric's `{name}`" for name in used)
    called = (x.name for x in found.metrics if isinstance(x, MetricCall) and x.method == "forward")
    obstacles += ["calls a metric that remembers earlier batches"] * any(map(watch.metrics.remembers, called))
    for call in calls:
        found.logs.append(
            logged.record(dataclasses.replace(call, batch_size=logs.batch_size(call, batch)), watch.metrics)
        )
    return found, next(iter(obstacles), "")


def _callbacks_watched(trainer: Trainer, obstacles: list[str]) -> contextlib.AbstractContextManager[None]:
    """Their batch hooks run on rank 0 alone, and what those change is not sent during an evaluation."""
    obstacle = "reads `trainer.callbacks`, of which one has a batch hook"
    return replaced(trainer, callbacks=_WriteOnlyList(obstacle, obstacles, internals.callbacks(trainer)))


@contextlib.contextmanager
def _write_only(watch: EvaluationWatch, lists: Sequence[Path], obstacles: list[str]) -> Iterator[dict[Path, list[Any]]]:
    """Only rank 0 has the earlier batches' items, so a step that looks at a list has to run there."""
    appended: dict[Path, list[Any]] = {}
    places = [(path, resolve(watch.graph.roots, path[:-1]), resolve(watch.graph.roots, path)) for path in lists]
    with contextlib.ExitStack() as restore:
        for path, owner, real in places:
            if type(real) is list and not objects.is_frozen(owner):
                outbox = _WriteOnlyList(f"reads `{as_attribute(path)}`, in which it collects outputs", obstacles)
                objects.assign(owner, path[-1], outbox)
                restore.callback(_put_back, path, owner, real, outbox, appended)
        yield appended


def _put_back(
    path: Path, owner: Any, real: list[Any], outbox: "_WriteOnlyList", appended: dict[Path, list[Any]]
) -> None:
    if objects.member(owner, path[-1]) is outbox:
        objects.assign(owner, path[-1], real)
    if items := list.copy(outbox)[1:]:
        appended[path] = items


class _WriteOnlyList(list[Any]):
    def __init__(self, obstacle: str, obstacles: list[str], items: Iterable[Any] = (None,)) -> None:
        super().__init__(items)  # torch reads a list without calling its methods, and then fails on the None
        self.complain = functools.partial(obstacles.append, obstacle)


def _complaining(name: str) -> Callable[..., Any]:
    def method(self: _WriteOnlyList, *args: Any, **kwargs: Any) -> Any:
        self.complain()
        return getattr(list, name)(self, *args, **kwargs)

    return method


for _name in vars(list).keys() - {"append", "extend", "__iadd__", "__init__", "__new__", "__getattribute__"}:
    if callable(vars(list)[_name]) and _name != "__class_getitem__":
        setattr(_WriteOnlyList, _name, _complaining(_name))


def _sizes(value: Any) -> Iterator[float]:
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _sizes(item)
    elif isinstance(value, Tensor) and value.layout is torch.strided:
        yield float(value.detach().cpu().to(torch.promote_types(value.dtype, torch.float64)).abs().sum())
    elif isinstance(value, int | float) or (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iufc"):
        yield float(np.abs(value).sum())
