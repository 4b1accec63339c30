"""The weights arrive during the forward pass, and the sum leaves during the backward pass."""

import copy
import ctypes
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.plugins.precision import MixedPrecision
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import default_collate

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.roles import early_start
from lightning_hetgc.runtime.schedule import tasks
from lightning_hetgc.runtime.schedule.routing import transfers
from lightning_hetgc.runtime.tensors import buckets, spans
from lightning_hetgc.runtime.transport.relay import streams
from tests.support import NEVER, Journal, Net, assert_same, hetgc, loader, process_rank, stock, trained, wait_until


@pytest.fixture
def slow_weights(relay, monkeypatch):
    """Every chunk comes late. Returns whether each call that began without its weights was kept."""

    def settle(chunk, room, flat, real=spans.Chunk.settle):
        time.sleep(0.003 * (threading.current_thread().name == "hetgc-weights"))
        real(chunk, room, flat)

    def call(self, run, options, model, real=early_start.EarlyStart.call):
        runs = []
        result = real(self, lambda options: runs.append(None) or run(options), options, model)
        Journal("early").add(kept=len(runs) == 1)
        return result

    relay()
    torch._dynamo.reset()
    monkeypatch.setattr(spans.Chunk, "settle", settle)
    monkeypatch.setattr(early_start.EarlyStart, "call", call)
    return lambda: [entry["kept"] for entry in Journal("early").read()]


@pytest.fixture
def sums(relay, monkeypatch):
    """Every gradient is a bucket. The list says of each sum whether it was ordered with the rows."""

    def gather(self, terms, payload, route, step, lead=None, real=transfers.Transfers.gather):
        seen.append(lead is not None)
        real(self, terms, payload, route, step, lead)

    seen = []
    relay()
    monkeypatch.setattr(buckets, "_SMALLEST_BUCKET", 1)
    monkeypatch.setattr(transfers.Transfers, "gather", gather)
    return seen


def fit_and_compare(make_model, scheme="naive", callbacks=(), tolerance=1e-5, **options):
    strategy = {"scheme": scheme, "partitions": 6, "throughputs": [1, 1, 1]}
    ours = hetgc(devices=3, strategy=strategy, callbacks=callbacks, **options)
    model = trained(ours, make_model(), loader(8, 96))
    assert_same(model, trained(stock(**options), make_model(), loader(24, 96)), tolerance)


class Total(torch.autograd.Function):
    @staticmethod
    def forward(context, weight):
        return weight.sum()

    @staticmethod
    def backward(context, gradient):
        return None


def total(weight):
    return weight.sum()


def in_a_thread(model):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(total, model.last.weight).result()


def from_its_address(model):
    """As an extension would."""
    return sum((ctypes.c_float * 36).from_address(model.held["address"]()))


WAITING = {
    "functional": lambda model: F.linear(torch.ones(12), weight=model.last.weight).sum(),
    "kept in a list": lambda model: torch.stack(model.held["list"]).sum(),
    "data": lambda model: model.last.weight.data.sum(),
    "tolist": lambda model: sum(model.last.weight.tolist()[0]),
    "item": lambda model: model.last.bias[0].item(),
    "numpy": lambda model: float(model.last.weight.detach().numpy().sum()),
    "argmax": lambda model: model.last.weight.argmax() / 36 + model.last.weight.max(),
    "state_dict": lambda model: model.state_dict()["layers.2.weight"].sum(),
    "deepcopy": lambda model: copy.deepcopy(model.last).weight.sum(),
    "operator": lambda model: torch.ops.aten.sum(model.last.weight),
    "custom function": lambda model: Total.apply(model.last.weight),
    "thread": in_a_thread,
    "view": lambda model: model.held["view"]().sum(),
    "array": lambda model: float(model.held["array"]().sum()),
}
PASSING_BY = {
    "compiled": lambda model: model.held["compiled"](model.last.weight),
    "address": from_its_address,
    "address, with NaN swallowed": lambda model: max(-9.0, from_its_address(model)),
}


class Peeking(Net):
    """Reads its last layer before anything else, which an old value would show in."""

    def __init__(self, way):
        super().__init__()
        self.way, weight = way, self.last.weight
        alias = weight.detach().t() if way == "view" else weight.detach().numpy() if way == "array" else None
        self.held = {"list": [weight], "view": lambda: alias, "array": lambda: alias}
        address = weight.data_ptr()
        self.held["address"] = lambda: address
        if way == "compiled":
            self.held[way] = torch.compile(total, backend="eager")

    @property
    def last(self):
        return self.layers[2]

    def training_step(self, batch, batch_idx):
        with torch.no_grad():
            seen = (WAITING | PASSING_BY)[self.way](self)
        return self.loss([batch[0] + seen, batch[1]])


@pytest.mark.parametrize("way", WAITING | PASSING_BY)
def test_no_way_of_reading_a_parameter_sees_an_old_value(slow_weights, way):
    fit_and_compare(lambda: Peeking(way), tolerance=5e-5)
    assert any(slow_weights()) == (way in WAITING)


