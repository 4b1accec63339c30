"""Finishes a payload in buckets during the backward pass of its row's last call, so that the sum can flow meanwhile."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors.folds import Folds
from lightning_hetgc.runtime.tensors.payloads import Encoder

_BUCKETS, _SMALLEST_BUCKET = 64, 1 << 13  # the latter in elements


@dataclass
class Guesses:
    """A gradient is taken to be final once autograd has stored it, and a parameter that was unused to stay so.

    Whichever of these turns out wrong is not guessed again.
    """

    unused: set[int] = field(default_factory=set)
    may_stay_unused: bool = True
    stored_twice: set[int] = field(default_factory=set)  # as a shared layer's is under reentrant checkpointing


class Buckets:
    """Those of one call."""

    def __init__(self, guesses: Guesses, encoder: Encoder, ready: Callable[[int], None]) -> None:
        """`ready` is told up to which byte the payload is final."""
        self._guesses, self._encoder, self._layout, self._ready = guesses, encoder, encoder.layout, ready
        self._final: dict[int, Tensor | None] = dict.fromkeys(guesses.unused)
        self._count = 0  # of the final gradients at the payload's beginning
        self._taken: dict[int, tuple[Tensor | None, int]] = {}  # by position: the gradient, and its version
        self._lock = threading.Lock()  # autograd has a thread for each device

    @contextlib.contextmanager
    def filling(self, parameters: Sequence[Tensor], factor: float, folds: Folds) -> Iterator[None]:
        """Around the backward pass, and within `folding`."""
        with contextlib.ExitStack() as hooks:
            for position in set(self._layout.trainable) - self._guesses.stored_twice:
                if parameters[position].requires_grad:
                    hook = functools.partial(self._stored, position, factor, folds)
                    hooks.enter_context(parameters[position].register_post_accumulate_grad_hook(hook))
            yield

    def were_final(self, gradients: Sequence[Tensor | None]) -> bool:
        """After the call: whether the buckets had these gradients. If not, the payload is wrong."""
        guesses, taken, self._taken, self._final = self._guesses, self._taken, {}, {}
        wrong = {i: was for i, (was, version) in taken.items() if gradients[i] is not was or _version(was) != version}
        guesses.stored_twice.update(position for position, was in wrong.items() if was is not None)
        guesses.may_stay_unused &= all(was is not None for was in wrong.values())
        unused = {position for position, gradient in enumerate(gradients) if gradient is None}
        guesses.unused = unused if guesses.may_stay_unused and len(unused) < len(gradients) else set()
        return not wrong

    def finish(self) -> None:
        self._ready(self._layout.size)

    def _stored(self, position: int, factor: float, folds: Folds, parameter: Tensor) -> None:
        order, edges, encoder = self._layout.trainable, self._layout.edges, self._encoder
        with self._lock:
            self._final[position] = folds.get(position, torch_private.RAW_GRADIENT.__get__(parameter))
            while self._count < len(order) and order[self._count] in self._final:
                self._count += 1
            if edges[self._count] - edges[encoder.added] >= max(_SMALLEST_BUCKET, edges[-1] // _BUCKETS):
                taken = {each: self._final[each] for each in order[encoder.added : self._count]}
                self._taken |= {each: (gradient, _version(gradient)) for each, gradient in taken.items()}
                encoder.add_next([*taken.values()], factor)
                self._ready(edges[self._count] * self._layout.dtype.itemsize)


def _version(gradient: Tensor | None) -> int:
    return 0 if gradient is None else torch_private.version(gradient)
