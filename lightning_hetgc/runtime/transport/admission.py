"""A worker's side of joining: it leaves a request in the store, and opens the link if the master grants that."""

import os
import socket
import uuid
from collections.abc import Callable
from typing import Any

from lightning_hetgc.runtime.protocol.messages import (
    PROTOCOL,
    Stop,
)
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.transport import join_queue, shared_memory, sockets
from lightning_hetgc.runtime.transport.links import Link, device_for
from lightning_hetgc.runtime.transport.rendezvous import Rendezvous, TrainerCallStore

_INTERPRETER = uuid.uuid4().hex  # which forked processes share


def introduce(call: TrainerCallStore, placement: Placement, **more: Any) -> None:
    more |= {"hostname": socket.gethostname(), "process": f"{_INTERPRETER}/{os.getpid()}"}
    join_queue.request_join(
        call, join_queue.JoinRequest(PROTOCOL, placement.rank, placement.world_size, placement.late_joiner, **more)
    )


def _is_near(rendezvous: Rendezvous) -> bool:
    own, masters = rendezvous.own_address, rendezvous.master_address
    return shared_memory.is_enabled() and (own == masters or sockets.is_loopback(masters))


def open_link(
    call: TrainerCallStore, placement: Placement, hardware: str, is_given_up: Callable[[], bool]
) -> Link | Stop:
    """The link, or the reason why there will be none."""
    rendezvous, token = call.rendezvous, uuid.uuid4().hex
    try:
        device = device_for(rendezvous.own_address)
    except RuntimeError as error:
        introduce(call, placement, error=(reason := f"it cannot listen (check GLOO_SOCKET_IFNAME): {error}"))
        return Stop("failed", reason)
    near = _is_near(rendezvous)
    ends = {"address": rendezvous.master_address, "own_address": rendezvous.own_address}
    introduce(call, placement, token=token, near=near, host=placement.node_rank, hardware=hardware, **ends)
    if not call.wait(f"answer/{token}", lambda: call.is_over() or is_given_up()):
        return Stop("finished")
    if (refusal := call.read(f"answer/{token}")) is not None:
        return Stop("failed", f"turned away: {refusal}")
    return Link(call.link_store(token), device, is_master=False)
