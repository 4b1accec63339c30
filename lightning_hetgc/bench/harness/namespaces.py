"""Several hosts on one Linux machine: network namespaces on a bridge, with no route to anything else."""

import contextlib
import ctypes
import os
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass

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
            for namespace, interface in ((made.switch, port), (name, INTERFACE)) if gigabits else ():
                shape = ("tbf", "rate", f"{gigabits}gbit", "burst", "1mb", "latency", "20ms")
                _run("tc", "-n", namespace, "qdisc", "add", "dev", interface, "root", *shape)
        yield made


def _run(*command: str) -> None:
    subprocess.run(command, check=True, capture_output=True)
