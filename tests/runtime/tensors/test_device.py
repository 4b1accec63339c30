"""The device path, on a simulated accelerator. Each test runs in a fresh process, since installing that is for good."""

import functools
import os
import re
import statistics
import threading
import time
import warnings
from itertools import pairwise
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset
from torchmetrics import MeanMetric

from lightning_hetgc import Fault, FaultInjector, HetGCStrategy
from lightning_hetgc.bench.harness.ranks import run_ranks
from lightning_hetgc.commands import demo
from lightning_hetgc.commands.local import in_child, local_trainer, quiet
from lightning_hetgc.runtime.errors import MismatchError, UnsupportedError, WorkerError
from lightning_hetgc.runtime.schedule import dealer, rescue
from lightning_hetgc.runtime.tensors import arrival, buckets, bus, folds, spans
from lightning_hetgc.runtime.tensors.flat import FlatWeights
from lightning_hetgc.runtime.tensors.records import TensorRecord
from lightning_hetgc.runtime.tensors.weights import Layout
from lightning_hetgc.runtime.torch_private import TorchDispatchMode
from lightning_hetgc.runtime.transport.relay.kept import KeptPayload
from tests import fresh
from tests import simulated_device as device
from tests.runtime.mirror.effects.test_updates import Distilled
from tests.runtime.transport import relays
from tests.strategy.manual.models import GAN
from tests.support import (
    NEVER,
    At,
    Evaluated,
    Journal,
    Net,
    Noisy,
    Pids,
    Samples,
    dataset,
    hetgc,
    loader,
    process_rank,
    stock,
    wait_until,
)

pytestmark = pytest.mark.skipif(not device.IS_POSSIBLE, reason="this torch is too old to simulate a device")

BODIES = {}


@pytest.fixture(scope="module", autouse=True)
def fork_server():
    with fresh.server(__name__):
        yield


def _run(name, arguments):
    device.install()
    BODIES[name](**arguments)


def on_device(test):
    BODIES[test.__name__] = test
    return functools.wraps(test)(lambda **arguments: fresh.run(_run, test.__name__, arguments))


def simulated(**options):
    return hetgc(accelerator=device.SimulatedAccelerator(), **{"devices": 3, **options})


def fit(trainer, model, *data):
    trainer.fit(model, *data)
    return model.state_dict(), {name: value.cpu() for name, value in trainer.callback_metrics.items()}


def assert_close(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-5)


