"""What `training_step` keeps, writes and logs is rank 0's call on rank 0's batch, as under DDP."""

import importlib
import logging
import queue
import sys
import threading
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback
from lightning.pytorch.utilities import rank_zero_only
from torchmetrics import MeanMetric, MeanSquaredError, MinMaxMetric, RunningMean
from torchmetrics.classification import MulticlassAccuracy

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.errors import UnsupportedError
from tests.runtime.mirror.effects.test_logging import Memory
from tests.strategy.manual.models import Manual
from tests.support import (
    At,
    Journal,
    Net,
    assert_same,
    cut_of,
    findings_of,
    hetgc,
    like_ddp,
    loader,
    process_rank,
    stock,
    trained,
    under_ddp,
)


def data():
    return loader(16, 192)


class Keeping(Net):
    def __init__(self):
        super().__init__()
        self.seen, self.written, self.average, self.norms, self.scores = 0, [], 0.0, [], []
        self.register_buffer("load", torch.zeros(3))
        self.accuracy, self.logged = MulticlassAccuracy(3, average="micro"), []

    def keep(self, batch, loss):
        self.seen += len(batch[0]) * self.trainer.world_size
        self.load += torch.bincount(batch[1], minlength=3)
        self.average = 0.9 * self.average + 0.1 * loss.item()
        self.log("average", self.average)
        self.log("largest", batch[0].max(), reduce_fx="max")
        self.log("synchronised", batch[0].sum(), reduce_fx="sum", sync_dist=True)
        self.accuracy.update(batch[0][:, :3], batch[1])
        self.log("so far", self.accuracy.compute())
        self.log("norm", sum(float(each.grad.norm()) for each in self.parameters() if each.grad is not None))
        self.write(float(batch[0].sum()))
        if self.trainer.is_global_zero:
            self.logger.log_metrics({"own": batch[0].mean()}, self.global_step)

    @rank_zero_only
    def write(self, value):
        with open("values", "a") as file:
            print(f"{value:.4f}", file=file)

    def training_step(self, batch, batch_idx):
        self.keep(batch, loss := self.loss(batch))
        return loss

    def on_train_batch_end(self, *_):
        self.logged.append({name: float(x) for name, x in self.trainer.callback_metrics.items() if "hetgc" not in name})

    def observed(self):
        values = [float(line) for line in Path("values").read_text().split()]
        Path("values").unlink()
        own = [row["own"] for row in self.logger.rows if "own" in row]
        return self.state_dict(), self.seen, self.average, self.logged, values, own


class KeepingManually(Keeping, Manual):
    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        self.manual_backward(loss := self.loss(batch))
        self.optimizers().step()
        self.keep(batch, loss)


@pytest.mark.parametrize("kind", [Keeping, KeepingManually])
def test_counters_buffers_logs_and_files_are_ddps(kind):
    theirs = under_ddp(kind, data, observe=kind.observed, logger=Memory())
    for options in (
        {"name": "hetgc", "faults": [Fault("kill", [1], start=2)]},
        {"name": "hetgc_fast", "strategy": {"throughputs": [0.05, 1, 1]}},
        {"name": "hetgc", "devices": 4, "strategy": {"dedicated_master": True}},
    ):
        model = trained(like_ddp(**options, logger=Memory()), kind(), data())
        torch.testing.assert_close(model.observed(), theirs, rtol=1e-5, atol=1e-5)


def test_a_use_that_first_comes_late_is_made_once_by_rank_0():
    class Occasional(Net):
        def training_step(self, batch, batch_idx):
            if self.global_step in (3, 7):
                self.logger.log_metrics({"own": batch[0].mean()}, self.global_step)
            return self.loss(batch)

    def observe(model):
        return model.logger.rows

    theirs = under_ddp(Occasional, data, observe=observe, logger=Memory())
    for partitions in (None, "whole"):
        trainer = like_ddp(devices=4, strategy={"dedicated_master": True, "partitions": partitions}, logger=Memory())
        torch.testing.assert_close(observe(trained(trainer, Occasional(), data())), theirs)


class Counting(Net):
    steps = 0

    def training_step(self, batch, batch_idx):
        self.steps += 1
        return self.loss(batch) / self.steps


@pytest.mark.parametrize("name", ["hetgc", "hetgc_fast"])
def test_a_plain_counter_may_feed_the_loss_and_keeps_the_fine_cut(name):
    cuts = []
    trainer = like_ddp(name, callbacks=[At({7: lambda trainer: cuts.append(cut_of(trainer))})])
    assert_same(model := trained(trainer, Counting(), data()), under_ddp(Counting, data))
    assert model.steps == 8
    assert cuts[0].parts > 1
    assert not cuts[0].keeps_ranks_apart


