"""An accumulation is one task where that changes nothing, and goes batch by batch where it would."""

import os
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, Dataset, Sampler
from torchmetrics import MeanMetric

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.messages import Submission
from lightning_hetgc.runtime.roles.series import steps
from lightning_hetgc.runtime.transport import uplink
from tests.support import (
    EVERY_WAY,
    Evaluated,
    Journal,
    Net,
    Noisy,
    assert_same,
    check_way,
    dataset,
    hetgc,
    like_ddp,
    loader,
    stock,
    three_workers,
    trained,
    under_ddp,
)

FOUR = {"accumulate_grad_batches": 4}


def ten_batches(batch_size, **options):
    """Of three workers, and the last is short. So an epoch has accumulations of four, four and two."""
    return loader(batch_size, 290, **options)


@pytest.fixture
def payloads(monkeypatch):
    """Returns the function that counts them by rank."""

    def send(self, message, payload, real=uplink.Uplink.send):
        if isinstance(message, Submission):
            Journal("payloads").add(rank=int(os.environ["LOCAL_RANK"]))
        real(self, message, payload)

    monkeypatch.setattr(uplink.Uplink, "send", send)
    return lambda: Counter(entry["rank"] for entry in Journal("payloads").read())


@pytest.fixture
def settled(monkeypatch):
    """For each time that batches were computed again: how many, and which ranks took no part."""

    def compute_again(self, series, batches, excluded, real=steps.SeriesSteps._compute_again):
        seen.append((len(batches), set(excluded)))
        return real(self, series, batches, excluded)

    seen = []
    monkeypatch.setattr(steps.SeriesSteps, "_compute_again", compute_again)
    return seen


def one_by_one(monkeypatch, run):
    with monkeypatch.context() as patch:
        patch.setattr(steps.SeriesSteps, "_foresee", lambda _: None)
        return run()


class Timer(Callback):
    def __init__(self):
        self.seen, self.count = [], 0

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        self.count += 1
        self.seen.append((batch_idx, float(outputs["loss"]), float(trainer.callback_metrics["where"])))


class Logging(Net):
    def __init__(self):
        super().__init__()
        self.mean = MeanMetric()

    def training_step(self, batch, batch_idx):
        where = self.trainer.fit_loop.total_batch_idx + self.trainer.fit_loop.batch_idx + self.trainer.is_last_batch
        self.log("where", float(where))
        self.mean.update(batch[0])
        return self.loss(batch) * (1 + 0.01 * where)


@pytest.mark.parametrize("fuse", [False, True])
def test_a_worker_sends_one_payload_for_each_optimizer_step(payloads, fuse):
    timers = Timer(), Timer()
    strategy = {"scheme": "naive", "fuse": fuse}
    model = trained(hetgc(devices=3, strategy=strategy, callbacks=timers[:1], **FOUR), Logging(), ten_batches(10))
    oracle = trained(stock(callbacks=[timers[1]], **FOUR), Logging(), ten_batches(30))
    assert payloads() == {1: 6, 2: 6}
    assert_same(model, oracle)
    torch.testing.assert_close(model.mean.compute(), oracle.mean.compute())
    np.testing.assert_allclose(timers[0].seen, timers[1].seen, atol=1e-5)


def test_a_callbacks_own_thread_is_not_taken_for_the_step(payloads):
    class Polling(Timer):
        def poll(self):
            return self.count

    class Waiting(Logging):
        def loss(self, batch):
            with ThreadPoolExecutor(1) as pool:
                pool.submit(poll).result()
            return super().loss(batch)

    poll = (callback := Polling()).poll
    hetgc(devices=2, strategy={"scheme": "naive"}, callbacks=[callback], max_steps=2, **FOUR).fit(Waiting(), loader(4))
    assert payloads() == {1: 2}


