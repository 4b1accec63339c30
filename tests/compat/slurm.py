"""`make slurm`: checks what docs/hosts.md says of SLURM, under a real one on five network namespaces.

It needs root, iproute2, and Debian's `slurm-wlm` and `munge`. It uses none of the machine's own configuration.
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from lightning_hetgc.bench.harness import namespaces
from tests.scripts import resumable
from tests.support import ROOT, Journal, documented, wait_until

pytestmark = pytest.mark.timeout(900)

NODES = 4
SCRIPT = f"{sys.executable} {ROOT / 'tests' / 'scripts' / 'resumable.py'}"
# JobRequeue, KillOnBadExit and WaitTime are a strict site's, so that the documented options have something to overrule.
CONFIGURATION = """
ClusterName=test
SlurmctldHost=control({control})
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/control.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
MailProg=/bin/true
GresTypes=gpu
SlurmdTimeout=20
KillWait=10
JobRequeue=0
KillOnBadExit=1
WaitTime=3
{nodes}
PartitionName=all Nodes=ALL Default=YES
"""


class Cluster:
    """Each host has its own name and processes, and resolves its own name to 127.0.1.1, as Debian does."""

    def __init__(self, network, stack):
        self.network, self.stack, self.folder, self.daemons = network, stack, Path("slurm").absolute(), {}
        self.names = [*(f"node{number}" for number in range(NODES)), "control"]
        self.folder.mkdir()
        nodes = (f"NodeName=node{n} NodeAddr={network.address(n)} CPUs=4 Gres=gpu:2" for n in range(NODES))
        text = CONFIGURATION.format(folder=self.folder, control=network.address(NODES), nodes="\n".join(nodes))
        (self.folder / "slurm.conf").write_text(text)
        (self.folder / "gres.conf").write_text("Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n")  # stand-ins
        # Nothing here uses control groups, but the plugin for version 2 would insist on them.
        (self.folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (self.folder / "munge.key").write_bytes(os.urandom(128))
        os.environ.update(SLURM_CONF=str(self.folder / "slurm.conf"), PYTHONPATH=str(ROOT), HOME=str(Path.cwd()))
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed", "log-file": "log"}
        self._start("munge", ["munged", "-Ff", *(f"--{k}={self.folder}/munge.{v}" for k, v in files.items())])
        wait_until((self.folder / "munge.socket").exists)
        for number, name in enumerate(self.names):
            addresses = ["127.0.1.1" if each == name else network.address(n) for n, each in enumerate(self.names)]
            lines = ["127.0.0.1 localhost", *map(" ".join, zip(addresses, self.names, strict=True))]
            (self.folder / f"hosts-{name}").write_text("\n".join(lines) + "\n")
            (self.folder / f"spool-{name}").mkdir()
            daemon = "slurmctld -D" if name == "control" else f"slurmd -D -N {name}"
            self._start(name, self._on(number, f"{daemon} & wait", "--pid", "--fork", "--kill-child", "--mount-proc"))
        wait_until(lambda: self.run("sinfo -h -N -o %T").stdout.split() == ["idle"] * NODES, 40)

    def run(self, command):
        time.sleep(0.5)  # tests poll with it, and must leave the cores to the job
        return subprocess.run(self._on(NODES, command), capture_output=True, text=True, timeout=300)

    def submit(self, script, options="", **variables):
        Path("job.sh").write_text(script)
        exported = " ".join(f"{name}={value}" for name, value in variables.items())
        done = self.run(f"{exported} sbatch --parsable {options} job.sh")
        assert done.returncode == 0, done.stderr
        return int(done.stdout)

    def state(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self.run(f"scontrol show job {job}").stdout))

    def end_of(self, job):
        wait_until(lambda: self.state(job)["JobState"] in ("COMPLETED", "FAILED", "NODE_FAIL", "CANCELLED"), 600)
        return self.state(job)

    def kill_rank(self, rank):
        for process in (each for daemon in self.daemons.values() for each in self._family(daemon)):
            with contextlib.suppress(psutil.Error):
                if process.name().startswith("python") and process.environ().get("SLURM_PROCID") == str(rank):
                    process.kill()
                    return
        raise AssertionError(f"rank {rank} is not running")

    def kill_host(self, number):
        self.network.plug(number, False)
        self.daemons.pop(f"node{number}").kill()

    def _on(self, number, command, *more):
        name = self.names[number]
        inside = f"hostname {name}; mount --bind {self.folder}/hosts-{name} /etc/hosts; {command}"
        return ["ip", "netns", "exec", self.network.hosts[number], "unshare", "--uts", *more, "sh", "-c", inside]

    def _start(self, name, command):
        with (self.folder / f"{name}.out").open("w") as output:
            self.daemons[name] = process = subprocess.Popen(command, stdout=output, stderr=output)
        self.stack.callback(process.wait)
        self.stack.callback(process.send_signal, signal.SIGKILL)

    @staticmethod
    def _family(daemon):
        return psutil.Process(daemon.pid).children(recursive=True)


@pytest.fixture
def cluster(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("job"))
    before = dict(os.environ)
    Path("keep-alive.sh").write_text(documented("hosts.md", "# keep-alive.sh"))
    monkeypatch.setenv("XDG_CONFIG_HOME", os.getcwd())  # for the secret
    with namespaces.network(NODES + 1) as network, contextlib.ExitStack() as stack:
        yield Cluster(network, stack)
    os.environ.clear()
    os.environ.update(before)
    print(output())


def output():
    return "".join(path.read_text() for path in sorted(Path().glob("slurm-*.out")))


def documented_job(arguments=""):
    return documented("hosts.md", "# job.sh").replace("python train.py", f"{SCRIPT} {arguments}")


def holding(step):
    wait_until(lambda: Journal().read(event="holding", step=step) or "Traceback" in output(), 300)
    assert "Traceback" not in output()


def starts():
    return sorted((each["rank"], each["size"]) for each in Journal().read(event="start"))


def loads():
    return [(each["rank"], each["step"]) for each in Journal().read(event="load")]


def test_a_worker_then_a_host_and_then_rank_zero_are_killed(cluster):
    job, journal = cluster.submit(documented_job(), "--nodes=3 --ntasks-per-node=1", HOLD="3:6:8:13"), Journal()
    holding(3)
    cluster.kill_rank(1)
    journal.add(event="go", step=3)
    holding(6)
    journal.add(event="go", step=6, linked=[1])
    holding(8)
    cluster.kill_host(2)
    wait_until(lambda: "down" in cluster.run("sinfo -h -n node2 -o %T").stdout)
    journal.add(event="go", step=8)
    holding(13)
    cluster.kill_rank(0)
    journal.add(event="go", step=13)
    end = cluster.end_of(job)
    assert (end["JobState"], end["Restarts"]) == ("COMPLETED", "1")
    assert starts() == [(rank, 3) for rank in (0, 0, 1, 1, 1, 2, 2)]
    assert loads() == [(0, 10)]
    assert output().count("a global batch of 64") == 2
    resumable.check_final_weights()


def test_the_job_is_requeued_when_the_host_of_its_script_and_rank_zero_dies(cluster):
    job = cluster.submit(documented_job(), "--nodes=2 --ntasks-per-node=1", HOLD="7")
    holding(7)
    cluster.kill_host(0)
    Journal().add(event="go", step=7)
    assert wait_until(lambda: Path("final.pt").exists(), 600)
    assert cluster.end_of(job)["JobState"] == "COMPLETED"
    assert loads() == [(0, 5)]
    resumable.check_final_weights()


def test_the_signal_before_the_time_limit_loses_no_step_and_only_rank_zero_reads_that_checkpoint(cluster):
    job = cluster.submit(documented_job("2 ''"), "--nodes=1 --ntasks-per-node=2 --gpus-per-node=2 --time=10", HOLD="7")
    holding(7)
    assert cluster.run(f"scontrol update job={job} timelimit=2").returncode == 0  # which `--signal` goes by
    Journal().add(event="go", step=7, signal=signal.SIGUSR1)
    wait_until(lambda: cluster.state(job)["JobState"] == "PENDING")
    assert cluster.run(f"scontrol update job={job} timelimit=10").returncode == 0
    end = cluster.end_of(job)
    assert (end["JobState"], end["Restarts"]) == ("COMPLETED", "1")
    assert loads() == [(0, 8)]
    resumable.check_final_weights()


def test_two_tasks_on_a_node_see_one_gpu_each_and_a_second_job_joins_them(cluster):
    one_each = "--nodes=1 --ntasks-per-node=2 --gpus-per-task=1"
    first = cluster.submit(documented_job(), f"{one_each} -w node0", HOLD="3", MASTER_PORT=29400, HETGC_SECRET="ours")
    holding(3)
    guests = f"#!/bin/sh\nHETGC_SECRET=ours HETGC_JOIN=1 MASTER_ADDR=node0 MASTER_PORT=29400 srun --wait=0 {SCRIPT}\n"
    second = cluster.submit(guests, f"{one_each} -w node1")
    Journal().add(event="go", step=3, linked=[2, 3])
    assert [cluster.end_of(job)["JobState"] for job in (first, second)] == ["COMPLETED"] * 2
    assert sorted((each["rank"], each["gpus"]) for each in Journal().read(event="start")) == list(enumerate("0101"))
    assert {each["rank"] for each in Journal().read(event="work")} == {0, 1, 2, 3}
    resumable.check_final_weights()


def test_more_tasks_than_devices_are_named_and_a_failing_job_is_not_requeued_for_ever(cluster):
    script = documented_job("2").replace("-lt 5", "-lt 1").replace("sh keep-alive.sh ", "")
    job = cluster.submit(script, "--nodes=1 --ntasks-per-node=3")
    end = cluster.end_of(job)
    assert (end["JobState"], end["Restarts"]) == ("FAILED", "1")
    assert "has started 3 ranks on this host, but the Trainer has `devices=2`" in output()
    assert "did not" not in output()


@pytest.mark.parametrize("left_out", [None, "--kill-on-bad-exit=0", "--wait=0", "--no-kill"])
def test_each_option_is_needed_for_task_zero_to_outlive_another(cluster, left_out):
    Path("task.sh").write_text(
        "case $SLURM_PROCID in\n0) until [ -e go ]; do sleep 0.2; done; sleep 10; touch survived ;;\n1) exit 1 ;;\n"
        "2) touch running; sleep 600 ;;\nesac\n"
    )
    script = documented("hosts.md", "# job.sh").replace("sh keep-alive.sh python train.py", "sh task.sh")
    script = re.sub(r"(?m)^.*(scontrol requeue|WATCH).*$", "", script).replace(left_out or "\0", "")
    job = cluster.submit(script, "--nodes=3 --ntasks-per-node=1 --no-requeue")
    wait_until(lambda: Path("running").exists() or cluster.state(job)["JobState"] == "FAILED")
    cluster.kill_host(2)
    wait_until(lambda: "down" in cluster.run("sinfo -h -n node2 -o %T").stdout)
    Path("go").touch()
    cluster.end_of(job)
    assert Path("survived").exists() == (left_out is None)
