"""Lets a worker begin a row's first call while its weights are still arriving, without any effect on the result.

The forward pass is kept only if it is of a kind that has been seen to give what it gives with all weights there.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable

from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.mirror.isolation.scope import Stopped
from lightning_hetgc.runtime.protocol.messages import Order
from lightning_hetgc.runtime.roles.partition import CallOptions, CallResult, StepModel
from lightning_hetgc.runtime.tensors.arrival import Outdated

_KINDS_TRIED = 16  # a model whose graph follows its input has ever new ones
_ROUNDING = 1e-5


class EarlyStart:
    def __init__(self) -> None:
        self.turn = 0  # counts the steps that could begin early
        self._is_ruled_out = False
        self._kinds: set[int] = set()  # numbers of nodes in the graph

    def allows(self, order: Order) -> bool:
        """Not the first time, which shows whether the step compiles anything."""
        context = order.context
        if not order.pieces or context.replay is not None or context.exchange is not None:
            return False
        self.turn += 1
        return self.turn > 1 and not self._is_ruled_out and not torch_private.has_compiled()

    def call(self, run: Callable[[CallOptions], CallResult], options: CallOptions, model: StepModel) -> CallResult:
        """Make the call, and again with all weights if there is any doubt."""
        nodes, early, is_kept = torch_private.graph_nodes(), list[float](), False

        def judge(values: list[object]) -> None:
            nonlocal nodes, is_kept
            nodes, early[:] = torch_private.graph_nodes() - nodes, _numbers(values)
            is_known = nodes in self._kinds or len(self._kinds) >= _KINDS_TRIED
            is_sound = model.await_weights() and all(map(math.isfinite, early)) and not torch_private.has_compiled()
            if not (is_kept := is_known and is_sound):
                raise Stopped

        def compare(values: list[object]) -> None:
            usual = _numbers(values)
            self._is_ruled_out |= len(usual) != len(early) or not all(map(_are_alike, usual, early))
            self._kinds.add(nodes)

        try:
            with contextlib.suppress(Outdated):
                result = run(dataclasses.replace(options, after_forward=judge))
        except Exception:
            if is_kept:
                raise
        if is_kept:
            return result
        if not model.intact:
            return CallResult(None, None, [None] * len(model.tensors.parameters))
        return run(dataclasses.replace(options, after_forward=compare))


def _numbers(values: list[object]) -> list[float]:
    """The loss and what has been logged."""
    plain = (each.detach() if isinstance(each, Tensor) and each.numel() == 1 else each for each in values)
    return [float(x) for x in plain if isinstance(x, int | float) or (isinstance(x, Tensor) and x.numel() == 1)]


def _are_alike(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_ROUNDING) or (math.isnan(one) and math.isnan(other))
