"""What the checks for a faulty rank cost a healthy run.

That is less than the noise between two runs, so the checks are timed where they happen. Rank 0 makes all that a worker
does, and more.
"""

import functools
import logging
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from lightning.pytorch import Callback, LightningModule
from torchvision.models import resnet18
from typing_extensions import override

from lightning_hetgc.bench import real
from lightning_hetgc.bench.results import Point, Task
from lightning_hetgc.bench.short import models
from lightning_hetgc.commands.local import NAMES, in_child, local_trainer, named_strategy, quiet
from lightning_hetgc.runtime.roles.checks.verification import Verification
from lightning_hetgc.runtime.roles.compute import RowRunner
from lightning_hetgc.runtime.schedule.audit.copies import Copies
from lightning_hetgc.runtime.tensors.sketches import Sketch

_MODELS: dict[str, tuple[Callable[[], Any], real.Inputs]] = {
    "transformer": (models.transformer, models.texts),
    "ResNet-18": (functools.partial(resnet18, num_classes=10), real.images),
}
MODELS = tuple(_MODELS)
_TIMED = {Sketch: ["__init__"], RowRunner: ["_check"], Copies: ["compare"], Verification: ["screen", "verify"]}
_FIRST, _LAST = 260, 770  # with the one check of the thinning schedule that a long run has in so many steps


class _Window(Callback):
    def __init__(self, first: int, last: int, read: Callable[[], None]) -> None:
        self._steps, self._read = (first, last), read

    @override
    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step in self._steps:
            self._read()


def shares(quick: bool) -> Iterator[Task]:
    def measure(model: str, name: str) -> Iterator[Point]:
        task = functools.partial(real.Classification, *_MODELS[model], models.BATCH_SIZE)
        yield Point("checks", "", name, model, [in_child(_share, task, name, *((2, 4) if quick else (_FIRST, _LAST)))])

    for model in MODELS[: 1 if quick else None]:
        yield from ((f"{model}, {name}", functools.partial(measure, model, name)) for name in NAMES)


def _share(make_task: Callable[[], LightningModule], name: str, first: int, last: int) -> float:
    spent, readings, within = 0.0, list[tuple[float, float]](), threading.local()

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            nonlocal spent
            is_outermost, within.check, started = not getattr(within, "check", False), True, time.perf_counter()
            try:
                return method(*arguments)
            finally:
                if is_outermost:
                    within.check, spent = False, spent + time.perf_counter() - started

        return run

    for owner, method in ((owner, each) for owner, methods in _TIMED.items() for each in methods):
        setattr(owner, method, timed(getattr(owner, method)))  # for good, since this process ends with the run
    with quiet(logging.WARNING):
        window = _Window(first, last, lambda: readings.append((spent, time.perf_counter())))
        local_trainer(2, named_strategy(name), callbacks=[window], max_steps=last + 1).fit(make_task())
    (spent_before, began), (spent_after, ended) = readings
    return (spent_after - spent_before) / (ended - began - spent_after + spent_before)
