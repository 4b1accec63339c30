"""Lets a large gradient go as soon as autograd has finished it, so that a call never holds a model's worth of them.

Its *fold* stands in for it in fingerprints and probes: the sum of its stretches of one length. That is linear, and
keeps norms about as they are.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from lightning_hetgc.runtime.tensors import heap
from lightning_hetgc.runtime.torch_private import RAW_GRADIENT

LARGE = 1 << 18  # elements. For a smaller gradient a hook costs more than it saves.
_WIDTH = 16381  # a prime, so that no layer's rows or columns line up and cancel
_TRIMMED_ABOVE, _BETWEEN_TRIMS = 128 << 20, 32 << 20  # bytes of gradients

Folds = dict[int, Tensor]  # by the parameter's position


def folded(gradient: Tensor) -> Tensor:
    """A small one stays as it is."""
    if gradient.numel() < LARGE or gradient.layout is not torch.strided:
        return gradient
    flat, rest = gradient.detach().reshape(-1), gradient.numel() % _WIDTH
    fold = flat[rest:].view(-1, _WIDTH).sum(0, dtype=torch.promote_types(flat.dtype, torch.float32))
    fold[:rest] += flat[:rest]
    return fold


@contextlib.contextmanager
def folding(
    parameters: Sequence[Tensor], positions: Iterable[int], use: Callable[[int, Tensor], None] = lambda *_: None
) -> Iterator[Folds]:
    """Around a backward pass. `use` gets each gradient at these positions, and may get one in several terms."""
    folds: Folds = {}
    trained = [position for position in positions if parameters[position].requires_grad]
    on_host, freed = sum(parameters[i].nbytes for i in trained if parameters[i].is_cpu), 0

    def take(position: int, parameter: Tensor) -> None:
        nonlocal freed
        gradient = RAW_GRADIENT.__get__(parameter)
        if gradient is None or gradient.layout is not torch.strided:  # a sparse one is refused later
            return
        use(position, gradient)
        folds[position] = folded(gradient) + folds[position] if position in folds else folded(gradient)
        RAW_GRADIENT.__set__(parameter, None)
        del gradient
        if on_host > _TRIMMED_ABOVE and (freed := freed + parameter.nbytes) >= _BETWEEN_TRIMS:
            freed = 0
            heap.give_back_holes()

    with contextlib.ExitStack() as hooks:
        for position in trained:
            hook = functools.partial(take, position)
            hooks.enter_context(parameters[position].register_post_accumulate_grad_hook(hook))
        yield folds
