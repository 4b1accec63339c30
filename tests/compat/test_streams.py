"""Real streaming libraries. Each sample is trained on once in each epoch, also across a resume."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parent / "scripts" / "streaming.py"
SAMPLES = 203
# torchrun sets the variables by which the libraries shard.
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]

pytestmark = pytest.mark.timeout(400)


@pytest.mark.parametrize(
    ("library", "processes", "strategy", "launcher"),
    [
        ("datasets", 0, "hetgc", []),
        ("datasets", 2, "hetgc_fast", TORCHRUN),
        ("webdataset", 0, "hetgc_fast", TORCHRUN),
        ("webdataset-batched", 2, "hetgc", TORCHRUN),
        ("litdata", 0, "hetgc_fast", []),
        ("litdata", 2, "hetgc", TORCHRUN),
        ("torchdata", 2, "hetgc_fast", []),
    ],
    ids=lambda each: ("torchrun" if each else "popen") if isinstance(each, list) else None,
)
def test_each_sample_is_trained_on_once_in_each_epoch(tmp_path, library, processes, strategy, launcher):
    def run(*words):
        environment = {**os.environ, "OMP_NUM_THREADS": "1", "HF_HOME": str(tmp_path / "hf")}
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True, "timeout": 150}
        done = subprocess.run([sys.executable, *map(str, words)], check=False, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        assert "failed on partition" not in done.stderr, done.stderr

    run(SCRIPT, library)
    run(*launcher, SCRIPT, library, processes, strategy)
    steps = json.loads((tmp_path / "steps.json").read_text())
    for epoch in range(3):
        assert sorted(index for when, indices in steps if when == epoch for index in indices) == list(range(SAMPLES))
    run(*launcher, SCRIPT, library, processes, strategy, "resume")
    assert json.loads((tmp_path / "resumed.json").read_text()) == steps[17:]