@on_device
def test_an_accumulation_whose_transfers_overlap_gives_what_it_gives_on_one_rank():
    def run(devices):
        torch.manual_seed(0)
        strategy = {"scheme": "naive", "logical_workers": 3}
        return fit(simulated(devices=devices, strategy=strategy, accumulate_grad_batches=2), Noisy(), loader(8, 192))

    def settle(chunk, room, flat, real=spans.Chunk.settle):
        time.sleep(0.003)
        real(chunk, room, flat)

    def noting(name, real):
        return lambda *arguments: Journal("events").add(name=name) or real(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        relays.prepare(patch)()
        patch.setattr(buckets, "_SMALLEST_BUCKET", 1)
        patch.setattr(spans.Chunk, "settle", settle)
        patch.setattr(arrival.Arrival, "finish", noting("early", arrival.Arrival.finish))
        patch.setattr(KeptPayload, "grow", noting("bucket", KeptPayload.grow))
        ours = in_child(run, 3)
    assert_close(ours, run(1))
    assert Journal("events").read(name="early")
    assert len(Journal("events").read(name="bucket")) >= 2 * 8 * 6  # workers, steps and parameters


class MixedDtypes(Net):
    def build(self):
        return nn.Sequential(nn.Linear(6, 12), nn.Identity(), nn.Tanh(), nn.Linear(12, 3).double())

    def forward(self, inputs):
        return self.layers[3](self.layers[:3](inputs).double())


class Busy(Evaluated):
    def __init__(self):
        super().__init__()
        self.mean, self.seen = MeanMetric(nan_strategy="disable"), []

    def training_step(self, batch, batch_idx):
        self.mean.update(batch[0][:, 0])
        self.seen.append(batch[1])
        self.log_dict({"mean": self.mean, "loss": (loss := self.loss(batch))}, on_step=False, on_epoch=True)
        return {"loss": loss, "loss_weight": torch.ones_like(batch[1]).sum()}

    def on_train_epoch_end(self):
        assert {each.device for each in self.seen} == {self.device}
        self.log("labels", torch.cat(self.seen).sum().float())


STRATEGIES = {
    "coded": {"scheme": "heter_aware"},
    "fast": {"scheme": "incremental", "fuse": True, "share_evaluation": True},
}


@pytest.mark.parametrize("memory", ["1", "0"])
@pytest.mark.parametrize("way", STRATEGIES)
@on_device
def test_training_and_validation_equal_one_cpu_past_faults(way, memory):
    os.environ["HETGC_SHARED_MEMORY"] = memory
    dealer._FIRST_SLACK = NEVER
    faults = FaultInjector(faults=[Fault("delay", [1], start=1, stop=3), Fault("kill", [2], start=6)])
    options = {"accumulate_grad_batches": 2, "max_epochs": 3}
    ours = fit(simulated(strategy=STRATEGIES[way], callbacks=[faults], **options), Busy(), loader(8), loader(5))
    assert_close(ours, fit(stock(**options), Busy(), loader(24), loader(5)))


@pytest.mark.parametrize("way", STRATEGIES)
@on_device
def test_gathered_negatives_stay_on_the_device(way):
    class Gathering(Net):
        def loss(self, batch):
            scores = self(batch[0])
            return (scores @ self.all_gather(scores, sync_grads=True).reshape(-1, 3).T).logsumexp(1).mean()

    ours = fit(simulated(strategy=STRATEGIES[way]), Gathering(), loader(8, 96))
    assert_close(ours, fit(stock(), Gathering(), loader(24, 96)))


@pytest.mark.parametrize("way", STRATEGIES)
@on_device
def test_parameters_of_mixed_dtypes_are_copied_by_dtype(way):
    mixed = [torch.zeros(2, dtype=dtype, device=device.NAME) for dtype in (torch.float32, torch.float64)]
    with pytest.raises(RuntimeError, match="mixed dtypes"):
        torch._foreach_copy_(mixed, mixed)
    ours = fit(simulated(strategy=STRATEGIES[way], accumulate_grad_batches=2), MixedDtypes(), loader(8))
    assert_close(ours, fit(stock(accumulate_grad_batches=2), MixedDtypes(), loader(24)))


@pytest.mark.parametrize("call", ["validate", "test", "predict"])
@on_device
def test_a_call_outside_fit_is_shared_in_inference_mode(call):
    class Noting(Evaluated):
        def forward(self, inputs):
            Journal().add(rank=process_rank(self))
            return super().forward(inputs)

    dealer._SLACK = dealer._FIRST_SLACK = NEVER
    trainer = simulated(strategy={"share_evaluation": True, "dedicated_master": True})
    ours = getattr(trainer, call)(Noting(), loader(5))
    assert len(Journal().read(rank=0)) == 1
    assert_close(ours, getattr(stock(), call)(Noting(), loader(5)))


@on_device
def test_a_teacher_that_the_step_moves_is_exact():
    model = functools.partial(Distilled, "in place through data", start=3)
    assert_close(fit(simulated(), model(), loader(8)), fit(stock(), model(), loader(24)))


class Drawing(Dataset):
    data = dataset(48)

    def __len__(self):
        return 48

    def __getitem__(self, index):
        return self.data[index][0] + torch.randn(6, device=device.NAME).cpu(), self.data[index][1]


class Hooked(Noisy):
    def on_train_epoch_start(self):
        Journal().add(
            rank=process_rank(self), epoch=self.current_epoch, drawn=float(torch.rand((), device=self.device))
        )


@on_device
def test_the_devices_generator_is_seeded_for_steps_loading_and_hooks():
    def run(**strategy):
        torch.manual_seed(0)
        return fit(simulated(strategy={"partitions": 6, **strategy}), Hooked(), DataLoader(Drawing(), 8))

    assert_close(in_child(functools.partial(run, scheme="naive")), run(scheme="cyclic"))
    assert len({entry["drawn"] for entry in Journal().read(epoch=1)}) == 1 < len(Journal().read(epoch=1))


@on_device
def test_the_default_device_may_be_the_accelerator():
    data, whole, model, oracle = loader(8), loader(24), Busy(), Busy()
    with torch.device(device.NAME):
        ours = fit(simulated(strategy=STRATEGIES["fast"]), model, data)
    assert_close(ours, fit(stock(), oracle, whole))


class Counting(LightningModule):
    """It logs two values, and weighs its loss with a number that is on the device. A block has seven tensors."""

    def __init__(self, blocks, counts):
        super().__init__()
        self.layers = nn.Sequential(*(nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8)) for _ in range(blocks)))
        self.note = lambda step: counts.setdefault(step, device.State.counts.copy())

    def training_step(self, batch):
        self.note(self.global_step)
        loss = self.layers(batch[0]).square().mean()
        self.log_dict({"loss": loss, "size": batch[0].abs().mean()})
        return {"loss": loss, "loss_weight": (batch[0] > -9).sum()}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01, foreach=True)


