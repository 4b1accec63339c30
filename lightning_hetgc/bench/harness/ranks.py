"""Runs a function in one fresh process for each rank, the way an external launcher would start them."""

import contextlib
import json
import multiprocessing
import os
import signal
import socket
import sys
import traceback
from collections.abc import Callable, Collection
from multiprocessing.connection import Connection, wait
from typing import Any

import torch

from lightning_hetgc.runtime.processes import become_child

_LONGEST_RUN = 1800.0


class RunFailed(RuntimeError):
    """A rank whose result was needed raised or died."""


def run_ranks(
    count: int, work: Callable[[int], Any], needed: Collection[int] = (0,), patience: float = _LONGEST_RUN
) -> dict[int, Any]:
    """Return what the `needed` ranks' `work` returned, as JSON would carry it. The others are ended then."""
    (port,) = free_ports(1)
    context, pipes, processes = multiprocessing.get_context("fork"), {}, []
    results: dict[int, Any] = {}
    try:
        for rank in range(count):
            ours, theirs = context.Pipe(duplex=False)
            processes.append(context.Process(target=_rank, args=(rank, port, work, theirs, os.getpid())))
            processes[-1].start()
            theirs.close()
            pipes[ours] = rank
        while waiting := [pipe for pipe, rank in pipes.items() if rank in needed and rank not in results]:
            if not (ready := wait(waiting, patience)):
                raise RunFailed(f"no result within {patience:.0f} s")
            for pipe in (pipe for pipe in waiting if pipe in ready):
                try:
                    answer = json.loads(pipe.recv_bytes())
                except EOFError:
                    answer = {"error": "it died"}
                if "error" in answer:
                    raise RunFailed(f"rank {pipes[pipe]}: {answer['error']}")
                results[pipes[pipe]] = answer["result"]
        return results
    finally:
        for process in reversed(processes):
            process.kill()
        for process in processes:
            process.join()
        for pipe in pipes:
            pipe.close()


def keep_alive(work: Callable[[], object]) -> None:
    """Run `work` in a child, and again whenever that is killed."""

    def child(parent: int) -> None:
        become_child(parent)
        work()

    while True:
        process = multiprocessing.get_context("fork").Process(target=child, args=(os.getpid(),))
        process.start()
        process.join()
        status = process.exitcode or 0
        process.close()
        if status != -signal.SIGKILL:
            if status:
                print(f"hetgc: a worker has exited with status {status}", file=sys.stderr)
            return


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as probes:
        return [probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def take_place(rank: int, port: int) -> None:
    os.environ.update(LOCAL_RANK=str(rank), NODE_RANK="0", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))


def own_rank(per_host: int = 1) -> int:
    """The rank of the calling process."""
    return int(os.environ["NODE_RANK"]) * per_host + int(os.environ["LOCAL_RANK"])


def _rank(rank: int, port: int, work: Callable[[int], Any], pipe: Connection, parent: int) -> None:
    become_child(parent)
    torch.set_num_threads(1)
    take_place(rank, port)
    os.environ.update(OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo")
    try:
        answer = {"result": work(rank)}
    except Exception:
        answer = {"error": traceback.format_exc()}
    pipe.send_bytes(json.dumps(answer).encode())
    signal.pause()  # a rank that ended before the others would take the store from under them
