"""What outlives one call of the Trainer in a process whose fellow ranks run the whole script."""

import atexit
import errno
import os
import time
from collections import Counter

from lightning.pytorch.plugins.environments import ClusterEnvironment

from lightning_hetgc.runtime.meeting import Call, Meeting, Venue
from lightning_hetgc.runtime.placement import Placement
from lightning_hetgc.runtime.supervisor import Supervisor

_LINGER_SECONDS = 10.0


class Job:
    _shared: "Job | None" = None

    def __init__(self) -> None:
        self.supervisor: Supervisor | None = None  # of children that run the script again
        self.absent: set[int] = set()
        self.patience = 0.0
        self.saw_the_end = False  # on a worker: its newest fit was finished, and not broken off
        self.last: tuple[Call, set[int]] | None = None  # on the master: the newest call, and who may yet read of it
        self._meeting: Meeting | None = None
        self._calls: Counter[str] = Counter()
        self._pid = os.getpid()

    @classmethod
    def shared(cls) -> "Job":
        if cls._shared is None or cls._shared._pid != os.getpid():
            cls._shared = cls()
            atexit.register(cls._shared.close)
        return cls._shared

    def next_call(self, kind: str, placement: Placement, environment: ClusterEnvironment, patience: float) -> Call:
        if self._meeting is None:
            venue = placement.venue(environment)
            own = placement.single_host and not environment.creates_processes_externally
            self._meeting = _host(venue, placement, own) if placement.rank == 0 else Meeting.join(venue, patience)
        self._calls[kind] += 1
        self.patience = patience
        return Call(self._meeting, f"{kind}/{self._calls[kind]}")

    def close(self) -> None:
        if self._pid != os.getpid():
            return
        try:
            if self.last is not None:
                # The store ends with this process, and a worker that finds it gone takes the run for failed.
                call, ranks = self.last
                call.meeting.adjourn()
                deadline = time.monotonic() + _LINGER_SECONDS
                for rank in ranks:
                    call.wait(f"left/{rank}", lambda: time.monotonic() > deadline)
        finally:
            self.last = None
            if self.supervisor is not None:
                self.supervisor.close(self.patience)
                self.supervisor = None
            if self._meeting is not None:
                self._meeting.close()
                self._meeting = None


def _host(venue: Venue, placement: Placement, any_port_will_do: bool) -> Meeting:
    try:
        return Meeting.host(venue, placement.interface(venue))
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        if any_port_will_do:
            return Meeting.host(Venue(venue.host, 0), placement.interface(venue))
        raise OSError(
            error.errno, f"MASTER_PORT={venue.port} is taken. End that job, or choose another port."
        ) from None
