"""Runs a script in every way, and finds the results that are neither DDP's nor one device's."""

from dataclasses import dataclass, field

import numpy as np

from tests.differential.idiom import ALONE, DDP
from tests.differential.running import OURS, run

RELATIVE, ABSOLUTE = 1e-4, 1e-6


class BrokenReferenceError(Exception):
    """A script fails under DDP or on one device, which is a mistake of the grammar."""


@dataclass
class Verdict:
    runs: int = 0
    refusals: list[str] = field(default_factory=list)  # the allowed ones
    third_results: list[str] = field(default_factory=list)
    outputs: dict[str, str] = field(default_factory=dict)  # what each run has printed, with its traceback


def references(script):
    outcomes = {way: run(script, way) for way in (DDP, ALONE)}
    if outcomes[DDP].error:  # another process may have taken the port that Lightning found free
        outcomes[DDP] = run(script, DDP)
    for way, outcome in outcomes.items():
        if outcome.error or not all(np.isfinite(value).all() for value in outcome.ranks[0].values()):
            raise BrokenReferenceError(f"{script}, {way}: {outcome.error or 'not finite'}\n{outcome.output}")
    return outcomes[DDP].ranks, outcomes[ALONE].ranks[0]


def judge(script):
    ddp, alone = references(script)
    verdict = Verdict(runs=2)
    for way in OURS:
        for faulty in (False, True):
            outcome, label = run(script, way, faulty), way + " with the fault" * faulty
            verdict.runs += 1
            verdict.outputs[label] = outcome.output
            if outcome.refused and script.may_be_refused:
                verdict.refusals.append(f"{label}: {outcome.error}")
            else:
                found = [outcome.error] if outcome.error else differences(script, outcome.ranks[0], ddp, alone)
                verdict.third_results += [f"{label}: {each}" for each in found]
    return verdict


def differences(script, ours, ddp, alone):
    """A line for each of our values that no reference has. `ddp` has the values of each rank."""
    found = []
    for name in sorted({*ours, *ddp[0], *alone}):
        value, rights = ours.get(name), {DDP: ddp[0].get(name), ALONE: alone.get(name)}
        for start, how in (pair for each in script.idioms for pair in each.combined.items()):
            if name.startswith(start) and name in ddp[0]:
                rights[f"{how} of ddp's ranks"] = getattr(np, how)([rank[name] for rank in ddp], axis=0).tolist()
        if not any(_agree(value, right) for right in rights.values()):
            found.append(_described(name, value, rights))
    return found


def _agree(value, right):
    if value is None or right is None or len(value) != len(right):
        return value is right
    return np.linalg.norm(np.subtract(value, right)) <= RELATIVE * np.linalg.norm(right) + ABSOLUTE


def _described(name, value, rights):
    """Shows the element that is furthest from the nearest reference, or else the lengths."""
    every = {"ours": value, **rights}
    gaps = [np.abs(np.subtract(value, right)) for right in rights.values() if value and len(right or ()) == len(value)]
    if not gaps:
        return f"the length of {name}: " + ", ".join(f"{way} {each and len(each)}" for way, each in every.items())
    index = int(min(gaps, key=np.linalg.norm).argmax())
    shown = (f"{way} {each[index]:.6g}" if index < len(each or ()) else f"{way} none" for way, each in every.items())
    return f"{name}{f'[{index}]' * (len(value) > 1)}: {', '.join(shown)}"
