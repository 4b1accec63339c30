"""A Unix socket beside a link within one host, which carries the frame that each message starts with.

Gloo takes several packets and a thread of its own at either end for that. That counts in a short step.
"""

import contextlib
import socket
import struct
import uuid
import weakref
from collections.abc import Callable

from lightning_hetgc.runtime.transport import sockets

_SECONDS_AND_MICROS = struct.Struct("ll")
_BACKLOG = 64


class Shortcut:
    """Its methods raise OSError once it is of no more use."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(None)
        self._socket, self._is_closed = connection, False
        self._timeout: float | None = None
        weakref.finalize(self, connection.close).atexit = False  # until then a thread may be about to use its number

    @classmethod
    def open(cls, swap: Callable[[bytes], bytes], listens: bool) -> "Shortcut | None":
        """Both ends call this, and `swap` bytes over their link. None for both if they share no network namespace."""
        with contextlib.ExitStack() as unused:
            name, ours = f"\0hetgc-{uuid.uuid4().hex}".encode(), None
            with contextlib.suppress(OSError):
                ours = unused.enter_context(_bound(name, listens))
            theirs = swap(name)
            is_ready = ours is not None and (listens or ours.connect_ex(theirs) == 0)
            if not (swap(bytes([is_ready]))[0] and is_ready):
                return None
            assert ours is not None
            if listens:
                return cls(_accepted(ours, theirs))
            unused.pop_all()
            return cls(ours)

    def send(self, frame: bytes) -> None:
        """It does not wait. A link leaves far fewer frames unread than the socket holds."""
        self._socket.send(frame, socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)

    def receive(self, largest: int, timeout: float | None) -> bytes:
        if timeout != self._timeout:
            micros = 0 if timeout is None else max(1, round(min(timeout, 1e9) * 1e6))
            self._socket.setsockopt(
                socket.SOL_SOCKET, socket.SO_RCVTIMEO, _SECONDS_AND_MICROS.pack(*divmod(micros, 10**6))
            )
            self._timeout = timeout
        if not (frame := self._socket.recv(largest)) or self._is_closed:
            raise ConnectionAbortedError
        return frame

    def close(self) -> None:
        """Wake the threads that receive, at both ends."""
        self._is_closed = True
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)


def _bound(name: bytes, listens: bool) -> socket.socket:
    with contextlib.ExitStack() as unused:
        made = unused.enter_context(sockets.kept_from_children(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)))
        made.setblocking(False)
        made.bind(name)
        if listens:
            made.listen(_BACKLOG)
        unused.pop_all()
    return made


def _accepted(listener: socket.socket, name: bytes) -> socket.socket:
    """Anyone on the host may have called, but only the other end has this name."""
    while True:
        connection, caller = listener.accept()
        if caller == name:
            return sockets.kept_from_children(connection)
        connection.close()
