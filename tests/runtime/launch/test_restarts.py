"""Losing rank 0. `make slurm` does the same under a real SLURM."""

import contextlib
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import OnExceptionCheckpoint

from lightning_hetgc.commands.local import in_child
from tests.scripts import resumable
from tests.support import Journal, Net, Script, documented, hetgc, loader, network, process_rank, stock, wait_until


def kill(rank):
    os.kill(Journal().read(event="start", rank=rank)[-1]["pid"], signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.timeout(480)
@pytest.mark.parametrize("backend", ["static", "c10d"])
def test_under_torchrun_on_two_hosts_a_worker_and_then_rank_zero_are_killed(backend):
    Path("keep-alive.sh").write_text(documented("hosts.md", "# keep-alive.sh"))
    journal = Journal()

    def agent(number):
        options = ["--nnodes=2", "--nproc-per-node=1", "--max-restarts=2", f"--local-addr={hosts.address(number)}"]
        options += [f"--rdzv-backend={backend}", f"--rdzv-endpoint={hosts.address(0)}:29400", "--rdzv-id=job"]
        options += [f"--node-rank={number}" if backend == "static" else f"--rdzv-conf=is_host={int(not number)}"]
        torchrun = [sys.executable, "-m", "torch.distributed.run", *options, "--no-python", "sh", "keep-alive.sh"]
        launcher = ["ip", "netns", "exec", hosts.hosts[number], *torchrun, sys.executable]
        return Script("resumable.py", env={"HOLD": "3:6:13", "HETGC_SECRET": "ours"}, launcher=launcher)

    with network(2) as hosts, agent(0) as first, agent(1) as second:
        wait_until(lambda: journal.read(event="holding", step=3))
        kill(1)
        journal.add(event="go", step=3)
        wait_until(lambda: journal.read(event="holding", step=6))
        journal.add(event="go", step=6, linked=[1])
        wait_until(lambda: journal.read(event="holding", step=13))
        kill(0)
        journal.add(event="go", step=13)
        first.succeeds()
        second.succeeds()
    assert [len(journal.read(event="start", rank=rank)) for rank in (0, 1)] == [2, 3]
    assert [(each["rank"], each["step"]) for each in journal.read(event="load")] == [(0, 10)]
    resumable.check_final_weights()


class Loading(Net):
    def on_load_checkpoint(self, checkpoint):
        Journal().add(rank=process_rank(self))


@pytest.mark.parametrize("way", ["hpc", "on_exception", "attribute"])
def test_workers_do_not_read_a_checkpoint_that_lightning_finds_by_itself(way, monkeypatch):
    earlier = stock(max_epochs=1)
    earlier.fit(Net(), loader(8))
    earlier.save_checkpoint(name := f"{way}{'_ckpt_1' * (way == 'hpc')}.ckpt")
    trainer = hetgc(
        devices=2, callbacks=[OnExceptionCheckpoint(".")] * (way == "on_exception"), enable_checkpointing=True
    )
    if way == "hpc":
        monkeypatch.setenv("SLURM_NTASKS", "1")
    elif way == "attribute":
        trainer.ckpt_path = name
    trainer.fit(Loading(), loader(8))
    assert Journal().read() == [{"rank": 0}]


def test_a_kill_in_the_middle_of_writing_a_checkpoint_leaves_the_one_before():
    def copy_half_and_die(source, target):
        Path(target).write_bytes(Path(source).read_bytes()[:100])
        os.kill(os.getpid(), signal.SIGKILL)

    def save_twice():
        trainer = hetgc(devices=1)
        trainer.fit(Net(), loader(10))
        trainer.save_checkpoint("saved/last.ckpt")
        shutil.move = copy_half_and_die  # from the temporary folder to another file system
        trainer.save_checkpoint("saved/last.ckpt")

    with contextlib.suppress(RuntimeError):
        in_child(save_twice)
    assert [path.name for path in Path("saved").glob("*.ckpt")] == ["last.ckpt"]
    assert torch.load("saved/last.ckpt")["global_step"] == 20
