import pickle
import signal
import weakref
from collections import Counter

import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader, Dataset

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.adapter import endings
from lightning_hetgc.runtime.schedule.audit.norms import Norms
from lightning_hetgc.runtime.schedule.audit.timetable import Timetable
from lightning_hetgc.runtime.tensors import pools
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.weights import Layout
from lightning_hetgc.runtime.transport import links
from tests.support import At, Journal, Net, Noisy, Pids, dataset, hetgc, loader


class Recorded(Dataset):
    def __init__(self, size):
        self.data, self.journal, self.rank = dataset(size), Journal("loads"), None

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        self.journal.add(rank=self.rank, index=index)
        return self.data[index]


class NamesRank(Callback):
    def __init__(self, data):
        self.data = data

    def setup(self, trainer, pl_module, stage):
        self.data.rank = trainer.global_rank


def test_each_worker_loads_only_its_partitions_and_their_share_follows_its_speed(monkeypatch):
    monkeypatch.setattr(Timetable, "choose", lambda *_: {})  # it would load one partition of each worker again
    monkeypatch.setattr(endings, "may_be_kept", lambda *_: False)  # and that would add a common partition
    monkeypatch.setattr(Norms, "outliers", lambda *_: [])
    data = Recorded(60)
    strategy = {"throughputs": [1, 2, 3, 4], "stragglers": 0, "partitions": 10}
    hetgc(strategy=strategy, callbacks=[NamesRank(data)], max_epochs=1).fit(Net(), DataLoader(data, 5, num_workers=1))
    loads = data.journal.read()
    assert sorted(entry["index"] for entry in loads) == list(range(60))
    assert Counter(entry["rank"] for entry in loads) == {0: 6, 1: 12, 2: 18, 3: 24}


def test_the_master_keeps_one_payload_for_each_worker_however_they_lag(monkeypatch):
    monkeypatch.setenv("HETGC_SHARED_MEMORY", "0")
    buffers, lease = set(), pools.Pool.lease
    monkeypatch.setattr(pools.Pool, "lease", lambda *args: buffers.add((made := lease(*args)).flat) or made)
    pids = Pids()
    freezing = At({5: lambda _: pids.send(3, signal.SIGSTOP), 40: lambda _: pids.send(3, signal.SIGCONT)})
    lagging = FaultInjector(faults=[Fault("delay", seconds=0.01)])
    strategy = {"stragglers": 2, "throughputs": [1, 1, 1, 1]}
    hetgc(strategy=strategy, callbacks=[pids, freezing, lagging], max_epochs=15).fit(Net(), loader(8))
    assert 2 <= len(buffers) <= 4


class Deep(Net):
    def build(self):
        return torch.nn.Sequential(*(torch.nn.Linear(6, 6) for _ in range(30)))


def test_a_step_sends_no_pickle_and_no_message_for_each_tensor(monkeypatch):
    def forbid(*args, **kwargs):
        raise AssertionError("pickle was used")

    def pack(link, message, has_buffers, waits, real=links.Link._pack):
        sent.append(type(message).__name__)
        return real(link, message, has_buffers, waits)

    sent = []
    monkeypatch.setattr(links.Link, "_pack", pack)
    for name in ("dumps", "loads", "dump", "load"):
        monkeypatch.setattr(pickle, name, forbid)
    hetgc(devices=2, strategy={"scheme": "naive"}, max_steps=5).fit(Deep(), loader(8))
    assert Counter(name for name in sent if name not in ("Heartbeat", "Address")) == {
        "Welcome": 1,
        "Order": 6,
        "Stop": 1,
    }


def test_a_payload_of_another_size_frees_the_memory_of_the_last():
    model, pool, seen = Noisy(), pools.Pool(torch.device("cpu")), []
    layouts = [PayloadLayout(Layout.of(model), (), sections) for sections in (1, 2)]
    for layout in layouts * 3:
        lease = pool.lease(layout.size)
        layout.views(lease)
        seen.append(weakref.ref(lease.flat))
        lease.release()
    assert [each() is not None for each in seen] == [False] * 5 + [True]
