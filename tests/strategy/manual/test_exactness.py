"""Manual optimization gives one device's model, logs and outputs."""

import os
import signal

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader
from torchmetrics.classification import MulticlassAccuracy

from lightning_hetgc.runtime.errors import UnsupportedError
from tests.strategy.manual.models import (
    GAN,
    Accumulating,
    Adversarial,
    Closed,
    Curved,
    Late,
    Manual,
    Sharpness,
    Wasserstein,
)
from tests.support import (
    Journal,
    Noisy,
    Pids,
    Samples,
    assert_same,
    check_way,
    hetgc,
    loader,
    process_rank,
    stock,
    three_workers,
    trained,
    wait_for_status,
)

MODELS = [Manual, GAN, Wasserstein, Accumulating, Closed, Curved, Sharpness, Adversarial, Late]
FUSED = {"fuse": True, "throughputs": [1, 2, 1]}


def check(way, kind, data=loader, **options):
    model, oracle = check_way(way, kind, data, **{"max_epochs": 3, **options})
    assert model.trainer.global_step == oracle.trainer.global_step
    torch.testing.assert_close(model.trainer.callback_metrics, oracle.trainer.callback_metrics)
    return model, oracle


@pytest.mark.filterwarnings("error:.*workers go unverified")
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    "way", ["coded", "fused", *(pytest.param(way, marks=pytest.mark.slow) for way in ("incremental", "dedicated"))]
)
def test_it_equals_one_device(kind, way):
    precision = "64-true" if kind is Curved else "32-true"
    check("incremental" if way == "fused" else way, kind, precision=precision, strategy=FUSED if way == "fused" else {})


class Perturbing(Manual):
    """From its third epoch on, it gets the gradient of its inputs in a way that raises nothing if there is none."""

    way = None

    def __init__(self):
        super().__init__()
        self.entry = nn.Identity()
        if self.way == "layer-hook":
            self.entry.register_full_backward_hook(lambda _, __, gradients: self.note(gradients[0]))

    def training_step(self, batch, batch_idx):
        seen, is_due = [], self.current_epoch == 2
        self.note = lambda gradient: seen.append(gradient)
        inputs = self.entry(batch[0].clone().requires_grad_(is_due)) * 1
        if is_due and self.way == "tensor-hook":
            inputs.register_hook(seen.append)
        elif is_due and self.way == "node-hook":
            inputs.grad_fn.register_prehook(lambda gradients: seen.append(gradients[0]))
        elif is_due and self.way != "layer-hook":
            inputs.retain_grad()
        self.optimizers().zero_grad()
        self.manual_backward(self.loss((inputs, batch[1])))
        plain = self.loss(batch) if self.way == "after-a-forward-pass" else 0
        if inputs.retains_grad and inputs.grad is not None:
            seen.append(inputs.grad)
        self.manual_backward(plain + self.loss((batch[0] + sum(0.1 * each.sign() for each in seen), batch[1])))
        self.optimizers().step()


@pytest.mark.filterwarnings("error:.*workers go unverified", "ignore:Full backward hook is firing")
@pytest.mark.parametrize("way", ["grad", "after-a-forward-pass", "tensor-hook", "node-hook", "layer-hook"])
def test_a_pass_is_not_skipped_if_the_step_would_notice(way):
    check("incremental", type("Perturbing", (Perturbing,), {"way": way}))


def test_verification_finds_what_only_an_autograd_function_takes_from_a_skipped_pass():
    class Spy(torch.autograd.Function):
        @staticmethod
        def forward(ctx, inputs, seen):
            ctx.seen = seen
            return inputs.clone()

        @staticmethod
        def backward(ctx, gradient):
            ctx.seen.append(gradient)
            return gradient, None

    class Spying(Manual):
        def training_step(self, batch, batch_idx):
            self.manual_backward(self.loss((Spy.apply(batch[0].clone().requires_grad_(), seen := []), batch[1])))
            super().training_step((batch[0] + sum(each.sign() for each in seen), batch[1]), batch_idx)

    with pytest.raises(UnsupportedError, match="does not compute what rank 0 does"):
        three_workers("incremental").fit(Spying(), loader(10))


def test_a_gradient_penalty_makes_no_replay_run_an_earlier_pass():
    class Counted(torch.autograd.Function):
        @staticmethod
        def forward(ctx, loss):
            return loss.clone()

        @staticmethod
        def backward(ctx, gradient):
            Journal().add(step=trainer.fit_loop.batch_idx)
            return gradient

    class Penalised(Manual):
        def training_step(self, batch, batch_idx):
            inputs = batch[0].clone().requires_grad_()
            (slopes,) = torch.autograd.grad(self.loss((inputs, batch[1])), inputs, create_graph=True)
            self.manual_backward(Counted.apply(slopes.square().sum()))
            super().training_step(batch, batch_idx)

    trainer = hetgc(devices=1, max_steps=5, strategy={"partitions": 3})
    trainer.fit(Penalised(), loader(30, 150))
    assert len(Journal().read(step=3)) == 3  # no probe is due in that step


