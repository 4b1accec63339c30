"""Works out from the cluster environment where this process stands in the job, and where the job's store is."""

import dataclasses
import ipaddress
import os
import time

from lightning.pytorch.plugins.environments import ClusterEnvironment

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.errors import WorkerError
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.transport import sockets
from lightning_hetgc.runtime.transport.rendezvous import CallOver, CallStore, StoreAddress


def place(environment: ClusterEnvironment, devices: int, nodes: int) -> Placement:
    env, provisional = environment, nodes > 1 and _is_plain(environment)
    local = int(os.environ.get("LOCAL_WORLD_SIZE", devices))
    return Placement(env.global_rank(), env.world_size(), env.local_rank(), local, env.node_rank(), nodes, provisional)


def check(environment: ClusterEnvironment, placement: Placement, devices: int) -> None:
    """Hosts may differ in their number of devices, but fewer ranks than asked for is a mistake in the launch."""
    if not _is_plain(environment) and placement.world_size < devices + placement.nodes - 1:
        environment.validate_settings(devices, placement.nodes)


def starts_every_rank(environment: ClusterEnvironment, placement: Placement) -> bool:
    """Whether all other ranks are children of rank 0, which can then tell them anything at their start."""
    return placement.single_host and not environment.creates_processes_externally


def store_address(environment: ClusterEnvironment, placement: Placement) -> StoreAddress:
    host = sockets.LOOPBACK if placement.single_host else environment.main_address
    if _is_plain(environment) and "MASTER_PORT" not in os.environ:
        if not starts_every_rank(environment, placement):
            raise ValueError(
                "Ranks that are started separately need to know where to meet. Set MASTER_PORT, and on several"
                " hosts MASTER_ADDR, to the same values for all of them."
            )
        return StoreAddress(host, 0)
    port = os.environ["MASTER_PORT"] if _is_plain(environment) else environment.main_port
    return StoreAddress(host, int(port), behind_agent=os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True")


def interface(address: StoreAddress) -> str:
    """Where the master's store listens: an IP address, or "" for everywhere."""
    try:
        return address.host if ipaddress.IPv4Address(address.host).is_loopback else ""
    except ValueError:
        return sockets.LOOPBACK if address.host == "localhost" else ""


def settle(placement: Placement, call: CallStore, patience: float) -> Placement:
    """Number the ranks host by host, which lets hosts have different numbers of devices."""
    if not placement.provisional:
        return placement
    node, devices = placement.node_rank, placement.local_size
    if not 0 <= node < placement.nodes:
        raise ValueError(f"NODE_RANK={node} does not fit `num_nodes={placement.nodes}`. Count hosts from 0.")
    call.publish(f"devices/{node}", devices)
    if placement.rank == 0:
        deadline = time.monotonic() + patience
        hosts = range(placement.nodes)
        if late := [n for n in hosts if not call.wait(f"devices/{n}", lambda: time.monotonic() > deadline)]:
            raise WorkerError(
                f"The hosts with NODE_RANK {', '.join(map(str, late))} did not show up within {patience:.0f} s."
                " Start the script on each of them with the same MASTER_ADDR, MASTER_PORT and HETGC_SECRET, or"
                " raise `timeout`."
            )
        call.publish("devices", [call.read(f"devices/{host}") for host in hosts])
    elif not call.wait("devices", call.is_over):
        raise CallOver
    counts = call.read("devices")
    if counts[node : node + 1] != [devices]:
        raise ValueError(
            f"This host (NODE_RANK={node}) has {devices} devices, but the job was launched with {counts} on its hosts."
            " Start it as it was started then."
        )
    rank = sum(counts[:node]) + placement.local_rank
    return dataclasses.replace(placement, rank=rank, world_size=sum(counts), provisional=False)


def _is_plain(environment: ClusterEnvironment) -> bool:
    """Whether no cluster manager is in charge."""
    return isinstance(environment, packages.either("plugins.environments.LightningEnvironment"))
