"""Works out from the cluster environment where this process stands in the job, and where the job's store is."""

import dataclasses
import os
import re
import time
from collections.abc import Callable

import torch
from lightning.pytorch.plugins.environments import ClusterEnvironment

from lightning_hetgc.coding.arguments import MOST_WORKERS
from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.errors import VariableError, WorkerError
from lightning_hetgc.runtime.launch import secret_file
from lightning_hetgc.runtime.launch.joining import LateJoinerEnvironment
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.transport import sockets
from lightning_hetgc.runtime.transport.rendezvous import StoreAddress, TrainerCallOver, TrainerCallStore

_NUMBERS = {"MASTER_PORT": 65535, "NODE_RANK": MOST_WORKERS, "LOCAL_WORLD_SIZE": MOST_WORKERS + 1}


def check_variables() -> None:
    """Before Lightning reads them, whose error would name none."""
    for name, most in _NUMBERS.items():
        if (text := os.environ.get(name)) is not None and not (
            re.fullmatch(r"\s*[0-9]{1,9}\s*", text) and int(text) <= most
        ):
            raise VariableError(
                f"{name}={text!r:.40} is not valid. Set it to a whole number from 0 to {most}, or unset it."
            )


def place(environment: ClusterEnvironment, devices: int, nodes: int) -> Placement:
    env, late_joiner = environment, isinstance(environment, LateJoinerEnvironment)
    size = env.launch_size if isinstance(env, LateJoinerEnvironment) else env.world_size()
    may_grow = secret_file.given() is not None and (not _is_plain(env) or "MASTER_PORT" in os.environ)
    provisional = late_joiner or (nodes > 1 and _is_plain(env))
    local = _local_size(_launcher_of(env), devices)
    return Placement(
        env.global_rank(), size, env.local_rank(), local, env.node_rank(), nodes, provisional, may_grow, late_joiner
    )


def check(environment: ClusterEnvironment, placement: Placement, devices: int) -> None:
    """Hosts may differ in their number of devices, but fewer ranks than asked for is a mistake in the launch."""
    if not _is_plain(environment) and placement.world_size < devices + placement.nodes - 1:
        environment.validate_settings(devices, placement.nodes)


def lack_of_devices(
    environment: ClusterEnvironment, placement: Placement, devices: list[torch.device], visible: Callable[[], int]
) -> str | None:
    """Why the ranks that a launcher has put on this host cannot have a device each, if they cannot."""
    ranks, is_cpu = placement.local_size, devices[0].type == "cpu"
    if ranks <= len(devices) or (is_cpu and not _is_slurm(_launcher_of(environment))):
        return None
    if len(devices) == 1 and (is_cpu or visible() == 1):
        return None  # the launcher shows each rank its own
    return (
        f"The launcher has started {ranks} ranks on this host, but the Trainer has `devices={len(devices)}`. Set"
        f" `devices={ranks}`, or start fewer ranks, or show each one GPU (`--gpus-per-task=1`) and set `devices=1`."
    )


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


def interface(environment: ClusterEnvironment, placement: Placement) -> str:
    """Where the master's store listens: an IP address, or "" for everywhere."""
    if placement.single_host:
        return "" if placement.may_grow and not sockets.is_loopback(environment.main_address) else sockets.LOOPBACK
    host = sockets.LOOPBACK if environment.main_address == "localhost" else environment.main_address
    return host if sockets.is_loopback(host) else ""


def settle(placement: Placement, call: TrainerCallStore, patience: float) -> Placement:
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
                " Start the script on each of them with the same MASTER_ADDR, MASTER_PORT and secret (HETGC_SECRET, or"
                " else ~/.config/hetgc/secret), or raise `timeout`."
            )
        call.publish("devices", [call.read(f"devices/{host}") for host in hosts])
    elif not call.wait("devices", call.is_over):
        raise TrainerCallOver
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


def _is_slurm(environment: ClusterEnvironment) -> bool:
    return isinstance(environment, packages.either("plugins.environments.SLURMEnvironment"))


def _launcher_of(environment: ClusterEnvironment) -> ClusterEnvironment:
    return environment.own if isinstance(environment, LateJoinerEnvironment) else environment


def _local_size(environment: ClusterEnvironment, devices: int) -> int:
    if "LOCAL_WORLD_SIZE" in os.environ:
        return int(os.environ["LOCAL_WORLD_SIZE"])
    if _is_plain(environment):
        return devices
    if _is_slurm(environment):
        listed = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # such as "2(x3),1"
        counts = [int(n) for n, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed) for _ in range(int(times or 1))]
        node = environment.node_rank()
        devices = counts[node] if node < len(counts) else int(os.environ.get("SLURM_NTASKS_PER_NODE", devices))
    return max(devices, environment.local_rank() + 1)
