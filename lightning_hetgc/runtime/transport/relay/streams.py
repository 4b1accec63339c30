"""The buffers that a rank offers to others while they are still filling. Each chunk leaves as soon as it is there."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.messages import Handle
from lightning_hetgc.runtime.protocol.relaying import Locate, Pull, StreamKey
from lightning_hetgc.runtime.tensors.spans import Chunk, cut
from lightning_hetgc.runtime.transport.links import Link
from lightning_hetgc.runtime.transport.shared_memory import Sharable


@dataclass
class _OfferedBuffer:
    key: StreamKey
    flat: Tensor
    ready: int
    handle: Handle | None


@dataclass(eq=False)
class _BufferReader:
    key: StreamKey
    link: Link
    chunks: deque[Chunk]
    attached: str | None  # as in `Pull`
    sends: list[Any] = field(default_factory=list)


class OfferedBuffers:
    """There is at most one stream of each kind. A reader that asks for another waits until it hangs up."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._streams: dict[str, _OfferedBuffer] = {}
        self._readers: set[_BufferReader] = set()
        self.frozen: Callable[[int], Tensor] | None = None  # on rank 0: the bytes of a parameter that is static
        self._handles: dict[str, Handle | None] = {}  # of the newest stream of each kind, whose memory is used again

    def offer(self, key: StreamKey, buffer: Sharable, ready: int) -> None:
        """All before the offset `ready` may be passed on."""
        with self._lock:
            handle = self._handles[key[0]] = None if buffer.segment is None else buffer.segment.handle
            self._streams[key[0]] = _OfferedBuffer(key, buffer.flat, ready, handle)
            for reader in self._readers:
                self._feed(reader)

    def withdraw(self, kind: str) -> None:
        """Nothing more leaves its buffer once this returns."""
        with self._lock:
            stream = self._streams.pop(kind, None)
            unfinished = [reader for reader in self._readers if stream is not None and reader.key == stream.key]
        for reader in unfinished:
            reader.link.close()

    def ready(self, key: StreamKey) -> int:
        stream = self._streams.get(key[0])
        return stream.ready if stream is not None and stream.key == key else 0

    def serve(self, link: Link) -> None:
        """Answer one Pull after another, until the link closes."""
        while isinstance(pull := link.receive(), Pull | Locate):
            if isinstance(pull, Locate):
                link.send(self._handles.get(pull.kind))
                continue
            reader = _BufferReader(pull.key, link, deque(cut(pull.spans, pull.chunk)[pull.first :]), pull.attached)
            own = None
            if pull.key[0] == "frozen" and self.frozen is not None:
                own = _OfferedBuffer(pull.key, flat := self.frozen(pull.key[1]), len(flat), None)
            try:
                with link.until_receipt(reader.sends), self._lock:
                    self._readers.add(reader)
                    self._feed(reader, own)
            finally:
                with self._lock:
                    self._readers.discard(reader)

    def _feed(self, reader: _BufferReader, own: _OfferedBuffer | None = None) -> None:
        stream = own or self._streams.get(reader.key[0])
        # Newer weights do for older ones, so that a reader who lags can finish and keep its link.
        if stream is None or not (stream.key >= reader.key if reader.key[0] == "weights" else stream.key == reader.key):
            return
        if reader.attached is not None and (stream.handle is None or stream.handle.name != reader.attached):
            reader.chunks.clear()
            reader.link.close()  # the stream has outgrown that memory, so the reader has to ask again
        with contextlib.suppress(LinkClosed):  # its own thread notices too
            while reader.chunks and reader.chunks[0].end <= stream.ready:
                chunk = reader.chunks.popleft()
                reader.link.start_sending(stream.flat[:0] if reader.attached else chunk.read(stream.flat), reader.sends)
