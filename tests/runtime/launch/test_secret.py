"""Jobs on several hosts with no setting at all, and a second job at the same address."""

import contextlib
import multiprocessing
import os
import signal
import stat
import threading
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from lightning.pytorch import Callback
from torch.utils.data import DataLoader

from lightning_hetgc.runtime.errors import NO_RESTART, InputError
from lightning_hetgc.runtime.launch import secret_file
from lightning_hetgc.runtime.launch.job import Job
from lightning_hetgc.runtime.transport import master_links
from tests import support
from tests.support import (
    Journal,
    Lines,
    Net,
    assert_same,
    coordinator_of,
    dataset,
    hetgc,
    loader,
    stock,
    trained,
    wait_until,
)

FORK = multiprocessing.get_context("fork")


@pytest.fixture
def path(monkeypatch):
    monkeypatch.delenv("XDG_CONFIG_HOME")
    monkeypatch.setenv("HOME", os.getcwd())
    return Path(".config/hetgc/secret").absolute()


def test_hosts_that_race_on_a_shared_home_get_one_secret_that_only_the_user_can_read(path):
    def race():
        barrier.wait()
        Journal().add(text=secret_file.of_this_user().text)

    barrier = FORK.Barrier(8)
    racers = [FORK.Process(target=race) for _ in range(8)]
    for method in ("start", "join"):
        for racer in racers:
            getattr(racer, method)()
    assert [entry["text"] for entry in Journal().read()] == [path.read_text().strip()] * 8
    assert len(path.read_text()) > 64
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert os.listdir(path.parent) == ["secret"]


@pytest.mark.parametrize("folder", ["", "relative", "/absolute"])
def test_only_an_absolute_xdg_config_home_counts(folder, path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", folder.replace("/", f"{os.getcwd()}/"))
    expected = Path("absolute/hetgc/secret").absolute() if folder.startswith("/") else path
    assert secret_file.of_this_user().file == str(expected)


@pytest.mark.parametrize("saved", [b"abc", b"abc\r\n", b"\xef\xbb\xbf abc \n\n"])
def test_a_copy_that_an_editor_has_saved_is_the_same_secret_and_is_made_private(saved, path):
    path.parent.mkdir(parents=True)
    path.write_bytes(saved)
    path.chmod(0o644)
    with pytest.warns(UserWarning, match="now has mode 0600"):
        assert secret_file.of_this_user().text == "abc"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("abc", "utf-16"), "not UTF-8"),
        (lambda path: path.symlink_to("/dev/zero"), "not a file"),
        (lambda path: (path.parent.rmdir(), path.parent.touch()), "File exists"),
    ],
)
def test_a_file_that_holds_no_secret_is_named(spoil, cause, path, monkeypatch):
    monkeypatch.setattr(secret_file, "_WRITING_SECONDS", 0.0)
    path.parent.mkdir(parents=True)
    spoil(path)
    with pytest.raises(InputError, match=f"{path} cannot hold it: .*{cause}.*HETGC_SECRET"):
        secret_file.of_this_user()


class Held(Callback):
    """Waits at step 4 for the test. Then it trains on until rank 1 has one of these statuses."""

    def __init__(self, *statuses):
        self.statuses = statuses

    def on_train_batch_end(self, trainer, *_):
        worker = coordinator_of(trainer).roster.workers[1]
        if trainer.global_step == 4:
            Journal().add(event="holding")
            (go,) = wait_until(lambda: Journal().read(event="go"))
            wait_until(lambda: worker.on_trial or not go["after a return"])
        trainer.should_stop = trainer.global_step > 8 and worker.status in self.statuses


@pytest.fixture
def start():
    """Runs a host's script in a namespace and a home folder. `name` is that of the files that it leaves."""

    def script(name, host, node, home, seed, data, until, timeout):
        network.enter(host)
        del os.environ["XDG_CONFIG_HOME"]
        os.environ.update(MASTER_ADDR=network.address(0), MASTER_PORT="29400", NODE_RANK=str(node))
        os.environ["HOME"] = os.path.abspath(home)
        torch.manual_seed(seed)
        options = {"callbacks": [Held(*until)], "max_epochs": -1, "precision": "64-true"}
        trainer = hetgc(devices=1, num_nodes=2, strategy={"scheme": "naive", "timeout": timeout}, **options)
        with Lines.listening() as said, contextlib.closing(Job.shared()):
            try:
                model = trained(trainer, Net(), DataLoader(dataset(96, data), 12))
                torch.save([model.state_dict(), trainer.global_step], f"{name}.pt")
            finally:
                Path(name).write_text("\n".join(said.lines))

    def run(name, host, node=1, home="ours", seed=0, data=0, until=("live",), timeout=support.NEVER):
        processes.append(FORK.Process(target=script, args=(name, host, node, home, seed, data, until, timeout)))
        processes[-1].start()
        return processes[-1]

    processes = []
    with support.network(3) as network:
        yield run
        for process in processes:
            process.kill()
            process.join()


def status(process):
    process.join()
    return process.exitcode


def check_weights(*names):
    for name in names:
        weights, steps = torch.load(f"{name}.pt")
        oracle = trained(stock(max_epochs=-1, max_steps=steps, precision="64-true"), Net(), loader(24, 96))
        assert_same(weights, oracle, 1e-9)


def test_a_job_admits_its_own_hosts_and_neither_a_stranger_nor_a_second_job(start):
    master = start("master", 0, node=0)
    assert status(start("stranger", 2, home="theirs")) == NO_RESTART
    copy = f"Copy ~/.config/hetgc/secret (or $XDG_CONFIG_HOME/hetgc/secret) from there to {os.getcwd()}/theirs/.config"
    assert copy in Path("stranger").read_text()
    worker = start("worker", 1)
    wait_until(lambda: Journal().read(event="holding"))
    for name, difference in {"other data": {"data": 1}, "other seed": {"seed": 1}}.items():
        assert status(start(name, 2, **difference)) == NO_RESTART
        assert "has a rank 1 already, which is alive" in Path(name).read_text()
    Journal().add(event="go", **{"after a return": False})
    assert [status(master), status(worker)] == [0, 0]
    assert "lost rank" not in Path("master").read_text()
    assert sorted(map(str, Path().glob("*.pt"))) == ["master.pt", "worker.pt"]
    check_weights("master", "worker")


@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("data", [0, 1])
def test_a_process_that_takes_the_place_of_a_dead_or_silent_one_is_on_trial(data, signum, start, monkeypatch):
    monkeypatch.setattr(master_links, "_ECHO_SECONDS", 0.1)
    master = start("master", 0, node=0, until=["turned away" if data else "live"], timeout=2.0)
    worker = start("worker", 1)
    wait_until(lambda: Journal().read(event="holding"))
    os.kill(worker.pid, signum)
    successor = start("successor", 2, data=data)
    Journal().add(event="go", **{"after a return": True})
    assert [status(master), status(successor)] == [0, NO_RESTART if data else 0]
    check_weights("master", *["successor"] * (not data))


def test_the_late_messages_of_a_dead_process_do_not_keep_its_place():
    def wait(seconds):
        peer.heard, waits[:] = time.monotonic(), [*waits, seconds]
        return len(waits) > 3

    waits, master = [], SimpleNamespace(_timeout=100.0, _closing=threading.Event())
    peer = SimpleNamespace(sender=mock.Mock(), finished=SimpleNamespace(wait=wait), heard=0.0, echoed=0.0)
    assert not master_links.MasterLinks._is_alive(master, peer)
    assert len(waits) == 4
