"""Notices when the master trains alone because its workers keep failing."""

from lightning_hetgc.runtime.errors import NoWorkersError, name_ranks
from lightning_hetgc.runtime.schedule.roster import Roster, Worker


class SoloCheck:
    def __init__(self, roster: Roster, timeout: float) -> None:
        self._roster, self._timeout = roster, timeout
        self._since: float | None = None
        self._steps = self._solo_steps = 0

    @property
    def _others(self) -> list[Worker]:
        workers = self._roster.workers
        return [
            w for rank, w in workers.items() if rank != 0 and 0 in workers and not (w.is_late_joiner and w.on_trial)
        ]

    def step_done(self, now: float) -> NoWorkersError | None:
        """The error that ends the run, once restarts have not helped or have had their time."""
        self._steps += 1
        for worker in (others := self._others):
            if worker.has_worked and not worker.failure and worker.status == "live":
                self._since = None
                return None
        failing = self._failing()
        self._solo_steps += bool(others) and all(w.failure or w.status != "live" for w in others)
        self._since = None if not failing else now if self._since is None else self._since
        if self._since is None or (len(failing) == 1 and failing[0].has_worked):
            return None  # one machine that has broken is a fault to survive
        hopeless = all(worker.restart_failed for worker in failing) or now - self._since > self._timeout
        return self._error(failing) if hopeless else None

    def run_done(self) -> NoWorkersError | None:
        failing = self._failing()
        return self._error(failing) if failing and not any(w.has_worked for w in self._others) else None

    def warning(self) -> str | None:
        for_errors = any(worker.failure or worker.status in ("turned away", "faulty") for worker in self._others)
        if self._solo_steps <= (0 if for_errors else self._steps / 2):
            return None
        causes = (f"rank {w.rank}: {w.failure.summary if w.failure else w.why_lost}" for w in self._others)
        return (
            f"Rank 0 computed {self._solo_steps} of the {self._steps} steps alone, because no other worker could"
            f" ({'; '.join(causes)}). The model is the same, but the run was that much slower."
        )

    def _failing(self) -> list[Worker]:
        """The workers that fail, if no other one works."""
        useless = all(worker.failure or not worker.has_worked for worker in self._others)
        return [worker for worker in self._others if worker.failure] if useless else []

    def _error(self, failing: list[Worker]) -> NoWorkersError:
        failure = failing[0].failure
        assert failure is not None
        return NoWorkersError(
            f"{failure.cause}Rank 0 has been training alone, because every partition fails on"
            f" {name_ranks([worker.rank for worker in failing])}. `training_step` or the dataset needs something that"
            f" only rank 0 has. On rank {failing[0].rank}:\n\n{failure.text}\n\n"
        )
