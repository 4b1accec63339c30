"""Numbers the versions of the flat weights, so that a worker is sent only the tensors that it lacks."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from lightning_hetgc.runtime.protocol.relaying import WeightsVersion
from lightning_hetgc.runtime.tensors import records


class WeightsVersions:
    def __init__(self, flat: Tensor, offsets: Sequence[int], static: bytes = b"", after: int = 0) -> None:
        """`static` is as in `WeightsVersion`. The numbers go on `after` those of an earlier arrangement."""
        self._spans = [(start, end) for start, end in itertools.pairwise(offsets) if start < end]
        self._tensors = [flat[start:end] for start, end in self._spans]
        self._digests: list[int | None] = [None] * len(self._spans)
        self._versions = [0] * len(self._spans)
        self._newest, self._is_due = WeightsVersion(after, (), flat.numel(), (), static), True

    def next(self, compare: bool) -> WeightsVersion:
        """Describe what is in the buffer now. Unless it is to `compare`, everything counts as changed."""
        version, before = self._newest.version + 1, self._digests
        if not compare:
            self._digests, self._versions = [None] * len(before), [version] * len(before)
            runs = tuple((0, end, version) for _, end in self._spans[-1:])
        else:
            self._digests = [*records.digests(self._tensors)]
            pairs = zip(before, self._digests, self._versions, strict=True)
            self._versions = [changed if new == old else version for old, new, changed in pairs]
            if version not in self._versions and not self._is_due:
                return self._newest
            groups = itertools.groupby(zip(self._spans, self._versions, strict=True), lambda each: each[1])
            grouped = ((changed, [span for span, _ in group]) for changed, group in groups)
            runs = tuple((spans[0][0], spans[-1][1], changed) for changed, spans in grouped)
        self._newest, self._is_due = replace(self._newest, version=version, runs=runs, updates=()), False
        return self._newest

    def extended(self, end: int) -> WeightsVersion:
        """The updates that follow the weights now reach to the byte `end`."""
        newest = self._newest
        if end > (start := newest.updates[-1][1] if newest.updates else newest.size):
            version = newest.version + 1
            self._newest = replace(newest, version=version, updates=(*newest.updates, (start, end, version)))
            self._is_due = True  # so that the next step has a version of its own, which is without them
        return self._newest