def test_a_buffer_that_feeds_the_loss_is_rank_0s_for_all_ranks():
    class Centred(Net):
        def __init__(self):
            super().__init__()
            self.register_buffer("centre", torch.zeros(6))

        def training_step(self, batch, batch_idx):
            loss = self.loss((batch[0] - self.centre, batch[1]))
            self.centre = 0.5 * self.centre + batch[0].mean(0)
            return loss

    assert_same(trained(like_ddp("hetgc_fast"), Centred(), data()), under_ddp(Centred, data))
    with pytest.raises(UnsupportedError, match="keeps a buffer, which depends on its samples"):
        like_ddp(accumulate_grad_batches=2).fit(Centred(), data())


class Synchronising(Net):
    """It averages its centre over the ranks if there is a process group."""

    def __init__(self):
        super().__init__()
        self.register_buffer("centre", torch.zeros(6))

    def statistic(self, inputs):
        return inputs.mean(0)

    def training_step(self, batch, batch_idx):
        loss, value = self.loss((batch[0] - self.centre, batch[1])), self.statistic(batch[0])
        if torch.distributed.is_initialized():
            torch.distributed.all_reduce(value)
            value /= torch.distributed.get_world_size()
        self.centre = 0.5 * self.centre + value
        return loss


def test_a_running_average_that_ddp_would_synchronise_covers_all_ranks():
    theirs = under_ddp(Synchronising, data)
    for partitions in (None, "whole", 6):
        assert_same(trained(like_ddp(strategy={"partitions": partitions}), Synchronising(), data()), theirs)


def test_so_does_any_other_buffer():
    class Extreme(Synchronising):
        def statistic(self, inputs):
            return inputs.amax(0)

    assert_same(trained(like_ddp(), Extreme(), data()), under_ddp(Extreme, data))


def test_what_a_callbacks_own_thread_does_during_a_call_stays():
    asked, done = queue.Queue(), queue.Queue()

    class Sampling(Callback):
        def __init__(self):
            self.readings = []

        def on_train_start(self, trainer, pl_module):
            if trainer.is_global_zero:
                threading.Thread(target=self.sample, daemon=True).start()

        def sample(self):
            while asked.get():
                self.readings.append(1)
                done.put(1)

    class Asking(Net):
        def training_step(self, batch, batch_idx):
            if process_rank(self) == 0:
                asked.put(True)
                Journal().add(reading=done.get())
            return self.loss(batch)

    like_ddp(callbacks=[callback := Sampling()]).fit(Asking(), data())
    asked.put(False)
    assert len(callback.readings) == len(Journal().read()) > 0


@pytest.mark.parametrize("counts", [False, True])
def test_lists_are_one_devices_if_all_can_be_joined_and_otherwise_ddps(counts):
    class Collecting(Net):
        def __init__(self):
            super().__init__()
            self.outputs, self.labels, self.hits = [], [], []

        def training_step(self, batch, batch_idx):
            self.outputs.append({"loss": (loss := self.loss(batch)).item(), "logits": self(batch[0]).detach()})
            self.labels.extend(batch[1].tolist())
            if counts:
                self.hits.append(int((batch[0][:, 0] > 0).sum()))
            return loss

        def observed(self):
            return self.outputs, self.labels, self.hits

    if counts:
        model = trained(like_ddp("hetgc_fast"), Collecting(), data())
        theirs = under_ddp(Collecting, data, observe=Collecting.observed)
    else:
        model = trained(like_ddp("hetgc_fast", use_distributed_sampler=False), Collecting(), loader(16, 200))
        theirs = trained(stock(), Collecting(), loader(48, 200)).observed()
    torch.testing.assert_close(model.observed(), theirs, rtol=1e-5, atol=1e-5)


def test_activations_that_a_hook_clears_after_each_batch_may_feed_the_loss():
    class Distilling(Net):
        def __init__(self):
            super().__init__()
            self.features = []
            self.layers[1].register_forward_hook(lambda layer, inputs, output: self.features.append(output))

        def training_step(self, batch, batch_idx):
            return self.loss(batch) + sum(feature.var(0).sum() for feature in self.features)

        def on_train_batch_end(self, *_):
            self.features.clear()

    assert_same(trained(like_ddp(), Distilling(), data()), under_ddp(Distilling, data))


