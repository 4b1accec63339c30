"""MASTER_ADDR is not always an address of rank 0's host, and its store is not always well."""

import contextlib
import os
import resource
import socket
import threading

import psutil
import pytest
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment

from lightning_hetgc.bench.harness.ranks import RunFailed, run_ranks
from lightning_hetgc.commands.local import in_child
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.transport import admission
from lightning_hetgc.runtime.transport.rendezvous import Rendezvous, StoreAddress
from tests.support import (
    SECRET,
    At,
    Net,
    assert_same,
    coordinator_of,
    free_port,
    hetgc,
    loader,
    network,
    stock,
    trained,
)


def forward(listener, target):
    def pump(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    while True:
        near, _ = listener.accept()
        try:
            far = socket.create_connection(target)
        except OSError:
            near.close()
            continue
        for ends in ((near, far), (far, near)):
            threading.Thread(target=pump, args=ends, daemon=True).start()


def train_behind_a_proxy(hosts):
    """Host 2 passes the master's port on, as a Kubernetes service or a container's published port does."""

    def work(number):
        hosts.seat(number)
        del os.environ["GLOO_SOCKET_IFNAME"]
        os.environ["MASTER_ADDR"], port = hosts.address(2), int(os.environ["MASTER_PORT"])
        if number == 2:
            forward(socket.create_server((hosts.address(2), port)), (hosts.address(0), port))
        strategy = {"scheme": "naive", "cluster_environment": LightningEnvironment()}
        rows = []
        note = At({9: lambda trainer: rows.append(coordinator_of(trainer).roster.workers[1].rows)})
        model = trained(hetgc(devices=1, num_nodes=2, strategy=strategy, callbacks=[note]), Net(), loader(8))
        assert_same(model, trained(stock(), Net(), loader(16)))
        return rows

    return run_ranks(3, work)[0]


def test_links_go_between_the_hosts_own_addresses_when_master_addr_is_a_services():
    with network(3) as hosts:
        assert train_behind_a_proxy(hosts) == [9]


@pytest.mark.slow
def test_if_those_do_not_reach_each_other_the_launch_names_the_setting():
    with network(3) as hosts:
        hosts.isolate(0)
        hosts.isolate(1)
        with pytest.raises(
            RunFailed, match=r"Rank 1 cannot take part: it finds rank 0 at 10.77.0.3.*GLOO_SOCKET_IFNAME"
        ):
            train_behind_a_proxy(hosts)


def test_a_worker_that_finds_its_master_at_127_0_1_1_shares_memory_with_it():
    hosting = Rendezvous.host(StoreAddress("127.0.1.1", 0), "127.0.1.1", SECRET)
    joined = Rendezvous.join(hosting.address, 10, SECRET)
    assert (joined.own_address, joined.master_address) == ("127.0.0.1", "127.0.1.1")
    assert admission._is_near(joined)


@pytest.mark.parametrize(
    ("variables", "everywhere"),
    [
        ({"MASTER_ADDR": "node0"}, False),
        ({"HETGC_SECRET": "ours"}, False),
        ({"HETGC_SECRET": "ours", "MASTER_ADDR": "node0"}, True),
    ],
)
def test_a_job_on_one_host_listens_beyond_loopback_only_if_it_is_set_up_to_be_joined(variables, everywhere):
    def work(_):
        def look(_):
            found.extend(
                c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN" and c.laddr.port == port
            )

        del os.environ["LOCAL_RANK"], os.environ["MASTER_ADDR"]
        hosts.enter(0)
        os.environ.update(variables, MASTER_PORT=str(port := free_port()))
        found = []
        hetgc(devices=2, callbacks=[At({1: look})], max_steps=2).fit(Net(), loader(8))
        return found

    with network(1) as hosts:
        (address,) = run_ranks(1, work)[0]
    assert (address in ("::", "0.0.0.0")) == everywhere


def test_the_masters_store_lives_on_when_its_own_connection_to_it_fails():
    class Broken(dist.HashStore):
        def compare_set(self, *_):
            raise RuntimeError("Connection reset by peer")

    hosting = Rendezvous.host(StoreAddress("127.0.0.1", 0), "127.0.0.1", SECRET)
    hosting.put("key", b"value")
    for _ in range(2):
        hosting._store = Broken()
        assert hosting.peek("key") == b"value"
    assert Rendezvous.join(hosting.address, 10, SECRET).peek("key") == b"value"


def train_with_few_descriptors(soft, hard):
    open_now = psutil.Process().num_fds()
    resource.setrlimit(resource.RLIMIT_NOFILE, (open_now + soft, open_now + hard))
    return trained(hetgc(devices=6, strategy={"scheme": "naive"}), Net(), loader(5)).state_dict()


def test_rank_zero_raises_its_soft_limit_of_descriptors_as_far_as_the_hard_one_allows():
    assert_same(in_child(train_with_few_descriptors, 30, 230), trained(stock(), Net(), loader(30)))


def test_a_hard_limit_that_is_too_low_is_refused_with_the_number_needed():
    with pytest.raises(UnsupportedError, match=r"cannot serve 6 ranks: it needs (\d+) file .*`ulimit -Hn \1`"):
        in_child(train_with_few_descriptors, 30, 40)
