import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from lightning.pytorch.plugins import MixedPrecision
from torch.optim import lr_scheduler

from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from tests.support import Evaluated, Net, assert_same, check_against_stock, hetgc, loader, stock, trained


@pytest.mark.parametrize(
    "options",
    [
        {"accumulate_grad_batches": 3},
        {"gradient_clip_val": 0.05},
        {"gradient_clip_val": 0.01, "gradient_clip_algorithm": "value", "accumulate_grad_batches": 2},
        {"make_callbacks": lambda: [GradientAccumulationScheduler({0: 1, 1: 2})]},
        {"precision": "64-true", "tolerance": 1e-12},
    ],
    ids=["accumulate", "clip-norm", "clip-value", "accumulation-schedule", "double"],
)
def test_trainer_options_act_on_the_decoded_gradient(options):
    check_against_stock(Net, **options)


class Scheduled(Evaluated):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def val_dataloader(self):
        return loader(20, 40)

    def training_step(self, batch, batch_idx):
        # The learning rate is part of the loss, so a worker that had a stale one would show.
        return self.loss(batch) * (1 + self.lr_schedulers().get_last_lr()[0] + self.optimizers().param_groups[1]["lr"])

    def configure_optimizers(self):
        groups = [{"params": self.layers[0].parameters(), "weight_decay": 0.1}, {"params": self.layers[2].parameters()}]
        optimizer = torch.optim.SGD(groups, lr=0.2, momentum=0.9)
        if self.kind == "step":
            steps = self.trainer.estimated_stepping_batches
            config = {"scheduler": lr_scheduler.OneCycleLR(optimizer, [0.3, 0.1], steps), "interval": "step"}
        elif self.kind == "epoch":
            config = {"scheduler": lr_scheduler.StepLR(optimizer, 1, 0.5)}
        else:
            plateau = lr_scheduler.ReduceLROnPlateau(optimizer, "max", 0.5, patience=0)
            config = {"scheduler": plateau, "monitor": "val_loss"}
        return {"optimizer": optimizer, "lr_scheduler": config}


@pytest.mark.parametrize("kind", ["step", "epoch", "plateau"])
def test_parameter_groups_and_schedulers(kind):
    model, oracle = check_against_stock(lambda: Scheduled(kind), max_epochs=4, accumulate_grad_batches=2)
    ours, theirs = ([group["lr"] for group in m.trainer.optimizers[0].param_groups] for m in (model, oracle))
    assert ours == theirs != [0.2, 0.2]


def test_an_optimizer_that_calls_its_closure_repeatedly():
    class Quasi(Net):
        def configure_optimizers(self):
            return torch.optim.LBFGS(self.parameters(), lr=0.1, max_iter=3)

    check_against_stock(Quasi, precision="64-true", tolerance=1e-8, max_epochs=1)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_half_precision_is_coded_in_float32(precision, monkeypatch):
    types, scale = set(), PayloadLayout.scale
    monkeypatch.setattr(PayloadLayout, "scale", lambda self, *args: types.add(self.dtype) or scale(self, *args))
    # One device rounds to 8 bits once for the batch and we once for each partition, so stock agrees only that far.
    coded = {"stragglers": 2, "throughputs": [3, 4, 2, 3], "partitions": 8}
    model, _ = check_against_stock(Net, precision=precision, max_steps=1, tolerance=2**-8, strategy=coded)
    naive = hetgc(precision=precision, max_steps=1, strategy={"scheme": "naive", "partitions": 8})
    assert types == {torch.float32}
    for ours, theirs in zip(model.parameters(), trained(naive, Net(), loader(8)).parameters(), strict=True):
        # Coding adds nothing to that, except where a float32 difference tips a weight over to the next bfloat16.
        assert (ours - theirs).abs().gt(1e-6).sum() <= (2 if precision == "bf16-true" else 0)


class Overflowing(Net):
    def training_step(self, batch, batch_idx):
        with torch.autocast("cpu", enabled=False):
            loss = self.loss(batch)
        return loss * (1e38 if batch_idx == 1 and self.current_epoch == 0 else 1)


def test_loss_scaling_skips_an_overflow_and_backs_off():
    def run(make, batch_size, **options):
        scaler = torch.amp.GradScaler("cpu", init_scale=1024.0, growth_interval=3)
        trainer = make(plugins=[MixedPrecision("16-mixed", "cpu", scaler)], gradient_clip_val=0.3, **options)
        return trained(trainer, Overflowing(), loader(batch_size)), scaler.get_scale()

    (model, scale), (oracle, expected) = run(hetgc, 8, straggler=1), run(stock, 32)
    assert_same(model, oracle)
    assert scale == expected == 2048.0


class Spy(Callback):
    def __init__(self):
        self.seen = []

    def note(self, hook, module):
        self.seen.append({hook: torch.cat([p.grad.flatten() for p in module.parameters()])})

    def on_before_backward(self, trainer, pl_module, loss):
        self.seen.append({"loss": loss.detach()})

    def on_after_backward(self, trainer, pl_module):
        self.note("after_backward", pl_module)

    def on_before_optimizer_step(self, trainer, pl_module, optimizer):
        self.note("before_step", pl_module)

    def on_before_zero_grad(self, trainer, pl_module, optimizer):
        self.seen.append({"zero_grad": 0})


def test_gradient_and_optimizer_hooks_see_the_decoded_gradient_once():
    models = check_against_stock(Net, make_callbacks=lambda: [Spy()], accumulate_grad_batches=2)
    ours, theirs = (next(c for c in model.trainer.callbacks if isinstance(c, Spy)).seen for model in models)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-5)


class Skipping(Net):
    def training_step(self, batch, batch_idx):
        return None if batch_idx == 1 else self.loss(batch)

    def on_train_batch_start(self, batch, batch_idx):
        return -1 if (self.current_epoch, batch_idx) == (0, 3) else None


@pytest.mark.filterwarnings("ignore:`training_step` returned `None`")
def test_a_batch_that_every_partition_skips_is_skipped_as_on_one_device():
    check_against_stock(Skipping)


def test_a_partition_that_returns_none_adds_nothing_and_the_others_keep_their_weights():
    class Picky(Net):
        def training_step(self, batch, batch_idx):
            return self.loss(batch) if batch[1][0] else None

    class Oracle(Net):
        def training_step(self, batch, batch_idx):
            parts = [(batch[0][rank::4], batch[1][rank::4]) for rank in range(4)]
            return sum(self.loss(part) / 4 for part in parts if part[1][0])

    model = trained(hetgc(straggler=1), Picky(), loader(8, 96))
    assert_same(model, trained(stock(), Oracle(), loader(32, 96)))
