"""Small models, data and Trainers for the tests. The oracles are a stock Trainer on one device, and DDP."""

import contextlib
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, get_worker_info

from lightning_hetgc import Fault, FaultInjector, HetGCStrategy
from lightning_hetgc.bench.harness import namespaces
from lightning_hetgc.runtime.mirror.isolation import scope
from lightning_hetgc.runtime.protocol.authentication import Secret

ROOT = Path(__file__).parent.parent
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "max_epochs": 2,
    "use_distributed_sampler": False,  # so that an unshuffled loader gives one device's batches
}
SECRET = Secret("ours")
NEVER = 3600.0  # a `timeout` under which waiting for a straggler fails the test


def dataset(size=100, seed=0):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(size, 6, generator=generator)
    return TensorDataset(inputs, (inputs[:, :3] + 0.5 * torch.randn(size, 3, generator=generator)).argmax(1))


def loader(batch_size, size=100, **options):
    return DataLoader(dataset(size), batch_size, **options)


class Samples(IterableDataset):
    """`dataset` as a stream, which its loader's processes share."""

    def __init__(self, size=100, batches_of=None, by_environment=False):
        self.size, self.batches_of, self.by_environment = size, batches_of, by_environment

    def __iter__(self):
        info, data = get_worker_info(), dataset(self.size)
        if self.batches_of:
            yield from DataLoader(data, self.batches_of)
            return
        for index in range(self.size) if info is None else range(info.id, self.size, info.num_workers):
            if not self.by_environment or index % int(os.getenv("WORLD_SIZE", 1)) == int(os.getenv("RANK", 0)):
                yield data[index]


class Net(LightningModule):
    def __init__(self):
        super().__init__()
        with torch.random.fork_rng([]):  # or it would initialise CUDA, after which no worker can be forked
            torch.manual_seed(0)
            self.layers = self.build()

    def build(self):
        return nn.Sequential(nn.Linear(6, 12), nn.Tanh(), nn.Linear(12, 3))

    def forward(self, inputs):
        return self.layers(inputs)

    def loss(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.2, momentum=0.9)


class Evaluated(Net):
    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch))

    def test_step(self, batch, batch_idx):
        self.log("test_loss", self.loss(batch))

    def predict_step(self, batch, batch_idx):
        return self(batch[0])


class Noisy(Net):
    """Uses every kind of randomness that copies of a partition must share, and BatchNorm."""

    def build(self):
        return nn.Sequential(nn.Linear(6, 12), nn.BatchNorm1d(12), nn.Tanh(), nn.Dropout(0.3), nn.Linear(12, 3))

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + 0.1 * torch.randn_like(batch[0]), batch[1]


def hetgc(*, devices=4, straggler=None, callbacks=(), strategy=None, **options):
    """A Trainer under the strategy. `straggler` is a rank that never answers in time."""
    strategy = {"start_method": "fork", "timeout": NEVER, **(strategy or {})}
    callbacks = [*callbacks, *([] if straggler is None else [FaultInjector(faults=[Fault("delay", [straggler])])])]
    return Trainer(**{**QUIET, **options}, devices=devices, strategy=HetGCStrategy(**strategy), callbacks=callbacks)


def stock(**options):
    return Trainer(**{**QUIET, **options}, devices=1)


def under_ddp(make_model, make_data=None, *, devices=3, observe=lambda model: model.state_dict(), **options):
    """What `observe` finds on rank 0 after a fit under real DDP."""

    class Observer(Callback):
        def on_fit_end(self, trainer, pl_module):
            if trainer.is_global_zero:
                torch.save(observe(pl_module), "observed.pt")

    options = {**QUIET, "use_distributed_sampler": True, **options, "callbacks": [Observer()]}
    Trainer(**options, devices=devices, strategy="ddp_fork").fit(make_model(), make_data and make_data())
    return torch.load("observed.pt", weights_only=False)


def like_ddp(name="hetgc", *, faults=(), callbacks=(), strategy=None, devices=3, **options):
    """A Trainer with the default settings of one of our two names."""
    settings = {"scheme": "incremental", "fuse": True} if name == "hetgc_fast" else {}
    callbacks = [*callbacks, *([FaultInjector(faults=faults)] if faults else [])]
    options = {"use_distributed_sampler": True, **options}
    return hetgc(devices=devices, strategy={**settings, **(strategy or {})}, callbacks=callbacks, **options)


def trained(trainer, model, *args, **kwargs):
    trainer.fit(model, *args, **kwargs)
    return model


def assert_same(model, oracle, tolerance=1e-5):
    ours, theirs = (x if isinstance(x, dict) else x.state_dict() for x in (model, oracle))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance)


def check_against_stock(
    make_model, make_loader=loader, *, tolerance=1e-5, make_callbacks=list, strategy=None, **options
):
    """Train on four ranks of which one straggles, and on one device with four times the batch. Return both models."""
    ours = hetgc(straggler=2, strategy=strategy, callbacks=make_callbacks(), **options)
    model = trained(ours, make_model(), make_loader(8))
    oracle = trained(stock(callbacks=make_callbacks(), **options), make_model(), make_loader(32))
    assert_same(model, oracle, tolerance)
    assert model.trainer.global_step == oracle.trainer.global_step > 0
    return model, oracle


# Rank 0 computes and its copies are compared; nothing is computed twice; rank 0 computes nothing.
WAYS = {
    "coded": {"scheme": "heter_aware"},
    "incremental": {"scheme": "incremental"},
    "dedicated": {"scheme": "heter_aware", "dedicated_master": True},
}
EVERY_WAY = {
    **WAYS,
    **{scheme: {"scheme": scheme} for scheme in ("naive", "cyclic", "group")},
    "fractional": {"scheme": "fractional", "stragglers": 2},
    "dedicated-incremental": {"scheme": "incremental", "dedicated_master": True},
}