@pytest.mark.parametrize("way", EVERY_WAY)
def test_every_scheme_equals_one_device_with_clipping_and_a_lost_worker(way, settled):
    ours = three_workers(
        way, callbacks=[FaultInjector(faults=[Fault("kill", [2], start=2)])], gradient_clip_val=0.1, **FOUR
    )
    oracle = trained(stock(gradient_clip_val=0.1, **FOUR), Net(), ten_batches(30))
    assert_same(trained(ours, Net(), ten_batches(10)), oracle)
    assert not settled


class Coupled(Net):
    def loss(self, batch):
        return super().loss(batch) + self(batch[0]).std(0).sum()


@pytest.mark.parametrize("name", ["hetgc", "hetgc_fast"])
def test_whole_batches_give_ddps_weights(name):
    oracle = under_ddp(Coupled, lambda: loader(16, 288), **FOUR)
    assert_same(trained(like_ddp(name, **FOUR), Coupled(), loader(16, 288)), oracle)


class Twice(Noisy):
    """Passes through its norm layer twice in every other batch, and notes the statistics after each batch."""

    def training_step(self, batch, batch_idx):
        return self.loss(batch) + (self.loss([batch[0] + 1, batch[1]]) if batch_idx % 2 else 0)

    def on_train_batch_end(self, *_):
        Journal("seen").add(values=[x for each in self.buffers() for x in each.flatten().tolist()])


@pytest.mark.parametrize("workers", [0, 1])
def test_random_draws_and_running_statistics_are_those_of_single_batches(monkeypatch, payloads, workers):
    def run():
        torch.manual_seed(0)
        data = ten_batches(10, shuffle=True, num_workers=workers)
        return trained(hetgc(devices=3, strategy={"scheme": "naive"}, **FOUR), Twice(), data)

    model = run()
    assert payloads() == {1: 6, 2: 6}
    assert_same(model, one_by_one(monkeypatch, run))
    seen = [entry["values"] for entry in Journal("seen").read()]
    np.testing.assert_allclose(seen[:20], seen[20:], atol=1e-5)


class SelfTaught(Noisy):
    def training_step(self, batch, batch_idx):
        if self.global_step < self.start:
            return self.loss(batch)
        self.eval()
        with torch.no_grad():
            guessed = self(batch[0]).argmax(1)
        self.train()
        return self.loss(batch) + self.loss([batch[0], guessed])


@pytest.mark.parametrize("start", [0, 4])
def test_a_step_that_reads_running_statistics_finds_them_up_to_date(monkeypatch, start):
    def run():
        torch.manual_seed(0)
        model = SelfTaught()
        model.start = start
        return trained(hetgc(devices=3, **FOUR), model, ten_batches(10))

    assert_same(run(), one_by_one(monkeypatch, run))


class Shifted(Dataset):
    def __init__(self):
        self.data, self.shift, self.large = dataset(290), 0.0, np.zeros(1 << 15, np.float32)

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        inputs, label = self.data[index]
        return inputs + self.shift + float(self.large[0]), label


class Knob(Callback):
    value = 1.0


class Meddling(Net):
    """Does something in one hook of the second batch of the second accumulation."""

    def __init__(self, hook, deed):
        super().__init__()
        self.hook, self.deed, self.scale, self.data = hook, deed, 1.0, Shifted()
        self.register_buffer("offset", torch.zeros(()))

    def training_step(self, batch, batch_idx):
        knob = self.trainer.callbacks[0].value
        return self.loss([batch[0] + self.offset, batch[1]]) * self.scale * knob

    def meddle(self, hook):
        if hook == self.hook and self.trainer.fit_loop.total_batch_idx == 5:
            return DEEDS[self.deed](self)
        return None

    def on_train_batch_start(self, *_):
        return self.meddle("start")

    def on_before_backward(self, loss):
        self.meddle("before")

    def on_after_backward(self):
        self.meddle("after")

    def on_train_batch_end(self, *_):
        self.meddle("end")


def change_and_clip(model):
    model.scale = 2.0
    with torch.inference_mode():
        model.layers[0].weight.data.mul_(0.5)
        norm = float(model.layers[0].weight.grad.norm())
    model.layers[2].weight.grad.div_(norm)


