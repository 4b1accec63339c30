"""Who can be given work, and how each worker has behaved. It has no clock of its own."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal

from lightning_hetgc.runtime.protocol.messages import Failure

Status = Literal["expected", "joining", "live", "silent", "lost", "resting", "turned away", "faulty"]


@dataclass
class Worker:
    rank: int
    status: Status = "expected"
    is_late_joiner: bool = False  # the job was launched without this rank
    process: str = ""  # the newest that has joined as this rank, unless that was turned away
    hostname: str = ""
    hardware: str = ""
    host: int | None = None  # None is the master's
    missed_launch: bool = False  # that process was not there at launch
    on_trial: bool = False  # it has joined the running job, and stays "joining" until it has proved itself
    why_lost: str = "it never joined"
    posted: int = -1  # number of its newest order
    first_posted: int | None = None  # on its present link
    waiting_since: float | None = None  # its last sign of progress, while it owes an answer
    failures_in_a_row: int = 0
    failure: Failure | None = None  # its newest, unless it has finished a partition since
    restart_failed: bool = False  # a new process has failed as its predecessor did
    has_worked: bool = False
    rests_until: int = 0
    torn_until: int = 0  # these steps had ended before it had their weights, which may have been overwritten by then
    rows: int = 0
    late_rows: int = 0  # rows that the step was decoded without
    losses: int = 0
    busy_seconds: float = 0.0
    starved_seconds: float = 0.0  # for which it has awaited weights from rank 0, since it could last begin a row

    @property
    def name(self) -> str:
        return f"rank {self.rank} on {self.hostname}" if self.hostname else f"rank {self.rank}"

    def greeting(self) -> str:
        where = f" on {self.hostname}" if self.hostname else ""
        return f"rank {self.rank} {'is back' if self.losses else 'has joined'}{where}"

    @property
    def connected(self) -> bool:
        return self.status in ("joining", "live", "silent")

    def ordered(self, number: int, now: float) -> None:
        self.posted = number
        if self.first_posted is None:
            self.first_posted = number
        if self.waiting_since is None:
            self.waiting_since = now

    def heard(self, number: int, final: bool, now: float) -> bool:
        """Note a message about order `number`, and return whether it makes the worker live again."""
        self.waiting_since = None if final and number >= self.posted else now
        caught_up = self.status == "joining" and self.first_posted is not None and number >= self.first_posted
        if (caught_up and not self.on_trial) or self.status == "silent":
            self.status = "live"
            return True
        return False

    def relays_again(self) -> bool:
        """Note a sign of life from its relay. That suffices if its main thread owes no answer."""
        if self.waiting_since is None:
            self.status = "live"
        return self.waiting_since is None

    def worked(self) -> None:
        self.failures_in_a_row, self.failure, self.restart_failed, self.has_worked = 0, None, False, True

    def failed(self, failure: Failure) -> None:
        self.restart_failed |= self.failure is not None and not self.failures_in_a_row
        self.failures_in_a_row, self.failure = self.failures_in_a_row + 1, failure

    def connect(self) -> None:
        self.status, self.first_posted, self.waiting_since, self.failures_in_a_row = "joining", None, None, 0

    def lose(self, status: Status, reason: str) -> None:
        self.losses += self.status == "live"
        self.status, self.why_lost = status, reason


class Roster:
    def __init__(self, ranks: Iterable[int]) -> None:
        self.workers = {rank: Worker(rank, "live" if rank == 0 else "expected") for rank in ranks}

    def add(self, rank: int) -> Worker:
        # A new dict, since the main thread goes through the old one without the lock.
        self.workers = {**self.workers, rank: Worker(rank, is_late_joiner=True, on_trial=True)}
        return self.workers[rank]

    @property
    def live(self) -> tuple[int, ...]:
        return tuple([rank for rank, worker in self.workers.items() if worker.status == "live"])

    def overdue(self, now: float, timeout: float) -> list[Worker]:
        late = [
            worker
            for worker in self.workers.values()
            if worker.status == "live" and worker.waiting_since is not None and now - worker.waiting_since > timeout
        ]
        # The master is known to be running, so it is given up on only in favour of someone else.
        return late if not late or len(late) < len(self.live) else [worker for worker in late if worker.rank != 0]

    def wake_master(self, step: int) -> None:
        """A master that kept failing cannot be restarted, so it rests for some steps instead."""
        master = self.workers.get(0)
        if master is not None and master.status == "resting" and step >= master.rests_until:
            master.status = "live"

    def count_rows(self, ranks: Iterable[int], late: Collection[int]) -> None:
        for rank in ranks:
            self.workers[rank].rows += 1
            self.workers[rank].late_rows += rank in late

    def excuse(self, seconds: float, ranks: Iterable[int]) -> None:
        """Do not count `seconds` against these workers."""
        for worker in (self.workers[rank] for rank in ranks):
            if worker.waiting_since is not None:
                worker.waiting_since += seconds

    def excuse_failures(self) -> None:
        for worker in self.workers.values():
            worker.failure, worker.failures_in_a_row = None, 0

    def account(self) -> str:
        return "; ".join(f"rank {r}: {w.why_lost}" for r, w in self.workers.items() if w.status != "live")
