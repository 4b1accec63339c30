"""Keeps the job's sockets out of forked children.

A DataLoader process inherits every open socket. If it kept them, a killed rank's links would stay open until the
loader noticed, and the other side would take a dead peer for a slow one.
"""

import contextlib
import os
import socket
import weakref
from collections.abc import Iterator
from typing import TypeVar

import psutil

T = TypeVar("T")

LOOPBACK = "127.0.0.1"

_inodes: dict[int, int] = {}  # by descriptor; the inode tells our socket from a later use of the same number
_threaded: set[weakref.ref[object]] = set()
_kept: list[object] = []


@contextlib.contextmanager
def not_inherited() -> Iterator[None]:
    """Forked children lose the TCP sockets that this block opens. torch does not tell which ones those are."""
    before = _tcp_sockets()
    yield
    _inodes.update(_tcp_sockets() - before)


def never_freed_in_children(native: T) -> T:
    """The destructor of a store or a group waits for its threads. In a forked child they do not exist."""
    _threaded.add(weakref.ref(native, _threaded.discard))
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


def _tcp_sockets() -> set[tuple[int, int]]:
    found = set()
    for connection in psutil.Process().net_connections("tcp"):
        with contextlib.suppress(OSError):
            found.add((connection.fd, os.fstat(connection.fd).st_ino))
    return found


def _drop_in_child() -> None:
    _kept.extend(reference() for reference in list(_threaded))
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


os.register_at_fork(after_in_child=_drop_in_child)
