"""A real run says who is slow and why, and leaves a record of that."""

import csv
import os
import signal
import socket
import time
from pathlib import Path

import pytest
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.profilers import SimpleProfiler
from torch.utils.data import DataLoader, Dataset

from hetgc_monitor import record
from lightning_hetgc import FaultInjector
from lightning_hetgc.commands import finished_runs
from lightning_hetgc.commands.local import Recorder, in_child
from lightning_hetgc.runtime.transport import links
from tests.support import At, Net, Pids, Samples, dataset, hetgc, loader, wait_until

HOST = socket.gethostname()
PACE = 0.004  # seconds for a sample


def is_struck(what):
    return os.environ.get("LOCAL_RANK") == "1" and Path(what).exists()


class Disk(Dataset):
    def __init__(self):
        self.data = dataset(2400)

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        time.sleep(5 * PACE * is_struck("loading"))
        return self.data[index]


class Paced(Net):
    def training_step(self, batch, batch_idx):
        time.sleep(len(batch[0]) * PACE * (6 if is_struck("compute") else 1))
        return self.loss(batch)


class Story(Callback):
    """From the tenth step on, it takes each action and then trains until rank 0 has said the words that go with it."""

    def __init__(self, has_said, *turns):
        self.has_said, self.turns, self.words = has_said, list(turns), None

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step >= 10 and (self.words is None or self.has_said(self.words)):
            trainer.should_stop = not self.turns
            if self.turns:
                action, self.words = self.turns.pop(0)
                action()


@pytest.fixture
def slow_link(monkeypatch):
    def receive(link, *args, real=links.Link.finish_receiving):
        real(link, *args)
        time.sleep(0.2 * is_struck("link"))

    monkeypatch.setattr(links.Link, "finish_receiving", receive)


def run(*callbacks, scheme="naive", **options):
    strategy = {"scheme": scheme, "throughputs": [1, 1, 1], "partitions": 3}
    hetgc(devices=3, strategy=strategy, callbacks=callbacks, max_epochs=20, **options).fit(
        Paced(), DataLoader(Disk(), 8)
    )
    return record.read(Path())


@pytest.mark.parametrize("cause", ["loading", "compute", "link"])
def test_a_worker_that_slows_down_gets_a_line_with_the_cause_and_one_when_it_recovers(cause, said, slow_link):
    slow, again = f"rank 1 on {HOST} takes", f"rank 1 on {HOST} is as fast again"
    found = run(Story(lambda words: said.having(words), (Path(cause).touch, slow), (Path(cause).unlink, again)))
    assert f"The cause is its {cause}" in said.having(slow)[0]
    assert [each.kind for each in found.events if each.rank == 1][:2] == ["slow", "recovered"]


@pytest.mark.parametrize(
    ("cause", "words", "part"),
    [
        ("loading", "loads slowly", "load"),
        ("compute", "computes slowly", "compute"),
        ("link", "has a slow link", "transfer"),
    ],
)
def test_the_closing_table_tells_why_a_worker_was_slow_from_the_start(cause, words, part, said, slow_link):
    Path(cause).touch()
    found = run(max_steps=8, logger=CSVLogger(".", "", ""), log_every_n_steps=4)
    assert found.workers[1].cause == cause
    assert said.having(f"Rank 1 on {HOST} {words}")
    *_, logged = csv.DictReader(Path("metrics.csv").read_text().splitlines())
    seconds = {
        name: [float(logged[f"hetgc/seconds/{name}/{rank}"]) for rank in range(3)] for name in vars(record.Split())
    }
    assert max(seconds, key=lambda name: seconds[name][1]) == part
    assert max(seconds, key=lambda name: seconds[name][2]) == "wait"


def test_a_frozen_worker_is_named_at_once_and_at_the_end(said):
    pids, silent = Pids(), f"rank 2 on {HOST} has been silent"
    turns = (lambda: pids.send(2, signal.SIGSTOP), silent), (lambda: pids.send(2, signal.SIGCONT), "answers again")
    found = run(pids, Story(lambda words: said.having(words), *turns), scheme="cyclic")
    (line,) = said.having(silent)
    assert "it is frozen" in line
    assert found.workers[2].cause == "silent"
    assert said.having(f"Rank 2 on {HOST} gave no sign of life during")
    assert "DDP, as long as" not in found.advice


