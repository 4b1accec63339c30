"""Keeps the job's sockets out of forked children.

A DataLoader process inherits every open socket. If it kept them, a killed rank's links would stay open until the
loader noticed, and the other side would take a dead peer for a slow one.
"""

import contextlib
import ctypes
import ipaddress
import os
import socket
import stat
import threading
import weakref
from collections.abc import Iterator
from typing import TypeVar

import psutil

T = TypeVar("T")

LOOPBACK = "127.0.0.1"

_inodes: dict[int, int] = {}  # by descriptor; the inode tells our socket from a later use of the same number
_threaded = weakref.WeakValueDictionary[int, object]()
_kept: list[object] = []
_forking = threading.local()


@contextlib.contextmanager
def not_inherited() -> Iterator[None]:
    """Forked children lose the TCP sockets that this block opens. torch does not tell which ones those are."""
    before = _open_sockets()
    yield
    _inodes.update(new for new in _open_sockets() - before if not _is_local(new[0]))


def never_freed_in_children(native: T) -> T:
    """The destructor of a store or of one of Gloo's objects waits for threads. In a forked child they do not exist."""
    _threaded[id(native)] = native
    return native


def listen(host: str, port: int) -> socket.socket:
    """Listen on `host`, or on every interface if it is empty."""
    with not_inherited():
        if not host and socket.has_dualstack_ipv6():
            return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=1024)
        return socket.create_server((host, port), backlog=1024)


def route(host: str, port: int, timeout: float) -> tuple[str, str]:
    """Connect once, and return the addresses of this end and of the other."""
    with socket.create_connection((host, port), timeout) as probe:
        return probe.getsockname()[0], probe.getpeername()[0]


def is_loopback(host: str) -> bool:
    """Debian resolves a machine's own name to 127.0.1.1, so the whole range counts."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_ours(address: str) -> bool:
    """Whether an interface of this host has it. If not, and it leads here, something on the way translates it."""
    if is_loopback(address):
        return True
    held = (each.address.partition("%")[0] for interface in psutil.net_if_addrs().values() for each in interface)
    return address.partition("%")[0] in held


def source_for(address: str) -> str:
    """The address that this host would send from. Nothing is sent."""
    family, kind, _, _, target = socket.getaddrinfo(address, 1, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST)[0]
    with socket.socket(family, kind) as probe:
        probe.connect(target)
        return str(probe.getsockname()[0])


def _open_sockets() -> set[tuple[int, int]]:
    found = set()
    for descriptor in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):
            if stat.S_ISSOCK((status := os.fstat(descriptor)).st_mode):
                found.add((descriptor, status.st_ino))
    return found


def _is_local(descriptor: int) -> bool:
    """Whether it is a Unix socket, such as one that another thread has just opened to talk to its child."""
    address = ctypes.create_string_buffer(128)
    ctypes.CDLL(None).getsockname(descriptor, address, ctypes.byref(ctypes.c_uint(len(address))))
    return socket.AF_UNIX in address.raw[:2]  # which of the two bytes holds the family depends on the system


def _hold() -> None:
    """Before the fork, since the child may collect garbage before it gets to our handler."""
    _forking.held = [reference() for reference in _threaded.valuerefs()]


def _let_go() -> None:
    del _forking.held


def _drop_in_child() -> None:
    _kept.extend(_forking.held)
    if not _inodes:
        return
    # The number stays taken, so that an object that closes it later cannot close something else.
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor, inode in _inodes.items():
        with contextlib.suppress(OSError):
            if os.fstat(descriptor).st_ino == inode:
                os.dup2(null, descriptor, inheritable=False)
    os.close(null)
    _inodes.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_hold, after_in_parent=_let_go, after_in_child=_drop_in_child)