def three_workers(way, **options):
    """Given speeds keep every worker at work, however the host schedules them."""
    strategy = {"throughputs": [1, 1, 1], "partitions": 6, **EVERY_WAY[way], **options.pop("strategy", {})}
    return hetgc(devices=3 + strategy.get("dedicated_master", False), strategy=strategy, **options)


def check_way(way, make_model, make_data=loader, *, make_callbacks=list, tolerance=1e-5, **options):
    """Train on three workers, and on one device with three times the batch. Return both models."""
    model = trained(three_workers(way, callbacks=make_callbacks(), **options), make_model(), make_data(10))
    options.pop("strategy", None)
    oracle = trained(stock(callbacks=make_callbacks(), **options), make_model(), make_data(30))
    assert_same(model, oracle, tolerance)
    return model, oracle


def process_rank(module):
    """Within `training_step`, `global_rank` is that of the batch and not of the process."""
    environment = getattr(module.trainer.strategy, "cluster_environment", None)
    return 0 if environment is None else environment.global_rank()


def block_forever():
    threading.Event().wait()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the awaited event never came"
        time.sleep(0.01)
    return result


class Journal:
    """A file that any process can add entries to."""

    def __init__(self, name="journal"):
        self.path = Path(name).absolute()

    def add(self, **entry):
        with scope.left(), self.path.open("a") as file:  # every call of `training_step` may write here
            file.write(json.dumps(entry) + "\n")

    def read(self, **match):
        lines = self.path.read_text().splitlines(keepends=True) if self.path.exists() else []
        entries = [json.loads(line) for line in lines if line.endswith("\n")]
        return [entry for entry in entries if all(entry.get(key) == value for key, value in match.items())]


class Lines(logging.Handler):
    """The lines that the master logs."""

    def __init__(self):
        super().__init__()
        self.lines = []

    @classmethod
    @contextlib.contextmanager
    def listening(cls):
        logger, handler = logging.getLogger("lightning.pytorch.hetgc"), cls()
        level = logger.level
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            yield handler
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)

    def emit(self, record):
        self.lines.append(record.getMessage())

    def having(self, text):
        return [line for line in self.lines if text in line]


class Pids(Callback):
    """Records each process that takes a rank."""

    def __init__(self):
        self.journal = Journal("pids")

    def setup(self, trainer, pl_module, stage):
        self.journal.add(rank=trainer.global_rank, pid=os.getpid())

    def of(self, rank):
        return [entry["pid"] for entry in self.journal.read(rank=rank)]

    def send(self, rank, signum):
        os.kill(self.of(rank)[-1], signum)
        if signum == signal.SIGSTOP:
            wait_until(lambda: psutil.Process(self.of(rank)[-1]).status() == psutil.STATUS_STOPPED)

    def all_gone(self, but=None):
        return not any(is_running(entry["pid"]) for entry in self.journal.read() if entry["rank"] != but)


class At(Callback):
    """Calls `actions[step](trainer)` on the master before that step."""

    def __init__(self, actions):
        self.actions = dict(actions)

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if action := self.actions.pop(trainer.global_step, None):
            action(trainer)


def coordinator_of(trainer):
    return trainer.fit_loop.driver.cluster.coordinator


def cut_of(trainer):
    """During a fit."""
    return trainer.fit_loop.driver._feed.cut


def findings_of(trainer):
    """After a fit: what its checkpoints say of the cut."""
    return trainer.fit_loop.saved["findings"]


def wait_for_status(trainer, rank, *statuses):
    wait_until(lambda: coordinator_of(trainer).roster.workers[rank].status in statuses)


def wait_for_return(trainer, rank):
    """Between steps, once a restarted rank has been given an order. The next steps then wait for its trial."""
    cluster = trainer.fit_loop.driver.cluster
    worker, collect = cluster.coordinator.roster.workers[rank], cluster.collect

    def wait_for_answer():
        wait_until(lambda: not worker.on_trial or not worker.connected or worker.waiting_since is None)
        assert worker.status != "turned away"

    cluster.collect = lambda *arguments: (wait_for_answer(), collect(*arguments))[1]
    wait_until(lambda: worker.connected)
    wait_for_answer()


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Script(subprocess.Popen):
    """One of tests/scripts, run as a user would run it, in a process group of its own."""

    def __init__(self, name, *args, env=None, launcher=(sys.executable,)):
        self.log = Path(f"output-{len(list(Path().glob('output-*')))}").absolute()
        environment = {**os.environ, "PYTHONPATH": str(ROOT), **{k: str(v) for k, v in (env or {}).items()}}
        command = [*launcher, str(ROOT / "tests" / "scripts" / name), *map(str, args)]
        with self.log.open("w") as output:
            super().__init__(command, env=environment, stdout=output, stderr=output, start_new_session=True)

    @property
    def output(self):
        return self.log.read_text()

    def survivors(self):
        """The processes of its group that still run."""
        found = []
        for pid in psutil.pids():
            with contextlib.suppress(ProcessLookupError):
                if os.getpgid(pid) == self.pid and is_running(pid):
                    found.append(pid)
        return found

    def succeeds(self):
        assert self.wait() == 0, self.output

    def __exit__(self, *error):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self.wait()
        print(self.output)


def documented(page, line):
    """The block of code in the docs that has a line which begins so."""
    blocks = (ROOT / "docs" / page).read_text().split("```")[1::2]
    (block,) = (each for each in blocks if f"\n{line}" in each)
    return block.partition("\n")[2]


def network(hosts):
    if not namespaces.available():
        pytest.skip("network namespaces need root and iproute2")
    return namespaces.network(hosts)
