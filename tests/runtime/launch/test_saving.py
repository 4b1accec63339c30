"""Work is not lost to SIGTERM, or to a file system."""

import errno
import os
import signal
import subprocess
from pathlib import Path

import psutil
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

from lightning_hetgc.runtime.roles import steps
from tests.support import (
    At,
    Evaluated,
    Journal,
    Net,
    Pids,
    assert_same,
    dataset,
    hetgc,
    is_running,
    like_ddp,
    loader,
    process_rank,
    stock,
    trained,
    wait_until,
)


def terminate(*_):
    os.kill(os.getpid(), signal.SIGTERM)


class InTheStep(Evaluated):
    def training_step(self, batch, batch_idx):
        # Rank 0 may have no part of that very batch, so any of its series will do.
        if process_rank(self) == 0 and self.global_step == 6 // self.trainer.accumulate_grad_batches:
            terminate()
        return self.loss(batch)


class InValidation(Evaluated):
    def on_validation_batch_start(self, batch, batch_idx):
        if batch_idx == 1 and self.current_epoch == 1:
            terminate()


def fit_until_sigterm(trainer, model):
    with pytest.raises(SystemExit) as stop:
        trainer.fit(model, loader(8), loader(8))
    assert stop.value.code == 143


@pytest.mark.parametrize(
    ("make_model", "accumulate", "step"), [(InTheStep, 1, 7), (InTheStep, 3, 3), (InValidation, 1, 10)]
)
def test_sigterm_saves_at_the_end_of_the_batch_or_series_and_says_how_to_resume(make_model, accumulate, step, said):
    options = {"max_epochs": 3, "accumulate_grad_batches": accumulate, "use_distributed_sampler": False}
    fit_until_sigterm(like_ddp("hetgc_fast", strategy={"throughputs": [1, 1, 1]}, **options), make_model())
    path = os.path.abspath(f"hetgc-rescue-step={step}.ckpt")
    assert said.having(f"Resume it with `ckpt_path='{path}'`")
    model = trained(like_ddp("hetgc_fast", **options), Evaluated(), loader(8), loader(8), ckpt_path=path)
    assert_same(model, trained(stock(**options), Evaluated(), loader(24), loader(8)))


def test_a_script_that_resumes_from_last_by_itself_loses_nothing():
    def trainer(*callbacks):
        saving = ModelCheckpoint("saved", save_last=True, every_n_train_steps=4)
        return hetgc(devices=3, callbacks=[saving, *callbacks], enable_checkpointing=True)

    fit_until_sigterm(trainer(At({6: terminate})), Evaluated())
    assert torch.load("saved/last.ckpt")["global_step"] == 7
    assert_same(trained(trainer(), Net(), loader(8), ckpt_path="last"), trained(stock(), Net(), loader(24)))


@pytest.mark.parametrize("signum", [signal.SIGTERM, signal.SIGSTOP])
def test_a_batch_that_the_workers_will_not_finish_is_left_for_the_resume(signum, monkeypatch):
    def strike(trainer):
        terminate()
        for rank in (1, 2):
            pids.send(rank, signum)

    monkeypatch.setattr(steps, "_SIGTERM_SECONDS", 0.2 if signum == signal.SIGSTOP else 3600)
    pids, strategy = Pids(), {"dedicated_master": True}
    fit_until_sigterm(hetgc(devices=3, strategy=strategy, callbacks=[pids, At({6: strike})]), Evaluated())
    (path,) = Path().glob("hetgc-rescue-step=6.ckpt")
    model = trained(hetgc(devices=3, strategy=strategy), Net(), loader(8), ckpt_path=path)
    assert_same(model, trained(stock(), Net(), loader(16)))


