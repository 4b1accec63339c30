"""The default process group in code that every process runs."""

import os
from fractions import Fraction

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler
from torchmetrics import SumMetric

from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import Journal, Net, Script, assert_same, dataset, like_ddp, loader, trained, under_ddp, wait_until


class Talking(Net):
    def setup(self, stage):
        dist.all_reduce(total := torch.tensor(dist.get_rank() + 1.0))
        dist.all_gather_object(pids := [None] * dist.get_world_size(), os.getpid())
        self.share("setup", total=total.item(), is_there=pids[self.global_rank] == os.getpid())

    def on_train_epoch_start(self):
        self.share(f"epoch {self.current_epoch}")

    def on_fit_end(self):
        self.share("end")

    def share(self, hook, **more):
        dist.broadcast_object_list(held := [Fraction(1, 2 + dist.get_rank())])
        dist.broadcast(pid := torch.tensor(os.getpid()), 0)
        dist.barrier()
        Journal().add(
            hook=hook, rank=dist.get_rank(), size=dist.get_world_size(), half=float(held[0]), pid=int(pid), **more
        )


def test_every_process_has_its_own_rank_and_gets_rank_0s_values():
    trained(like_ddp(strategy={"scheme": "naive", "throughputs": [1, 1, 1]}), Talking(), loader(10))
    for hook in ("setup", "epoch 0", "epoch 1", "end"):
        found = Journal().read(hook=hook, size=3, half=0.5, pid=os.getpid())
        assert sorted(each["rank"] for each in found) == [0, 1, 2], hook
    assert len(Journal().read(total=6.0, is_there=True)) == 3
    assert not dist.is_initialized()


def test_after_a_barrier_at_the_end_rank_0_finds_what_the_others_have_written():
    class Merging(Net):
        def on_fit_end(self):
            if self.global_rank:
                wait_until(lambda: Journal().read(rank=0))
            Journal().add(rank=self.global_rank)
            dist.barrier()
            self.found = len(Journal().read())

    assert trained(like_ddp(strategy={"scheme": "naive"}), Merging(), loader(10)).found == 3


def test_a_metric_is_synchronised_where_every_rank_has_its_own():
    class Summing(Net):
        def setup(self, stage):
            (metric := SumMetric())(torch.tensor(self.global_rank + 1.0))
            self.total = metric.compute().item()

    assert trained(like_ddp(max_steps=1), Summing(), loader(10)).total == 6


def test_a_bare_sampler_gives_ddps_batches():
    class Sampling(Net):
        def train_dataloader(self):
            return DataLoader(data := dataset(120), 10, sampler=DistributedSampler(data, seed=5))

    assert_same(trained(like_ddp(), Sampling()), under_ddp(Sampling))


def test_in_the_step_every_way_to_ask_gives_the_batchs_rank():
    class Asking(Net):
        def training_step(self, batch, batch_idx):
            ranks = {self.global_rank, dist.get_rank(), int(os.environ.get("LOCAL_RANK", 0))}
            return self.loss(batch) * (1 + sum(ranks)) / dist.get_world_size()

    data = loader(10, 120)
    assert_same(trained(like_ddp(), Asking(), data), under_ddp(Asking, lambda: data))


def test_sync_batchnorm_needs_nothing_without_batchnorm():
    assert_same(trained(like_ddp(sync_batchnorm=True), Net(), loader(10)), trained(like_ddp(), Net(), loader(10)))
    (model := Net()).norm = nn.BatchNorm1d(3)
    with pytest.raises(UnsupportedError, match="would convert `norm`"):
        like_ddp(sync_batchnorm=True).fit(model, loader(10))


@pytest.mark.slow
def test_the_group_outlives_the_call_and_waits_for_no_lost_worker():
    with Script("talking.py") as script:
        script.succeeds()
    assert {each["rank"] for each in Journal().read(event="gathered", ranks=[0, 1, 2, 3])} == {0, 1, 2, 3}
    assert "all predictions from rank 0" in Journal().read(event="refused")[0]["text"]
    assert {each["rank"] for each in Journal().read(event="after a loss", total=4.0)} >= {0, 1, 2}


@pytest.mark.slow
def test_a_predict_set_that_the_script_has_split_is_refused():
    with Script("talking.py", "split") as script:
        assert script.wait() != 0
    assert "The predict data begins with other samples" in script.output
    assert "[trainer.global_rank :: 4]" in script.output


@pytest.mark.slow
def test_a_barrier_does_not_wait_for_ranks_that_were_never_needed():
    with Script("predicting.py") as script:
        script.succeeds()
    assert script.output.count("predicted [0, 2, 4, 6, 8, 10]") == 1
