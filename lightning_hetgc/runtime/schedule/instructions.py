"""What the coordinator wants done, in the order in which it is to be done."""

from dataclasses import dataclass

from lightning_hetgc.runtime.protocol.messages import Order, Stop
from lightning_hetgc.runtime.protocol.relaying import RelayOrder


@dataclass(frozen=True)
class SendOrder:
    rank: int
    order: Order


@dataclass(frozen=True)
class SendRelayOrder:
    rank: int
    order: RelayOrder


@dataclass(frozen=True)
class CancelOrder:
    rank: int
    number: int


@dataclass(frozen=True)
class RetireStep:
    """Nobody need work on this step or an earlier one any more."""

    step: int


@dataclass(frozen=True)
class Dismiss:
    rank: int
    stop: Stop


Instruction = SendOrder | SendRelayOrder | CancelOrder | RetireStep | Dismiss
