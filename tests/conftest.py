import os
import signal
import threading
import time

import psutil
import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader

from lightning_hetgc.runtime.transport import admission
from tests.support import Lines

# These need other libraries or a SLURM. They are collected only when named, as `make compat` and `make slurm` do.
collect_ignore = ["compat"]

# The tests fork workers after backward passes, which torch allows only where it sees no accelerator.
os.environ.setdefault("GPU_FOR_TESTS", os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0])  # see tests/gpu
os.environ.update(CUDA_VISIBLE_DEVICES="", HIP_VISIBLE_DEVICES="", ONEAPI_DEVICE_SELECTOR="*:cpu")
# It counts them at the first pass. After `torch.compile` has run, that count includes a fake one.
torch.ones((), requires_grad=True).backward()
# A shell's background job starts with SIGINT ignored, and every process that a test starts would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def isolated(tmp_path, tmp_path_factory, monkeypatch):
    """Run each test in its own folder and environment, and fail it if it leaves a process or one of our threads."""
    monkeypatch.chdir(tmp_path)
    threads = set(threading.enumerate())
    environment = dict(os.environ)
    os.environ["XDG_CONFIG_HOME"] = str(tmp_path_factory.getbasetemp() / "config")  # for the secret
    torch.set_num_threads(1)  # the models are tiny, and idle OpenMP threads would spin
    loader_classes = {cls: dict(vars(cls)) for cls in (DataLoader, BatchSampler)}
    yield
    # Lightning patches these while it calls `train_dataloader`, and leaves them patched if that raises.
    for cls, before in loader_classes.items():
        for name in set(vars(cls)) - set(before):
            delattr(cls, name)
        for name in {"__init__", "__setattr__", "__delattr__"} & set(before):
            setattr(cls, name, before[name])
    os.environ.clear()
    os.environ.update(environment)
    deadline = time.monotonic() + 20
    while (left := _leftovers(threads)) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process in left:
        if isinstance(process, psutil.Process):
            process.kill()
    assert not left


@pytest.fixture(autouse=True)
def both_transports(monkeypatch):
    """A forked rank 1 uses its socket, as on another host, and the others shared memory. So most tests cover both."""
    is_near = admission._is_near
    monkeypatch.setattr(
        admission, "_is_near", lambda rendezvous: os.environ.get("LOCAL_RANK") != "1" and is_near(rendezvous)
    )


def _leftovers(earlier):
    found = [thread.name for thread in set(threading.enumerate()) - earlier if thread.name.startswith("hetgc")]
    for child in psutil.Process().children(recursive=True):
        try:
            # multiprocessing keeps its tracker and its fork server, and torch.compile its pool, until the end.
            command = " ".join(child.cmdline())
            if "forkserver" in command and child.ppid() == os.getpid():
                continue
            if child.status() != psutil.STATUS_ZOMBIE and not any(x in command for x in ("resource_tr", "compile_w")):
                found.append(child)
        except psutil.NoSuchProcess:
            pass
    return found


@pytest.fixture
def said():
    with Lines.listening() as lines:
        yield lines
