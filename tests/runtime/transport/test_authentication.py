"""A process without the secret, on loopback, beside a job of this test's own."""

import base64
import contextlib
import json
import os
import pickle
import socket
import threading
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from lightning_hetgc.runtime.adapter import values
from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.messages import PROTOCOL
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.transport.admission import introduce
from lightning_hetgc.runtime.transport.links import Link, device_for
from lightning_hetgc.runtime.transport.rendezvous import MasterGone, Rendezvous, StoreAddress, TrainerCallStore
from tests.support import (
    SECRET,
    At,
    Net,
    Pids,
    assert_same,
    coordinator_of,
    free_port,
    hetgc,
    loader,
    stock,
    trained,
    wait_until,
)


class LeavesAFile:
    def __reduce__(self):
        return Path("unpickled").absolute().touch, ()


def store_at(port):
    return dist.PrefixStore("hetgc", dist.TCPStore("127.0.0.1", port, wait_for_workers=False))


def secret_of(trainer):
    """For the names of keys, which an outsider could list."""
    return trainer.strategy._call._launch.secret


def joining(**fields):
    fields = {"protocol": PROTOCOL, "rank": 1, "world_size": 3, "token": "t", "address": "127.0.0.1", **fields}
    return json.dumps({"near": False, **fields})


MALFORMED = [" ", "[]", "3", "{", "[" * 100_000, b"\xff", '{"signature": 1}', joining(rank=1e999), joining(address=[])]


def test_requests_from_outside_neither_displace_a_worker_nor_end_the_run(monkeypatch, said):
    monkeypatch.setenv("MASTER_PORT", str(port := free_port()))
    forged = [joining(), joining(signature="00" * 32), joining(error="stop"), joining(protocol=1)]

    def intrude(trainer):
        store = store_at(port)
        for text in MALFORMED + forged:
            store.append("fit/1/door", b"\n" + os.fsencode(text) + b"\n")
        for key in ("ended", "fit/1/result", "latest"):
            store.set(secret_of(trainer).disguise(key), codec.encode(None))
        with socket.create_connection(("127.0.0.1", port)) as raw:
            raw.sendall(b"GET / HTTP/1.1\r\n\r\n" * 100)
        wait_until(lambda: said.having("ignored a request to join, 8 so far"))

    def check(trainer):
        assert [(w.status, w.losses) for w in coordinator_of(trainer).roster.workers.values()] == [("live", 0)] * 3

    trainer = hetgc(devices=3, strategy={"scheme": "naive"}, callbacks=[At({2: intrude, 8: check})])
    assert_same(trained(trainer, Net(), loader(8)), trained(stock(), Net(), loader(24)))


@pytest.mark.parametrize(
    ("masters", "workers", "fix"),
    [
        (SECRET, Secret("other"), "Set HETGC_SECRET to the same value"),
        (SECRET, Secret("other", file="/here"), "Set HETGC_SECRET to the same value"),
        (Secret("ours", file="/there"), Secret("other", file="/here"), "Copy ~/.config/hetgc/secret .* to /here"),
        (Secret("ours", file="/there"), Secret("other"), "Unset HETGC_SECRET here and copy"),
    ],
)
def test_ranks_with_different_secrets_do_not_meet_and_say_why(masters, workers, fix):
    rendezvous = Rendezvous.host(StoreAddress("127.0.0.1", 0), "127.0.0.1", masters)
    with pytest.raises(MasterGone, match=fix):
        Rendezvous.join(rendezvous.address, 60, workers)


@pytest.mark.parametrize("impostor_is_master", [False, True])
def test_a_link_to_a_process_without_the_secret_is_closed_by_the_other_end(impostor_is_master, monkeypatch):
    def open_link(is_master):
        Link(TrainerCallStore(rendezvous, "test").link_store("token"), device_for("127.0.0.1"), is_master)

    def impostor():
        with contextlib.suppress(LinkClosed):
            open_link(impostor_is_master)

    def authenticate(link, secret):
        real(link, secret if threading.current_thread() is threading.main_thread() else Secret("guess", secret.scope))

    rendezvous, real = Rendezvous.host(StoreAddress("127.0.0.1", 0), "127.0.0.1", SECRET), Link._authenticate
    monkeypatch.setattr(Link, "_authenticate", authenticate)
    (thread := threading.Thread(target=impostor)).start()
    with pytest.raises(LinkClosed, match=r"does not have the job's secret|its link closed"):
        open_link(not impostor_is_master)
    thread.join()