def test_a_loaders_process_that_starts_while_the_weights_arrive_finds_them(slow_weights):
    class Judged(Net):
        def train_dataloader(self):
            return loader(24 // self.trainer.world_size, 96, num_workers=1, collate_fn=self.collate)

        def collate(self, samples):
            assert self.layers[2].weight.isfinite().all()
            return default_collate(samples)

    model = trained(hetgc(devices=3, strategy={"scheme": "naive"}), Judged())
    assert_same(model, trained(stock(), Judged()))
    assert any(slow_weights())


class Tied(Net):
    def build(self):
        layers = nn.Sequential(nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 3))
        layers[2].weight = layers[0].weight
        return layers


class Parametrised(Net):
    def build(self):
        layers = super().build()
        nn.utils.parametrizations.weight_norm(layers[2])
        return layers


class Attending(Net):
    def build(self):
        return nn.ModuleList([nn.Linear(6, 3), nn.TransformerEncoderLayer(6, 2, 8, 0.0, "gelu"), nn.GRU(6, 6)])

    def forward(self, inputs):
        return self.layers[0](self.layers[2](self.layers[1](inputs[None]))[0][0])


class Checkpointed(Net):
    """Uses one layer in two segments. Reentrant checkpointing then stores its gradient twice."""

    reentrant = False

    def build(self):
        return nn.ModuleList([nn.Linear(6, 6), nn.Linear(6, 6), nn.Linear(6, 3)])

    def forward(self, inputs):
        hidden = self.layers[0](inputs)
        for _ in range(2):
            hidden = checkpoint(self.layers[1], hidden.tanh(), use_reentrant=self.reentrant)
        return self.layers[2](hidden)


class Reentrant(Checkpointed):
    reentrant = True


class Branching(Net):
    """Its last layer is unused in some steps."""

    def build(self):
        return nn.ModuleList([super().build(), nn.Linear(3, 3)])

    def forward(self, inputs):
        hidden = self.layers[0](inputs)
        return self.layers[1](hidden) if self.global_step % 3 == 2 else hidden


class Weighing(Net):
    def training_step(self, batch, batch_idx):
        weights = batch[1] + 1.0
        losses = F.cross_entropy(self(batch[0]), batch[1], reduction="none")
        return {"loss": (losses * weights).sum() / weights.sum(), "loss_weight": weights.sum()}


class Teaching(Net):
    """From its fourth step on, it moves a teacher behind autograd's back."""

    def __init__(self):
        super().__init__()
        self.teacher = copy.deepcopy(self.layers).requires_grad_(False)

    def training_step(self, batch, batch_idx):
        if self.global_step > 2:
            for teacher, student in zip(self.teacher.parameters(), self.layers.parameters(), strict=True):
                teacher.data.lerp_(student.data, 0.5)
        return self.loss(batch) + F.mse_loss(self(batch[0]), self.teacher(batch[0]))


@pytest.mark.parametrize(
    "kind", [Tied, Parametrised, Attending, Checkpointed, Reentrant, Branching, Weighing, Teaching]
)
def test_models_keep_their_results_while_both_transfers_overlap(slow_weights, sums, kind):
    fit_and_compare(kind, gradient_clip_val=0.5)
    assert slow_weights()
    # A guess about the gradients that proves wrong costs one more sum, once.
    assert (sums.count(False) > 0) == (kind in (Reentrant, Branching, Teaching))
    assert sums.count(False) <= 1


def test_the_loss_scaler_sees_an_overflow_in_a_sum_that_left_early(slow_weights, sums):
    def run(devices):
        scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
        strategy = {"scheme": "naive", "partitions": 6, "logical_workers": 3}
        trainer = hetgc(devices=devices, strategy=strategy, plugins=[MixedPrecision("16-mixed", "cpu", scaler)])
        return trained(trainer, Net(), loader(8, 96)), scaler.get_scale()

    (model, scale), (alone, its_scale) = run(3), run(1)
    assert_same(model, alone, 1e-4)
    assert scale == its_scale < 2.0**20
    assert sums == [True] * 8


def test_the_sum_reaches_rank_0_while_the_backward_passes_are_running(sums, monkeypatch):
    def offer(self, key, buffer, ready, real=streams.OfferedBuffers.offer):
        real(self, key, buffer, ready)
        if key[0] == "sum" and ready < buffer.flat.numel() and threading.main_thread().native_id == master:
            Journal("arrived").add()

    class Waiting(Net):
        def forward(self, inputs):
            hidden = self.layers[:2](inputs)
            if process_rank(self):
                hidden.register_hook(lambda _: wait_until(Journal("arrived").read) and None)
            return self.layers[2](hidden)

    master = threading.main_thread().native_id
    monkeypatch.setattr(streams.OfferedBuffers, "offer", offer)
    model = trained(hetgc(devices=3, strategy={"scheme": "naive", "partitions": 3}, max_steps=1), Waiting(), loader(8))
    assert_same(model, trained(stock(max_steps=1), Net(), loader(24)))
    assert sums == [True]


def test_a_code_orders_its_sum_from_those_who_answered_last_time(sums, monkeypatch):
    monkeypatch.setattr(tasks, "_SHORTEST_GRACE", 0.0)
    fit_and_compare(Net, "cyclic", [FaultInjector(faults=[Fault("delay", [1], seconds=NEVER)])])
    assert sums.count(True) == 8
    assert sums.count(False) <= 1
