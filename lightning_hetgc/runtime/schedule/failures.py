"""What has gone wrong, in one task, and when that means that the run cannot go on."""

from lightning_hetgc.runtime.errors import NoWorkersError, WorkerError, log, name_ranks
from lightning_hetgc.runtime.protocol.messages import Context, Failure
from lightning_hetgc.runtime.schedule.roster import Roster


class TaskFailures:
    """Each method returns the error that ends the run, or None while there is hope."""

    def __init__(self, context: Context, roster: Roster, timeout: float, excluded: frozenset[int]) -> None:
        self._excluded = excluded
        self._context, self._roster, self._timeout = context, roster, timeout
        self._failures: dict[int, Failure] = {}  # by rank
        self._attempts = 1
        self.starved_since: float | None = None

    @property
    def able(self) -> list[int]:
        """The live workers that have not failed on this task."""
        return [rank for rank in self._roster.live if rank not in self._failures and rank not in self._excluded]

    def failed(self, rank: int, failure: Failure) -> WorkerError | None:
        for other_rank, other in self._failures.items():
            if other.partition == failure.partition and other_rank != rank:
                return self._blame_the_script(failure, [other_rank, rank])
        self._failures[rank] = failure
        return None

    def is_repeated(self, failure: Failure) -> bool:
        return sum(other.summary == failure.summary for other in self._failures.values()) > 1

    def redone(self) -> WorkerError | None:
        if self._attempts > 10 + 2 * len(self._roster.workers):
            return NoWorkersError(
                f"One step was started {self._attempts} times, and each time its workers were lost"
                f" ({self._roster.account()}). If a partition can take longer than `timeout={self._timeout:g}`,"
                " raise it."
            )
        self._attempts += 1
        return None

    def starved(self, now: float) -> WorkerError | None:
        """No worker is able."""
        failures = self._failures
        if len(failures) >= min(2, len(self._roster.workers)):
            return self._blame_the_script(next(iter(failures.values())), list(failures))
        if self.starved_since is None:
            self.starved_since = now
            log.warning("hetgc: no worker is left; waiting %g s for one to come back", self._timeout)
        elif now - self.starved_since > self._timeout:
            texts = "".join(f"\n\nRank {rank} failed:\n{each.text}\n\n" for rank, each in failures.items())
            return NoWorkersError(f"No worker is left ({self._roster.account()}).{texts}")
        return None

    def _blame_the_script(self, failure: Failure, ranks: list[int]) -> WorkerError:
        error = WorkerError(
            f"{failure.cause}Batch {self._context.batch_idx} of epoch {self._context.epoch} failed on"
            f" {name_ranks(ranks)}, so the cause is in the code or the data and not in one machine. In partition"
            f" {failure.partition}:\n\n{failure.text}"
        )
        error.classes = failure.classes
        return error
