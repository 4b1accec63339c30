"""Outputs that `training_step` collects, caches that it fills, and other attributes that it changes."""

from collections import defaultdict, deque
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

from lightning_hetgc import Fault
from tests.support import WAYS, Net, check_way, like_ddp, loader, trained, under_ddp

EVERYWHERE = []


class Keeper(Callback):
    def __init__(self):
        self.kept = []


class Collecting(Net):
    def __init__(self):
        super().__init__()
        self.by_stage, self.by_key, self.epochs = {"train": []}, defaultdict(lambda: defaultdict(list)), []
        self.helper, self.window, self.layers.kept = SimpleNamespace(inner=SimpleNamespace(kept=[])), deque(), []

    def lists(self):
        keeper = next(callback for callback in self.trainer.callbacks if isinstance(callback, Keeper))
        found = [self.by_stage["train"], self.by_stage.setdefault("late", []), self.by_key["train"]["logits"]]
        return [*found, self.helper.inner.kept, self.window, self.layers.kept, keeper.kept, EVERYWHERE]

    def training_step(self, batch, batch_idx):
        for kept in self.lists():
            kept.append(self(batch[0]).detach())
        return self.loss(batch)

    def on_train_epoch_end(self):
        self.epochs.append([torch.cat(list(kept)) for kept in self.lists()])
        for kept in self.lists():
            kept.clear()
        self.by_key.clear()


@pytest.mark.parametrize("way", WAYS)
def test_outputs_reach_rank_0_wherever_their_list_is_kept(way):
    model, oracle = check_way(way, Collecting, make_callbacks=lambda: [Keeper()])
    torch.testing.assert_close(model.epochs, oracle.epochs, rtol=0, atol=1e-5)


@pytest.mark.parametrize("way", ["coded", "dedicated"])
def test_a_long_record_and_a_full_window_get_every_item(way):
    class Recording(Net):
        def __init__(self):
            super().__init__()
            self.labels, self.window = [], deque(maxlen=20)

        def training_step(self, batch, batch_idx):
            self.labels.extend(batch[1].tolist())
            self.window.extend(batch[0][:, 0].tolist())
            return self.loss(batch)

    model, oracle = check_way(way, Recording, max_epochs=4)
    assert (model.labels, model.window) == (oracle.labels, oracle.window)


class Caching(Net):
    def __init__(self):
        super().__init__()
        self.tables, self.by_size, self.mask = [], {}, None
        self.layers.powers, self.layers.scratch, self.recent = [], [], []
        torch.nn.utils.weight_norm(self.layers[2])

    def training_step(self, batch, batch_idx):
        if self.mask is None:
            self.mask = torch.ones(3)
        if not self.tables:
            self.tables.append(torch.full((3,), 0.5))
        while len(self.layers.powers) <= self.global_step:
            self.layers.powers.append(0.9 ** len(self.layers.powers))
        del self.layers.scratch[:]
        self.layers.scratch.append(self(batch[0]) * self.mask * sum(self.tables))
        (ones,) = self.by_size.setdefault(len(batch[0]) > 0, [torch.ones(())])
        if batch_idx == 3:
            self.log("recent", torch.stack(self.recent).mean())
            self.recent.clear()
        self.recent.append(self.loss(batch).detach())
        return (self.loss(batch) + sum(self.layers.scratch).square().mean()) * self.layers.powers[-1] * ones


@pytest.mark.parametrize("way", ["naive", "dedicated-incremental"])
def test_caches_and_scratch_lists_stay_legal(way):
    model, oracle = check_way(way, Caching, lambda size: loader(size, 120), strategy={"partitions": 3})
    assert (model.layers.powers, len(model.tables)) == (oracle.layers.powers, 1)


def add_to_array(model, batch):
    model.kept[0] += 1


ACCUMULATIONS = {
    "tensor": (lambda: torch.zeros(3), lambda model, batch: model.kept.add_(batch[0].sum(0)[:3])),
    "data of a tensor": (lambda: torch.zeros(3), lambda model, batch: model.kept.data.add_(1)),
    "concatenation": (lambda: torch.zeros(0), lambda m, batch: setattr(m, "kept", torch.cat([m.kept, batch[0][0]]))),
    "array": (lambda: np.zeros(3), add_to_array),
    "large array": (lambda: np.zeros(100_000), add_to_array),
    "list of counts": (list, lambda model, batch: model.kept.append(int(batch[1].sum()))),
    "list of objects": (list, lambda model, batch: model.kept.append(range(len(batch[1])))),
    "counts": (lambda: {0: 0}, add_to_array),
    "long dict": (lambda: dict.fromkeys(range(300), 0), add_to_array),
    "set": (set, lambda model, batch: model.kept.update(batch[0][:, 0].tolist())),
    "dict": (dict, lambda model, batch: model.kept.update({float(batch[0].sum()): "seen"})),
    "string": (str, lambda model, batch: setattr(model, "kept", model.kept + "x")),
}


class Accumulating(Net):
    """It has one holder for each kind."""

    def __init__(self):
        super().__init__()
        self.holders = {kind: SimpleNamespace(kept=make()) for kind, (make, _) in ACCUMULATIONS.items()}
        self.layers.total = 0

    def training_step(self, batch, batch_idx):
        for kind, holder in self.holders.items():
            ACCUMULATIONS[kind][1](holder, batch)
        self.layers.total = self.layers.total + batch[0].mean(0)
        return self.loss(batch)

    def observed(self):
        kept = {kind: holder.kept for kind, holder in self.holders.items()} | {"in a layer": self.layers.total}
        return {kind: each.tolist() if hasattr(each, "tolist") else each for kind, each in kept.items()}


@pytest.mark.parametrize("name", ["hetgc", "hetgc_fast"])
def test_any_other_attribute_that_accumulates_is_rank_0s_as_under_ddp(name):
    model = trained(like_ddp(name, faults=[Fault("kill", [1], start=2)]), Accumulating(), loader(16, 192))
    assert model.observed() == under_ddp(Accumulating, lambda: loader(16, 192), observe=Accumulating.observed)


def test_a_flag_that_the_step_sets_once_reaches_a_dedicated_master():
    class Switching(Net):
        phase, gain = "early", 1.0

        def training_step(self, batch, batch_idx):
            if self.global_step == 2:
                self.phase = "late"
            return self.gain * self.loss(batch)

        def on_train_epoch_end(self):
            self.gain = {"early": 1.0, "late": 0.5}[self.phase]

    check_way("dedicated", Switching)
