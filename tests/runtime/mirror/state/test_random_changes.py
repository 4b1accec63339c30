"""Random changes of state in real runs. Each ends with one device's weights or is refused, and never differs.

`make fuzz` runs many more seeds.
"""

import functools
import os
import random
import threading
from collections import deque, namedtuple
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch import nn
from torch.utils.data import DataLoader, Dataset

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import EVERY_WAY, Evaluated, assert_same, dataset, loader, stock, three_workers, trained

Record = namedtuple("Record", "value")


class Locked:
    """It cannot be pickled."""

    def __init__(self, value):
        self.value, self.lock = value, threading.Lock()


def set_last(items, value):
    items[-1] = value


def last(items):
    return float(items[-1])


# How to make a value of some size from a number, read the number back, and write another in place.
TYPES = {
    "float": (lambda x, n: x, float, None),
    "string": (lambda x, n: " " * n + repr(x), float, None),
    "tensor": (lambda x, n: torch.full((n,), x), last, set_last),
    "tensor through data": (lambda x, n: torch.full((n,), x), last, lambda t, x: set_last(t.data, x)),
    "tensor through numpy": (lambda x, n: torch.full((n,), x), last, lambda t, x: set_last(t.numpy(), x)),
    "array": (lambda x, n: np.full(n, x), last, set_last),
    "object array": (lambda x, n: np.full(min(n, 3000), x, object), last, set_last),
    "list": (lambda x, n: [x] * min(n, 3000), last, set_last),
    "growing list": (lambda x, n: [x] * min(n, 3000), last, list.append),
    "deque": (lambda x, n: deque([x] * min(n, 3000), min(n, 3000)), last, deque.append),
    "dict": (lambda x, n: {-1: x} | dict.fromkeys(range(min(n, 3000))), last, set_last),
    "set": (lambda x, n: {x, *range(2, min(n, 3000))}, min, lambda s, x: (s.remove(min(s)), s.add(x))),
    "bytearray": (
        lambda x, n: bytearray([int(99 * x)] * n),
        lambda b: b[-1] / 99,
        lambda b, x: set_last(b, int(99 * x)),
    ),
    "records": (
        lambda x, n: [SimpleNamespace(value=x) for _ in range(min(n, 3000))],
        lambda records: records[-1].value,
        lambda records, x: setattr(records[-1], "value", x),
    ),
    "named tuples": (lambda x, n: [Record(x)] * min(n, 3000), lambda records: records[-1].value, None),
    "module": (lambda x, n: nn.LeakyReLU(x), lambda m: m.negative_slope, lambda m, x: setattr(m, "negative_slope", x)),
    "closure": (lambda x, n: lambda: x, lambda function: function(), None),
    "partial": (lambda x, n: functools.partial(max, 0, x), lambda function: function(), None),
    "class": (lambda x, n: type("Made", (), {"value": x}), lambda made: made.value, None),
    "unpicklable": (lambda x, n: Locked(x), lambda locked: locked.value, lambda locked, x: setattr(locked, "value", x)),
}
HOOKS = (
    *("on_train_start", "on_train_epoch_start", "on_train_batch_start", "on_after_backward"),
    *("on_before_optimizer_step", "on_train_batch_end", "on_validation_batch_end", "on_validation_epoch_end"),
    "on_train_epoch_end",
)


class Edit:
    def __init__(self, dice):
        self.kind, self.size = dice.choice(list(TYPES)), dice.choice([1, 300, 5000, 3_000_000])
        self.wrappers = [dice.choice(["dict", "list", "object"]) for _ in range(dice.choice([0, 1, 3, 12]))]
        self.place, self.hook = dice.choice(["module", "submodule", "dataset", "callback"]), dice.choice(HOOKS)
        self.first, self.every = dice.randrange(7), dice.choice([1, 3, 100])
        self.in_place = TYPES[self.kind][2] is not None and dice.random() < 0.6
        if self.place == "dataset" and self.hook in HOOKS[2:6]:
            self.hook = "on_train_epoch_end"  # one device may have loaded the next batch by then

    def build(self):
        value = [TYPES[self.kind][0](0.5, self.size)]
        for wrapper in self.wrappers:
            value = {"dict": {0: value}, "list": [value], "object": SimpleNamespace(inner=value)}[wrapper]
        return value

    def cell(self, value):
        for wrapper in reversed(self.wrappers):
            value = value.inner if wrapper == "object" else value[0]
        return value

    def read(self, owner, number):
        return TYPES[self.kind][1](self.cell(getattr(owner, f"state{number}"))[0])

    def write(self, owner, number, step):
        if (step >= self.first or self.hook == "on_train_start") and (step - self.first) % self.every < 4:
            cell, value = self.cell(getattr(owner, f"state{number}")), 0.6 + 0.1 * (step % 5)
            if self.in_place:
                TYPES[self.kind][2](cell[0], value)
            else:
                cell[0] = TYPES[self.kind][0](value, self.size)


class Scaled(Dataset):
    def __init__(self, edits):
        self.data, self.edits = dataset(110), edits

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        inputs, label = self.data[index]
        return inputs * (1 + sum(e.read(self, i) for i, e in enumerate(self.edits) if e.place == "dataset")), label


class Editor(Callback):
    def __init__(self, edits):
        self.edits = edits

    def owner(self, module, place):
        owners = {"module": module, "submodule": module.layers[1], "callback": self}
        return module.trainer.train_dataloader.dataset if place == "dataset" else owners[place]

    def fire(self, trainer, module, hook):
        for number, edit in enumerate(self.edits):
            if edit.hook == hook:
                edit.write(self.owner(module, edit.place), number, trainer.global_step)


for name in HOOKS:
    setattr(Editor, name, lambda self, trainer, module, *_, hook=name, **__: self.fire(trainer, module, hook=hook))


class Reading(Evaluated):
    def training_step(self, batch, batch_idx):
        editor = next(callback for callback in self.trainer.callbacks if isinstance(callback, Editor))
        edits = [(number, edit) for number, edit in enumerate(editor.edits) if edit.place != "dataset"]
        return self.loss(batch) * (0.2 + sum(e.read(editor.owner(self, e.place), i) for i, e in edits)) / 2


def run(make_trainer, batch_size, edits):
    model, editor, data = Reading(), Editor(edits), Scaled(edits)
    for number, edit in enumerate(edits):
        owner = data if edit.place == "dataset" else editor.owner(model, edit.place)
        setattr(owner, f"state{number}", edit.build())
    return trained(make_trainer(editor), model, DataLoader(data, batch_size), loader(20, 40))


@pytest.mark.parametrize("seed", range(int(os.environ.get("FUZZ_SEEDS", 30))))
def test_a_random_change_ends_exact_or_refused(seed):
    dice = random.Random(seed)
    edits, way = [Edit(dice) for _ in range(3)], dice.choice(list(EVERY_WAY))
    faults = FaultInjector(faults=[Fault("kill", [2], start=dice.randrange(1, 9))] * (dice.random() < 0.3))
    print(way, *map(vars, edits), sep="\n")
    options = {"max_epochs": 3, "val_check_interval": 2}
    try:
        model = run(lambda editor: three_workers(way, callbacks=[editor, faults], **options), 10, edits)
    except UnsupportedError:
        # Refusing everything would keep the promise too, so only these may be refused.
        if not any(edit.kind == "unpicklable" or edit.place == "callback" for edit in edits):
            raise
    else:
        assert_same(model, run(lambda editor: stock(callbacks=[editor], **options), 30, edits))
