"""The trial of a process that joins or returns to a running job. It repeats another's row, which is only compared.

So a new host with other code or data is turned away before it has touched the model, and a slow one delays no step.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Context, Piece, Report
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, calls
from lightning_hetgc.runtime.schedule.audit.comparison import Comparison, Disagreement
from lightning_hetgc.runtime.schedule.rounds import Decoded

_REMEMBERED_STEPS = 64
_MOST_ROWS = 30  # a rank whose weights come too late for every step would stay on trial for ever


@dataclass
class _Step:
    context: Context
    calls: dict[int, list[Piece]]  # of the row; this and the next are by the first partition of each
    trusted: dict[int, Fingerprint] = field(default_factory=dict)


@dataclass
class _Trial:
    answers: int = 0
    has_agreed: bool = False
    unjudged: list[Report] = field(default_factory=list)


class Trials:
    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self._trials: dict[int, _Trial] = {}
        self._steps: OrderedDict[int, _Step] = OrderedDict()

    @property
    def ready(self) -> list[int]:
        """The ranks on trial that have caught up with the master's state."""
        return [rank for rank, trial in self._trials.items() if trial.answers]

    def begin(self, rank: int) -> None:
        self._trials[rank] = _Trial()

    def end(self, rank: int) -> None:
        self._trials.pop(rank, None)

    def rows(
        self, step: int, context: Context, batch: GlobalBatch, planned: Mapping[int, Mapping[int, float]]
    ) -> dict[int, dict[int, float]]:
        """Rows of zeros for a step, by rank."""
        if not (ready := self.ready):
            return {}
        held = next(filter(None, ([j for j in row if j in batch.pieces] for row in planned.values())))
        made = calls((batch.pieces[j] for j in held), batch.largest_call)
        self._steps[step] = _Step(context, {call[0].partition: call for call in made})
        if len(self._steps) > _REMEMBERED_STEPS:
            self._steps.popitem(last=False)
        return {rank: dict.fromkeys(held, 0.0) for rank in ready}

    def hear(self, rank: int, report: Report, is_void: bool) -> None:
        if (trial := self._trials.get(rank)) is not None:
            trial.answers += 1
            trial.unjudged += [] if is_void else [report]

    def decoded(self, number: int, decoded: Decoded) -> None:
        if (step := self._steps.get(number)) is not None:
            step.trusted = {
                j: report.fingerprint(rank, j)
                for rank, reports in decoded.reports.items()
                for report in reports
                for j in report.losses
                if decoded.calls[j] == step.calls.get(j)  # a rescue may have fused them otherwise
            }

    def verdicts(self, is_measured: Callable[[int], bool], has_copies: bool) -> dict[int, str | None]:
        """Between steps: the ranks whose trial is over, each with the reason to turn it away if there is one."""
        found: dict[int, str | None] = {}
        for rank, trial in self._trials.items():
            if (disagreement := self._judge(rank, trial, has_copies)) is not None:
                found[rank] = _reason(disagreement)
            elif (trial.has_agreed and is_measured(rank)) or trial.answers > _MOST_ROWS:
                found[rank] = None
        return found

    def _judge(self, rank: int, trial: _Trial, has_copies: bool) -> Disagreement | None:
        reports, trial.unjudged = trial.unjudged, []
        for report, step in ((each, self._steps[each.step]) for each in reports if each.step in self._steps):
            for j in report.losses.keys() & step.trusted.keys():
                if report.largest_call and len(calls(step.calls[j], report.largest_call)) > 1:
                    continue  # it has had memory for only a part of that call
                trusted, own = step.trusted[j], report.fingerprint(rank, j)
                models = self._comparison.models(trusted.rank, rank)
                may_differ = not has_copies and (models or not self._comparison.is_repeatable)
                if not may_differ and not self._comparison.agree(trusted, own):
                    return Disagreement(step.context, j, (trusted, own), models)
                trial.has_agreed |= own.loss is not None
        return None


def _reason(disagreement: Disagreement) -> str:
    if disagreement.models:
        return str(disagreement.error())
    return (
        f"it does not compute what the job does. The copies of partition {disagreement.partition} disagree"
        f" {disagreement.facts} {disagreement.about_data}Give it the same script and data. Look too for a loss that"
        " depends on `world_size`, which is larger there, or on a private random generator."
    )
