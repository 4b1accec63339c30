"""What the master has found out about `training_step`, and the cut that follows. It only ever gets coarser."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

from lightning.pytorch.utilities.rank_zero import rank_zero_warn

from lightning_hetgc.runtime import thinning
from lightning_hetgc.runtime.data.feed import Feed
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.effects import combining, logged
from lightning_hetgc.runtime.mirror.effects.capture import BUFFERS, LOGS, Captured
from lightning_hetgc.runtime.mirror.effects.shares import KEY
from lightning_hetgc.runtime.mirror.hooks.code import HookCode, attribute_of
from lightning_hetgc.runtime.mirror.isolation.scope import DESCRIPTIONS
from lightning_hetgc.runtime.protocol.changes import Path, as_attribute
from lightning_hetgc.runtime.protocol.dealing import SMALLEST_NORMALISED, Cut
from lightning_hetgc.runtime.protocol.messages import BatchTraits, Context, Piece
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.roles.probing import own_state
from lightning_hetgc.runtime.roles.probing.comparison import CutComparison
from lightning_hetgc.runtime.roles.probing.probe import Probe

ASKED_FOR = "`partitions='whole'` was passed"
_KINDS_PROBED = 16  # a model whose graph follows its input has ever new ones. Further ones are thinned out.


@dataclass
class Findings:
    """A checkpoint keeps them."""

    coupling: str = ""  # why parts of a batch do not give what the whole does
    first: str = ""  # why rank 0's own batch is one call
    has_norms: bool = False
    has_collectives: bool = False


@dataclass(frozen=True)
class CallAnswer:
    """One call of a step."""

    piece: Piece
    loss: float | None
    has_weight: bool
    form: int | None
    captured: Captured
    traits: BatchTraits = field(default_factory=BatchTraits)


class Cutting:
    def __init__(self, feed: Feed, findings: Findings, is_manual: bool, hooks: HookCode) -> None:
        """The feed still has the finest cut that the settings allow."""
        self._feed, self.finest, self.findings, self._is_manual = feed, feed.cut, findings, is_manual
        self.rules = combining.Rules(logs=logged.LogRules(are_ranks=not feed.cut.is_given))
        self._judged: set[Path] = set()  # lists and logs of which it is settled whether they are combined
        self._unjudged: set[Path] = set()
        self._differing: set[Path] = set()  # marks that are not the same for all calls
        self._kinds: set[Hashable] = set()
        self._batch_kinds: set[Hashable] = set()
        self._is_due = False
        self._step, self._next_probe, self._last_probe = -1, 0, 0  # counted from this fit's first
        self._state, self._hooks = own_state.OwnState(), hooks
        self._has_first_outputs = False  # a hook gets rank 0's, so no call may have another rank's samples too
        self._averaged: set[Path] = set()  # lists that are joined only because a hook combines them over the ranks
        self._forms: set[int | None] = set()  # of the probes' own calls
        self._has_seen_padding = False  # a probe has had a part that was padded otherwise than the whole
        self._epoch: int | None = None
        self._shares_buffers = True  # as DDP would
        self._right_until: int | None = None  # the `global_step` of the last probe that allowed the cut
        self._follow()

    @property
    def is_cut(self) -> bool:
        """Whether the probe's permission is in use."""
        return not self._feed.cut.is_given and self._feed.cut.parts > 1

    @property
    def why_whole(self) -> str:
        """Empty unless something in the script keeps the batches from being cut."""
        if self.is_cut or self.finest.is_given or self.finest.parts == 1:
            return ""
        if self._is_manual:
            return "`training_step` optimizes manually"
        if self.findings.coupling == ASKED_FOR:
            return ASKED_FOR
        if self.findings.coupling:
            return f"`training_step` cannot be cut: {self.findings.coupling}"
        return f"BatchNorm is not given under {SMALLEST_NORMALISED} samples"

    @property
    def why_first(self) -> str:
        """Why the master makes a first call, if it does."""
        return "it optimizes manually" if self._is_manual else self.findings.first or "it has effects"

    @property
    def own(self) -> set[Path]:
        """The marks of what differs between the ranks' batches, and is not combined."""
        return {key for key in self._differing if not self.rules.combines(key)}

    def before_step(self, probe: Callable[[], Probe], context: Context, is_due: bool, has_news: bool) -> None:
        """`has_news` tells whether a hook has changed something that it had left alone for the step before."""
        self._step, self._shares_buffers = self._step + 1, not self._is_manual and context.accumulate == 1
        is_due |= self._is_due or context.epoch != self._epoch or self._step >= self._next_probe
        self._epoch = context.epoch
        if is_due:
            self._examine(probe, [self._feed.current.of_rank(1)], has_news)
        elif self._state.is_due(probe, self._own_state()):
            self.check_own_state(probe)

    def check_own_state(self, make_probe: Callable[[], Probe]) -> None:
        if len((batch := self._feed.current).pieces) > 1:
            self.rules.logs.own |= self._state.check(make_probe(), batch, self._own_state(), self._is_each_ranks)

    def check_hooks(self, changed: set[Path]) -> None:
        self._state.check_hooks(self._hooks, changed)

    def find_collectives(self) -> None:
        """From now on each partition is a rank's whole batch, and what the step changes is as under DDP."""
        self.findings.has_collectives, self.rules.averages_buffers = True, False
        self._find(f"it {DESCRIPTIONS['collective']}", f"it {DESCRIPTIONS['collective']}")
        self._follow()

    def review(
        self, answers: Sequence[CallAnswer], probe: Callable[[], Probe] | None, batch: GlobalBatch | None = None
    ) -> None:
        """After the calls on the present batch, or on a later `batch` of its series.

        Without a `probe`, the step can no longer be redone and the next one is probed.
        """
        calls, computed = [each.captured for each in answers], batch or self._feed.current
        if uses := {use for each in calls for use in each.uses}:
            self._find(first=f"it {DESCRIPTIONS[min(uses)]}")
        differing = combining.differing(calls)
        self._is_due |= not self._differing.issuperset(differing)
        self._differing.update(differing)
        (self._judged if probe is None else self._unjudged).update(
            key for each in answers for key in (*self._combinable(each.captured), *_weighable(each))
        )
        if self.is_cut and (odd := _odd_part(answers)):
            self.refuse_parts(odd)
        held = _held(answers, computed)
        padded = [] if self._has_seen_padding or not self.is_cut else _padded_unevenly(answers, held, computed)
        ranks = sorted({piece.rank for position in self._new_kinds(answers) for piece in held[position]})
        suspects = [*filter(None, [padded]), *map(computed.of_rank, ranks)]
        self._is_due |= bool(suspects) or not self._unjudged <= self._judged
        if self._is_due and probe is not None:
            self._examine(probe, suspects or [computed.of_rank(0)], True, batch)
        if padded and not self._has_seen_padding:
            self.refuse_parts("the parts of a batch are padded differently, which no probe could show to be harmless")
        self._serve_hooks(answers)
        if differing := [key for key in differing if not self.rules.combines(key)]:
            self._find(first=_about(differing[0]))
        self._hooks.learn(self.own, self._state.sampled, self.rules.of_samples)

    def _serve_hooks(self, answers: Sequence[CallAnswer]) -> None:
        if self._hooks.want_first_outputs and not self._has_first_outputs and any(x.captured.outputs for x in answers):
            self._has_first_outputs = True
            self._follow()
        for path, items in answers[0].captured.appended.items():
            if path in self.own and items and attribute_of(path) in self._hooks.synchronised:
                self.rules.joined[path] = len(items) == answers[0].piece.size > 1
                self._averaged.add(path)
                self._find(f"a hook combines `{as_attribute(path)}` over the ranks")

    def refuse_parts(self, reason: str) -> None:
        self._find(coupling=reason)

    def _new_kinds(self, answers: Sequence[CallAnswer]) -> list[int]:
        """The positions of the calls whose graph, batch or effects are of a kind that has not been seen."""
        found = []
        for position, each in enumerate(answers):
            captured = each.captured
            names = [call.name for call in captured.logs] + [entry.name for entry in captured.metrics]
            kind = each.form, frozenset([*captured.marks, *captured.uses, *captured.outputs, *names])
            # Ever new graphs must not use up the probes for the few kinds of batches.
            if _counts_as_new(kind, self._kinds) | _counts_as_new(each.traits.flags, self._batch_kinds):
                found.append(position)
        return found

    def _combinable(self, captured: Captured) -> list[Path]:
        """Beside lists: what covers all samples in partitions that the user has chosen."""
        marks = captured.marks if self.finest.is_given else ()
        return [*captured.appended, *(key for key in marks if key[0] == LOGS or key == BUFFERS)]

    def _examine(
        self,
        make_probe: Callable[[], Probe],
        suspects: list[list[Piece]],
        has_cause: bool,
        batch: GlobalBatch | None = None,
    ) -> None:
        """Make those probes whose answer could change anything. Each of the `suspects` is a rank's batch."""
        batch, is_given = batch or self._feed.current, self.finest.is_given
        if len(batch.pieces) > 1:
            self._is_due, self._next_probe = False, thinning.next_after(self._step)
            # A manual step cannot be redone, so its lists have to be judged before the first.
            has_to_judge = not self._unjudged <= self._judged or (self._is_manual and self._right_until is None)
            matters = self.is_cut or has_to_judge or self._weights_matter() or self.rules.averages_buffers
            if matters and not self.findings.has_collectives:
                if is_given:
                    suspects = [
                        list(batch.pieces.values())[: 1 if (suspects[0] or batch.of_rank(0))[0].size > 1 else 2]
                    ]
                for pieces in suspects:
                    probe = make_probe()
                    self._take(probe.compare_cut(pieces or batch.of_rank(0)), probe.context.global_step, has_cause)
                    if not self.is_cut:
                        break
            if self._is_manual or self._own_state():
                self.check_own_state(make_probe)
        self._judged |= self._unjudged

    def _own_state(self) -> set[Path]:
        return set(filter(self._is_each_ranks, self._differing))

    def _is_each_ranks(self, key: Path) -> bool:
        """With BatchNorm the weights are not one device's, so no loss may depend on its joined lists either."""
        is_not_one_devices = key in self._averaged or (self.findings.has_norms and key in self.rules.joined)
        is_combined = self.rules.combines(key) and not is_not_one_devices
        return own_state.is_own(key, self._shares_buffers) and not is_combined

    def _weights_matter(self) -> bool:
        """Batches that a sampler or a stream has made may differ in size, and only a mean weighs them by that."""
        return not self.finest.is_given and not self.findings.coupling and self._feed.has_own_batches

    def _take(self, found: CutComparison, step: int, has_cause: bool) -> None:
        if found.whole.collective is not None:
            self.find_collectives()
            return
        is_given, obstacle = self.finest.is_given, found.obstacle
        if found.is_void and self._right_until is None:
            obstacle = obstacle or "it gave no gradient to compare"
        self.rules.logs.by_samples |= found.logs_by_samples
        self.rules.by_samples |= found.outputs_by_samples
        if is_given:
            self.rules.logs.reduced |= found.reducible
        if BUFFERS in found.differing and BUFFERS in self._combinable(found.whole):
            self.rules.averages_buffers = found.are_averages
        # Joined lists beside values of rank 0's alone would be neither DDP's result nor one device's.
        own = [key for key in found.differing if key not in found.joinable and not self.rules.combines(key)]
        is_one_devices = is_given or not (obstacle or self.findings.coupling)
        if is_one_devices and not any(own_state.is_own(key, False) for key in own):
            self.rules.joined |= {path: kind for path, kind in found.joinable.items() if path not in self._judged}
        self._judged.update(self._combinable(found.whole))
        self._differing.update(found.differing)
        has_cause |= found.varies_extent and not self._has_seen_padding  # no call so far has been padded unevenly
        if obstacle and self.is_cut and self._step - self._last_probe > 1:
            # Unless something is new in this step, the same is likely to hold for the steps since the last probe.
            self._report_late(obstacle, step, is_certain=found.is_gross and not has_cause and found.form in self._forms)
        self._right_until, self._last_probe = step, self._step
        self._forms.add(found.form)
        self._has_seen_padding |= found.varies_extent
        self._has_first_outputs |= self._hooks.want_first_outputs and bool(found.whole.outputs)
        differing = [key for key in found.differing if not self.rules.combines(key)]
        reasons = [*(f"it {DESCRIPTIONS[use]}" for use in sorted(found.whole.uses)), *map(_about, differing), ""]
        self._find(obstacle, reasons[0], found.has_normalised)

    def _report_late(self, obstacle: str, step: int, is_certain: bool) -> None:
        text = (
            f"At step {step} a probe has found that `training_step` cannot be cut: {obstacle}. The last probe that"
            f" allowed it was at step {self._right_until}, and that is the last step known to be right."
        )
        if is_certain:
            raise UnsupportedError(
                f"{text} Pass `partitions='whole'` to HetGCStrategy, and start again or resume from a checkpoint of"
                " that step or earlier."
            )
        rank_zero_warn(f"{text} It goes on with whole batches.")

    def _find(self, coupling: str = "", first: str = "", has_norms: bool = False) -> None:
        if not self.finest.is_given:
            known = self.findings
            known.coupling, known.first = known.coupling or coupling, known.first or first
            known.has_norms |= has_norms
            self._follow()

    def _follow(self) -> None:
        finest, known = self.finest, self.findings
        if known.has_collectives:
            ranks = finest.partitions if finest.is_given else finest.ranks
            self._adopt(Cut(ranks, ranks, is_given=finest.is_given, weighs_ranks_alike=True, has_collectives=True))
        if finest.is_given or known.has_collectives:
            return
        smallest = SMALLEST_NORMALISED if known.has_norms else finest.smallest
        parts = 1 if known.coupling or self._is_manual else max(1, min(finest.parts, self._feed.batch_size // smallest))
        is_cut, ranks = parts > 1, finest.ranks
        apart, fuses = is_cut and bool(known.first), finest.fuses and is_cut
        first_apart = fuses and self._has_first_outputs
        self._adopt(Cut(ranks, ranks * parts, fuses, False, smallest, apart, bool(known.coupling), first_apart))

    def _adopt(self, cut: Cut) -> None:
        if cut != self._feed.cut:
            self._feed.cut = cut


def _counts_as_new(kind: Hashable, seen: set[Hashable]) -> bool:
    if kind in seen:
        return False
    seen.add(kind)
    return len(seen) <= _KINDS_PROBED or thinning.is_due(len(seen))


def _held(answers: Sequence[CallAnswer], batch: GlobalBatch) -> list[list[Piece]]:
    """The pieces of each call. A fused one may have samples of two ranks' batches."""
    held = []
    for each in answers:
        first, left, pieces = each.piece.partition - each.piece.offset, each.piece.size, list[Piece]()
        while left > 0 and (piece := batch.pieces.get(first + len(pieces))) is not None:
            pieces.append(piece)
            left -= piece.size
        held.append(pieces)
    return held


def _padded_unevenly(answers: Sequence[CallAnswer], held: list[list[Piece]], batch: GlobalBatch) -> list[Piece]:
    """A rank's batch whose parts differ in extent, with the shortest first so that a probe takes that apart."""
    extents = {piece.partition: each.traits.extent for each, own in zip(answers, held, strict=True) for piece in own}
    seen: dict[int, int] = {}
    for j, extent in extents.items():
        if seen.setdefault(rank := batch.pieces[j].rank, extent) != extent:
            return sorted(batch.of_rank(rank), key=lambda piece: extents.get(piece.partition, math.inf))
    return []


def _weighable(answer: CallAnswer) -> list[Path]:
    """Only a probe can tell whether these are means over the samples, or over what `loss_weight` counts."""
    logs = [call.name for call in answer.captured.logs if call.batch_size is None and not isinstance(call.value, str)]
    return [(KEY, name) for name in (*logs, *answer.captured.outputs) if name != KEY] if answer.has_weight else []


def _odd_part(answers: Sequence[CallAnswer]) -> str:
    """What shows by itself that a step's parts have not given what whole batches would."""
    if any(each.loss is not None and not math.isfinite(each.loss) for each in answers):
        return "its loss on a part of a batch was not finite"
    lacking = [each for each in answers if each.loss is None and not each.has_weight and not each.captured.uses]
    is_weighted = any(each.has_weight for each in answers) and all(each.form is None for each in lacking)
    if 0 < len(lacking) < len(answers) and not is_weighted:
        return "it had no batch or gave no loss for a part of a batch"
    return ""


def _about(key: Path) -> str:
    if key[0] == LOGS:
        return f"it logs {key[1]!r}, which is rank 0's own value"
    return "it changes a buffer" if key == BUFFERS else f"it changes `{as_attribute(key)}`"
