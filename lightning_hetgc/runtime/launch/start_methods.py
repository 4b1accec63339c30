"""The three ways to start a worker's process. Each can start it again, from the same beginning, at any time."""

import contextlib
import io
import mmap
import multiprocessing
import multiprocessing.reduction
import os
import pickle
import subprocess
import tempfile
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, Protocol

import torch

from lightning_hetgc.runtime.adapter import launching
from lightning_hetgc.runtime.launch.inheritance import script_environment
from lightning_hetgc.runtime.processes import become_child

_ANSWER_SECONDS = 15.0

Work = Callable[[int], None]  # what a child does, given its local rank


class Starter(Protocol):
    def start(self, local_rank: int) -> int:
        """Return the new process's id."""

    def poll(self, pid: int) -> int | None:
        """Its exit status, once. Until then the id cannot pass to another process, so it is safe to signal."""

    def close(self) -> None: ...


class ScriptStarter:
    """Runs the user's script again."""

    def __init__(self, variables: dict[str, str]) -> None:
        self._environment = {**os.environ, **variables, **script_environment()}
        self._folder = os.getcwd()
        self._children: dict[int, subprocess.Popen[bytes]] = {}

    def start(self, local_rank: int) -> int:
        command, folder = launching.script_command(local_rank)
        environment = {**self._environment, "LOCAL_RANK": str(local_rank)}
        child = subprocess.Popen(command, env=environment, cwd=folder or self._folder)
        self._children[child.pid] = child
        return child.pid

    def poll(self, pid: int) -> int | None:
        if (status := self._children[pid].poll()) is not None:
            del self._children[pid]
        return status

    def close(self) -> None:
        pass


class _Children:
    """Processes of one multiprocessing context."""

    def __init__(self, method: str) -> None:
        self._context: Any = multiprocessing.get_context(method)
        self._children: dict[int, BaseProcess] = {}

    def start(self, target: Callable[..., None], *args: object) -> int:
        child = self._context.Process(target=target, args=args)
        child.start()
        self._children[child.pid] = child
        return int(child.pid)

    def poll(self, pid: int) -> int | None:
        if (status := self._children[pid].exitcode) is not None:
            self._children.pop(pid).close()
        return status


class ForkStarter:
    """Forks from a copy of this process that is made now and never trains, so a restart is as clean as a start."""

    def __init__(self, work: Work) -> None:
        launching.check_can_fork()
        self._pipe, theirs = multiprocessing.Pipe()
        # The main thread's OpenMP pool does not survive a fork, and a child that reached for it would hang. So the
        # copy forks its children from a new thread.
        arguments = (theirs, self._pipe, work, os.getpid())
        self._copy = multiprocessing.get_context("fork").Process(target=_run_fork_server, args=arguments)
        self._copy.start()
        theirs.close()

    def start(self, local_rank: int) -> int:
        return int(self._ask("start", local_rank))

    def poll(self, pid: int) -> int | None:
        try:
            status: int | None = self._ask("poll", pid)
        except (OSError, EOFError):
            return 1  # the copy is gone, and has taken its children with it
        return status

    def _ask(self, *request: object) -> Any:
        self._pipe.send(request)
        # Asked twice, so that a suspension of the whole job is not taken for the copy's own.
        if not self._pipe.poll(_ANSWER_SECONDS) and not self._pipe.poll(_ANSWER_SECONDS):
            self._copy.kill()
        return self._pipe.recv()

    def close(self) -> None:
        self._copy.kill()
        self._copy.join()
        self._copy.close()
        self._pipe.close()


def cannot_differentiate() -> str | None:
    """In a forked child: why no backward pass will work, if none will."""
    try:
        with torch.enable_grad():
            torch.ones(1, device="cpu", requires_grad=True).sum().backward()
    except RuntimeError as error:
        return (
            "it was forked from a process that had already run a backward pass, in an earlier `fit` for example. On a"
            " host with an accelerator torch does not allow that, even for training on the CPU. Use"
            f" `start_method='spawn'` or 'popen', or restart the notebook's kernel. ({error})"
        )
    return None


def stop_sharing(module: torch.nn.Module) -> None:
    """In a forked child. After `share_memory` its weights would be the master's own."""
    for tensor in (*module.parameters(), *module.buffers()):
        if (
            not torch.nn.parameter.is_lazy(tensor)
            and tensor.is_cpu
            and tensor.layout is torch.strided
            and tensor.is_shared()
        ):
            tensor.data = tensor.data.clone()


def _run_fork_server(pipe: Connection, parents_end: Connection, work: Work, parent: int) -> None:
    become_child(parent)
    parents_end.close()
    children = _Children("fork")

    def serve() -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                request, number = pipe.recv()
                start = request == "start"
                pipe.send(children.start(_run_forked, work, number, os.getpid()) if start else children.poll(number))

    thread = threading.Thread(target=serve)
    thread.start()
    thread.join()
    os._exit(0)


def _run_forked(work: Work, local_rank: int, parent: int) -> None:
    become_child(parent)
    work(local_rank)


class SpawnStarter:
    """Starts a new interpreter from a snapshot that is taken now. The snapshot stays in a nameless local file."""

    def __init__(self, work: Work) -> None:
        launching.check_main_guard()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        pickler = _Snapshotter(self._file)
        pickler.dump((launching.GlobalState.capture(), work))
        self._file.flush()
        self._shared = pickler.shared
        self._children = _Children("spawn")

    def start(self, local_rank: int) -> int:
        snapshot = _Descriptor(self._file.fileno())
        return self._children.start(_run_spawned, snapshot, self._shared, local_rank, os.getpid())

    def poll(self, pid: int) -> int | None:
        return self._children.poll(pid)

    def close(self) -> None:
        self._file.close()


class _Snapshotter(pickle.Pickler):
    """Leaves out multiprocessing's locks, events and queues, which only a starting process can be handed."""

    def __init__(self, file: io.BufferedRandom) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[object] = []

    def persistent_id(self, value: object) -> int | None:
        if not type(value).__module__.startswith("multiprocessing."):
            return None
        self.shared.append(value)
        return len(self.shared) - 1


class _Descriptor:
    def __init__(self, number: int) -> None:
        self._number = number

    def __reduce__(self) -> tuple[Any, ...]:
        return _detach, (multiprocessing.reduction.DupFd(self._number),)


def _detach(duplicate: Any) -> int:
    return int(duplicate.detach())


def _run_spawned(snapshot: int, shared: list[object], local_rank: int, parent: int) -> None:
    become_child(parent)

    class Restorer(pickle.Unpickler):
        def persistent_load(self, position: int) -> object:
            return shared[position]

    with mmap.mmap(snapshot, 0, access=mmap.ACCESS_READ) as data:
        state, work = Restorer(data).load()
    os.close(snapshot)
    state.restore()
    work(local_rank)