def counted(blocks, calls, scheme, steps=14, warm_up=6):
    """For each of two ranks that make so many calls: the median of each of the device's counts in a step."""

    def work(rank):
        counts = {}
        strategy = HetGCStrategy(scheme, 0, 2 * calls, [1, 1], cluster_environment=LightningEnvironment())
        with quiet(level=100):
            trainer = local_trainer(2, strategy, accelerator=device.SimulatedAccelerator(), max_steps=steps)
            trainer.fit(Counting(blocks, counts), DataLoader(TensorDataset(torch.randn(32 * steps, 8)), 16))
        changes = [after - before for before, after in pairwise(list(counts.values())[warm_up:])]
        kinds = (device.UPLOADS, device.DOWNLOADS, device.READS, device.UNPINNED)
        return {kind: statistics.median(change[kind] for change in changes) for kind in kinds}

    return run_ranks(2, work, (0, 1))


@pytest.mark.parametrize("scheme", ["naive", "incremental"])
@on_device
def test_copies_do_not_grow_with_the_model_and_a_call_waits_once(scheme):
    rescue._SLACK_SECONDS = NEVER  # or a busy host would add a rescue's calls to the counts
    small, large, more = (counted(*case, scheme) for case in ((2, 1), (12, 1), (2, 3)))
    for rank in (0, 1):
        assert small[rank][device.READS] == more[rank][device.READS] == 0
        assert more[rank][device.DOWNLOADS] - small[rank][device.DOWNLOADS] == 2
        assert small[rank] == large[rank]
        assert large[rank][device.UNPINNED] < 1000


class Adapted(Counting):
    """A frozen base of some width, whose result goes into a small head."""

    def __init__(self, width, counts):
        super().__init__(1, counts)
        self.layers.insert(0, nn.Sequential(nn.Linear(8, width), nn.Linear(width, 8)).requires_grad_(False))

    def training_step(self, batch):
        self.note(self.global_step)
        return self.layers(batch[0]).square().mean()


@pytest.mark.parametrize("memory", ["1", "0"])
@on_device
def test_the_bytes_that_are_copied_and_pinned_follow_the_trained_parameters_alone(memory):
    def measure(width):
        def work(rank):
            counts, pinned = {}, []
            torch.manual_seed(0)
            strategy = HetGCStrategy("naive", 0, 2, [1, 1], cluster_environment=LightningEnvironment())
            device.State.pinned = mock.MagicMock(wraps={}, __setitem__=lambda _, address, size: pinned.append(size))
            with quiet(level=100):
                trainer = local_trainer(2, strategy, accelerator=device.SimulatedAccelerator(), max_steps=14)
                trainer.fit(Adapted(width, counts), DataLoader(TensorDataset(torch.randn(448, 8)), 16))
            copied = [after[device.COPIED] - before[device.COPIED] for before, after in pairwise(counts.values())]
            return statistics.median(copied), max(copied[1:]), max(pinned)

        return run_ranks(2, work, (0, 1))

    os.environ["HETGC_SHARED_MEMORY"] = memory
    narrow, wide = measure(8), measure(20_000)
    for rank in (0, 1):
        assert (wide[rank][0], wide[rank][2]) == (narrow[rank][0], narrow[rank][2])
        assert wide[rank][1] < 20_000


@pytest.mark.parametrize("memory", ["1", "0"])
@pytest.mark.parametrize("way", STRATEGIES)
@on_device
def test_large_copies_go_in_buckets_on_side_streams(way, memory):
    class Noting(Busy):
        def on_train_end(self):
            Journal().add(rank=self.global_rank, aside=device.State.counts[device.ASIDE])

    os.environ["HETGC_SHARED_MEMORY"] = memory
    bus.BUCKET, buckets._SMALLEST_BUCKET, folds.LARGE, folds._WIDTH = 128, 1, 18, 7
    # The simulation's parameters are of a class of their own, so a worker uploads them all before its call.
    faults = FaultInjector(faults=[Fault("delay", [1], start=5, stop=7)])
    ours = fit(simulated(strategy=STRATEGIES[way], callbacks=[faults], max_epochs=3), Noting(), loader(8), loader(5))
    assert all(Journal().read(rank=rank)[0]["aside"] > 4 * 123 for rank in range(3))
    assert_close(ours, fit(stock(max_epochs=3), Busy(), loader(24), loader(5)))


@on_device
def test_a_pin_that_fails_is_tried_in_a_thread_of_its_own_and_the_run_goes_on():
    def fail(address, size, flags):
        Journal().add(thread=threading.current_thread().name)
        return 2

    with mock.patch.object(device, "_pin", fail):
        assert_close(fit(simulated(), Net(), loader(8)), fit(stock(), Net(), loader(24)))
    assert {entry["thread"].partition("-")[0] for entry in Journal().read()} == {"ThreadPoolExecutor"}


