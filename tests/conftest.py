import logging
import os
import threading
import time

import psutil
import pytest
import torch


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Run each test in its own folder and environment, and fail it if it leaves a process or one of our threads."""
    monkeypatch.chdir(tmp_path)
    environment = dict(os.environ)
    torch.set_num_threads(1)  # the models are tiny, and idle OpenMP threads would spin
    yield
    os.environ.clear()
    os.environ.update(environment)
    deadline = time.monotonic() + 20
    while (left := _leftovers()) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process in left:
        if isinstance(process, psutil.Process):
            process.kill()
    assert not left


def _leftovers():
    found = [thread.name for thread in threading.enumerate() if thread.name.startswith("hetgc")]
    for child in psutil.Process().children(recursive=True):
        try:
            # multiprocessing keeps its tracker, and torch.compile its pool, until the interpreter ends.
            command = " ".join(child.cmdline())
            if child.status() != psutil.STATUS_ZOMBIE and not any(x in command for x in ("resource_tr", "compile_w")):
                found.append(child)
        except psutil.NoSuchProcess:
            pass
    return found


class Lines(logging.Handler):
    def __init__(self):
        super().__init__()
        self.lines = []

    def emit(self, record):
        self.lines.append(record.getMessage())

    def having(self, text):
        return [line for line in self.lines if text in line]


@pytest.fixture
def said():
    """The lines that the master logs."""
    logger, handler = logging.getLogger("lightning.pytorch.hetgc"), Lines()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    yield handler
    logger.removeHandler(handler)
    logger.setLevel(logging.NOTSET)
