"""All that the master knows about whether its workers compute rightly."""

from collections.abc import Iterable

from lightning_hetgc.runtime.schedule.audit.comparison import Comparison
from lightning_hetgc.runtime.schedule.audit.copies import Copies
from lightning_hetgc.runtime.schedule.audit.evaluations import EvaluationChecks
from lightning_hetgc.runtime.schedule.audit.timetable import Timetable
from lightning_hetgc.runtime.schedule.audit.trials import Trials


class Audit:
    def __init__(self, ranks: Iterable[int], comparison: Comparison, compares_copies: bool = True) -> None:
        self.comparison, self.timetable = comparison, Timetable(ranks)
        self.copies = Copies(comparison, compares_copies)
        self.trials, self.evaluations = Trials(comparison), EvaluationChecks(comparison)

    def joined(self, rank: int, hardware: str, is_new_process: bool) -> str | None:
        """A rank has a new link. Return a warning about its device, if there is one."""
        self.timetable.joined(rank, is_new_process)
        self.evaluations.forget(rank)
        return self.comparison.note_hardware(rank, hardware)