@pytest.mark.parametrize("partitions", [1, 3])
def test_on_one_rank(partitions):
    model = trained(hetgc(devices=1, strategy={"partitions": partitions}), Wasserstein(), loader(30))
    assert_same(model, trained(stock(), Wasserstein(), loader(30)))


def test_from_a_stream_and_under_a_profiler():
    check("incremental", GAN, lambda size: DataLoader(Samples(), size), profiler="simple")


def test_a_gradient_scaler_is_used_as_on_one_device():
    def options():
        plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 2.0**20, growth_interval=3))
        return {"plugins": [plugin]}

    model = trained(three_workers("coded", **options()), GAN(), loader(10))
    oracle = trained(stock(**options()), GAN(), loader(30))
    assert_same(model, oracle, 2e-3)
    assert (
        model.trainer.precision_plugin.scaler.get_scale() == oracle.trainer.precision_plugin.scaler.get_scale() != 2**20
    )


class Normed(GAN):
    def build(self):
        generator = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 3))
        critic = nn.Sequential(nn.utils.spectral_norm(nn.Linear(3, 8)), nn.Dropout(0.2), nn.Tanh(), nn.Linear(8, 1))
        return nn.ModuleDict({"g": generator, "d": critic})

    def judged(self, samples, real):
        return super().judged(samples + 0.1 * torch.randn_like(samples), real)


@pytest.mark.parametrize(("precision", "tolerance"), [("32-true", 1e-5), ("bf16-mixed", 2e-3)])
def test_dropout_and_norm_layers_do_not_depend_on_who_computes_what(precision, tolerance):
    def run(way):
        torch.manual_seed(0)
        return trained(three_workers(way, precision=precision), Normed(), loader(10, 90))

    model = run("coded")
    assert model.layers["g"][1].num_batches_tracked == 6
    assert_same(model, run("dedicated-incremental"), tolerance)


def test_one_backward_pass_equals_automatic_optimization_and_costs_no_further_call():
    class Counted(Noisy):
        def loss(self, batch):
            Journal().add(automatic=self.automatic_optimization, step=self.trainer.fit_loop.batch_idx)
            return super().loss(batch)

    class CountedManually(Manual, Counted):
        pass

    def run(kind):
        torch.manual_seed(0)
        return trained(three_workers("naive", max_epochs=1), kind(), loader(10, 240))

    assert_same(run(CountedManually), run(Counted))
    # No check is due in this step.
    assert len(Journal().read(automatic=False, step=6)) == len(Journal().read(automatic=True, step=6)) == 6


class Collecting(GAN):
    def __init__(self):
        super().__init__()
        self.labels, self.norms, self.outputs, self.accuracy = [], [], [], MulticlassAccuracy(3)

    def training_step(self, batch, batch_idx):
        super().training_step(batch, batch_idx)
        self.labels.append(batch[1])
        self.accuracy(batch[0][:, :3], batch[1])
        self.log("accuracy", self.accuracy, on_epoch=True)
        return {"labels": batch[1]}

    def on_before_optimizer_step(self, optimizer):
        self.norms.append(optimizer.param_groups[0]["params"][0].grad.norm())
        self.log("norm", self.norms[-1], on_epoch=True)

    def on_before_backward(self, loss):
        self.norms.append(loss.detach())

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.outputs.append(outputs["labels"])


@pytest.mark.parametrize("way", ["coded", "dedicated"])
def test_hooks_lists_metrics_and_outputs_see_the_whole_batch(way):
    model, oracle = check(way, Collecting)
    assert torch.equal(torch.cat(model.labels), torch.cat(oracle.labels))
    torch.testing.assert_close((model.norms, model.outputs), (oracle.norms, oracle.outputs))


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental", "naive"])
@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_worker_may_be_lost_between_any_two_phases(scheme, signum):
    """Rank 0's hooks strike after each pass and before each step. The worker is back, with no state, for the next."""

    class Strikes(Callback):
        def __init__(self, pids):
            self.pids, self.count, self.is_struck = pids, 0, False

        def pause(self, trainer, *_):
            self.count += 1
            if self.is_struck:
                self.is_struck = False
                if signum == signal.SIGSTOP:
                    self.pids.send(2, signal.SIGCONT)
                wait_for_status(trainer, 2, "live", "joining")
            elif self.count % 7 == 0:  # of six in each batch
                self.is_struck = True
                self.pids.send(2, signum)
                if signum == signal.SIGKILL:
                    wait_for_status(trainer, 2, "lost")

        on_train_batch_start = on_before_optimizer_step = on_after_backward = on_train_batch_end = pause

    pids, strategy = Pids(), {"scheme": scheme, "timeout": 1, "max_restarts": 9, "throughputs": [1, 1, 1]}
    model = trained(hetgc(devices=3, strategy=strategy, callbacks=[pids, Strikes(pids)]), GAN(), loader(10))
    assert_same(model, trained(stock(), GAN(), loader(30)))
    assert len(pids.of(2)) == (7 if signum == signal.SIGKILL else 1)