def variant(step, **members):
    def training_step(self, batch, batch_idx):
        return self.loss(batch) * (step(self, batch) or 1)

    return type("Variant", (Net,), {"training_step": training_step, **members})()


def carry(model, batch):
    earlier, model.hidden = model.hidden, float(batch[0].mean())
    return 1 + earlier


def normalise_by_first(model, batch):
    model.first = model.first or float(batch[0].abs().mean())
    return model.first


class Reweighing(Net):
    counts, weights = torch.ones(3), torch.ones(3)

    def training_step(self, batch, batch_idx):
        self.counts = self.counts + torch.bincount(batch[1], minlength=3)
        return (F.cross_entropy(self(batch[0]), batch[1], reduction="none") * self.weights[batch[1]]).mean()

    def on_train_batch_end(self, *_):
        shares = self.counts / self.counts.sum()
        self.weights = 1 / shares


def append_rows(model, batch):
    with open("rows", "a") as file:
        file.write(str(batch[1].tolist()))


def by_gradient(model, batch):
    gradient = model.layers[0].bias.grad
    return None if gradient is None else float(gradient.norm())


def clip_in_backward(model, loss):
    loss.backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)


REFUSALS = {
    "keeps `self.hidden`, which depends on its samples": lambda: variant(carry, hidden=0.0),
    "keeps `self.first`, which depends on its samples": lambda: variant(normalise_by_first, first=None),
    "A hook computes `self.weights`": Reweighing,
    "writes to the file '.*rows' for a batch other": lambda: variant(append_rows),
    "writes to the file '.*saved.pt'": lambda: variant(lambda model, batch: torch.save(batch, "saved.pt")),
    "loss of `training_step` depends on `.grad`": lambda: variant(by_gradient),
    "`backward` uses `.grad`": lambda: variant(lambda *_: None, backward=clip_in_backward),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_would_give_a_third_result_is_refused_before_it_is_used(message):
    trainer = like_ddp()
    with pytest.raises(UnsupportedError, match=message):
        trainer.fit(REFUSALS[message](), data())
    assert trainer.global_step <= 1
    assert not list(Path().glob("[rs]*"))


def test_a_hook_may_read_what_the_step_keeps_beside_setting_what_the_step_reads():
    class Annealing(Net):
        def __init__(self):
            super().__init__()
            self.hits, self.steps, self.gain, self.scores = [], 0, 1.0, []

        def training_step(self, batch, batch_idx):
            self.hits.append(int(batch[1].sum()))
            self.steps += 1
            return self.gain * self.loss(batch)

        def on_train_epoch_end(self):
            if self.hits:
                self.scores.append(sum(self.hits) / self.steps)
                self.steps, self.gain = 0, self.gain / len(self.hits)
            self.hits.clear()

        def observed(self):
            return self.state_dict(), self.scores

    theirs = under_ddp(Annealing, data, observe=Annealing.observed)
    torch.testing.assert_close(trained(like_ddp(), Annealing(), data()).observed(), theirs)


def test_a_file_that_only_rank_0_has_opened_gets_each_steps_line_once():
    class Writing(Net):
        file = None

        def on_fit_start(self):
            self.file = open("lines", "w") if self.global_rank == 0 else None  # noqa: SIM115

        def training_step(self, batch, batch_idx):
            if self.file is not None:
                self.file.write(f"{self.global_step}\n")
            return self.loss(batch)

    trained(like_ddp(), Writing(), data()).file.close()
    assert Path("lines").read_text().split() == [str(step) for step in range(8)]


def test_lines_that_the_step_prints_or_logs_come_once_for_each_step(capfd, caplog):
    def talk(model, batch):
        print("a line")
        logging.getLogger("script").warning("a record")

    like_ddp().fit(variant(talk), data())
    assert (capfd.readouterr().out.count("a line"), caplog.text.count("a record")) == (8, 8)


def test_means_and_windows_of_the_loss_are_one_devices_and_keep_the_fine_cut():
    class Tracking(Net):
        def __init__(self):
            super().__init__()
            self.metrics = torch.nn.ModuleList([MeanMetric(), RunningMean(3)])
            self.best = MinMaxMetric(MeanSquaredError())

        def training_step(self, batch, batch_idx):
            loss = self.loss(batch)
            for metric in self.metrics:
                metric.update(loss.detach())
            self.best(batch[0][:, 0], batch[0][:, 1])
            return loss

        def observed(self):
            return [metric.compute() for metric in (*self.metrics, self.best)]

    trainer = like_ddp("hetgc_fast", use_distributed_sampler=False, strategy={"throughputs": [1, 2, 3]})
    model = trained(trainer, Tracking(), loader(16, 200))
    torch.testing.assert_close(model.observed(), trained(stock(), Tracking(), loader(48, 200)).observed())
    assert not findings_of(trainer)["coupling"]


def test_an_overridden_backward_may_log():
    class Logging(Net):
        def backward(self, loss):
            loss.backward()
            self.log("doubled", 2 * loss)

    ours, theirs = hetgc(devices=3), stock()
    assert_same(trained(ours, Logging(), data()), trained(theirs, Logging(), loader(48, 192)))
    torch.testing.assert_close(ours.callback_metrics, theirs.callback_metrics)


class SharpnessAware(torch.optim.Optimizer):
    """It keeps the weights in its own state, and wraps the optimizer that steps."""

    def __init__(self, parameters):
        super().__init__(parameters, {})
        self.inner = torch.optim.SGD(self.param_groups, 0.2, momentum=0.9)

    @torch.no_grad()
    def ascend(self):
        for weight in self.param_groups[0]["params"]:
            self.state[weight]["before"] = weight.data.clone()
            weight.add_(weight.grad, alpha=0.1)
        self.zero_grad()

    @torch.no_grad()
    def descend(self):
        for weight in self.param_groups[0]["params"]:
            weight.data = self.state[weight]["before"]
        self.inner.step()
        self.zero_grad()


@pytest.mark.parametrize("name", ["hetgc", "hetgc_fast"])
def test_an_optimizer_may_move_the_weights_in_methods_of_its_own(name):
    class Sharp(Manual):
        def configure_optimizers(self):
            return SharpnessAware(self.parameters())

        def training_step(self, batch, batch_idx):
            for move in (self.optimizers().ascend, self.optimizers().descend):
                self.manual_backward(self.loss(batch))
                move()

    model = trained(like_ddp(name, use_distributed_sampler=False), Sharp(), data())
    assert_same(model, trained(stock(), Sharp(), loader(48, 192)))


INSTALLED = """
from tests.support import Net

SHIFT = 0.0

class Installed(Net):
    gain = 1.0

    def training_step(self, batch, batch_idx):
        return self.gain * self.loss((batch[0] + SHIFT, batch[1]))

    def on_train_batch_end(self, *_):
        global SHIFT
        type(self).gain, SHIFT = 1 / (1 + self.global_step % 3), 0.1 * (self.global_step % 4)
"""


def test_class_attributes_and_globals_of_an_installed_package_follow(tmp_path, monkeypatch):
    (packages := tmp_path / "site-packages").mkdir()
    (packages / "installed_model.py").write_text(INSTALLED)
    monkeypatch.syspath_prepend(packages)
    monkeypatch.delitem(sys.modules, "installed_model", raising=False)
    module = importlib.import_module("installed_model")
    model = trained(hetgc(devices=3), module.Installed(), data())
    assert_same(model, trained(stock(), importlib.reload(module).Installed(), loader(48, 192)))


def test_a_first_call_that_holds_the_step_up_is_said_once(said):
    class Totalling(Net):
        seen = 0

        def training_step(self, batch, batch_idx):
            self.seen += len(batch[0])
            return self.loss(batch)

    slow = FaultInjector(speeds=[1, 1000, 1000], seconds_per_sample=0.02)
    like_ddp("hetgc_fast", strategy={"throughputs": [1, 1000, 1000]}, callbacks=[slow]).fit(Totalling(), data())
    (line,) = said.having("rank 0 holds up the step")
    assert "it changes `self.seen`" in line


@pytest.mark.parametrize("partitions", [None, "whole"])
@pytest.mark.parametrize("reads_at", [0, 1])
def test_a_read_in_some_steps_does_not_mix_rank_0s_values_with_means(reads_at, partitions):
    class Reading(Net):
        def __init__(self):
            super().__init__()
            self.total = MeanMetric()

        def training_step(self, batch, batch_idx):
            self.total.update(batch[0][:, 0])
            if batch_idx == reads_at:
                self.log("so far", self.total.compute())
            self.log("input", batch[0].mean(), on_step=False, on_epoch=True)
            return self.loss(batch)

    def observe(model):
        return float(model.trainer.callback_metrics["input"])

    right = under_ddp(Reading, data, observe=observe) if reads_at == 0 else float(data().dataset[:][0].mean())
    ours = trained(like_ddp(strategy={"partitions": partitions}), Reading(), data())
    assert observe(ours) == pytest.approx(right, abs=1e-6)