def test_a_value_in_the_store_counts_only_under_the_key_and_in_the_job_that_it_was_signed_for():
    first, second = (Rendezvous.host(StoreAddress("127.0.0.1", 0), "127.0.0.1", SECRET) for _ in range(2))
    TrainerCallStore(first, "fit/1").publish("a", 1)
    sealed = store_at(first.address.port).get(first.secret.disguise("fit/1/a"))
    store_at(first.address.port).set(first.secret.disguise("fit/1/b"), sealed)
    store_at(second.address.port).set(second.secret.disguise("fit/1/a"), sealed)
    assert [TrainerCallStore(job, "fit/1").has(key) for job, key in [(first, "a"), (first, "b"), (second, "a")]] == [
        1,
        0,
        0,
    ]


def test_a_broadcast_that_an_outsider_plants_is_not_unpickled(monkeypatch):
    class Sharing(Net):
        def setup(self, stage):
            if self.global_rank == 0:
                key = f"fit/1/setup/broadcast/{Sharing.setup.__qualname__}/1"
                store_at(port).set(
                    secret_of(self.trainer).disguise(key), bytes(36) + codec.encode(pickle.dumps(LeavesAFile()))
                )
            self.trainer.strategy.barrier()
            if self.global_rank == 0:
                wait_until(lambda: len(Pids().journal.read()) == 2)
            assert self.trainer.strategy.broadcast(self.global_rank) == 0

    monkeypatch.setenv("MASTER_PORT", str(port := free_port()))
    hetgc(devices=2, callbacks=[Pids()], max_steps=1).fit(Sharing(), loader(8))
    assert not Path("unpickled").exists()


def test_state_is_unpickled_only_with_the_signature_of_the_secret():
    with pytest.raises(values.UnsendableError, match="not signed"):
        values.unpack(values.pickled(LeavesAFile(), Secret("other")), SECRET, torch.device("cpu"))
    assert not Path("unpickled").exists()


def test_the_master_unpickles_nothing_while_it_sends_objects_and_takes_effects(monkeypatch):
    class Busy(Net):
        def __init__(self):
            super().__init__()
            self.kept, self.criterion = [], torch.nn.CrossEntropyLoss()

        def on_train_epoch_end(self):
            self.criterion = torch.nn.MultiMarginLoss()

        def training_step(self, batch, batch_idx):
            self.kept.append(batch[1])
            return self.criterion(self(batch[0]), batch[1])

    def forbid(*args, **kwargs):
        raise AssertionError("the master unpickled")

    def start(trainer):  # after the fork, so that only the master is affected
        for name in ("load", "loads", "Unpickler"):
            monkeypatch.setattr(pickle, name, forbid)

    model = trained(hetgc(devices=3, callbacks=[At({1: start})], strategy={"scheme": "naive"}), Busy(), loader(8))
    assert_same(model, trained(stock(), Busy(), loader(24)))


@pytest.mark.skipif(not hasattr(dist.Store, "list_keys"), reason="this torch cannot list a store")
def test_nothing_of_the_users_can_be_read_from_the_store(monkeypatch):
    class Confiding(Net):
        def setup(self, stage):
            self.trainer.strategy.broadcast("Confiding a value")
            self.trainer.strategy.barrier("Confiding a name")

        def on_train_batch_end(self, *_):
            launcher = self.trainer.strategy._launcher
            monkeypatch.setattr(launcher, "_end_children", look_first(launcher._end_children))
            raise ValueError("Confiding an exception")

    def look_first(end_children):
        def look(job, result):
            introduce(
                TrainerCallStore(job._rendezvous, "fit/1"), Placement(1, 2, 1, 2, 0, 1, False), error="Confiding more"
            )
            found.update({key: store_at(port).get(key) for key in store_at(port).list_keys()})
            end_children(job, result)

        return look

    found = {}
    monkeypatch.setenv("MASTER_PORT", str(port := free_port()))
    with pytest.raises(ValueError, match="Confiding"):
        hetgc(devices=2).fit(Confiding(), loader(8))
    assert len(found) > 6
    assert len(found["fit/1/door"]) > 100
    assert "Confiding" not in repr([found, base64.b64decode(found["fit/1/door"])])