def preempt(hook, step, **options):
    """Fit with loader processes until every process of the job gets SIGTERM, in that hook and from that step on."""

    def strike(self, *_):
        if self.global_step >= step:
            processes = [x for x in psutil.Process().children(recursive=True) if x.pid not in earlier]
            # From outside, since torch lets a loader's parent end it quietly.
            subprocess.run(["sh", "-c", 'kill "$@"', "sh", *(str(x.pid) for x in processes)], capture_output=True)
            terminate()
            wait_until(lambda: not any(is_running(each.pid) for each in processes), 30)

    earlier = {each.pid for each in psutil.Process().children(recursive=True)}
    model, data = type("Preempted", (Evaluated,), {hook: strike})(), TensorDataset(*dataset().tensors)
    with pytest.raises(SystemExit) as stop:
        like_ddp("hetgc_fast", **options).fit(model, *(DataLoader(data, 8, num_workers=1) for _ in range(2)))
    assert stop.value.code == 143


@pytest.mark.parametrize(("hook", "step"), [("on_train_batch_start", 6), ("on_validation_batch_start", 9)])
def test_sigterm_to_the_whole_job_is_no_error_of_its_loader_processes(hook, step, said, monkeypatch):
    monkeypatch.setattr(steps, "_SIGTERM_SECONDS", 3600)
    options = {"max_epochs": 3, "use_distributed_sampler": False}
    preempt(hook, step, **options)
    assert not said.having("failed on partition")
    (path,) = Path().glob("hetgc-rescue-step=*.ckpt")
    model = trained(like_ddp("hetgc_fast", **options), Evaluated(), loader(8), loader(8), ckpt_path=path)
    assert_same(model, trained(stock(**options), Evaluated(), loader(24), loader(8)))


def test_sigterm_to_the_whole_job_during_the_sanity_check_has_nothing_to_save():
    preempt("on_validation_batch_start", 0, num_sanity_val_steps=-1)
    assert not list(Path().glob("*.ckpt"))


def refuse(number):
    def refused(*_):
        raise OSError(number, os.strerror(number))

    return refused


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.EPERM])
def test_saving_needs_no_renaming_linking_syncing_or_reopening(number, monkeypatch):
    def open_once(path, mode="r", *more, real=Path.open, **options):
        return refuse(number)() if "+" in mode else real(path, mode, *more, **options)

    for name in ("replace", "rename", "link", "fsync"):
        monkeypatch.setattr(os, name, refuse(number))
    monkeypatch.setattr(Path, "open", open_once)
    saving = ModelCheckpoint("bucket", save_last=True)
    model = trained(hetgc(devices=2, callbacks=[saving], enable_checkpointing=True), Net(), loader(8))
    assert sorted(os.listdir("bucket")) == ["epoch=1-step=14.ckpt", "last.ckpt"]
    assert_same(torch.load("bucket/last.ckpt")["state_dict"], model)


def test_a_full_disk_is_named_and_leaves_the_earlier_file_alone(monkeypatch):
    (trainer := hetgc(devices=1)).fit(Net(), loader(8))
    trainer.save_checkpoint("disk/model.ckpt")
    before = Path("disk/model.ckpt").read_bytes()
    monkeypatch.setattr(Path, "open", lambda path, mode: (path.touch(), open("/dev/full", mode))[1])  # noqa: SIM115
    with pytest.raises(OSError, match=r"model.ckpt could not be written: No space left on device. Free some space"):
        trainer.save_checkpoint("disk/model.ckpt")
    monkeypatch.undo()
    (left,) = Path(trainer.default_root_dir, "disk").iterdir()
    assert left.read_bytes() == before


@pytest.mark.slow
def test_a_killed_workers_loader_processes_end_under_a_fork_server():
    def kill(trainer):
        helpers = psutil.Process(pids.of(1)[0]).children(recursive=True)
        assert any(each.ppid() != pids.of(1)[0] for each in helpers)
        Journal().add(helpers=len(helpers))
        pids.send(1, signal.SIGKILL)
        wait_until(lambda: not any(is_running(each.pid) for each in helpers), 30)

    pids, strategy = Pids(), {"scheme": "naive", "max_restarts": 0, "start_method": "spawn"}
    data = DataLoader(TensorDataset(*dataset().tensors), 8, num_workers=1, multiprocessing_context="forkserver")
    hetgc(devices=2, strategy=strategy, callbacks=[pids, KillAtStep3(kill)], max_epochs=1).fit(Net(), data)
    assert Journal().read()


class KillAtStep3(At):
    def __init__(self, action):
        super().__init__({3: action})

    def __getstate__(self):
        return {"actions": {}}
