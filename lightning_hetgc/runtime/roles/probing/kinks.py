"""Finds a step that couples its samples only for some batches, which a comparison on one batch would miss.

The operations on a batch are paired with those on a part of it, and their shapes show which ones reduce over samples.
"""

import math

from lightning_hetgc.runtime.roles.probing.traces import Operation, Trace

_REDUCTIONS = ("sum", "mean", "nansum", "count_nonzero", "dot")
_KINKS = ("clamp", "relu", "maximum", "minimum", "abs", "threshold", "hardtanh", "gt", "ge", "lt", "le")
_OVERWRITES = ("masked_fill", "masked_scatter", "where", "index_put", "index_fill", "scatter", "mul")
_ADVICE = ", and it returns no `loss_weight`"


def find(whole: Trace, part: Trace, ratio: float) -> str:
    """What would keep some batch from being cut. The whole has `ratio` times the part's samples."""
    if _has_kink(whole, part, ratio):
        return "it clamps, compares or divides by a sum over the batch"
    return (mean := _varying_mean(whole, part, ratio)) and f"its loss is a mean {mean}{_ADVICE}"


def _has_kink(whole: Trace, part: Trace, ratio: float) -> bool:
    """Whether a sum over the batch is clamped, compared or divided by, as in a mean over a mostly empty mask."""
    reduced, kinked = set[int | None](), set[int | None]()
    for position, (ours, theirs) in enumerate(whole.paired_with(part)):
        if _is_count(ours, theirs, ratio):
            continue
        is_reduction = ours.name in _REDUCTIONS or "loss" in ours.name or "entropy" in ours.name
        takes_reduced = not reduced.isdisjoint(ours.inputs)
        if takes_reduced or (is_reduction and ours.size == theirs.size and ours.input_sizes != theirs.input_sizes):
            reduced.add(position)
        is_kink = ours.name in _KINKS or ours.name.startswith("clamp_")
        divides = ours.name == "div" and not reduced.isdisjoint(ours.inputs[1:])
        if (takes_reduced and is_kink) or divides or not kinked.isdisjoint(ours.inputs):
            kinked.add(position)
    return not kinked.isdisjoint(whole.results or ())


def _varying_mean(whole: Trace, part: Trace, ratio: float) -> str:
    """Whether the samples' values decide what the loss is divided by, as with a mask that is mostly full.

    Every `cross_entropy` ignores a negative label. One that comes with the batch is left to `batch_traits`.
    """
    of_data, counts, relabelled = set[int | None](), set[int | None](), set[int | None]()
    read_counts: set[float | None] = set()
    means: dict[int | None, str] = {}
    # Without the part nothing is known to be data, but weights and an `ignore_index` still show.
    for position, (ours, theirs) in enumerate(whole.paired_with(part) or whole.paired_with(whole)):
        sources = zip(ours.inputs, ours.input_sizes, theirs.input_sizes, strict=False)
        are_data = [maker in of_data or (maker is None and size != other) for maker, size, other in sources]
        seeks_negative = ours.name in ("eq", "ne") and min(ours.numbers, default=0) < 0
        takes_shape = ours.name.endswith("_like") or ours.name.startswith("new_")
        if any(are_data) and not takes_shape and not (seeks_negative and relabelled.isdisjoint(ours.inputs)):
            of_data.add(position)
        overwrites = position in of_data and ours.name in _OVERWRITES
        if ours.is_integer and (overwrites or not relabelled.isdisjoint(ours.inputs)):
            relabelled.add(position)
        is_count = position in of_data and _is_count(ours, theirs, ratio)
        if is_count or (ours.value is not None and not counts.isdisjoint(ours.inputs)):
            counts.add(position)
        if is_count and position in whole.read:
            read_counts.add(ours.value)
        divisors = {"div": ours.inputs[1:], "reciprocal": ours.inputs}.get(ours.name)
        if inherited := next(filter(None, map(means.get, ours.inputs)), ""):
            means[position] = inherited
        elif (mean := ours.class_mean) and mean.has_weights:
            means[position] = "by class weights"
        elif mean and (mean.ignore_index >= 0 or ours.inputs[1] in relabelled):
            means[position] = "without the labels that it ignores"
        elif divisors is not None and not (counts.isdisjoint(divisors) and read_counts.isdisjoint(ours.numbers)):
            means[position] = "by a mask or by weights"
        elif ours.selects and any(are_data[1:] or are_data):
            means[position] = "of what it selects from the batch"
    return means.get(whole.results[0], "") if whole.results else ""


def _is_count(ours: Operation, theirs: Operation, ratio: float) -> bool:
    """Whether that counts the samples, or a fixed number of tokens in each."""
    return bool(ours.value and theirs.value and math.isclose(ours.value, ratio * theirs.value, rel_tol=1e-6))
