"""Fault scenarios with real signals. Each runs in the test's process under fork, or as a script under popen.

Under popen every rank runs this file, so the checks are made on rank 0 only.
"""

import logging
import os
import re
import signal
import sys
import time

import pytest
import torch
from lightning.pytorch import Callback

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.launch import launcher
from lightning_hetgc.runtime.protocol.messages import Submission
from lightning_hetgc.runtime.transport import admission, uplink
from tests.support import (
    At,
    Journal,
    Lines,
    Net,
    Pids,
    assert_same,
    block_forever,
    coordinator_of,
    hetgc,
    loader,
    process_rank,
    stock,
    trained,
    wait_for_return,
    wait_for_status,
    wait_until,
)

EPOCHS = 4  # of five steps
OVERRIDE = {}  # of the strategy's arguments, for a test that repeats a scenario under another scheme


class Traced(Net):
    def training_step(self, batch, batch_idx):
        Journal().add(rank=process_rank(self), pid=os.getpid(), step=self.global_step)
        return self.loss(batch)


def run(start_method, model, actions=(), callbacks=(), devices=3, oracle=Net, **strategy):
    """Fit under the faults and compare with one device. Return the master's lines, or None on another rank."""
    workers = devices - strategy.get("dedicated_master", False)
    strategy = {"start_method": start_method, "throughputs": [1] * workers, "partitions": 6, **strategy, **OVERRIDE}
    trainer = hetgc(devices=devices, strategy=strategy, callbacks=[Pids(), At(actions), *callbacks], max_epochs=EPOCHS)
    with Lines.listening() as said:
        trainer.fit(model, loader(24 // workers, 110))
    if not trainer.is_global_zero:
        return None
    assert_same(model, trained(stock(max_epochs=EPOCHS), oracle(), loader(24, 110)))
    return said


def send(signum, *ranks):
    return lambda trainer: [Pids().send(rank, signum) for rank in ranks]


def then(*actions):
    return lambda trainer: [action(trainer) for action in actions]


def reaches(rank, *statuses):
    return lambda trainer: wait_for_status(trainer, rank, *statuses)


def up_to_s_frozen_or_killed_and_the_survivors_tolerate_s_again(start_method):
    actions = {
        2: send(signal.SIGSTOP, 1),
        5: then(send(signal.SIGCONT, 1), send(signal.SIGSTOP, 2)),  # steps 5 to 7 need the thawed one
        8: then(send(signal.SIGKILL, 2), reaches(2, "lost")),
        10: send(signal.SIGSTOP, 1),  # it stays frozen through the end of the run
    }

    class Expecting(Traced):
        def training_step(self, batch, batch_idx):
            if process_rank(self) == 0 and self.global_step == 6:
                wait_until(lambda: Journal().read(rank=1, step=6))
            return super().training_step(batch, batch_idx)

    if said := run(start_method, Expecting(), actions, max_restarts=0):
        assert Journal().read(rank=1, step=6)
        assert len(said.having("lost rank")) == 1
        assert len(Pids().of(2)) == 1
        assert Pids().all_gone(but=0)


class Large(Net):
    """Far larger than a socket's buffers, so that a transfer takes many writes."""

    def __init__(self):
        super().__init__()
        self.ballast = torch.nn.Parameter(torch.zeros(4 << 20))

    def training_step(self, batch, batch_idx):
        return self.loss(batch) * (1 + self.ballast.mean())


class MidTransfer(Callback):
    """Makes a rank signal itself just after a large transfer in the given direction has begun."""

    def __init__(self, plan):
        self.plan = plan

    def on_fit_start(self, trainer, pl_module):
        if trainer.global_rank not in self.plan:
            return
        direction, signum = self.plan[trainer.global_rank]
        rank, pair = trainer.global_rank, torch_private.gloo_pair

        class Group:
            def __init__(self, *args):
                self.group = pair(*args)

            def __getattr__(self, name):
                def begin(tensors, *args):
                    work = getattr(self.group, name)(tensors, *args)
                    if name == direction and tensors[0].numel() > 1 << 20:
                        Journal().add(interrupted=rank)
                        time.sleep(0.001)
                        signal.raise_signal(signum)
                    return work

                return begin

        torch_private.gloo_pair = Group


def killed_or_frozen_in_the_middle_of_a_transfer(start_method):
    os.environ["HETGC_SHARED_MEMORY"] = "0"
    plan = {1: ("send", signal.SIGKILL), 2: ("send", signal.SIGSTOP), 3: ("recv", signal.SIGSTOP)}

    class Patient(Large):
        def training_step(self, batch, batch_idx):
            if process_rank(self) == 0:  # or it would decode alone before any payload is sent
                wait_until(lambda: len(Journal().read()) == 3)
            return super().training_step(batch, batch_idx)

    if run(start_method, Patient(), (), [MidTransfer(plan)], 4, Large, stragglers=3, max_restarts=0):
        assert sorted(entry["interrupted"] for entry in Journal().read()) == [1, 2, 3]


class Dying(Traced):
    def training_step(self, batch, batch_idx):
        if process_rank(self) and self.global_step == 3 and len(Pids().of(process_rank(self))) == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().training_step(batch, batch_idx)


def more_than_s_killed_are_redone_at_once_and_restarted_a_bounded_number_of_times(start_method):
    def given_up(trainer):
        wait_until(lambda: 1 in trainer.strategy.launcher._supervisor.ended())

    actions = {
        6: then(reaches(1, "joining", "live"), reaches(2, "joining", "live")),
        7: lambda trainer: [wait_for_return(trainer, rank) for rank in (1, 2)],
        10: then(send(signal.SIGKILL, 1), given_up),
    }
    if said := run(start_method, Dying(), actions, scheme="naive", max_restarts=1):
        for rank in (1, 2):
            assert len(Pids().of(rank)) == 2
            assert Journal().read(pid=Pids().of(rank)[1], step=9)
            assert said.having(f"rank {rank} is back")
        assert said.having("rank 1 was ended by signal 9, and has used its 1 restarts")


class Plodding(Traced):
    def training_step(self, batch, batch_idx):
        if process_rank(self) == 1 and self.global_step == 1:
            time.sleep(0.5)  # eight of these outlast the timeout
        return super().training_step(batch, batch_idx)


def silent_workers_are_given_up_on_and_taken_back_but_a_long_step_is_no_timeout(start_method):
    def nobody_lost(trainer):
        assert not any(worker.losses for worker in coordinator_of(trainer).roster.workers.values())

    actions = {
        4: then(nobody_lost, send(signal.SIGSTOP, 1, 2)),
        8: then(send(signal.SIGCONT, 1, 2), reaches(1, "live"), reaches(2, "live")),
    }
    if said := run(start_method, Plodding(), actions, scheme="naive", partitions=24, timeout=3.5):
        assert len(Journal().read(rank=1, step=1)) == 8
        assert len(said.having("no progress for 3.5 s")) == 2
        assert Journal().read(rank=2, step=9)
        assert len(Pids().of(2)) == 1


def with_no_worker_left_a_checkpoint_is_saved_that_resumes_exactly(start_method):
    actions = {7: then(send(signal.SIGKILL, 1), send(signal.SIGSTOP, 2))}
    with pytest.raises(RuntimeError, match=r"rank 1: its link closed; rank 2: no progress") as caught:
        run(start_method, Net(), actions, dedicated_master=True, timeout=2, max_restarts=0)
    assert Pids().all_gone(but=0)
    path = re.search(r"ckpt_path='(.*)'", str(caught.value))[1]
    resumed = trained(hetgc(devices=1, max_epochs=EPOCHS), Net(), loader(24, 110), ckpt_path=path)
    assert_same(resumed, trained(stock(max_epochs=EPOCHS), Net(), loader(24, 110)))


class Faulty(Net):
    """Rank 1 fails once by itself, and from step 12 on one sample fails everywhere."""

    poisoned = loader(1, 110).dataset[60][0]

    def training_step(self, batch, batch_idx):
        if process_rank(self) == 1 and self.global_step == 2:
            raise OSError("a hiccup")
        if self.global_step >= 12 and (batch[0] == self.poisoned).all(1).any():
            raise ZeroDivisionError("a poisoned sample")
        return self.loss(batch)


def one_workers_exception_is_survived_and_a_bug_in_the_data_stops_the_run(start_method):
    model = Faulty()
    with Lines.listening() as said, pytest.raises(RuntimeError, match=r"(?s)Batch 2 of epoch 2 .*Traceback.*poisoned"):
        run(start_method, model, scheme="naive")
    assert re.search(r"(?s)rank 1 failed.*Traceback.*in training_step.*OSError: a hiccup", "\n".join(said.lines))
    assert not said.having("lost rank")
    assert_same(model, trained(stock(max_steps=12, max_epochs=-1), Net(), loader(24, 110)))


class Corrupting(Callback):
    """Rank 1's first process sends an old step's submission and then a wrong row. Its successor has another model."""

    def setup(self, trainer, pl_module, stage):
        if trainer.global_rank != 1:
            return
        if len(Pids().of(1)) > 1:
            pl_module.layers[0] = torch.nn.Linear(6, 13)
            return
        real, earlier = uplink.Uplink.send, []

        def send(link, answer, payload):
            if isinstance(answer, Submission):
                if len(earlier) == 2:
                    spare = payload.pool.lease(answer.size)
                    spare.flat.fill_(255)
                    real(link, earlier[0], spare)
                elif len(earlier) == 4:
                    payload.flat.fill_(255)
                    answer = Submission(answer.report, (2.0,) * len(answer.coefficients), answer.outcomes, answer.size)
                earlier.append(answer)
            real(link, answer, payload)

        uplink.Uplink.send = send


def bad_submissions_never_reach_the_decoder_and_a_different_model_is_turned_away(start_method):
    actions = {6: reaches(1, "joining", "lost"), 7: lambda _: wait_until(lambda: len(Pids().of(1)) == 2)}
    actions |= {8: reaches(1, "joining", "turned away"), 9: reaches(1, "turned away")}
    if said := run(start_method, Net(), actions, [Corrupting()], scheme="naive"):
        assert said.having("lost rank 1 (malformed submission: its row is not the one ordered)")
        assert said.having(
            "rank 1 is turned away: its model differs from the master's: `layers.0.weight` is float32 of shape (12, 6)"
            " on the master and float32 of shape (13, 6) on the worker"
        )


def a_worker_that_never_shows_up_is_named(start_method):
    if os.environ.get("LOCAL_RANK") == "2":
        block_forever()
    work = launcher.Launcher._work_as_child
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launcher, "_patience", lambda *_: 1.0)
        patch.setattr(launcher.Launcher, "_work_as_child", lambda *a: block_forever() if a[-1] == 2 else work(*a))
        with pytest.raises(RuntimeError, match=r"Ranks? (1, )?2 did not show up within \d+ s"):
            run(start_method, Net())


class Stuck(Net):
    def training_step(self, batch, batch_idx):
        if process_rank(self) == 2:
            block_forever()
        return self.loss(batch)


def endless(start_method):
    """Trains with one frozen and one stuck worker, both with loader processes, until it is ended from outside."""
    actions = At({3: then(send(signal.SIGSTOP, 1), lambda _: Journal().add(ready=True))})
    strategy = {"start_method": start_method, "stragglers": 2, "throughputs": [1, 1, 1]}
    trainer = hetgc(devices=3, strategy=strategy, callbacks=[Pids(), actions], max_epochs=-1)
    trainer.fit(Stuck(), loader(8, 5000, num_workers=1))


def fails_after_fit(start_method):
    trainer = hetgc(devices=2, strategy={"start_method": start_method})
    trainer.fit(Net(), loader(8))
    assert not trainer.is_global_zero
    trainer.test(Net(), loader(8))


def differs(start_method):
    difference = os.environ["DIFFERENCE"] if os.environ.get("LOCAL_RANK") == "1" else None
    if difference == "protocol":
        admission.PROTOCOL = 99
    hetgc(devices=2, strategy={"start_method": start_method}).fit(
        Net(), loader(8, 90 if difference == "length" else 100)
    )


SCENARIOS = [
    up_to_s_frozen_or_killed_and_the_survivors_tolerate_s_again,
    killed_or_frozen_in_the_middle_of_a_transfer,
    more_than_s_killed_are_redone_at_once_and_restarted_a_bounded_number_of_times,
    silent_workers_are_given_up_on_and_taken_back_but_a_long_step_is_no_timeout,
    with_no_worker_left_a_checkpoint_is_saved_that_resumes_exactly,
    one_workers_exception_is_survived_and_a_bug_in_the_data_stops_the_run,
    bad_submissions_never_reach_the_decoder_and_a_different_model_is_turned_away,
    a_worker_that_never_shows_up_is_named,
]

if __name__ == "__main__":
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    globals()[sys.argv[1]](sys.argv[2])
