"""SLURM as its variables show it. `make slurm` runs a real one."""

import os

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator

from lightning_hetgc import HetGCStrategy
from lightning_hetgc.bench.harness.ranks import RunFailed, run_ranks
from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import QUIET, Journal, Net, assert_same, hetgc, loader, process_rank, stock, trained


def become_task(rank, counts, listed):
    places = [(node, local) for node, count in enumerate(counts) for local in range(count)]
    os.environ.pop("LOCAL_RANK", None)
    values = {"NTASKS": len(places), "PROCID": rank, "NODEID": places[rank][0], "LOCALID": places[rank][1]}
    values |= {"NTASKS_PER_NODE": max(counts), "JOB_NAME": "job", **({"STEP_TASKS_PER_NODE": listed} if listed else {})}
    os.environ.update({f"SLURM_{name}": str(value) for name, value in values.items()}, HETGC_SECRET="ours")


class Traced(Net):
    def training_step(self, batch, batch_idx):
        Journal().add(rank=process_rank(self))
        return self.loss(batch)


@pytest.mark.parametrize(("counts", "listed"), [([2], None), ([2], "2"), ([1, 1, 2], "1(x2),2")])
def test_with_one_device_any_number_of_tasks_on_a_node_trains(counts, listed):
    def work(rank):
        become_task(rank, counts, listed)
        model = trained(hetgc(devices=1, strategy={"scheme": "naive"}), Traced(), loader(6))
        return {name: value.tolist() for name, value in model.state_dict().items()}

    weights = {name: torch.tensor(value) for name, value in run_ranks(sum(counts), work)[0].items()}
    assert_same(weights, trained(stock(), Net(), loader(6 * sum(counts))))
    assert {entry["rank"] for entry in Journal().read()} == set(range(sum(counts)))


def showing(visible):
    class GPUs(CPUAccelerator):
        @staticmethod
        def get_parallel_devices(devices):
            return [torch.device("cuda", index) for index in range(devices)]

        @staticmethod
        def auto_device_count():
            return visible

    return GPUs()


def test_a_task_that_sees_one_gpu_takes_that_one():
    become_task(1, [2], "2")
    strategy = Trainer(**{**QUIET, "accelerator": showing(1)}, devices=1, strategy=HetGCStrategy()).strategy
    assert strategy.root_device == torch.device("cuda", 0)
    assert strategy._lack_of_devices(strategy._placement()) is None


@pytest.mark.parametrize(("devices", "visible", "tasks"), [(1, 2, 2), (2, 2, 3)])
@pytest.mark.parametrize("rank", [0, 1])
def test_tasks_that_would_share_a_gpu_or_have_none_are_refused_at_once(devices, visible, tasks, rank):
    become_task(rank, [tasks], str(tasks))
    with pytest.raises(UnsupportedError, match=f"started {tasks} ranks on this host.*Set `devices={tasks}`"):
        hetgc(devices=devices, accelerator=showing(visible)).fit(Net(), loader(8))


def test_rank_zero_names_a_mismatch_on_another_host():
    def work(rank):
        become_task(rank, [2, 3], "2,3")
        hetgc(devices=2).fit(Net(), loader(8))

    with pytest.raises(RunFailed, match=r"Rank [2-4] cannot take part: The launcher has started 3 ranks on this host"):
        run_ranks(5, work)