DEEDS = {
    "clips": lambda model: nn.utils.clip_grad_norm_(model.parameters(), 0.01),
    "zeroes": lambda model: model.zero_grad(),
    "attribute": lambda model: setattr(model, "scale", 3.0),
    "callback": lambda model: setattr(model.trainer.callbacks[0], "value", 3.0),
    "weights": lambda model: model.layers[0].weight.data.mul_(0.5),
    "buffer": lambda model: model.offset.add_(1),
    "freezes": lambda model: model.layers[0].requires_grad_(False),
    "dataset": lambda model: setattr(model.data, "shift", 1.0),
    "large array": lambda model: model.data.large.fill(1.0),
    "accumulates less": lambda model: setattr(model.trainer, "accumulate_grad_batches", 3),
    "changes and clips": change_and_clip,
    "stops": lambda model: setattr(model.trainer, "should_stop", True),
    "ends the epoch": lambda model: -1,
}
OTHER_HOOKS = [(hook, "changes and clips") for hook in ("start", "before", "after")] + [("start", "ends the epoch")]


@pytest.mark.parametrize(("hook", "deed"), [*(("end", deed) for deed in [*DEEDS][:-1]), *OTHER_HOOKS])
def test_a_hook_that_meddles_in_an_accumulation_gets_one_devices_result(hook, deed, settled):
    def run(make_trainer, batch_size):
        model = Meddling(hook, deed)
        return trained(make_trainer(callbacks=[Knob()], **FOUR), model, DataLoader(model.data, batch_size))

    model, oracle = run(lambda **options: three_workers("coded", **options), 10), run(stock, 30)
    assert_same(model, oracle)
    torch.testing.assert_close(*([each.grad for each in x.parameters()] for x in (model, oracle)), rtol=0, atol=1e-5)
    excluded = {0} if deed == "large array" else set()
    assert settled == {"start": [(1, set())], "before": [(1, set())] * 2}.get(hook, [(2, excluded)])


class Reading(Net):
    def on_after_backward(self):
        Journal("norms").add(norm=float(self.layers[0].weight.grad.norm()))


class Counting(Net):
    seen = 0

    def on_train_batch_start(self, *_):
        self.seen += 1

    def loss(self, batch):
        return super().loss(batch) / self.seen


@pytest.mark.parametrize("kind", [Reading, Counting])
def test_hooks_that_always_meddle_cost_one_series_in_all(kind, settled):
    check_way("incremental", kind, ten_batches, **FOUR)
    assert settled == [(1, set())]
    norms = [entry["norm"] for entry in Journal("norms").read()]
    assert norms[:20] == pytest.approx(norms[20:], abs=1e-5)


class Following(Net):
    def training_step(self, batch, batch_idx):
        self.log("level", float(batch_idx))
        return self.loss(batch) * (1 + 0.1 * float(self.trainer.callback_metrics.get("level", 0)))


class Weighing(Net):
    def training_step(self, batch, batch_idx):
        chosen = batch[1] > 0
        losses = nn.functional.cross_entropy(self(batch[0]), batch[1], reduction="none")
        return {"loss": (losses * chosen).sum() / chosen.sum().clamp(min=1), "loss_weight": chosen.sum()}


class Skipping(Net):
    def training_step(self, batch, batch_idx):
        return None if batch_idx == 7 else self.loss(batch)


class Remembering(Net):
    count = 0

    def training_step(self, batch, batch_idx):
        self.count += self.global_step > 0
        return self.loss(batch) / (1 + self.count)


