"""A large dataset that no hook touches is not read again, and one that a hook reaches in any way still is."""

import functools
import itertools
import operator
import types

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import DataLoader, Dataset, Subset

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state.nodes import Node
from tests.support import Evaluated, Net, assert_same, dataset, hetgc, stock, trained

RECORDS = []


class Records(Dataset):
    def __init__(self):
        RECORDS[:] = [{"shift": 0.0, "index": index} for index in range(5000)]
        self.data, self.records, self.table = dataset(48), RECORDS, np.zeros(5_000_000, "f")

    def __len__(self):
        return min(48, len(self.records))

    def __getitem__(self, index):
        return self.data[index][0] + self.records[index]["shift"] + float(self.table[index]), self.data[index][1]

    def shift(self):
        self.records[3]["shift"] += 1


class Hooked(Evaluated):
    def __init__(self, act=lambda model: None):
        super().__init__()
        self.data, self.act, self.history = Records(), act, {"epochs": 0}
        self.some, self.corner = self.data.records[:5], self.data.table[:8]
        self.tensor = torch.from_numpy(self.data.table)

    def on_train_epoch_end(self):
        self.history["epochs"] += 1
        if self.current_epoch == 2:
            self.act(self)


class InBatches(Hooked):
    def on_train_epoch_end(self):
        pass

    def on_train_batch_end(self, *_):
        if self.global_step == 5:
            self.act(self)


@pytest.mark.parametrize("kind", [Hooked, InBatches])
def test_it_is_read_no_more_often_in_a_longer_run(kind, monkeypatch):
    def read(node, real=Node.read):
        counts[-1] += node.in_data and node.key in ("records", "table")
        return real(node)

    counts = []
    monkeypatch.setattr(Node, "read", read)
    for epochs in (2, 6):
        counts.append(0)
        model = kind()
        loaders = DataLoader(model.data, 8), DataLoader(Subset(model.data, range(9)), 4)
        hetgc(devices=2, strategy={"share_evaluation": True}, max_epochs=epochs).fit(model, *loaders)
        assert "records" not in vars(Records)
    assert counts[0] == counts[1] > 0


def by_its_global_name(model):
    RECORDS[3]["shift"] += 1


WAYS_IN = {
    "an attribute": lambda model: model.data.records[3].update(shift=1.0),
    "a method": lambda model: model.data.shift(),
    "the loader": lambda model: model.trainer.train_dataloader.dataset.records[3].update(shift=1.0),
    "a global": by_its_global_name,
    "a list of some records": lambda model: model.some[3].update(shift=1.0),
    "an array": lambda model: model.data.table[:9].fill(1),
    "a view of the array": lambda model: model.corner.fill(1),
    "a tensor of the array": lambda model: model.tensor[:9].add_(1),
    "vars": lambda model: vars(model.data)["records"][3].update(shift=1.0),
}


def compare(make_model, make_callbacks=lambda model: []):
    def run(make_trainer, size):
        model = make_model()
        return trained(make_trainer(callbacks=make_callbacks(model), max_epochs=4), model, DataLoader(model.data, size))

    assert_same(run(lambda **options: hetgc(devices=3, strategy={"scheme": "naive"}, **options), 8), run(stock, 24))


@pytest.mark.filterwarnings("error:.*written to in place")
@pytest.mark.parametrize("kind", [Hooked, InBatches])
@pytest.mark.parametrize("way", WAYS_IN)
def test_a_late_write_reaches_the_workers(kind, way):
    compare(lambda: kind(WAYS_IN[way]))


@pytest.mark.filterwarnings("error:.*written to in place")
@pytest.mark.parametrize("holder", ["a closure", "a partial", "an iterator"])
def test_so_does_one_through_what_a_function_holds(holder):
    def shift(records, trainer, _):
        records[3].update(shift=float(trainer.current_epoch > 1))

    def callbacks(model):
        records = model.data.records
        again = itertools.repeat(records)
        hook = {
            "a closure": lambda *args: shift(records, *args),
            "a partial": functools.partial(shift, records),
            "an iterator": lambda *args: shift(next(again), *args),
        }
        return [LambdaCallback(on_train_epoch_end=hook[holder])]

    compare(Hooked, callbacks)


@pytest.mark.filterwarnings("error:.*written to in place")
def test_so_does_one_into_records_that_validation_is_given():
    class Objects(Records):
        def __init__(self):
            self.data, self.records = dataset(48), [types.SimpleNamespace(shift=0.0) for _ in range(6000)]

        def __getitem__(self, index):
            return self.data[index][0] + self.records[index].shift, self.data[index][1]

    class Relabelling(Net):
        def validation_step(self, batch, batch_idx):
            for record in batch if self.current_epoch == 2 else ():
                record.shift += 1

    def run(trainer, size):
        data = Objects()
        return trained(
            trainer, Relabelling(), DataLoader(data, size), DataLoader(data.records[8:16], 8, collate_fn=list)
        )

    assert_same(run(hetgc(devices=3, strategy={"scheme": "naive"}, max_epochs=4), 8), run(stock(max_epochs=4), 24))


@pytest.mark.parametrize("loads_here", [True, False])
def test_a_write_past_the_gates_is_found_before_the_run_ends(loads_here):
    """It stops the run, unless the master's own loading may have made it."""
    model = Hooked(lambda model: operator.attrgetter("__dict__")(model.data)["records"][4000].update(shift=1.0))
    found = r"records` has been written to in place.*known to be right is \d"
    with pytest.warns(UserWarning, match=found) if loads_here else pytest.raises(UnsupportedError, match=found):
        hetgc(devices=2, max_epochs=4).fit(model, DataLoader(model.data, 8, num_workers=int(not loads_here)))
