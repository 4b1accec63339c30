"""A link: one two-rank Gloo group that carries messages and flat buffers between two ranks."""

import contextlib
import os
import struct
from collections import deque
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, Protocol

import torch
import torch.distributed as dist

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.authentication import SIGNATURE_SIZE, Secret
from lightning_hetgc.runtime.transport import sockets
from lightning_hetgc.runtime.transport.rendezvous import HANDSHAKE_SECONDS

# Gloo waits once for the store and five times as long for the connection. The challenge takes four.
LONGEST_HANDSHAKE = 12 * HANDSHAKE_SECONDS

_FRAME = 4096  # Gloo needs a message's size in advance, so each starts with a frame of fixed size
# The size, whether a bulk follows, whether the sender waits for receipts, and how many messages it has received.
_HEADER = struct.Struct("<Q??Q")
_MOST_UNCONFIRMED = 8 * _FRAME  # bytes; behind them, newer orders replace older ones instead of piling up
_INLINE = _FRAME - _HEADER.size
_LARGEST_ANSWER = 1 << 32  # the master's own messages carry the user's state, and have no limit
_FOREVER = timedelta(days=3650)
_TRAFFIC, _RECEIPT, _NEVER_SENT = range(3)
_CLOSED = "its link closed"
_NOTHING = torch.empty(0, dtype=torch.uint8, device="cpu")


def device_for(address: str) -> Any:
    """Gloo's endpoint on the interface that has `address`, unless GLOO_SOCKET_IFNAME names one.

    Each link needs its own. One that outlived a failed handshake would abort the process when the peer came late.
    """
    interface = os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]
    with sockets.not_inherited():
        if interface and not sockets.is_loopback(address):
            device = dist.ProcessGroupGloo.create_device(interface=interface)
        else:
            device = dist.ProcessGroupGloo.create_device(hostname=address)
    return sockets.never_freed_in_children(device)  # a failed handshake leaves it in a traceback


class _Meeting(Protocol):
    """A store in which the two ends tell Gloo their addresses."""

    secret: Secret

    def close(self) -> None: ...


