import csv
import os
import signal
from pathlib import Path

import psutil
import pytest
import torch.distributed as dist
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, Subset

from lightning_hetgc import FaultInjector
from lightning_hetgc.runtime.launch import supervisor
from lightning_hetgc.runtime.protocol.messages import PROTOCOL
from lightning_hetgc.runtime.transport import admission, links
from tests.scripts import faults
from tests.support import (
    At,
    Journal,
    Net,
    Pids,
    Script,
    assert_same,
    coordinator_of,
    dataset,
    hetgc,
    is_running,
    loader,
    process_rank,
    stock,
    trained,
    wait_for_return,
    wait_for_status,
    wait_until,
)


@pytest.mark.parametrize("scenario", faults.SCENARIOS, ids=lambda scenario: scenario.__name__)
def test_under_fork(scenario):
    scenario("fork")


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [scenario.__name__ for scenario in faults.SCENARIOS])
def test_under_popen(scenario):
    with Script("faults.py", scenario, "popen") as script:
        script.succeeds()
        assert not script.survivors()
        assert "terminate called" not in script.output


@pytest.mark.parametrize("start_method", ["fork", pytest.param("popen", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("signum", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 1), (signal.SIGTERM, 143)])
@pytest.mark.slow
def test_when_the_master_is_ended_no_process_is_left(start_method, signum, status):
    with Script("faults.py", "endless", start_method) as script:
        wait_until(lambda: Journal().read(ready=True) or script.poll() is not None)
        family = [child.pid for child in psutil.Process(script.pid).children(recursive=True)]
        assert len(family) >= 3
        # What a worker starts would inherit that, and could never be interrupted.
        assert all("SigBlk:\t0000000000000000" in Path(f"/proc/{pid}/status").read_text() for pid in family)
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if signum == signal.SIGINT else os.kill)(script.pid, signum)
        assert script.wait() == status
        wait_until(lambda: not any(map(is_running, family)), 30)
        assert "terminate called" not in script.output


class Differs(Callback):
    def __init__(self, change):
        self.change = change

    def setup(self, trainer, pl_module, stage):
        if trainer.global_rank == 2:
            self.change(pl_module)


class OwnData(Net):
    indices = range(100)

    def train_dataloader(self):
        return DataLoader(Subset(dataset(), self.indices), 8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model.layers.pop(2), r"`layers.2.weight` is float32 .* on the master and missing on the worker"),
        (lambda model: setattr(model, "indices", range(90)), "has 90 samples.* the master's has 100 samples"),
        (lambda model: setattr(model, "indices", range(99, -1, -1)), "subset with checksum.*seed any random split"),
        (lambda model: setattr(admission, "PROTOCOL", 99), f"protocol version 99 and the master version {PROTOCOL}"),
        (lambda model: 1 / 0, r"Traceback.*ZeroDivisionError"),
    ],
    ids=["model", "length", "order", "protocol", "set-up"],
)
def test_a_worker_that_differs_at_launch_is_named_with_the_difference(change, message):
    trainer = hetgc(callbacks=[Differs(change)])
    with pytest.raises(RuntimeError, match=f"(?s)Rank 2 cannot take part: .*{message}"):
        trainer.fit(OwnData())
    assert trainer.global_step == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("difference", "message"),
    [("length", "its train dataset has 90 samples"), ("protocol", "it speaks protocol version 99")],
)
def test_a_worker_that_differs_at_launch_is_named_under_popen(difference, message):
    with Script("faults.py", "differs", "popen", env={"DIFFERENCE": difference}) as script:
        assert script.wait() == 1
        assert f"Rank 1 cannot take part: {message}" in script.output
        assert not script.survivors()


def test_a_worker_that_keeps_dying_at_launch_is_left_out(said):
    trainer = hetgc(callbacks=[Differs(lambda _: os._exit(3))], strategy={"max_restarts": 1})
    assert_same(trained(trainer, Net(), loader(8)), trained(stock(), Net(), loader(32)))
    assert said.having("rank 2 exited with status 3, and has used its 1 restarts")


@pytest.mark.parametrize("max_restarts", [0, 1])
def test_a_rank_that_has_used_its_restarts_gets_the_next_when_the_hour_has_passed(max_restarts, said, monkeypatch):
    pids = Pids()

    def kill(trainer):
        pids.send(2, signal.SIGKILL)
        wait_for_status(trainer, 2, "lost")

    def let_the_hour_pass(trainer):
        wait_until(lambda: said.having(f"rank 2 was ended by signal 9, and has used its {max_restarts} restarts"))
        assert len(pids.of(2)) == 1 + max_restarts
        monkeypatch.setattr(supervisor, "_RESTART_WINDOW", 0.0)
        if max_restarts:
            wait_for_return(trainer, 2)

    first = {1: kill, 2: lambda trainer: wait_for_return(trainer, 2)} if max_restarts else {}
    live, then = [], {4: kill, 5: let_the_hour_pass, 15: lambda trainer: live.extend(coordinator_of(trainer).live)}
    actions = At({**first, **then})
    trainer = hetgc(callbacks=[pids, actions], strategy={"max_restarts": max_restarts}, max_epochs=4)
    assert_same(trained(trainer, Net(), loader(8)), trained(stock(max_epochs=4), Net(), loader(32)))
    assert (len(pids.of(2)), 2 in live) == ((3, True) if max_restarts else (1, False))


