"""How weights and payloads travel: through shared memory on the master's host, and otherwise over sockets."""

import os
import signal
from pathlib import Path

import pytest

from lightning_hetgc.runtime.protocol.messages import Submission
from lightning_hetgc.runtime.protocol.relaying import Pull
from lightning_hetgc.runtime.roles import cluster
from lightning_hetgc.runtime.tensors.flat import FlatWeights
from lightning_hetgc.runtime.transport import admission, links, shared_memory, slots, uplink
from tests.scripts import faults
from tests.support import (
    At,
    Journal,
    Net,
    Pids,
    assert_same,
    coordinator_of,
    hetgc,
    loader,
    stock,
    trained,
    wait_for_return,
    wait_for_status,
    wait_until,
)


def fit_and_compare(model=None, **options):
    model = trained(hetgc(devices=3, **options), model or Net(), loader(8))
    assert_same(model, trained(stock(), Net(), loader(24)))


def refuse(name):
    raise PermissionError(name)


@pytest.mark.parametrize(
    ("patch", "over_the_socket"),
    [
        (lambda patch: None, set()),
        (lambda patch: patch.setattr(uplink.Uplink, "lend", lambda *_: None), set()),
        (lambda patch: patch.setattr(slots.PayloadSlots, "lease", lambda *_: None), {"Submission"}),
        (lambda patch: patch.setattr(shared_memory, "attach", lambda _: None), {"Pull", "Submission"}),
        (lambda patch: patch.setattr(os, "memfd_create", refuse), {"Pull", "Submission"}),
        (lambda patch: patch.setenv("HETGC_SHARED_MEMORY", "0"), {"Pull", "Submission"}),
    ],
    ids=["shared", "computed elsewhere, as on a GPU", "no free slot", "another container", "forbidden", "turned off"],
)
def test_memory_is_shared_where_it_can_be_and_the_model_is_the_same(monkeypatch, patch, over_the_socket):
    def pack(link, message, has_buffers, waits, real=links.Link._pack):
        if isinstance(message, Pull | Submission):
            Journal().add(kind=type(message).__name__, bulk=has_buffers or isinstance(message, Pull))
        return real(link, message, has_buffers, waits)

    monkeypatch.setattr(links.Link, "_pack", pack)
    monkeypatch.setattr(admission, "_is_near", lambda rendezvous: True)
    patch(monkeypatch)
    fit_and_compare(strategy={"scheme": "naive"})
    assert Journal().read(kind="Submission")
    assert {entry["kind"] for entry in Journal().read(bulk=True)} == over_the_socket


def test_a_worker_that_copies_the_weights_while_they_are_overwritten_computes_nothing_from_them(monkeypatch):
    events, unpack, begin = Journal("events"), FlatWeights.unpack, cluster.Cluster.begin

    def slow_unpack(flat, tensors):
        if tensors.module.global_rank == 2 and tensors.module.global_step == 3:
            events.add(copying=True)
            wait_until(lambda: events.read(overwritten=True))
        unpack(flat, tensors)

    def late_begin(self, task):
        """The next order, which would make the worker's own stale too, is held back until it has answered."""
        if task.context.global_step == 4:
            events.add(overwritten=True)
            wait_until(lambda: self.coordinator.roster.workers[2].waiting_since is None)
        begin(self, task)

    class Waiting(faults.Traced):
        def training_step(self, batch, batch_idx):
            if self.global_step == 3:
                wait_until(lambda: events.read(copying=True))
            return super().training_step(batch, batch_idx)

    monkeypatch.setattr(FlatWeights, "unpack", slow_unpack)
    monkeypatch.setattr(cluster.Cluster, "begin", late_begin)
    fit_and_compare(Waiting(), strategy={"throughputs": [1, 1, 1]})
    assert not Journal().read(rank=2, step=3)


def test_the_master_lets_go_of_the_memory_of_a_worker_that_died():
    def held():
        lines = Path("/proc/self/maps").read_text().splitlines()
        return {line.split()[5] for line in lines if "memfd:hetgc" in line}

    pids, seen = Pids(), []

    def look(trainer):
        wait_until(lambda: len(held() - before) == 2, 30)  # the weights, and rank 2's slots
        seen.append(held() - before)

    def replace(trainer):
        look(trainer)
        losses = (worker := coordinator_of(trainer).roster.workers[2]).losses
        pids.send(2, signal.SIGKILL)
        wait_until(lambda: worker.losses > losses)
        wait_for_status(trainer, 2, "joining", "live")

    def back(trainer):
        wait_for_return(trainer, 2)

    before = held()
    actions = At({2: replace, 3: back, 5: replace, 6: back, 8: look})
    fit_and_compare(strategy={"scheme": "naive"}, callbacks=[pids, actions])
    assert len(set.union(*seen)) == 4
