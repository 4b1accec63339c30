"""When rank 0 reads a stream, and what it says of that."""

import random
import threading
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch.utils.data import DataLoader

from lightning_hetgc.runtime.data import reading
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.roles.master import Master
from tests.support import Net, Noisy, Samples, assert_same, check_way, hetgc, three_workers, trained, wait_until


class Counted(Samples):
    count, threads = 0, frozenset()

    def __iter__(self):
        for sample in super().__iter__():
            self.count += 1
            self.threads |= {threading.current_thread().name}
            yield self.changed(sample)

    def changed(self, sample):
        return sample


def before_each_batch(monkeypatch, action):
    """Without a hook, which would keep the stream in the main thread."""
    usual = Master.next_batch

    def next_batch(master):
        found = usual(master)
        action(master.steps)
        return found

    monkeypatch.setattr(Master, "next_batch", next_batch)


@pytest.mark.parametrize(("most_bytes", "ahead"), [(1 << 28, reading.MOST_AHEAD), (1, 1)])
def test_it_reads_ahead_while_the_loop_stands_still_and_only_so_far(monkeypatch, most_bytes, ahead):
    monkeypatch.setattr(reading, "_MOST_BYTES", most_bytes)
    stream = Counted(10_000)

    def wait(step):
        most = (step + 2 + ahead) * 20  # this batch, and one that shows that it is not the last
        if step >= reading.WATCHED_READS:
            wait_until(lambda: stream.count >= most)
        assert stream.count <= most

    before_each_batch(monkeypatch, wait)
    hetgc(devices=2, max_steps=12).fit(Net(), DataLoader(stream, 10))
    assert stream.threads == {"MainThread", "hetgc-stream"}


@pytest.mark.parametrize("draw", [lambda: torch.rand(()), random.random], ids=["torch", "random"])
def test_a_stream_that_uses_a_global_generator_is_seeded_and_disturbs_no_dropout(draw):
    class Jittered(Counted):
        def changed(self, sample):
            return sample[0] + draw(), sample[1]

    def run(way):
        torch.manual_seed(0)
        model = trained(three_workers(way), Noisy(), DataLoader(stream := Jittered(300), 10))
        assert stream.threads == {"MainThread"}
        return model

    assert_same(run("coded"), run("dedicated"))


def endless(value):
    while True:
        yield value


HOLDERS = {
    "attribute": lambda model: SimpleNamespace(policies=[model]),
    "closure": lambda model: lambda: model,
    "method": lambda model: model.forward,
    "generator": endless,
    "opaque iterator": lambda model: map(model, []),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_stream_that_may_reach_the_model_is_not_read_ahead(holder):
    (stream := Counted(300)).held = HOLDERS[holder](model := Net())
    hetgc(devices=2, max_steps=10).fit(model, DataLoader(stream, 10))
    assert stream.threads == {"MainThread"}


@pytest.mark.parametrize("options", [{}, {"limit_train_batches": 8}], ids=["no length", "limited"])
def test_a_stream_that_uses_the_model_sees_the_weights_that_it_would_on_one_device(options):
    class SelfLabelled(Net):
        def train_dataloader(self):
            def changed(sample):
                return sample[0], self(sample[0]).argmin()

            stream = Counted(300)
            stream.changed = changed
            return DataLoader(stream, 30 // self.trainer.world_size)

    check_way("incremental", SelfLabelled, lambda size: None, **options)


class Scaled(Counted):
    def __init__(self):
        super().__init__(600)
        self.scale = 1.0

    def changed(self, sample):
        return self.scale * sample[0], sample[1]


def test_a_hook_that_changes_the_stream_at_every_step_acts_as_on_one_device():
    class Curriculum(Net):
        def on_train_batch_end(self, *_):
            self.trainer.train_dataloader.dataset.scale *= 1.05

    check_way("coded", Curriculum, lambda size: DataLoader(Scaled(), size), limit_train_batches=9)


def test_a_hook_that_first_changes_the_stream_late_acts_as_on_one_device():
    class Late(Net):
        def on_train_batch_end(self, *_):
            if self.global_step == 6:
                self.trainer.train_dataloader.dataset.scale = 2.0

    check_way("coded", Late, lambda size: DataLoader(Scaled(), size), limit_train_batches=12)


def test_any_other_change_after_batches_were_read_ahead_stops_the_run(monkeypatch):
    stream = Scaled()

    def change(step):
        if step == 6:
            wait_until(lambda: len(trainer.fit_loop.driver._feed._reader._ahead._queue) == reading.MOST_AHEAD)
            stream.scale = 2.0

    before_each_batch(monkeypatch, change)
    with pytest.raises(UnsupportedError, match="has changed the train stream"):
        (trainer := hetgc(devices=2, max_epochs=1)).fit(Net(), DataLoader(stream, 10))


def test_an_error_in_the_background_is_raised_in_its_turn():
    class Damaged(Counted):
        def changed(self, sample):
            if self.count == 150:
                raise OSError("a damaged shard")
            return sample

    with pytest.raises(OSError, match="a damaged shard"):
        (trainer := hetgc(devices=2)).fit(Net(), DataLoader(Damaged(300), 10))
    assert trainer.global_step == 6


@pytest.mark.parametrize(("reading_seconds", "warned"), [(1.0, True), (0.1, False)])
def test_it_says_when_reading_limits_the_step(monkeypatch, reading_seconds, warned):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(reading, "time", clock)

    def spend(seconds):
        clock.now += seconds

    class Slow(Counted):
        def changed(self, sample):
            spend(reading_seconds / 10 + 0 * random.random())
            return sample

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before_each_batch(monkeypatch, lambda _: spend(1.0))
        hetgc(devices=1, max_steps=20).fit(Net(), DataLoader(Slow(1000), 10))
    said = [str(each.message) for each in caught if "limits the step" in str(each.message)]
    assert len(said) == warned
    assert all("50% of the time" in text and "global random generator" in text for text in said)
