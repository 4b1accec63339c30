import contextlib
import signal
import sys
from pathlib import Path

import pytest
import torch

from lightning_hetgc.runtime.launch import launcher
from tests import support
from tests.support import (
    Journal,
    Net,
    Pids,
    Script,
    assert_same,
    documented,
    free_port,
    hetgc,
    loader,
    stock,
    trained,
    wait_until,
)

TORCHRUN = (sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1")


def check_run(world_size, ranks_to_the_end):
    journal, oracle = Journal(), trained(stock(max_epochs=4), Net(), loader(24, 110))
    ends = journal.read(event="end")
    assert sorted(end["rank"] for end in ends) == ranks_to_the_end
    assert {(end["world_size"], end["test_loss"]) for end in ends} == {(world_size, ends[0]["test_loss"])}
    assert {entry["rank"] for entry in journal.read(event="work", step=19)} == set(range(world_size))
    for rank in ranks_to_the_end:
        assert_same(torch.load(f"rank{rank}.pt"), oracle)


@pytest.mark.slow
def test_hosts_may_have_different_numbers_of_devices_and_one_may_end_after_the_master():
    meet = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "HETGC_SECRET": "the same on both"}
    with (
        Script("cluster.py", 1, 2, "fork", env={**meet, "NODE_RANK": 0}) as first,
        Script("cluster.py", 3, 2, "fork", env={**meet, "NODE_RANK": 1, "OUTLIVE": 1}) as second,
    ):
        first.succeeds()
        second.succeeds()
        assert "HETGC_SECRET" not in first.output
    check_run(4, [0, 1])


@pytest.mark.slow
def test_torchrun():
    with Script("cluster.py", 2, 1, "popen", launcher=(*TORCHRUN, f"--master-port={free_port()}")) as script:
        script.succeeds()
    check_run(2, [0, 1])


@pytest.mark.slow
def test_under_torchrun_the_documented_wrapper_restarts_a_killed_worker():
    journal = Journal()
    Path("keep-alive.sh").write_text(documented("hosts.md", "# keep-alive.sh"))
    launch = (*TORCHRUN, f"--master-port={free_port()}", "--no-python", "sh", "keep-alive.sh", sys.executable)
    with Script("cluster.py", 2, 1, "popen", "hold", launcher=launch) as script:
        wait_until(lambda: journal.read(event="holding", step=4))
        Pids().send(1, signal.SIGKILL)
        journal.add(event="go", step=4)
        journal.add(event="go", step=8, rank=1, until=["joining", "live"])
        journal.add(event="go", step=12)
        script.succeeds()
    assert len(set(Pids().of(1))) == 2
    check_run(2, [0, 1])


@pytest.mark.slow
def test_slurm_tasks_and_one_that_is_started_again():
    job = {"SLURM_NTASKS": 2, "SLURM_JOB_NAME": "job", "SLURM_NODELIST": "127.0.0.1", "SLURM_LOCALID": 0}
    job |= {"MASTER_PORT": free_port(), "SLURM_NTASKS_PER_NODE": 1}
    journal = Journal()

    def task(rank):
        return Script("cluster.py", 1, 2, "popen", "hold", env={**job, "SLURM_PROCID": rank, "SLURM_NODEID": rank})

    with task(0) as master:
        with task(1):
            wait_until(lambda: journal.read(event="holding", step=4))
        journal.add(event="go", step=4)
        wait_until(lambda: journal.read(event="holding", step=8))
        with task(1) as again:
            journal.add(event="go", step=8, rank=1, until=["joining"])
            journal.add(event="go", step=12)
            master.succeeds()
            again.succeeds()
    check_run(2, [0, 1])


@pytest.mark.slow
def test_a_separately_started_worker_exits_when_its_master_dies():
    meet = {"MASTER_PORT": free_port()}
    with (
        Script("cluster.py", 2, 1, "popen", "hold", env={**meet, "LOCAL_RANK": 0}) as master,
        Script("cluster.py", 2, 1, "popen", "hold", env={**meet, "LOCAL_RANK": 1}) as worker,
    ):
        wait_until(lambda: Journal().read(event="holding"))
        master.kill()
        assert worker.wait() > 0
        assert "rank 1 exits: the master has ended" in worker.output


def test_a_host_that_never_shows_up_is_named(monkeypatch):
    monkeypatch.setenv("MASTER_PORT", str(free_port()))
    monkeypatch.setattr(launcher, "_patience", lambda *_: 0.2)
    monkeypatch.setattr(launcher.Job, "shared", lambda: job)
    with contextlib.closing(job := launcher.Job()), pytest.raises(RuntimeError, match="NODE_RANK 1, 2 did not show up"):
        hetgc(devices=1, num_nodes=3).fit(Net(), loader(8))


def test_several_hosts_need_an_agreed_port():
    with pytest.raises(ValueError, match="Set MASTER_PORT"):
        hetgc(devices=1, num_nodes=2).fit(Net(), loader(8))


@pytest.fixture
def network():
    with support.network(3) as made:
        yield made


@pytest.mark.slow
def test_a_link_that_is_cut_silently_and_restored(network):
    journal = Journal()
    meet = {"MASTER_ADDR": network.address(0), "MASTER_PORT": 29400, "TIMEOUT": 3}
    with contextlib.ExitStack() as stack:
        scripts = [
            stack.enter_context(
                Script(
                    *("cluster.py", 1, 3, "popen", "hold"),
                    env={**meet, "NODE_RANK": number},
                    launcher=("ip", "netns", "exec", host, sys.executable),
                )
            )
            for number, host in enumerate(network.hosts)
        ]
        wait_until(lambda: journal.read(event="holding", step=4))
        network.plug(2, False)
        journal.add(event="go", step=4)
        wait_until(lambda: journal.read(event="holding", step=8))
        assert not journal.read(event="work", rank=2, step=7)
        network.plug(2, True)
        journal.add(event="go", step=8, rank=2, until=["joining", "live"])
        journal.add(event="go", step=12)
        for script in scripts:
            script.succeeds()
        assert "lost rank 2 (no progress for 3 s)" in scripts[0].output
        assert "rank 2 is back" in scripts[0].output
    check_run(3, [0, 1, 2])
