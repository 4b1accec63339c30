"""A host that joins a running job, as `HETGC_JOIN=1` asks. Its ranks follow those that the job has had so far."""

import dataclasses
import os
import socket
import uuid

from lightning.pytorch.plugins.environments import ClusterEnvironment
from typing_extensions import override

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.transport.rendezvous import TrainerCallStore

_VARIABLE, _NAME = "HETGC_JOIN", "HETGC_GUEST"
_ON, _OFF = ("1", "true", "yes", "on"), ("", "0", "false", "no", "off")


class LateJoinerEnvironment(ClusterEnvironment):
    """It takes only the local rank from the host's own launcher, in whose eyes this may be host 0."""

    def __init__(self, own: ClusterEnvironment, nodes: int, devices: int) -> None:
        if isinstance(own, packages.either("plugins.environments.TorchElasticEnvironment")):
            raise UnsupportedError(
                f"{_VARIABLE}=1 does not work under torchrun, which sets MASTER_ADDR and MASTER_PORT for a job of its"
                " own. Start the script with plain `python`, and the Trainer starts this host's ranks."
            )
        if missing := [name for name in ("MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]:
            raise ValueError(f"{_VARIABLE}=1 needs {' and '.join(missing)}, as the job that it joins has them.")
        self.own, self.launch_size, self.local_size = own, nodes * devices, devices
        self._first_rank, self._node_rank = self.launch_size, nodes  # guesses, until it is assigned its rank

    @property
    @override
    def creates_processes_externally(self) -> bool:
        return self.own.creates_processes_externally

    @property
    @override
    def main_address(self) -> str:
        return os.environ["MASTER_ADDR"]

    @property
    @override
    def main_port(self) -> int:
        return int(os.environ["MASTER_PORT"])

    @staticmethod
    @override
    def detect() -> bool:
        if (value := os.environ.get(_VARIABLE, "").strip().lower()) not in (*_ON, *_OFF):
            raise ValueError(f"{_VARIABLE}={value} is not valid. Set it to 1 to join a running job, or leave it unset.")
        return value in _ON

    @override
    def world_size(self) -> int:
        """Up to this host's last rank, since a DistributedSampler refuses a rank outside its world."""
        return self._first_rank + max(self.local_size, self.local_rank() + 1)

    @override
    def set_world_size(self, size: int) -> None:
        pass

    @override
    def global_rank(self) -> int:
        return self._first_rank + self.local_rank()

    @override
    def set_global_rank(self, rank: int) -> None:
        pass

    @override
    def local_rank(self) -> int:
        return self.own.local_rank()

    @override
    def node_rank(self) -> int:
        return self._node_rank

    def assign_rank(self, placement: Placement, call: TrainerCallStore) -> Placement:
        """The placement stays provisional if the call ends before the job's hosts have been counted."""
        job = TrainerCallStore(call.rendezvous, "job")
        key = f"seat/{self._name()}/{placement.local_size}"
        if not job.wait("size", call.is_over):
            return placement
        size, nodes = job.read("size")
        if placement.local_rank == 0 and not job.has(key):
            count = call.rendezvous.count
            job.publish(key, [size + count("guests", placement.local_size), nodes + count("guest hosts", 1)])
        if not job.wait(key, call.is_over):
            return placement
        (self._first_rank, self._node_rank), self.launch_size, self.local_size = (
            job.read(key),
            size,
            placement.local_size,
        )
        numbers = {"rank": self.global_rank(), "node_rank": self._node_rank, "world_size": size, "nodes": nodes}
        return dataclasses.replace(placement, **numbers, provisional=False)

    def _name(self) -> str:
        """A name that all ranks share which were started together. Our own children inherit it."""
        if _NAME not in os.environ and self.creates_processes_externally:
            names = ("SLURM_JOB_ID", "SLURM_STEP_ID", "NODE_RANK")
            return "-".join([socket.gethostname(), *(os.environ.get(name, "") for name in names)])
        return os.environ.setdefault(_NAME, uuid.uuid4().hex)


def announce_size(call: TrainerCallStore, placement: Placement) -> None:
    TrainerCallStore(call.rendezvous, "job").publish("size", [placement.world_size, placement.nodes])
