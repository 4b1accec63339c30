"""A link: one two-rank Gloo group that carries messages and flat buffers between the master and one worker."""

import contextlib
import os
import struct
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from lightning_hetgc.runtime import codec, sockets
from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.internals import torch_names

HANDSHAKE_SECONDS = 20.0

_FRAME = 4096  # Gloo needs a message's size in advance, so each starts with a frame of fixed size
_HEADER = struct.Struct("<Q")
_INLINE = _FRAME - _HEADER.size
_LARGEST_MESSAGE = 1 << 32
_FOREVER = timedelta(days=3650)
_TRAFFIC, _NEVER_SENT = 0, 1


def device_for(address: str) -> Any:
    """Gloo's endpoint on the interface that has `address`, unless GLOO_SOCKET_IFNAME names one."""
    interface = os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]
    with sockets.not_inherited():
        if interface and address != sockets.LOOPBACK:
            return dist.ProcessGroupGloo.create_device(interface=interface)
        return dist.ProcessGroupGloo.create_device(hostname=address)


class Link:
    """One thread may send while another receives. Any failure closes the link for good and raises `LinkClosed`."""

    def __init__(self, store: dist.Store, device: Any, is_master: bool) -> None:
        self._peer = int(is_master)
        try:
            with sockets.not_inherited():
                self._group = torch_names.gloo_pair(store, 1 - self._peer, device, HANDSHAKE_SECONDS)
        except RuntimeError as error:
            raise LinkClosed(str(error)) from None
        self._outgoing, self._incoming = bytearray(_FRAME), bytearray(_FRAME)
        self._outgoing_frame, self._incoming_frame = _as_tensor(self._outgoing), _as_tensor(self._incoming)

    def send(self, message: object, buffer: torch.Tensor | None = None) -> None:
        data = codec.encode(message)
        first = _HEADER.pack(len(data)) + data[:_INLINE]
        self._outgoing[: len(first)] = first
        self._move(self._group.send, self._outgoing_frame)
        if len(data) > _INLINE:
            self._move(self._group.send, _as_tensor(bytearray(memoryview(data)[_INLINE:])))
        if buffer is not None and buffer.numel():
            self._move(self._group.send, buffer.view(torch.uint8))

    def receive(self, timeout: float | None = None) -> object:
        self._move(self._group.recv, self._incoming_frame, timeout)
        (size,) = _HEADER.unpack_from(self._incoming)
        if size > _LARGEST_MESSAGE:
            raise self._broken(f"malformed message (it claims {size} bytes)")
        data = bytes(self._incoming[_HEADER.size : _HEADER.size + size])
        if size > _INLINE:
            rest = bytearray(size - _INLINE)
            self._move(self._group.recv, _as_tensor(rest), timeout)
            data += rest
        try:
            return codec.decode(data)
        except ValueError as error:
            raise self._broken(str(error)) from None

    def receive_into(self, buffer: torch.Tensor, timeout: float | None = None) -> None:
        if buffer.numel():
            self._move(self._group.recv, buffer.view(torch.uint8), timeout)

    def close(self) -> None:
        """Wake every thread that waits on this link. In Gloo only a wait that times out does that."""
        with contextlib.suppress(RuntimeError):
            self._group.recv([torch.empty(1)], self._peer, _NEVER_SENT).wait(timedelta(milliseconds=1))

    def _move(self, operation: Any, tensor: torch.Tensor, timeout: float | None = None) -> None:
        try:
            operation([tensor], self._peer, _TRAFFIC).wait(_FOREVER if timeout is None else timedelta(seconds=timeout))
        except RuntimeError:
            raise self._broken("its link closed") from None

    def _broken(self, reason: str) -> LinkClosed:
        self.close()
        return LinkClosed(reason)


def _as_tensor(data: bytearray) -> torch.Tensor:
    return torch.frombuffer(data, dtype=torch.uint8)
