"""The large messages of a link to the master, apart from payloads: weights, and the bytes that measure the link."""

import time

from torch import Tensor

from lightning_hetgc.runtime.protocol.messages import Weights
from lightning_hetgc.runtime.protocol.relaying import Filler, LinkProbe, Timed
from lightning_hetgc.runtime.tensors.devices import host_buffer
from lightning_hetgc.runtime.tensors.spans import cut
from lightning_hetgc.runtime.tensors.versions import WeightsVersion
from lightning_hetgc.runtime.transport.links import Link

_CHUNK = 1 << 24
_LARGEST_FILLER = 1 << 26
_SLOWEST_LINK = 1e5  # bytes a second


def send_weights(link: Link, flat: Tensor, weights_version: WeightsVersion, held: int) -> None:
    spans = weights_version.since(held)
    link.send(
        Weights(weights_version.version, weights_version.size, spans, weights_version.capacity),
        *(chunk.read(flat) for chunk in cut(spans, _CHUNK)),
    )


def receive_weights(link: Link, message: Weights, flat: Tensor, patience: float) -> None:
    for chunk in cut(message.spans, _CHUNK):
        room = chunk.room(flat)
        link.receive_into(room, patience + room.numel() / _SLOWEST_LINK)
        chunk.settle(room, flat)


def send_filler(link: Link, probe: LinkProbe) -> Timed:
    filler = [host_buffer(probe.size)] if probe.size else []
    started = time.perf_counter()
    link.send(Filler(probe.size), *filler)
    return Timed(probe, time.perf_counter() - started)


def receive_filler(link: Link, message: Filler, patience: float | None = None) -> None:
    if not 0 <= message.size <= _LARGEST_FILLER:
        raise ValueError(f"a probe cannot have {message.size} bytes")
    if message.size:
        link.receive_into(host_buffer(message.size), patience and patience + message.size / _SLOWEST_LINK)
