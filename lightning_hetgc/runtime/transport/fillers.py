"""The bytes that measure a link to the master."""

import time

from lightning_hetgc.runtime.protocol.relaying import Filler, LinkProbe, Timed
from lightning_hetgc.runtime.tensors.devices import host_buffer
from lightning_hetgc.runtime.transport.links import Link

_LARGEST_FILLER = 1 << 26
_SLOWEST_LINK = 1e5  # bytes a second


def send(link: Link, probe: LinkProbe) -> Timed:
    filler = [host_buffer(probe.size)] if probe.size else []
    started = time.perf_counter()
    link.send(Filler(probe.size), *filler)
    return Timed(probe, time.perf_counter() - started)


def receive(link: Link, message: Filler, patience: float | None = None) -> None:
    if not 0 <= message.size <= _LARGEST_FILLER:
        raise ValueError(f"a probe cannot have {message.size} bytes")
    if message.size:
        link.receive_into(host_buffer(message.size), patience and patience + message.size / _SLOWEST_LINK)
