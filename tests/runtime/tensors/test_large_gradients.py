"""Large gradients go into the payload as autograd finishes them, and `.grad` is a view of the sum."""

import weakref

import pytest
import torch
from torch import nn

from lightning_hetgc.runtime.tensors import buckets, folds, pools
from tests.runtime.transport import relays
from tests.runtime.transport.test_overlap import Branching, Checkpointed, Reentrant, Tied, Weighing
from tests.runtime.world.models import Clip
from tests.support import (
    WAYS,
    Journal,
    Net,
    assert_same,
    check_way,
    findings_of,
    hetgc,
    like_ddp,
    loader,
    process_rank,
    stock,
    trained,
)


@pytest.fixture(autouse=True)
def every_matrix_is_large(monkeypatch):
    monkeypatch.setattr(folds, "LARGE", 18)
    monkeypatch.setattr(folds, "_WIDTH", 7)


class Counting(Net):
    """Its effect has rank 0 make a real call."""

    steps = 0

    def training_step(self, batch, batch_idx):
        self.steps += 1
        return self.loss(batch)


@pytest.mark.parametrize("way", [*WAYS, "relay"])
@pytest.mark.parametrize("kind", [Tied, Checkpointed, Reentrant, Branching, Weighing, Counting])
def test_models_keep_their_results(way, kind, monkeypatch):
    if way == "relay":
        relays.prepare(monkeypatch)()
        monkeypatch.setattr(buckets, "_SMALLEST_BUCKET", 1)
    check_way(
        "coded" if way == "relay" else way, kind, gradient_clip_val=0.5, accumulate_grad_batches=1 + (kind is Tied)
    )


def test_a_step_with_collectives_keeps_its_result():
    alone = trained(hetgc(devices=1, strategy={"logical_workers": 4}), Clip(), loader(6, 96))
    assert_same(trained(hetgc(), Clip(), loader(6, 96)), alone)


@pytest.mark.parametrize("couples", [True, False])
def test_the_probe_tells_from_folds_whether_a_batch_may_be_cut(couples):
    class Centred(Net):
        def build(self):
            return nn.Sequential(nn.Linear(6, 12, bias=False), nn.Tanh(), nn.Linear(12, 3, bias=False))

        def loss(self, batch):
            extra = self.layers[0](batch[0]).mean(0).square().sum() if couples else torch.zeros(())
            return super().loss(batch) + extra - extra.detach()

    (trainer := like_ddp()).fit(Centred(), loader(16))
    assert ("its gradient" in findings_of(trainer)["coupling"]) == couples


def test_a_call_holds_one_large_gradient_at_a_time():
    class Watching(Net):
        def forward(self, inputs):
            hidden = self.layers[0](inputs)
            hidden.register_hook(
                lambda _: Journal().add(held=torch.Tensor.grad.__get__(self.layers[2].weight) is not None)
            )
            return self.layers[1:](hidden)

    hetgc(devices=2).fit(Watching(), loader(8))
    assert {entry["held"] for entry in Journal().read()} == {False}


@pytest.mark.parametrize("scheme", ["naive", "incremental"])
def test_gradients_are_views_and_one_that_the_script_keeps_is_never_overwritten(scheme, monkeypatch):
    class Keeping(Net):
        def on_before_optimizer_step(self, optimizer):
            gradients = [each.grad for each in self.parameters()]
            Journal().add(memories=len({each.untyped_storage().data_ptr() for each in gradients}))
            if self.global_step == 2:
                kept.extend([gradients[0].detach()[1:], gradients[0][1:].clone()])

    def host_buffer(*arguments, real=pools.host_buffer):
        made.append(weakref.ref(flat := real(*arguments)))
        return flat

    made, kept = [], []
    monkeypatch.setattr(pools, "host_buffer", host_buffer)
    monkeypatch.setenv("HETGC_SHARED_MEMORY", "0")
    hetgc(devices=1, strategy={"scheme": scheme}, max_epochs=2).fit(Keeping(), loader(8))
    assert {entry["memories"] for entry in Journal().read()} == {1}
    assert torch.equal(*kept)
    assert len(made) <= 4


@pytest.mark.parametrize("set_to_none", [True, False])
def test_the_last_steps_gradient_stays_until_it_is_zeroed(set_to_none):
    class Reading(Net):
        def on_before_zero_grad(self, optimizer):
            self.norms = [
                *getattr(self, "norms", ()),
                sum(float(p.grad.norm()) for p in self.parameters() if p.grad is not None),
            ]

        def optimizer_zero_grad(self, epoch, batch_idx, optimizer):
            optimizer.zero_grad(set_to_none)

    model, oracle = check_way("incremental", Reading)
    assert model.norms == pytest.approx(oracle.norms, abs=1e-5)


ERRORS = {
    "device": torch.OutOfMemoryError("CUDA out of memory"),
    "host": RuntimeError("DefaultCPUAllocator: can't allocate memory"),
}


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("in_backward", [False, True])
def test_a_worker_that_runs_out_of_memory_halves_its_calls(error, in_backward, said):
    def fail(*_):
        raise ERRORS[error]

    class Cramped(Net):
        def forward(self, inputs):
            hidden = self.layers[0](inputs)
            if process_rank(self) == 1:
                Journal().add(size=len(inputs), step=self.global_step)
                if len(inputs) > 8:
                    hidden.register_hook(fail) if in_backward else fail()
            return self.layers[1:](hidden)

    trainer = hetgc(devices=2, strategy={"scheme": "naive", "fuse": True, "throughputs": [1, 1]})
    with pytest.warns(UserWarning, match="Rank 1 has run out of memory in a call of 16 samples, and now takes 8"):
        model = trained(trainer, Cramped(), loader(32, 256))
    assert_same(model, trained(stock(), Net(), loader(64, 256)))
    assert [entry["size"] for entry in Journal().read(step=0)][:6] == [32, 16, 8, 8, 8, 8]
    assert [entry["size"] for entry in Journal().read(step=5)] == [8] * 4
    assert not said.having("rank 1")
