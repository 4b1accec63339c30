"""Cuts ranges of a flat buffer into the chunks in which they cross a link."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_hetgc.runtime.protocol.relaying import Spans


@dataclass(frozen=True)
class Chunk:
    """One with a single span is sent and received in place. Small spans share a chunk, and are copied."""

    spans: Spans

    @property
    def start(self) -> int:
        return self.spans[0][0]

    @property
    def end(self) -> int:
        return self.spans[-1][1]

    def read(self, flat: Tensor) -> Tensor:
        if len(self.spans) == 1:
            return flat[self.start : self.end]
        values = flat.numpy()
        return torch.from_numpy(np.concatenate([values[start:end] for start, end in self.spans]))

    def room(self, flat: Tensor) -> Tensor:
        """Where to receive it, before `settle`."""
        if len(self.spans) == 1:
            return flat[self.start : self.end]
        return torch.empty(size_of(self.spans), dtype=torch.uint8, device="cpu")

    def copy(self, source: Tensor, flat: Tensor) -> None:
        for start, end in self.spans:
            flat.numpy()[start:end] = source.numpy()[start:end]

    def settle(self, room: Tensor, flat: Tensor) -> None:
        if len(self.spans) > 1:
            values, received, done = flat.numpy(), room.numpy(), 0
            for start, end in self.spans:
                values[start:end] = received[done : (done := done + end - start)]


def size_of(spans: Spans) -> int:
    return sum(end - start for start, end in spans)


def cut(spans: Spans, size: int) -> list[Chunk]:
    chunks, held, room = [], [], size
    for start, end in spans:
        while start < end:
            taken = min(room, end - start)
            held.append((start, start + taken))
            start, room = start + taken, room - taken
            if not room:
                chunks.append(Chunk(tuple(held)))
                held, room = [], size
    return [*chunks, Chunk(tuple(held))] if held else chunks
