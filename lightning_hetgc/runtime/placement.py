"""Where this process stands in the job, and where the job meets."""

import dataclasses
import ipaddress
import os
import time
from dataclasses import dataclass

from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment

from lightning_hetgc.runtime import sockets
from lightning_hetgc.runtime.errors import WorkerError
from lightning_hetgc.runtime.meeting import Call, CallOver, Venue


@dataclass(frozen=True)
class Placement:
    rank: int
    world_size: int
    local_rank: int
    local_size: int
    node_rank: int
    nodes: int
    provisional: bool  # until the hosts have told each other how many devices they have

    @classmethod
    def of(cls, environment: ClusterEnvironment, devices: int, nodes: int) -> "Placement":
        env, provisional = environment, nodes > 1 and isinstance(environment, LightningEnvironment)
        local = int(os.environ.get("LOCAL_WORLD_SIZE", devices))
        return cls(env.global_rank(), env.world_size(), env.local_rank(), local, env.node_rank(), nodes, provisional)

    @property
    def single_host(self) -> bool:
        return self.nodes == 1 and self.world_size <= self.local_size

    def venue(self, environment: ClusterEnvironment) -> Venue:
        host = sockets.LOOPBACK if self.single_host else environment.main_address
        starts_everyone = self.single_host and not environment.creates_processes_externally
        if isinstance(environment, LightningEnvironment) and "MASTER_PORT" not in os.environ:
            if not starts_everyone:
                raise ValueError(
                    "Ranks that are started separately need to know where to meet. Set MASTER_PORT, and on several"
                    " hosts MASTER_ADDR, to the same values for all of them."
                )
            return Venue(host, 0)
        port = os.environ["MASTER_PORT"] if isinstance(environment, LightningEnvironment) else environment.main_port
        return Venue(host, int(port), signpost=os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True")

    def interface(self, venue: Venue) -> str:
        """Where the master's store listens: an address, or "" for everywhere."""
        try:
            return venue.host if ipaddress.IPv4Address(venue.host).is_loopback else ""
        except ValueError:
            return sockets.LOOPBACK if venue.host == "localhost" else ""

    def settled(self, call: Call, patience: float) -> "Placement":
        """Number the ranks host by host, which lets hosts have different numbers of devices."""
        if not self.provisional:
            return self
        if not 0 <= self.node_rank < self.nodes:
            raise ValueError(f"NODE_RANK={self.node_rank} does not fit `num_nodes={self.nodes}`. Count hosts from 0.")
        call.publish(f"devices/{self.node_rank}", self.local_size)
        if self.rank == 0:
            deadline = time.monotonic() + patience
            hosts = range(self.nodes)
            if late := [n for n in hosts if not call.wait(f"devices/{n}", lambda: time.monotonic() > deadline)]:
                raise WorkerError(
                    f"The hosts with NODE_RANK {', '.join(map(str, late))} did not show up within {patience:.0f} s."
                    " Start the script on each of them with the same MASTER_ADDR and MASTER_PORT, or raise `timeout`."
                )
            call.publish("devices", [call.read(f"devices/{node}") for node in hosts])
        elif not call.wait("devices", call.is_over):
            raise CallOver
        counts = call.read("devices")
        if counts[self.node_rank : self.node_rank + 1] != [self.local_size]:
            raise ValueError(
                f"This host (NODE_RANK={self.node_rank}) has {self.local_size} devices, but the job was launched with"
                f" {counts} on its hosts. Start it as it was started then."
            )
        rank = sum(counts[: self.node_rank]) + self.local_rank
        return dataclasses.replace(self, rank=rank, world_size=sum(counts), provisional=False)
