"""Random edits to a graph of objects, with no processes. Workers that lag by any amount must end up with the same."""

import contextlib
import copy
import itertools
import os
import random
from collections import OrderedDict, deque
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state import recorder, roots
from lightning_hetgc.runtime.mirror.state.follower import Follower
from lightning_hetgc.runtime.protocol.authentication import Secret

SECRET = Secret("a secret")


class Box:
    pass


class Slotted:
    __slots__ = ("a", "b", "c")


def make(dice, depth=0):
    kind = dice.choice(
        ["number", "tensor", "array", "set", "wide"] + ["list", "dict", "box", "other"] * 2 * (depth < 3)
    )
    size = dice.choice([1, 3, 40_000])
    if kind == "number":
        return dice.random()
    if kind in ("tensor", "array"):
        return torch.full((size,), dice.random()) if kind == "tensor" else np.full(size, dice.random())
    if kind == "set":
        return {dice.randrange(9)}
    if kind == "wide":
        count = dice.choice([255, 256, 600])
        return dice.choice([list, deque, lambda items: dict(enumerate(items))])(float(i) for i in range(count))
    items = {name: make(dice, depth + 1) for name in "abc"[: dice.randrange(4)]}
    if kind == "list":
        return dice.choice([list, list, deque, tuple])(items.values())
    if kind == "dict":
        return dice.choice([dict, OrderedDict])(items)
    box = Box() if kind == "box" else dice.choice([Slotted, SimpleNamespace])()
    for name, item in items.items():
        setattr(box, name, item)
    return box


def parts(value):
    if isinstance(value, dict):
        return dict(value)
    if isinstance(value, list | deque | tuple):
        return dict(enumerate(value))
    names = sorted(name for name in "abcd" if hasattr(value, name))
    return {name: getattr(value, name) for name in names} if isinstance(value, Box | Slotted | SimpleNamespace) else {}


def reachable(root):
    found, waiting = {}, [root]
    while waiting:
        value = waiting.pop()
        if not isinstance(value, float) and id(value) not in found:
            found[id(value)] = value
            waiting += parts(value).values()
    return list(found.values())


def edit(dice, root):
    everything = reachable(root)
    target = dice.choice(everything)
    wide = len(parts(target)) > 200
    # An object that is already there may get a second reference, which can close a cycle.
    new = dice.random() if wide else dice.choice(everything) if dice.random() < 0.3 else make(dice, 1)
    keys, remove = list(parts(target)), dice.random() < 0.25
    if isinstance(target, torch.Tensor | np.ndarray):
        (target.data if isinstance(target, torch.Tensor) and remove else target)[dice.randrange(len(target))] += 1
    elif isinstance(target, set):
        target ^= {dice.randrange(9), 10}
    elif isinstance(target, list | deque):
        if remove and keys:
            del target[dice.choice(keys)]
        elif keys and dice.random() < 0.5:
            target[dice.choice(keys)] = new
        else:
            target.append(new)
    elif isinstance(target, dict):
        if remove and keys:
            del target[dice.choice(keys)]
        else:
            target[dice.choice([*keys[:5], "d", dice.randrange(1000)])] = new
    elif not isinstance(target, tuple):
        if remove and keys:
            delattr(target, dice.choice(keys))
        else:
            setattr(target, dice.choice("abc"), new)


def assert_equal(first, second):
    seen, waiting = set(), [(first, second, "root")]
    while waiting:
        ours, theirs, path = waiting.pop()
        if (id(ours), id(theirs)) in seen:
            continue
        seen.add((id(ours), id(theirs)))
        assert type(ours) is type(theirs), path
        if isinstance(ours, torch.Tensor | np.ndarray):
            assert np.array_equal(ours, theirs), path
        elif isinstance(ours, float | set):
            assert ours == theirs, path
        else:
            ours, theirs = parts(ours), parts(theirs)
            assert list(ours) == list(theirs), path
            waiting += ((ours[key], theirs[key], f"{path}.{key}") for key in ours)


def rank(root):
    return SimpleNamespace(
        root=root,
        global_step=0,
        lightning_module=torch.nn.Module(),
        strategy=SimpleNamespace(root_device=torch.device("cpu")),
    )


@pytest.fixture(autouse=True)
def bare_ranks(monkeypatch):
    monkeypatch.setattr(roots, "of", lambda trainer: {"module": trainer.root})
    monkeypatch.setattr(recorder.UntouchedValues, "add_quiet", lambda _: None)
    monkeypatch.setattr(recorder.user_hooks, "has_any", lambda *_: True)


def watching(root):
    watcher = recorder.Recorder(rank(root), SECRET, has_workers=True)
    watcher.between_epochs()
    return watcher


def replay(seed):
    dice, root = random.Random(seed), Box()
    root.a, root.b, root.c = (make(dice) for _ in range(3))
    workers = [SimpleNamespace(root=copy.deepcopy(root), serial=0, chance=chance) for chance in (1, 0.3, 0)]
    watcher = watching(root)
    for step in range(25):
        for _ in range(dice.randrange(4)):
            edit(dice, root)
            if dice.random() < 0.3:
                watcher.note_hooks()
        watcher.publish()
        for worker in workers:
            if step == 24 or dice.random() < worker.chance:
                news = watcher.changes.since(worker.serial)
                Follower(rank(worker.root), SECRET).apply(news)
                worker.serial = news[-1].serial if news else worker.serial
                assert_equal(root, worker.root)
        watcher.note_step()


@pytest.mark.parametrize("first", range(0, 5 * int(os.environ.get("FUZZ_SEEDS", 30)), 50))
def test_a_worker_that_lags_by_any_amount_gets_the_masters_state(first):
    for seed in range(first, first + 50):
        print(seed)
        replay(seed)


def test_a_small_write_to_a_large_value_is_sent_as_such():
    root = Box()
    root.a, root.b, root.c = np.zeros(1 << 22), torch.zeros(1 << 22), list(range(100_000))
    watcher = watching(root)
    root.a[5], root.b[5], root.c[5] = 1, 1, 1
    root.c.append(7)
    watcher.publish()
    assert 0 < sum(len(change.data) for change in watcher.changes.since(0)) < 200_000


def test_depth_is_no_limit():
    def chain():
        boxes = [Box() for _ in range(2000)]
        for box, inner in itertools.pairwise(boxes):
            box.a = inner
        return boxes

    ours, theirs = chain(), chain()
    watcher = watching(ours[0])
    ours[-1].b = 0.5
    watcher.publish()
    Follower(rank(theirs[0]), SECRET).apply(watcher.changes.since(0))
    assert theirs[-1].b == 0.5


@pytest.mark.parametrize("then", ["between_epochs", "before_checkpoint"])
@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_write_to_a_value_too_large_to_read_at_every_step_is_sent_or_refused(from_the_start, then, monkeypatch):
    root = Box()
    root.a = np.zeros(1 << 22)
    worker, watcher = copy.deepcopy(root), watching(root)
    for step in range(7):
        if step == 2:
            monkeypatch.setattr(recorder, "_FREE_BYTES", -1e18)
        watcher.publish()
        Follower(rank(worker), SECRET).apply(watcher.changes.since(0))
        assert worker.a[0] == root.a[0] or not from_the_start
        watcher.note_step()
        root.a[0] += from_the_start or step == 4
    with (
        contextlib.nullcontext()
        if from_the_start
        else pytest.raises(UnsupportedError, match=r"`module\.a` was written.*right up to step")
    ):
        getattr(watcher, then)()
