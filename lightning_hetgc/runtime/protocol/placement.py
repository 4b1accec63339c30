"""Where a process stands in the job."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Placement:
    rank: int
    world_size: int
    local_rank: int
    local_size: int
    node_rank: int
    nodes: int
    provisional: bool  # until the hosts have told each other how many devices they have
    may_grow: bool = False  # the user has set HETGC_SECRET and a port, which opens a job on one host to others
    late_joiner: bool = (
        False  # its host has joined the running job; `world_size` and `nodes` are still those of the launch
    )

    @property
    def single_host(self) -> bool:
        return self.nodes == 1 and self.world_size <= self.local_size and not self.late_joiner
