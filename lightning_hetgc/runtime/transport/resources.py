"""What the master's links have in common."""

from dataclasses import dataclass, field

import torch

from lightning_hetgc.runtime.protocol.changes import Changes
from lightning_hetgc.runtime.protocol.messages import (
    Handle,
    Welcome,
)
from lightning_hetgc.runtime.protocol.relaying import WeightsVersion
from lightning_hetgc.runtime.tensors.pools import Pool


@dataclass
class LinkResources:
    """What all links send from, and receive into.

    There is one copy of the weights, however far any worker lags. It is overwritten once its step has been retired,
    even under a transfer. That is safe because nothing that a worker computes from torn weights can then be used. In
    shared memory it computes nothing from them. Over a link it may, and the coordinator ignores that.
    """

    changes: Changes
    pool: Pool
    heartbeat_seconds: float
    device: torch.device
    welcome: Welcome | None = None
    weights_version: WeightsVersion = field(default_factory=WeightsVersion)
    shared_weights: Handle | None = None  # if the weights are in shared memory
    largest_payload: int = 0
    retired: int = 0
