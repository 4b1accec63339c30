"""Keeps this host's worker processes running, and ends them."""

import contextlib
import os
import signal
import threading
import time
from collections import defaultdict, deque
from collections.abc import Collection, Iterable

import psutil

from lightning_hetgc.runtime.errors import NO_RESTART, log
from lightning_hetgc.runtime.launch.start_methods import Starter

_POLL_SECONDS = 0.5
_RESTART_WINDOW = 3600.0


class Supervisor:
    """Children are started by one thread that lives until `close`, because they die with the thread that did."""

    def __init__(self, starter: Starter) -> None:
        self._starter = starter
        self._lock = threading.Lock()
        self._pids: dict[int, int] = {}  # by local rank
        self._started: set[int] = set()
        self._wanted: set[int] = set()
        self._ended: dict[int, int] = {}  # exit statuses. A rank that is still wanted waits for its next restart.
        self._restarts: defaultdict[int, deque[float]] = defaultdict(deque)
        self._first_rank = self._max_restarts = 0
        self._closed = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="hetgc-supervisor", daemon=True)
        self._thread.start()

    def keep_running(self, local_ranks: Iterable[int], first_rank: int, max_restarts: int) -> None:
        with self._lock:
            self._wanted, self._ended = set(local_ranks), {}
            self._first_rank, self._max_restarts = first_rank, max_restarts
        self._wake.set()

    def stop_restarting(self) -> None:
        self._wanted = set()  # no lock: a signal handler calls this

    def ended(self) -> dict[int, int]:
        """The exit status of each rank that is not going to be started again, or only when the hour has passed."""
        return {self._first_rank + local_rank: status for local_rank, status in dict(self._ended).items()}

    def kill_all_but(self, ranks: Collection[int]) -> None:
        self.stop_restarting()
        with self._lock:
            doomed = {pid for local_rank, pid in self._pids.items() if self._first_rank + local_rank not in ranks}
            for pid in doomed:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        self._wait(doomed, 10.0)

    def close(self, patience: float) -> None:
        """Give the children time to end by themselves, unless they are frozen, and kill those that are left."""
        self.stop_restarting()
        try:
            self._wait(set(self._pids.values()), patience, unless_frozen=True)
        finally:
            self.kill_all_but(())
            self._closed = True
            self._wake.set()
            self._thread.join()
            self._starter.close()

    def gone(self) -> set[int]:
        """The ranks that are frozen, or that have no process and will not get one soon."""
        with self._lock:
            self._reap()
            running = {each for each, pid in self._pids.items() if not _is_frozen(pid)}
            return {self._first_rank + each for each in self._started - (self._wanted - set(self._ended)) - running}

    def _wait(self, pids: set[int], seconds: float, unless_frozen: bool = False) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with self._lock:
                self._reap()
                if all(unless_frozen and _is_frozen(pid) for pid in pids & set(self._pids.values())):
                    return
            time.sleep(0.01)

    def _watch(self) -> None:
        # Children inherit this, so that Ctrl-C does not make one print a traceback from the middle of its imports.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        while not self._closed:
            self._wake.wait(_POLL_SECONDS)
            self._wake.clear()
            with self._lock:
                self._reap()
                for local_rank in filter(self._take_restart, sorted(self._wanted & set(self._ended))):
                    del self._ended[local_rank]
                    self._say(local_rank, "may be restarted again; restarting it")
                for local_rank in sorted(self._wanted - set(self._pids) - set(self._ended)):
                    try:
                        self._started.add(local_rank)
                        self._pids[local_rank] = self._starter.start(local_rank)
                    except Exception as error:
                        self._give_up(local_rank, 1)
                        self._say(local_rank, f"cannot be started ({error!r})")

    def _reap(self) -> None:
        for local_rank, pid in list(self._pids.items()):
            status = self._starter.poll(pid)
            if status is None:
                continue
            del self._pids[local_rank]
            if local_rank not in self._wanted:
                continue
            how = f"exited with status {status}" if status >= 0 else f"was ended by signal {-status}"
            if status in (0, NO_RESTART):
                self._give_up(local_rank, status)
            elif self._take_restart(local_rank):
                self._say(local_rank, f"{how}; restarting it")
            else:
                self._ended[local_rank] = status
                self._say(local_rank, f"{how}, and has used its {self._max_restarts} restarts in an hour")

    def _take_restart(self, local_rank: int) -> bool:
        """Count a restart, unless the last hour has had all that are allowed."""
        restarts, now = self._restarts[local_rank], time.monotonic()
        while restarts and now - restarts[0] > _RESTART_WINDOW:
            restarts.popleft()
        if len(restarts) >= self._max_restarts:
            return False
        restarts.append(now)
        return True

    def _give_up(self, local_rank: int, status: int) -> None:
        self._wanted.discard(local_rank)
        self._ended[local_rank] = status

    def _say(self, local_rank: int, news: str) -> None:
        log.warning("hetgc: rank %d %s", self._first_rank + local_rank, news)


def _is_frozen(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() == psutil.STATUS_STOPPED
    except psutil.Error:
        return False
