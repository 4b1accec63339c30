import contextlib
import multiprocessing
import os
import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader, DistributedSampler

from lightning_hetgc import FaultInjector
from lightning_hetgc.runtime.errors import NO_RESTART, UnsupportedError
from lightning_hetgc.runtime.launch.job import Job
from tests.support import (
    Evaluated,
    Journal,
    Lines,
    Net,
    Noisy,
    Pids,
    assert_same,
    coordinator_of,
    dataset,
    free_port,
    hetgc,
    loader,
    stock,
    trained,
    wait_until,
)

ENDLESS = {"max_epochs": -1, "precision": "64-true"}


class Until(Callback):
    """Waits at step 2 for the guests' links, and ends the fit once `done(coordinator)` has held for a few steps."""

    def __init__(self, guests, done, then=None):
        self.guests, self.done, self.then = guests, done, then

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if trainer.global_step == 2:
            Journal().add(event="open")
            wait_until(lambda: set(self.guests) <= set(coordinator_of(trainer).roster.workers))

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step > 2 and self.done(coordinator_of(trainer)):
            Journal().add(event="done")
            if len(Journal().read(event="done")) == 3 and self.then is not None:
                self.then()
            trainer.should_stop = len(Journal().read(event="done")) >= 8


def have_work(*ranks):
    def done(coordinator):
        return bool(Journal().read(event="done")) or all(coordinator.roster.workers[rank].rows for rank in ranks)

    return done


def turned_away(*ranks):
    return lambda coordinator: all(coordinator.roster.workers[rank].status == "turned away" for rank in ranks)