def test_a_worker_that_is_stuck_in_its_loader_is_named_with_the_line_while_the_step_waits(said):
    class Stuck(Disk):
        def __getitem__(self, index):
            wait_until(lambda: not is_struck("loading") or "silent" in Path(record.NAME).read_text().split("events")[1])
            return self.data[index]

    trainer = hetgc(
        devices=2, strategy={"scheme": "naive"}, callbacks=[At({6: lambda _: Path("loading").touch()})], max_steps=10
    )
    trainer.fit(Paced(), DataLoader(Stuck(), 8))
    assert "is loading a batch, at wait_until (support.py:" in said.having(f"rank 1 on {HOST} has been silent")[0]


@pytest.mark.parametrize("logger", [False, True, "other"], ids=["none", "the default", "one without a folder"])
def test_the_record_is_in_the_log_folder_under_any_logger_and_gives_the_speeds(logger):
    callbacks = [FaultInjector([3, 1], 0.004)]
    trainer = hetgc(
        devices=2,
        callbacks=callbacks,
        logger=Recorder() if logger == "other" else logger,
        max_steps=8,
        strategy={"scheme": "naive"},
    )
    trainer.fit(Net(), loader(8))
    folder = Path("lightning_logs/version_0" if logger is True else "")
    assert list(Path().rglob("*hetgc-run*")) == [folder / record.NAME]
    assert (record.read(folder).state, record.read(folder).step) == ("finished", 8)
    found = finished_runs.read(folder)
    assert found.speeds[0] > found.speeds[1]
    assert found.batch_size == 8


def test_the_record_opens_after_rank_zero_is_killed_and_names_an_error():
    def die(trainer):
        wait_until(lambda: Path(record.NAME).exists() and record.read(Path()).step == 3)
        os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(RuntimeError):
        in_child(lambda: hetgc(devices=2, callbacks=[At({3: die})]).fit(Net(), loader(8)))
    assert (record.read(Path()).state, len(record.read(Path()).steps)) == ("running", 3)
    with pytest.raises(ZeroDivisionError):
        hetgc(devices=2, callbacks=[At({3: lambda _: 1 / 0})]).fit(Net(), loader(8))
    assert (record.read(Path()).state, record.read(Path()).error) == ("failed", "ZeroDivisionError: division by zero")


def test_a_folder_that_cannot_be_written_costs_one_line_and_not_the_run(said):
    Path("file").touch()
    trainer = hetgc(devices=2, default_root_dir="file/below")
    trainer.fit(Net(), loader(10))
    assert trainer.global_step == 10
    assert len(said.having("goes on without its record")) == 1


def test_a_short_healthy_run_says_little(said):
    hetgc(devices=2, max_steps=3).fit(Net(), loader(8))
    (table,) = said.having("at the end of the run")
    assert len(table.splitlines()) == 4


def test_the_profiler_has_the_loader_the_backward_pass_and_the_waiting():
    profiler = SimpleProfiler()
    hetgc(
        devices=2,
        profiler=profiler,
        strategy={"scheme": "naive"},
        callbacks=[FaultInjector([9, 1], 0.002)],
        max_steps=4,
    ).fit(Net(), loader(8))
    rows = {name.rpartition(".")[2] for name in profiler.recorded_durations}
    assert {"train_dataloader_next", "backward", "wait_for_workers"} <= rows


def test_the_reading_of_a_slow_stream_is_rank_zeros_loading():
    class Slow(Samples):
        def __iter__(self):
            for sample in super().__iter__():
                time.sleep(2 * PACE)
                yield sample

    hetgc(devices=2, max_steps=18).fit(Net(), DataLoader(Slow(400), 8))
    found = record.read(Path())
    assert found.workers[0].seconds.load > found.workers[0].seconds.compute


def test_the_record_has_the_error_of_a_step():
    class Wrong(Net):
        def training_step(self, batch, batch_idx):
            raise ValueError("boom")

    with pytest.raises(RuntimeError):
        hetgc(devices=2).fit(Wrong(), loader(8))
    assert record.read(Path()).error.endswith("ValueError: boom")