class Link:
    """One thread may send while another receives. Any failure closes the link for good and raises `LinkClosed`."""

    def __init__(self, store: _Meeting, device: Any, is_master: bool, patience: float = HANDSHAKE_SECONDS) -> None:
        """Between two workers, the one that is called takes the master's end."""
        self._is_master, self._peer = is_master, int(is_master)
        self._patience = patience
        self._receipt: Any = None
        try:
            with sockets.not_inherited():
                group = torch_private.gloo_pair(store, 1 - self._peer, device, patience)
        except RuntimeError as error:
            raise LinkClosed(str(error)) from None
        finally:
            store.close()
        self._group = sockets.never_freed_in_children(group)
        self._incoming = bytearray(_FRAME)
        self._incoming_frame = _as_tensor(self._incoming)
        self._sent = self._received = self._confirmed = 0  # in messages
        # For each that was posted: its number, its size, and its sends, which must live until they have left.
        self._posted = sockets.never_freed_in_children(deque[tuple[int, int, list[Any]]]())
        self._authenticate(store.secret)

    def send(self, message: object, *buffers: torch.Tensor) -> None:
        """Return when the other end has it all."""
        frame, rest = self._pack(message, bool(buffers), waits=True)
        for position, batch in enumerate([[bulk, _NOTHING] for bulk in (*rest, *buffers)] or [[]]):
            sends: list[Any] = []
            with self.until_receipt(sends):
                if not position:
                    self._start_frame(frame, sends)
                sends += [self._group.send([tensor], self._peer, _TRAFFIC) for tensor in batch]
        self._posted.clear()

    def can_post(self) -> bool:
        """Like `post`, it is for the thread whose turn it is to send."""
        while self._posted and self._posted[0][0] <= self._confirmed:
            self._posted.popleft()
        return sum(size for _, size, _ in self._posted) < _MOST_UNCONFIRMED

    def post(self, message: object) -> None:
        """Send it without waiting. The other end's next message confirms it, which saves half of the packets."""
        (frame, rest), sends = self._pack(message, False, waits=False), list[Any]()
        self._posted.append((self._sent, _FRAME + sum(map(len, rest)), sends))
        try:
            self._start_frame(frame, sends)
            for part in rest and [*rest, _NOTHING]:
                self.start_sending(part, sends)
        except BaseException:  # such as Ctrl-C. The other end would take the next message for the rest of this one
            self.close()
            raise

    def _pack(self, message: object, has_buffers: bool, waits: bool) -> tuple[bytes, list[torch.Tensor]]:
        """The frame, and the rest of the message if there is more."""
        data = codec.encode(message)
        rest = [_as_tensor(bytearray(memoryview(data)[_INLINE:]))] if len(data) > _INLINE else []
        self._sent += 1
        return _HEADER.pack(len(data), has_buffers or bool(rest), waits, self._received) + data[:_INLINE], rest

    def _start_frame(self, frame: bytes, sends: list[Any]) -> None:
        self.start_sending(_as_tensor(bytearray(frame.ljust(_FRAME, b"\0"))), sends)

    def _next_frame(self, timeout: float | None) -> bytes:
        with self._closing_on_error():
            _wait(self._group.recv([self._incoming_frame], self._peer, _TRAFFIC), timeout)
        return bytes(self._incoming)

    def start_sending(self, buffer: torch.Tensor, sends: list[Any]) -> None:
        """It does not wait, and any thread may call it while another is in `until_receipt(sends)`."""
        with self._closing_on_error():
            sends.append(self._group.send([buffer], self._peer, _TRAFFIC))

    @contextlib.contextmanager
    def until_receipt(self, sends: list[Any]) -> Iterator[None]:
        # When a link closes, Gloo wakes those who wait for a transfer to begin, but not those in the middle of one,
        # nor one whose first write met a reset connection. So a sender waits only for an empty receipt, and the
        # receiver of a bulk for an empty marker that follows it.
        with self._closing_on_error():
            receipt = self._group.recv([_NOTHING], self._peer, _RECEIPT)
            yield
            _wait(receipt)
            for work in sends:
                _wait(work)

    def receive(self, timeout: float | None = None) -> object:
        frame = self._next_frame(timeout)
        size, bulk_follows, waits, self._confirmed = _HEADER.unpack_from(frame)
        if waits and not bulk_follows:
            # If the link closes just now, the message still counts, and the next call will tell.
            with contextlib.suppress(LinkClosed):
                self.send_receipt()
        if self._is_master and size > _LARGEST_ANSWER:
            raise self._broken(f"malformed message (it claims {size} bytes)")
        data = frame[_HEADER.size : _HEADER.size + size]
        if size > _INLINE:
            rest = bytearray(size - _INLINE)
            (self.receive_into if waits else self._fill)(_as_tensor(rest), timeout)
            data += rest
        self._received += 1
        try:
            return codec.decode(data)
        except ValueError as error:
            raise self._broken(str(error)) from None

    def receive_into(self, buffer: torch.Tensor, timeout: float | None = None) -> None:
        self._fill(buffer, timeout)
        self.send_receipt()

    def _fill(self, buffer: torch.Tensor, timeout: float | None) -> None:
        with self._closing_on_error():
            bulk = self._group.recv([buffer], self._peer, _TRAFFIC)
            _wait(self._group.recv([_NOTHING], self._peer, _TRAFFIC), timeout)
            _wait(bulk)

    def start_receiving(self, buffer: torch.Tensor) -> Any:
        """The other end's `start_sending`. A marker for each chunk would cost a fifth more processor time."""
        with self._closing_on_error():
            return self._group.recv([buffer], self._peer, _TRAFFIC)

    def finish_receiving(self, work: Any, timeout: float) -> None:
        """If the link closes in the middle of the buffer, this returns only after `timeout`."""
        with self._closing_on_error():
            _wait(work, timeout)

    def send_receipt(self) -> None:
        with self._closing_on_error():
            self._receipt = self._group.send([_NOTHING], self._peer, _RECEIPT)  # must live until it has left

    def close(self) -> None:
        """Wake every thread that waits on this link. In Gloo only a wait that times out does that."""
        with contextlib.suppress(RuntimeError):
            _wait(self._group.recv([_NOTHING], self._peer, _NEVER_SENT), 0.001)

    def _authenticate(self, secret: Secret) -> None:
        """Each end challenges the other. A response names its end, so that it cannot be played back to its sender."""
        challenge = os.urandom(SIGNATURE_SIZE)
        theirs = self._swap(challenge)
        response = self._swap(secret.sign(f"end {1 - self._peer}", theirs + challenge))
        if not secret.has_signed(response, f"end {self._peer}", challenge + theirs):
            raise self._broken("the other end does not have the job's secret")

    def _swap(self, ours: bytes) -> bytes:
        theirs = bytearray(len(ours))
        with self._closing_on_error():
            arriving = self._group.recv([_as_tensor(theirs)], self._peer, _TRAFFIC)
            leaving = self._group.send([_as_tensor(bytearray(ours))], self._peer, _TRAFFIC)
            for work in (arriving, leaving):
                _wait(work, self._patience)
        return bytes(theirs)

    @contextlib.contextmanager
    def _closing_on_error(self) -> Iterator[None]:
        try:
            yield
        except LinkClosed:
            raise
        except (RuntimeError, OSError):
            raise self._broken(_CLOSED) from None

    def _broken(self, reason: str) -> LinkClosed:
        self.close()
        return LinkClosed(reason)


def _wait(work: Any, timeout: float | None = None) -> None:
    work.wait(_FOREVER if timeout is None else timedelta(seconds=timeout))


def _as_tensor(data: bytearray) -> torch.Tensor:
    return torch.frombuffer(data, dtype=torch.uint8)
