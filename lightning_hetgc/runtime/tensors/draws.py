"""Makes a batch and its parts draw the same random numbers for each sample, and sets BatchNorm's statistics aside.

Constant draws would be simpler, but a constant mask would hide a mean that is taken over a random one.
"""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol import codec

_aten: Any = torch.ops.aten
_DROPOUT_RATES = frozenset({"dropout_p", "dropout"})  # arguments of fused attention and of recurrent layers
_PRODUCTS = (_aten.mul.Tensor, _aten.mul.Scalar, _aten.mul_.Tensor, _aten.mul_.Scalar)


class Draws(torch_private.TorchDispatchMode):
    """Dropout keeps everything. Any other draw is recorded for the whole batch, and each part gets its slice of it.

    A constant would not do for those, since a random mask would then hide that a mean is taken over it. A factor of
    zero counts as one, so that a term whose weight starts at zero is compared too.
    """

    def __init__(self, samples: int) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.doubt = ""  # what makes the comparison void
        self.has_normalised = False
        self._samples, self._part = samples, range(samples)
        self._recorded: list[Tensor] = []
        self._position = 0

    @contextlib.contextmanager
    def of(self, part: range) -> Iterator[None]:
        """Around the call on these of the samples. The call on all of them comes first."""
        self._part, self._position, states = part, 0, _python_states()
        with replaced(F, batch_norm=self._batch_norm), torch.compiler.set_stance("force_eager"), self:
            yield
        if _python_states() != states:
            self.doubt = "it draws from NumPy's or Python's random generator"

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, names = kwargs or {}, torch_private.argument_names(func)
        if func in _PRODUCTS and isinstance(args[1], int | float) and args[1] == 0 and args[0].is_floating_point():
            return func(args[0], 1.0)
        if func is _aten.mul.Tensor and any(map(_is_zero_factor, args, args[::-1])):
            return func(*(torch.ones_like(x) if _is_zero_factor(x, y) else x for x, y in (args, args[::-1])))
        if func is _aten.native_dropout.default:
            return args[0].clone(), torch.ones_like(args[0], dtype=torch.bool)
        if func is _aten.bernoulli_.float and args[0].numel() > 1:
            return args[0].fill_(1)
        if not _DROPOUT_RATES.isdisjoint(names):
            args = [0.0 if name in _DROPOUT_RATES else each for name, each in zip(names, args, strict=False)]
            return func(*args, **{name: 0.0 if name in _DROPOUT_RATES else each for name, each in kwargs.items()})
        result = func(*args, **kwargs)
        return self._drawn(func, result) if torch.Tag.nondeterministic_seeded in func.tags else result

    def _drawn(self, func: Any, result: Any) -> Any:
        position, self._position = self._position, self._position + 1
        if func.overloadpacket is _aten.randperm:
            self.doubt = "it draws random numbers for the batch, and not for each sample"
        elif not isinstance(result, Tensor):
            self.doubt = "it uses a random operation whose draws cannot be shared"
        elif len(self._part) == self._samples:
            self._recorded[position:] = [result.clone()]
        elif position < len(self._recorded) and (share := self._slice(self._recorded[position], result)) is not None:
            result.copy_(share)
        else:
            self.doubt = "it draws random numbers for the batch, and not for each sample"
        return result

    def _slice(self, whole: Tensor, like: Tensor) -> Tensor | None:
        """A part may also be padded to a shorter length."""
        sizes = list(zip(whole.shape, like.shape, strict=False))
        axes = [axis for axis, (ours, own) in enumerate(sizes) if own and ours * len(self._part) == own * self._samples]
        if whole.dim() != like.dim() or not axes or any(ours < own for ours, own in sizes):
            return None
        start = whole.shape[axes[0]] * self._part.start // self._samples
        for axis, (_, own) in enumerate(sizes):
            whole = whole.narrow(axis, start if axis == axes[0] else 0, own)
        return whole

    def _batch_norm(
        self,
        input: Tensor,
        running_mean: Tensor | None,
        running_var: Tensor | None,
        weight: Tensor | None = None,
        bias: Tensor | None = None,
        training: bool = False,
        momentum: float = 0.1,
        eps: float = 1e-5,
    ) -> Tensor:
        self.has_normalised |= training
        return _batch_norm(input, running_mean, running_var, weight, bias, running_mean is None, momentum, eps)


_batch_norm = F.batch_norm


def _is_zero_factor(factor: Any, term: Any) -> bool:
    is_factor = isinstance(factor, Tensor) and factor.numel() == 1 and not factor.requires_grad
    return is_factor and isinstance(term, Tensor) and term.requires_grad and not factor.item()


def _python_states() -> bytes:
    return codec.encode((np.random.get_state(legacy=False), random.getstate()))
