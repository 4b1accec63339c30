import os

import psutil
import pytest
import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader, Subset

from tests.scripts.search import Trial
from tests.scripts.whole_script import Annealed
from tests.support import At, Evaluated, Journal, Net, Pids, Script, assert_same, dataset, hetgc, loader, stock, trained


@pytest.mark.slow
@pytest.mark.parametrize(("start_method", "ranks_to_the_end"), [("popen", 3), ("spawn", 1)])
def test_a_script_of_several_calls_survives_a_restart_in_its_second_fit(start_method, ranks_to_the_end):
    with Script("whole_script.py", start_method) as script:
        script.succeeds()
        assert Pids().all_gone()
    journal = Journal()
    master = torch.load("rank0.pt")
    trainer, data = stock(), DataLoader(Subset(dataset(120), master["train"]), 24)
    oracle = trained(trainer, Annealed(), data)
    trainer.fit_loop.max_epochs = 4
    trainer.fit(oracle, data)
    ends = journal.read(event="end")
    assert len(ends) == ranks_to_the_end
    for end in ends:
        assert_same(torch.load(f"rank{end['rank']}.pt")["weights"], oracle)
        assert {**end, "rank": 0} == {**ends[0], "rank": 0, "step": 16, "token": 0}
    assert journal.read(event="step", pid=Pids().of(1)[-1])


@pytest.mark.slow
def test_every_rank_of_a_search_gets_rank_0s_exceptions_predictions_metrics_and_folder():
    with Script("search.py") as script:
        assert script.wait() == 1
        assert script.output.count("Traceback") == 1
        assert "rank 1 exits: the master stopped with an error" in script.output
        assert not script.survivors()
    (master,), (worker,) = Journal().read(rank=0), Journal().read(rank=1)
    assert worker == {**master, "rank": 1}
    assert master["pruned"] == [[f"pruned in {hook}", 0.25] for hook in ("validation", "sanity check", "test")]
    assert len(Journal("starts").read()) == 2
    assert master["loaded"] == [0.5, True]
    assert (master["folder"], master["broadcast"]) == ("version_3", 5_000_000)
    assert {"loss", "val_loss"} <= set(master["logged"])
    oracle = trained(stock(), Trial(), loader(24))
    oracle.scale = 0.5  # as testing has set it, on rank 0 alone
    trained(stock(max_epochs=1), oracle, loader(24))
    torch.testing.assert_close(torch.tensor(master["predictions"]), oracle(dataset(45).tensors[0]))


class Threads(Callback):
    def on_train_start(self, trainer, pl_module):
        # Large enough for OpenMP, whose pool a fork would leave broken.
        total = torch.ones(1 << 22).add(1).sum().item()
        Journal().add(rank=trainer.global_rank, threads=torch.get_num_threads(), total=total)


@pytest.mark.parametrize(("cores", "chosen", "expected"), [(4, None, 2), (1, None, 1), (2, "4", 4)])
def test_ranks_share_the_cores_unless_the_user_has_chosen(monkeypatch, cores, chosen, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", chosen)
    torch.set_num_threads(4)
    torch.ones(1 << 22).add(1)
    hetgc(devices=2, callbacks=[Threads()], max_steps=1).fit(Net(), loader(8))
    assert [entry["threads"] for entry in Journal().read()] == [expected, expected]
    assert torch.get_num_threads() == 4


def test_a_single_host_run_listens_on_loopback_only(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "a-name-for-other-hosts.invalid")
    pids, addresses = Pids(), []

    def look(_):
        for rank in range(3):
            sockets = psutil.Process(pids.of(rank)[0]).net_connections("tcp")
            addresses.extend(each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN)

    hetgc(devices=3, callbacks=[pids, At({1: look})]).fit(Net(), loader(8))
    assert len(addresses) >= 4
    assert set(addresses) == {"127.0.0.1"}


def test_a_forked_fit_leaves_no_variable_and_no_default_group_behind():
    before, groups = dict(os.environ), []
    hetgc(callbacks=[At({1: lambda _: groups.append(torch.distributed.is_initialized())})]).fit(Net(), loader(8))
    assert [*groups, torch.distributed.is_initialized()] == [True, False]
    assert dict(os.environ) == before


def test_forked_ranks_do_not_share_the_weights_of_a_model_in_shared_memory():
    class Marking(Callback):
        def on_fit_start(self, trainer, pl_module):
            Journal().add(rank=trainer.global_rank, shares=pl_module.layers[0].weight.is_shared())

    model = trained(hetgc(devices=3, callbacks=[Marking()]), Net().share_memory(), loader(8))
    assert_same(model, trained(stock(), Net(), loader(24)))
    assert Journal().read(rank=1) == [{"rank": 1, "shares": False}]


def test_a_process_that_has_used_cuda_evaluates_alone_and_is_refused_another_fit(monkeypatch):
    expected = stock().test(Evaluated(), loader(8))
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    with pytest.warns(UserWarning, match="Rank 0 evaluates alone, because workers cannot be forked"):
        assert hetgc(strategy={"share_evaluation": True}).test(Evaluated(), loader(8)) == expected
    with pytest.raises(RuntimeError, match=r"has already used CUDA.*restart the kernel"):
        hetgc().fit(Net(), loader(8))