class Broken(Net):
    def training_step(self, batch, batch_idx):
        if process_rank(self) == 1 and len(Pids().of(1)) == 1:
            raise RuntimeError("a sticky device error")
        return self.loss(batch)


def test_a_worker_that_keeps_failing_is_replaced(said):
    replaced = At({4: lambda t: wait_for_status(t, 1, "joining", "live"), 5: lambda t: wait_for_return(t, 1)})
    trainer = hetgc(strategy={"scheme": "naive"}, callbacks=[Pids(), replaced])
    assert_same(trained(trainer, Broken(), loader(8)), trained(stock(), Net(), loader(32)))
    assert said.having("lost rank 1 (it failed 3 times in a row)")
    assert len(Pids().of(1)) == 2


def test_a_single_workers_exception_is_raised_as_it_is():
    class Wrong(Net):
        def training_step(self, batch, batch_idx):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        hetgc(devices=1).fit(Wrong(), loader(8))


def test_the_loggers_and_the_closing_table_show_who_was_slow_and_who_was_lost(said):
    pids = Pids()
    kill = At({6: lambda trainer: (pids.send(3, signal.SIGKILL), wait_for_status(trainer, 3, "lost"))})
    strategy = {"throughputs": [2, 2, 2, 2], "partitions": 12, "max_restarts": 0}
    logger = CSVLogger(".")
    trainer = hetgc(straggler=1, strategy=strategy, callbacks=[pids, kill], logger=logger, log_every_n_steps=4)
    trainer.fit(Net(), loader(8, 128))
    with open(os.path.join(logger.log_dir, "metrics.csv")) as file:
        first, last = ({name: float(value) for name, value in row.items() if value} for row in csv.DictReader(file))
    assert (first["step"], last["step"]) == (3, 7)
    assert (first["hetgc/live_workers"], last["hetgc/live_workers"]) == (4, 3)
    assert first["hetgc/stragglers"] >= 1
    assert [first[f"hetgc/load/{rank}"] for rank in range(4)] == [6, 6, 6, 6]
    assert [last[f"hetgc/load/{rank}"] for rank in range(4)] == [8, 8, 8, 0]
    assert 0 < first["hetgc/resource_usage"] < 1
    assert first["hetgc/step_time"] > 0 < last["hetgc/speed/0"]
    (table,) = said.having("left behind")
    rows = [line.split() for line in table.splitlines()[2:]]
    assert rows[1][-2:] == ["8/8", "0"]
    assert (rows[3][3], rows[3][-1]) == ("lost", "1")


@pytest.mark.slow
def test_workers_do_not_hold_up_a_script_that_fails_between_two_calls():
    with Script("faults.py", "fails_after_fit", "popen") as script:
        assert script.wait() == 1
        assert "rank 1 exits: the master's script has ended" in script.output


def test_a_worker_that_cannot_open_a_link_says_why():
    def no_interface(_):
        admission.device_for = lambda address: dist.ProcessGroupGloo.create_device(interface="nonesuch")

    with pytest.raises(RuntimeError, match=r"Rank 2 cannot take part: it cannot listen .*nonesuch"):
        hetgc(callbacks=[Differs(no_interface)]).fit(Net(), loader(8))


def test_a_worker_whose_link_is_slower_than_a_step_loses_its_share(monkeypatch):
    monkeypatch.setenv("HETGC_SHARED_MEMORY", "0")
    receive = links.Link.finish_receiving

    def slowly(link, *args):
        begun = len(Journal().read())
        wait_until(lambda: len(Journal().read()) > begun + 2 or Journal().read(end=True))
        receive(link, *args)

    class Counts(Callback):
        def on_train_batch_end(self, trainer, *args):
            Journal().add()
            trainer.should_stop = not coordinator_of(trainer).balancer.plan.rows[2]

        def on_train_end(self, trainer, pl_module):
            Journal().add(end=True)

    callbacks = [
        Differs(lambda _: setattr(links.Link, "finish_receiving", slowly)),
        Counts(),
        FaultInjector(None, 1e-3),
    ]
    trainer = hetgc(callbacks=callbacks, max_epochs=100)
    trainer.fit(Net(), loader(8))
    assert trainer.should_stop


@pytest.mark.parametrize(
    "scenario",
    [
        faults.up_to_s_frozen_or_killed_and_the_survivors_tolerate_s_again,
        faults.killed_or_frozen_in_the_middle_of_a_transfer,
        faults.with_no_worker_left_a_checkpoint_is_saved_that_resumes_exactly,
    ],
    ids=lambda scenario: scenario.__name__,
)
def test_under_the_incremental_scheme(scenario, monkeypatch):
    monkeypatch.setattr(faults, "OVERRIDE", {"scheme": "incremental"})
    scenario("fork")