@pytest.mark.parametrize("way", ["coded", "incremental"])
def test_a_worker_may_die_in_the_middle_of_a_replay(way):
    class Dying(GAN):
        def between(self, batch_idx):
            if process_rank(self) == 1 and self.global_step == 5 and not Journal().read():
                Journal().add(died=True)
                os.kill(os.getpid(), signal.SIGKILL)

    check(way, Dying)


@pytest.mark.parametrize(
    ("kind", "data"), [(GAN, loader), (GAN, lambda size: DataLoader(Samples(), size)), (Accumulating, loader)]
)
def test_a_resumed_run_equals_one_device(kind, data):
    class Saving(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.fit_loop.total_batch_idx == 4:
                trainer.save_checkpoint("middle.ckpt")

    saving = [Saving(), ModelCheckpoint(".", "{epoch}", save_top_k=-1)]
    three_workers("coded", callbacks=saving, enable_checkpointing=True).fit(kind(), data(10))
    oracle = trained(stock(max_epochs=3), kind(), data(30))
    for path in ("middle.ckpt", "epoch=1.ckpt"):
        assert_same(
            model := trained(three_workers("incremental", max_epochs=3), kind(), data(10), ckpt_path=path), oracle
        )
        assert model.trainer.global_step == oracle.trainer.global_step
        saved = torch.load(path)["loops"]["fit_loop"]["state_dict"]["hetgc"]["gradients"]
        assert bool(saved) == (kind is Accumulating)


class Customary(GAN):
    """It keeps its fakes in an attribute, switches a layer's mode, has a cache, and counts in a buffer and a dict."""

    def __init__(self):
        super().__init__()
        self.layers["d"].insert(1, nn.Dropout(1.0))
        self.register_buffer("batches", torch.tensor(0))
        self.turns, self.shift = {"g": 0}, None

    def training_step(self, batch, batch_idx):
        for_g, for_d = self.optimizers()
        self.shift = torch.arange(3.0) if self.shift is None else self.shift
        self.layers["d"].eval()
        with for_g.toggle_model():
            self.fakes = self.layers["g"](batch[0][:, 3:])
            self.update(for_g, self.judged(self.fakes, 1.0) / (1 + self.turns["g"]))
        self.layers["d"].train(batch_idx == 1)
        self.turns["g"] += 1
        self.update(for_d, self.judged(batch[0][:, :3] + self.shift, 1.0) + self.judged(self.fakes.detach(), 0.0))
        self.batches += 1


@pytest.mark.filterwarnings("ignore:.*changes the buffer `batches`", "error:.*(sets|changes) `self")
@pytest.mark.parametrize("way", ["coded", "dedicated"])
def test_what_the_step_does_to_the_module_happens_once(way):
    model, _ = check(way, Customary)
    assert (model.turns, model.batches) == ({"g": 12}, 12)


@pytest.mark.filterwarnings("ignore:.*changes the buffer `batches`")
def test_a_buffer_that_changes_after_the_last_pass_on_one_rank():
    assert_same(trained(hetgc(devices=1), Customary(), loader(30)), trained(stock(), Customary(), loader(30)))


def test_a_write_to_a_parameter_that_begins_late_happens_once():
    class Decaying(Manual):
        def training_step(self, batch, batch_idx):
            if self.global_step > 4:
                self.layers[0].weight.data.mul_(0.9)
            return super().training_step(batch, batch_idx)

    check("coded", Decaying)


@pytest.mark.parametrize("part", ["layers", "all"])
def test_a_compiled_model(part):
    model = Manual()
    if part == "layers":
        model.layers.compile(backend="eager")
    three_workers("incremental").fit(torch.compile(model, backend="eager") if part == "all" else model, loader(10))
    assert_same(model, trained(stock(), Manual(), loader(30)))
