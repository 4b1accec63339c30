"""Numbers the versions of the flat weights, so that a worker is sent only the tensors that it lacks.

A worker *holds* version v if it has every tensor that has not changed since. That stays true when the master overwrites
the weights under a transfer: whatever is torn has changed, and is sent again.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from lightning_hetgc.runtime.protocol.relaying import Spans
from lightning_hetgc.runtime.tensors import records


@dataclass(frozen=True)
class WeightsVersion:
    version: int = 0  # which every worker holds from its start
    runs: tuple[tuple[int, int, int], ...] = ()  # a range of bytes, and the version in which it last changed
    capacity: int = 0  # bytes after the weights, for the updates within a step
    updates: tuple[tuple[int, int, int], ...] = ()  # runs in those

    @property
    def size(self) -> int:
        return self.runs[-1][1] if self.runs else 0

    def size_since(self, version: int) -> int:
        return sum([end - start for start, end, changed in self.runs + self.updates if changed > version])

    def since(self, version: int) -> Spans:
        groups = (
            list(runs) for new, runs in itertools.groupby(self.runs + self.updates, lambda run: run[2] > version) if new
        )
        return tuple((runs[0][0], runs[-1][1]) for runs in groups)


class WeightsVersions:
    def __init__(self, flat: Tensor, offsets: Sequence[int]) -> None:
        self._spans = [(start, end) for start, end in itertools.pairwise(offsets) if start < end]
        self._tensors = [flat[start:end] for start, end in self._spans]
        self._digests: list[int | None] = [None] * len(self._spans)
        self._versions = [0] * len(self._spans)
        self._newest = WeightsVersion(capacity=flat.numel() - offsets[-1])

    def next(self, compare: bool) -> WeightsVersion:
        """Describe what is in the buffer now. Unless it is to `compare`, everything counts as changed."""
        version, before = self._newest.version + 1, self._digests
        if not compare and self._spans:
            self._digests, self._versions = [None] * len(before), [version] * len(before)
            self._newest = WeightsVersion(
                version, ((self._spans[0][0], self._spans[-1][1], version),), self._newest.capacity
            )
            return self._newest
        self._digests = [*records.digests(self._tensors)]
        for position, (old, new) in enumerate(zip(before, self._digests, strict=True)):
            if new != old:
                self._versions[position] = version
        if version in self._versions or not self._newest.version:
            groups = itertools.groupby(zip(self._spans, self._versions, strict=True), lambda each: each[1])
            runs = ((changed, [span for span, _ in group]) for changed, group in groups)
            merged = tuple((spans[0][0], spans[-1][1], changed) for changed, spans in runs)
            self._newest = WeightsVersion(version, merged, self._newest.capacity)
        return self._newest

    def extended(self, end: int) -> WeightsVersion:
        """The updates that follow the weights now reach to the byte `end`."""
        newest = self._newest
        if end > (start := (newest.runs + newest.updates)[-1][1]):
            version = newest.version + 1
            self._newest = replace(newest, version=version, updates=(*newest.updates, (start, end, version)))
            self._digests[0] = None  # so that the next step has a version of its own, which is without them
        return self._newest
