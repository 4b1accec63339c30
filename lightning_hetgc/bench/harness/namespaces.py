"""Several hosts on one Linux machine: network namespaces on a bridge, with no route to anything else."""

import contextlib
import ctypes
import os
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass

import psutil

_CLONE_NEWNET = 0x40000000
INTERFACE = "eth0"


@dataclass(frozen=True)
class Network:
    switch: str
    hosts: list[str]

    @staticmethod
    def address(host: int) -> str:
        return f"10.77.0.{host + 1}"

    def enter(self, host: int) -> None:
        """Move the calling process onto a host. It must have no other threads yet."""
        with open(f"/run/netns/{self.hosts[host]}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "cannot enter the namespace")

    def seat(self, rank: int, per_host: int = 1) -> None:
        """Make the calling process that rank of a job with `per_host` ranks on each host."""
        host, local_rank = divmod(rank, per_host)
        self.enter(host)
        os.environ.update(LOCAL_RANK=str(local_rank), NODE_RANK=str(host), MASTER_ADDR=self.address(0))
        os.environ.update(GLOO_SOCKET_IFNAME=INTERFACE, HETGC_SECRET=self.switch)

    def limit(self, host: int, gigabits: float) -> None:
        """Let a host's link carry that much a second in each direction."""
        # A larger burst would let a good part of a small model through at no cost. A smaller one limits the rate.
        burst = max(1 << 17, round(gigabits * 1e9 / 8 * 0.004))
        shape = ("tbf", "rate", f"{gigabits}gbit", "burst", str(burst), "latency", "20ms")
        for namespace, interface in ((self.switch, f"port{host}"), (self.hosts[host], INTERFACE)):
            _run("tc", "-n", namespace, "qdisc", "replace", "dev", interface, "root", *shape)

    def isolate(self, host: int) -> None:
        """Keep a host from reaching the other isolated ones, as some firewalls do."""
        _run("ip", "-n", self.switch, "link", "set", f"port{host}", "type", "bridge_slave", "isolated", "on")

    def plug(self, host: int, plugged: bool) -> None:
        """Unplugged, both ends keep their carrier and packets vanish."""
        _run(
            "ip", "-n", self.switch, "link", "set", f"port{host}", *(("master", "bridge") if plugged else ("nomaster",))
        )


def available() -> bool:
    if shutil.which("ip") is None or shutil.which("tc") is None:
        return False
    name = f"hetgc-{os.getpid()}-trial"
    return all(
        subprocess.run(["ip", "netns", verb, name], capture_output=True).returncode == 0 for verb in ("add", "del")
    )


@contextlib.contextmanager
def network(hosts: int, gigabits: float | None = None) -> Iterator[Network]:
    """With `gigabits`, each host's link carries that much a second in each direction."""
    made = Network(f"hetgc-{os.getpid()}-switch", [f"hetgc-{os.getpid()}-{host}" for host in range(hosts)])
    with contextlib.ExitStack() as undo:
        for name in (made.switch, *made.hosts):
            _run("ip", "netns", "add", name)
            undo.callback(_run, "ip", "netns", "delete", name)
        _run("ip", "-n", made.switch, "link", "add", "bridge", "up", "type", "bridge")
        for host, name in enumerate(made.hosts):
            port = f"port{host}"
            _run("ip", "-n", made.switch, "link", "add", port, "up", "type", "veth", "peer", INTERFACE, "netns", name)
            made.plug(host, True)
            _run("ip", "-n", name, "address", "add", f"{made.address(host)}/24", "dev", INTERFACE)
            for interface in (INTERFACE, "lo"):
                _run("ip", "-n", name, "link", "set", interface, "up")
            if gigabits:
                made.limit(host, gigabits)
        yield made


def traffic() -> tuple[int, int]:
    """The bytes that the calling process's host has sent and received."""
    counters = psutil.net_io_counters(pernic=True)[INTERFACE]
    return counters.bytes_sent, counters.bytes_recv


def require() -> None:
    if not available():
        raise ValueError("it needs root and iproute2, to make network namespaces")


def _run(*command: str) -> None:
    subprocess.run(command, check=True, capture_output=True)