@on_device
def test_the_tripwire_sums_in_the_tensors_own_type():
    class Sums(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            assert func.overloadpacket is not torch.ops.aten.sum or kwargs["dtype"] is args[0].dtype
            return func(*args, **(kwargs or {}))

    tensors = [
        torch.ones(size, dtype=kind, device=device.NAME)
        for kind in (torch.half, torch.float)
        for size in (200_000, 200_001)
    ]
    with Sums():
        record = TensorRecord().take(tensors)
    tensors[2].data.neg_()
    assert record.has_changed()


class Breaking(Net):
    """`when` gives for a rank the step at which its first process's device breaks."""

    def __init__(self, when):
        super().__init__()
        self.when = when

    def training_step(self, batch, batch_idx):
        if self.when.get(process_rank(self)) == self.global_step and not Journal().read(rank=process_rank(self)):
            Journal().add(rank=process_rank(self))
            device.State.broken = True
        return self.loss(batch)


def survives(model, broken, *callbacks):
    pids = Pids()

    def restarted(trainer):
        wait_until(lambda: all(len(pids.of(rank)) == 2 for rank in broken))

    trainer = simulated(strategy={"scheme": "naive"}, callbacks=[pids, At({7: restarted}), *callbacks])
    assert_close(fit(trainer, model, loader(8)), fit(stock(), Net(), loader(24)))


@pytest.mark.parametrize("apart", [0, 1])
@on_device
def test_workers_whose_devices_break_are_restarted(apart):
    survives(Breaking({1: 2, 2: 2 + apart}), [1, 2])


@on_device
def test_so_is_one_whose_device_breaks_while_it_follows_the_masters_state():
    class Following(Callback):
        def on_train_epoch_start(self, trainer, pl_module):
            if (trainer.global_rank, trainer.current_epoch) == (1, 1) and not Journal().read():
                Journal().add()
                device.State.broken = True
            pl_module.offset = torch.ones(3, device=pl_module.device)

    survives(Net(), [1], Following())


@on_device
def test_the_masters_broken_device_ends_the_run():
    with pytest.raises(RuntimeError, match="illegal memory access") as raised:
        simulated().fit(Breaking({0: 2}), loader(8))
    assert any(isinstance(each, WorkerError) for each in (raised.value, raised.value.__context__))


class Mixed(Noisy):
    def setup(self, stage):
        device.State.model = "Simulated 2" if self.global_rank == 2 else "Simulated 1"


@pytest.mark.parametrize("scheme", ["cyclic", "naive"])
@on_device
def test_different_models_of_device_are_named_and_the_script_is_not_blamed(scheme):
    trainer = simulated(strategy={"scheme": scheme}, max_epochs=20 if scheme == "cyclic" else 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if scheme == "cyclic":
            with pytest.raises(UnsupportedError, match=r"different devices, Simulated . .* and Simulated .* dropout"):
                trainer.fit(Mixed(), loader(8))
        else:
            trainer.fit(Mixed(), loader(8))
    texts = [str(each.message) for each in caught]
    assert sum(bool(re.search("rank 2 have different devices, Simulated 1 .* Simulated 2", t)) for t in texts) == 1
    assert not any("generator" in text for text in texts)


@on_device
def test_forking_after_a_backward_pass_is_explained():
    stock(max_steps=1).fit(Net(), loader(8))
    with (
        mock.patch(
            "lightning_hetgc.runtime.transport.master_links._TICK_SECONDS", 3.0
        ),  # the worker exits before it is heard
        pytest.raises(MismatchError, match=r"already run a backward pass.*start_method='spawn'"),
    ):
        hetgc(devices=2).fit(Net(), loader(8))


@pytest.mark.slow
@on_device
def test_the_demo_runs_on_a_host_with_an_accelerator():
    demo.run(epochs=1, out=Path("out"))
    assert os.listdir() == ["out"]


@on_device
def test_a_gan_trains_from_a_stream():
    ours = fit(
        simulated(strategy={"scheme": "incremental", "throughputs": [1, 1, 1]}), GAN(), DataLoader(Samples(), 10)
    )
    assert_close(ours, fit(stock(), GAN(), DataLoader(Samples(), 30)))


@on_device
def test_a_small_parameter_may_stay_on_the_host():
    module = torch.nn.Linear(2, 2).to(place := torch.device(device.NAME, 0))
    module.table = torch.nn.Parameter(torch.arange(4.0).half(), requires_grad=False)
    layout = Layout.of(module)
    flat = FlatWeights(layout, torch.zeros(sum(layout.sizes), dtype=torch.uint8), place)
    flat.pack(layout.tensors(module))
    assert flat.views[-1].tolist() == [0, 1, 2, 3]
