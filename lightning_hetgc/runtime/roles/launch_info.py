"""What the launcher and the roles tell each other about one call of the Trainer."""

from collections.abc import Callable
from dataclasses import dataclass, field

from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.messages import Change
from lightning_hetgc.runtime.transport.rendezvous import TrainerCallStore


@dataclass
class LaunchInfo:
    """What the launcher knows about the other ranks, and what it wants to know when the call ends."""

    call: TrainerCallStore | None = None
    world_size: int = 1
    patience: float = 0.0  # seconds for the next rank to show up
    workers_live_on: bool = False  # they run the rest of the script, so they need the final weights
    absent: set[int] = field(default_factory=set)  # lost in an earlier fit, and not waited for
    ended: Callable[[], dict[int, int]] = dict  # exit statuses of the ranks that are not being restarted
    lost: Callable[[], set[int]] = set  # the ranks that are known not to come to a collective of the script
    stopping: Callable[[], None] = lambda: None
    confirmed: set[int] = field(default_factory=set)  # the ranks that saw the end
    unresponsive: set[int] = field(default_factory=set)  # those that had a link, and did not
    changes: tuple[Change, ...] = ()  # that an evaluation has made to the module
    restored: bool = False  # it has loaded the weights of a checkpoint

    @property
    def secret(self) -> Secret:
        return Secret.random() if self.call is None else self.call.rendezvous.secret
