"""What outlives one call of the Trainer in a process whose fellow ranks run the whole script."""

import atexit
import errno
import os
import sys
import time
from collections import Counter

from lightning.pytorch.plugins.environments import ClusterEnvironment

from lightning_hetgc.runtime.launch import placing, secret_file
from lightning_hetgc.runtime.launch.supervisor import Supervisor
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.transport.rendezvous import Rendezvous, StoreAddress, TrainerCallStore

_LINGER_SECONDS = 10.0


class Job:
    _shared: "Job | None" = None

    def __init__(self) -> None:
        self.supervisor: Supervisor | None = None  # of children that run the script again
        self.absent: set[int] = set()
        self.late_joiners: set[int] = set()  # that saw the end of the newest fit
        self.has_started = False  # its other ranks, which rank 0 does without while it only evaluates
        self.patience = 0.0
        self.saw_the_end = False  # on a worker: its newest fit was finished, and not broken off
        self.last: tuple[TrainerCallStore, set[int]] | None = (
            None  # on the master: the newest call, and who may yet read of it
        )
        self._rendezvous: Rendezvous | None = None
        self._calls: Counter[str] = Counter()
        self._pid = os.getpid()

    @classmethod
    def shared(cls) -> "Job":
        if cls._shared is None or cls._shared._pid != os.getpid():
            cls._shared = cls()
            atexit.register(cls._shared.close)
        return cls._shared

    def next_call(
        self, kind: str, placement: Placement, environment: ClusterEnvironment, patience: float
    ) -> TrainerCallStore:
        if self._rendezvous is None:
            address = placing.store_address(environment, placement)
            own = placing.starts_every_rank(environment, placement)
            secret = secret_file.given() or (Secret.random() if own else secret_file.of_this_user())
            if placement.rank == 0:
                self._rendezvous = _host(
                    address, placing.interface(environment, placement), secret, own and not placement.may_grow
                )
            else:
                self._rendezvous = Rendezvous.join(address, patience, secret)
        self._calls[kind] += 1
        self.patience = patience
        return TrainerCallStore(self._rendezvous, f"{kind}/{self._calls[kind]}")

    def lost(self, world_size: int) -> set[int]:
        """Between calls."""
        if not self.has_started:
            return set(range(1, world_size))
        return self.absent | (set() if self.supervisor is None else self.supervisor.gone())

    def close(self) -> None:
        if self._pid != os.getpid():
            return
        try:
            if self.last is not None:
                # The store ends with this process, and a worker that finds it gone takes the run for failed.
                call, ranks = self.last
                call.rendezvous.end_script()
                deadline = time.monotonic() + _LINGER_SECONDS
                for rank in ranks:
                    call.wait(f"left/{rank}", lambda: time.monotonic() > deadline)
        finally:
            self.last = None
            if self.supervisor is not None:
                # `last_value` is the exception that has ended the script, after which nothing is worth a long wait.
                self.supervisor.close(_LINGER_SECONDS if hasattr(sys, "last_value") else self.patience)
                self.supervisor = None
            if self._rendezvous is not None:
                self._rendezvous.close()
                self._rendezvous = None


def _host(address: StoreAddress, interface: str, secret: Secret, any_port_will_do: bool) -> Rendezvous:
    try:
        return Rendezvous.host(address, interface, secret)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        if any_port_will_do:
            return Rendezvous.host(StoreAddress(address.host, 0), interface, secret)
        raise OSError(
            error.errno, f"MASTER_PORT={address.port} is taken. End that job, or choose another port."
        ) from None
