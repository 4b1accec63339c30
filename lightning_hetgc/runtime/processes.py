"""What the operating system does for a process: it ends it with its parent, limits its files, counts its waits."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import sys
import threading

from lightning_hetgc.runtime.errors import NO_RESTART, UnsupportedError

_PR_SET_PDEATHSIG = 1
_SYSTEMS = {"darwin": "macOS", "win32": "Windows"}


def require_linux(what: str) -> None:
    if sys.platform != "linux":
        raise UnsupportedError(f"{what} needs Linux, and this is {_SYSTEMS.get(sys.platform, sys.platform)}.")


def allow_more_files(count: int) -> str | None:
    """Raise the soft limit so that `count` more can be opened. Return the obstacle if the hard limit is too low."""
    import resource  # Windows has none

    needed = len(os.listdir("/proc/self/fd")) + count
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if needed > hard:
        return f"it needs {needed} file descriptors and may have {hard}. Raise the hard limit (`ulimit -Hn {needed}`)."
    if needed > soft:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 2 * needed), hard))
    return None


def die_with_parent(parent: int | None = None) -> None:
    """On Linux, have the kernel kill this process, even a frozen one, when the thread that started it ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if parent is not None and os.getppid() != parent:
        os._exit(NO_RESTART)


def watch_starter() -> None:
    """End with the process that has asked a fork server for this one. The server lives as long as any child does."""
    if (starter := multiprocessing.parent_process()) is not None and starter.pid != os.getppid():

        def watch() -> None:
            starter.join()
            os._exit(NO_RESTART)

        threading.Thread(target=watch, name="hetgc-watch", daemon=True).start()


def become_child(parent: int) -> None:
    die_with_parent(parent)
    # Ctrl-C reaches the whole process group. The parent handles it, and ends its children.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})  # or the user's own subprocesses could never get it


class RunQueue:
    """How long the thread that made it has been ready to run without a core. Zero where the system does not tell."""

    def __init__(self) -> None:
        self._descriptor = -1
        with contextlib.suppress(OSError):
            self._descriptor = os.open("/proc/thread-self/schedstat", os.O_RDONLY)

    def seconds(self) -> float:
        with contextlib.suppress(OSError, IndexError, ValueError):
            if self._descriptor >= 0:
                return int(os.pread(self._descriptor, 128, 0).split()[1]) / 1e9
        return 0.0

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)