@contextlib.contextmanager
def hosts(*scripts):
    """Each in a process of its own. All but the first join when that has begun to train."""

    def run(number, script):
        os.environ.update(HETGC_SECRET="ours", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
        if number:
            wait_until(lambda: Journal().read(event="open"))
            os.environ["HETGC_JOIN"] = "1"
        with Lines.listening() as said, contextlib.closing(Job.shared()):
            try:
                script()
            finally:
                Path(f"said-{number}").write_text("\n".join(said.lines))

    port, context = free_port(), multiprocessing.get_context("fork")
    processes = [context.Process(target=run, args=each) for each in enumerate(scripts)]
    try:
        for process in processes:
            process.start()
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.join()


def statuses(*scripts):
    with hosts(*scripts) as processes:
        for process in processes:
            process.join()
        return [process.exitcode for process in processes]


def script(devices, until, make_model=Net, more=(), **strategy):
    def run():
        torch.manual_seed(0)
        options = {"logical_workers": 4, "partitions": 12, **strategy}
        # Emulated and equal, so that the host's load decides nobody's share.
        callbacks = [until, *(more or [FaultInjector(seconds_per_sample=0.001)])]
        trainer = hetgc(devices=devices, strategy=options, callbacks=callbacks, **ENDLESS)
        model = trained(trainer, make_model(), loader(12, 200))
        torch.save([model.state_dict(), trainer.global_step], f"rank{trainer.global_rank}.pt")

    return run


def check_weights(*ranks, make_model=Net):
    for rank in ranks:
        weights, steps = torch.load(f"rank{rank}.pt")
        torch.manual_seed(0)
        if make_model is Noisy:
            alone = hetgc(devices=1, strategy={"logical_workers": 4, "partitions": 12}, max_steps=steps, **ENDLESS)
            assert_same(weights, trained(alone, Noisy(), loader(12, 200)), 1e-9)
        else:
            assert_same(weights, trained(stock(max_steps=steps, **ENDLESS), make_model(), loader(48, 200)), 1e-9)


@pytest.mark.parametrize(
    ("strategy", "make_model"),
    [
        ({"scheme": "heter_aware"}, Noisy),
        ({"scheme": "incremental"}, Noisy),
        ({"scheme": "incremental", "fuse": True}, Net),
        ({"scheme": "fractional"}, Net),
    ],
)
def test_a_job_of_one_rank_grows_by_a_host_with_two_and_gives_them_work(strategy, make_model):
    def host(devices):
        return script(devices, Until([1, 2], have_work(1, 2)), make_model, **strategy)

    assert statuses(host(1), host(2)) == [0, 0]
    check_weights(0, 1, make_model=make_model)


def test_two_hosts_join_at_once_and_the_global_batch_stays_that_of_the_launch():
    def host(devices):
        return script(devices, Until([4, 5, 6], have_work(4, 5, 6)), logical_workers=None)

    assert statuses(host(4), host(1), host(2)) == [0, 0, 0]
    assert len(list(Path().glob("rank*.pt"))) == 3
    check_weights(0, 4)


def test_a_guest_is_measured_although_the_others_speeds_are_given():
    def done(coordinator):
        Journal().add(event="speeds", speeds=list(coordinator.balancer.planner.speeds.values()))
        return 2 in coordinator.balancer.planner.speeds

    def host(devices, seconds):
        return script(devices, Until([2], done), more=[FaultInjector(None, seconds)], throughputs=[50, 50])

    assert statuses(host(2, 0.002), host(1, 0.04)) == [0, 0]
    first, second, guest = Journal().read(event="speeds")[-1]["speeds"]
    assert first == second == 50
    assert guest < 25
    check_weights(0)


class Changed(Net):
    def loss(self, batch):
        return 2 * super().loss(batch)


class Failing(Net):
    def loss(self, batch):
        raise FileNotFoundError("the data is not on this host")


class Wider(Net):
    def build(self):
        return torch.nn.Linear(6, 3)


@pytest.mark.parametrize(
    ("wrong", "strategy", "reason"),
    [
        (Changed, {}, "does not compute what the job does"),
        (Changed, {"scheme": "incremental", "fuse": True}, "does not compute what the job does"),
        (Failing, {"scheme": "naive"}, "the data is not on this host"),
        (Wider, {}, "layers"),
    ],
)
def test_a_host_with_another_script_is_turned_away_and_the_run_goes_on_unharmed(wrong, strategy, reason):
    until = Until([2, 3], turned_away(2, 3))

    second = script(1, until, wrong, **strategy)
    assert statuses(script(2, until, **strategy), second, second) == [0, NO_RESTART, NO_RESTART]
    assert all(reason in Path(f"said-{number}").read_text() for number in range(3))
    check_weights(0)


def test_a_guest_that_dies_is_lost_like_any_worker():
    pids = Pids()

    def host():
        until = Until([1], have_work(1), lambda: pids.send(1, signal.SIGKILL))
        return script(1, until, more=[pids, FaultInjector(seconds_per_sample=0.001)], scheme="incremental")

    assert statuses(host(), host()) == [0, -signal.SIGKILL]
    check_weights(0)


def test_a_guest_takes_over_when_a_dedicated_master_has_lost_every_worker():
    class Killing(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 2:
                pids.send(1, signal.SIGKILL)
                Journal().add(event="open")

    pids, strategy = Pids(), {"dedicated_master": True, "max_restarts": 0}
    until = Until([], lambda _: True)
    assert statuses(*(script(n, until, more=[pids, Killing()], **strategy) for n in (2, 1))) == [0, 0]
    check_weights(0, 2)


@pytest.mark.slow
def test_a_guest_runs_the_whole_script_and_never_as_rank_zero():
    class Sharded(Evaluated):
        def __init__(self):
            super().__init__()
            self.prepare_data_per_node = False

        def prepare_data(self):
            Journal().add(event="prepare", joins="HETGC_JOIN" in os.environ)

        def train_dataloader(self):
            data, trainer = dataset(200), self.trainer
            sampler = DistributedSampler(data, trainer.world_size, trainer.global_rank, shuffle=False)
            return DataLoader(data, 12, sampler=sampler)

    def host():
        strategy = {"logical_workers": 4, "scheme": "naive", "share_evaluation": True}
        trainer = hetgc(devices=2, strategy=strategy, callbacks=[Until([2, 3], have_work(2, 3))], **ENDLESS)
        first, model = trainer.is_global_zero, Sharded()
        (before,) = trainer.test(model, loader(16), verbose=False)
        trainer.fit(model)
        steps = trainer.global_step
        (after,) = trainer.test(model, loader(16), verbose=False)
        torch.save([model.state_dict(), steps], f"rank{trainer.global_rank}.pt")
        Journal().add(event="end", first=first, losses=[before["test_loss"], after["test_loss"]])

    assert statuses(host, host) == [0, 0]
    master, guest = Journal().read(event="end", first=True), Journal().read(event="end", first=False)
    assert [each["losses"] for each in master] == [each["losses"] for each in guest]
    assert not Journal().read(event="prepare", joins=True)
    check_weights(0, 2)


@pytest.mark.parametrize(
    ("variables", "error", "text"),
    [
        ({"HETGC_JOIN": "1", "MASTER_ADDR": "127.0.0.1"}, ValueError, "needs MASTER_PORT"),
        ({"HETGC_JOIN": "2"}, ValueError, "HETGC_JOIN=2 is not valid"),
        ({"HETGC_JOIN": "1", "TORCHELASTIC_RUN_ID": "x"}, UnsupportedError, "does not work under torchrun"),
    ],
)
def test_a_join_that_cannot_work_is_refused(variables, error, text):
    os.environ.update(variables)
    with pytest.raises(error, match=text):
        hetgc(devices=1)