@pytest.mark.parametrize("kind", [Following, Weighing, Skipping, Remembering])
def test_a_step_whose_batches_depend_on_each_other_goes_batch_by_batch(monkeypatch, kind):
    def run():
        return trained(three_workers("incremental", **FOUR), kind(), ten_batches(10))

    assert_same(run(), one_by_one(monkeypatch, run))


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
@pytest.mark.parametrize(("changed", "checked"), [(2, "never been checked"), (18, "last been checked at step [23]")])
def test_a_hook_that_changes_a_closure_within_an_accumulation_is_found(scheme, changed, checked):
    class Hiding(Net):
        def on_train_batch_start(self, batch, batch_idx):
            nonlocal factor
            factor = 1 + (self.trainer.fit_loop.total_batch_idx == changed)

        def loss(self, batch):
            return super().loss(batch) * factor

    factor, trainer = 1, hetgc(devices=2, strategy={"scheme": scheme}, max_steps=5, **FOUR)
    with pytest.raises(UnsupportedError, match=f"such as a closure.*within an accumulation had {checked}"):
        trainer.fit(Hiding(), loader(4, 160))
    assert trainer.global_step == changed // 4


def test_a_validation_by_the_clock_may_come_after_any_batch():
    if not hasattr(stock(), "_val_check_time_interval"):
        pytest.skip("this Lightning validates only by counts")
    options = {"val_check_interval": timedelta(microseconds=1), **FOUR}
    model = trained(three_workers("coded", **options), Evaluated(), ten_batches(10), loader(50))
    assert_same(model, trained(stock(**options), Evaluated(), ten_batches(30), loader(50)))


def test_an_error_is_raised_in_its_batchs_turn():
    class Failing(Net):
        def training_step(self, batch, batch_idx):
            return self.loss(batch) * (1 / (6 - batch_idx))

    trainer = three_workers("coded", **FOUR)
    with pytest.raises(ZeroDivisionError, match="Batch 6 of epoch 0"):
        trainer.fit(Failing(), ten_batches(10))
    assert trainer.fit_loop.epoch_loop.batch_progress.current.completed == 6


def test_a_validation_within_an_accumulation_ends_a_series_at_no_cost(settled):
    trainer = three_workers("coded", val_check_interval=3, **FOUR)
    model = trained(trainer, Evaluated(), ten_batches(10), loader(10))
    assert_same(model, trained(stock(val_check_interval=3, **FOUR), Evaluated(), ten_batches(30), loader(10)))
    assert not settled


def test_a_sampler_that_follows_the_run_is_not_read_further_ahead(monkeypatch):
    class Curriculum(Sampler):
        start = 0

        def __len__(self):
            return 240

        def __iter__(self):
            return (self.start + index for index in range(240))

    class Moving(Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.train_dataloader.sampler.start += 1

    def run():
        return trained(
            three_workers("coded", callbacks=[Moving()], **FOUR), Net(), ten_batches(10, sampler=Curriculum())
        )

    assert_same(run(), one_by_one(monkeypatch, run))


class Interrupting(Callback):
    def __init__(self, how):
        self.how = how

    def on_train_batch_end(self, trainer, *_):
        if trainer.fit_loop.total_batch_idx == 5:
            if self.how == "saves":
                trainer.save_checkpoint("last.ckpt")
            elif self.how == "raises":
                raise ValueError("enough")
            elif self.how == "SIGTERM":
                os.kill(os.getpid(), signal.SIGTERM)


@pytest.mark.parametrize("how", ["saves", "raises", "SIGTERM"])
def test_a_checkpoint_within_an_accumulation_resumes_exactly(how, settled):
    def make(how=None):
        saver = ModelCheckpoint(".", save_last=how == "SIGTERM", save_top_k=0)
        return three_workers("coded", callbacks=[Interrupting(how), saver], enable_checkpointing=True, **FOUR)

    trainer = make(how)
    if how == "saves":
        trainer.fit(Net(), ten_batches(10))
    else:
        with pytest.raises(ValueError if how == "raises" else SystemExit):
            trainer.fit(Net(), ten_batches(10))
    if how == "raises":
        trainer.save_checkpoint("last.ckpt")
    assert settled == ([] if how == "SIGTERM" else [(2, set())])
    resumed = trained(make(), Net(), ten_batches(10), ckpt_path="last.ckpt")
    assert_same(resumed, trained(stock(**FOUR), Net(), ten_batches(30)))
