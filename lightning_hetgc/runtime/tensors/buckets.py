"""Finishes a payload in buckets during the backward pass of its row's last call, so that the sum can flow meanwhile."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.tensors.payloads import Encoder, PayloadLayout

_BUCKETS, _SMALLEST_BUCKET = 64, 1 << 13  # the latter in elements


class Buckets:
    """It takes a gradient to be final once autograd has stored it, and a parameter that was unused to stay so.

    Whichever of these guesses turns out wrong is not made again.
    """

    def __init__(self) -> None:
        self._unused: set[int] = set()
        self._may_stay_unused = True
        self._stored_twice: set[int] = set()  # as a shared layer's is under reentrant checkpointing
        self._taken: dict[int, tuple[Tensor | None, int]] = {}  # by position: the gradient, and its version

    @contextlib.contextmanager
    def filling(
        self,
        layout: PayloadLayout,
        encoder: Encoder,
        parameters: Sequence[Tensor],
        factor: float,
        ready: Callable[[int], None],
    ) -> Iterator[None]:
        """Around the backward pass. `ready` is told up to which byte the payload is final."""
        final: dict[int, Tensor | None] = dict.fromkeys(self._unused)
        order, edges, count = layout.trainable, layout.edges, 0
        bucket, lock = max(_SMALLEST_BUCKET, edges[-1] // _BUCKETS), threading.Lock()  # each device has a thread

        def stored(position: int, parameter: Tensor) -> None:
            nonlocal count
            with lock:
                final[position] = torch_private.RAW_GRADIENT.__get__(parameter)
                while count < len(order) and order[count] in final:
                    count += 1
                if edges[count] - edges[encoder.added] >= bucket:
                    taken = {each: final[each] for each in order[encoder.added : count]}
                    self._taken |= {each: (gradient, _version(gradient)) for each, gradient in taken.items()}
                    encoder.add_next([*taken.values()], factor)
                    ready(edges[count] * layout.dtype.itemsize)

        self._taken = {}
        with contextlib.ExitStack() as hooks:
            for position in order:
                if position not in self._stored_twice and parameters[position].requires_grad:
                    hook = functools.partial(stored, position)
                    hooks.enter_context(parameters[position].register_post_accumulate_grad_hook(hook))
            yield

    def were_final(self, gradients: Sequence[Tensor | None]) -> bool:
        """After the call: whether the buckets had these gradients. If not, the payload is wrong."""
        taken, self._taken = self._taken, {}
        wrong = {i: was for i, (was, version) in taken.items() if gradients[i] is not was or _version(was) != version}
        self._stored_twice.update(position for position, was in wrong.items() if was is not None)
        self._may_stay_unused &= all(was is not None for was in wrong.values())
        unused = {position for position, gradient in enumerate(gradients) if gradient is None}
        self._unused = unused if self._may_stay_unused and len(unused) < len(gradients) else set()
        return not wrong


def _version(gradient: Tensor | None) -> int:
    return 0 if gradient is None else torch_private.version(gradient)
